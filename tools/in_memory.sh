#!/usr/bin/env bash
# Runs a command with its temporary files in memory, if there is room. Stores sync every commit,
# and on a disk the tests would spend a quarter of their time waiting for that.
set -eu

free_kb=$(df -Pk /dev/shm 2>/dev/null | awk 'NR == 2 { print $4 }')
if [[ -w /dev/shm ]] && ((${free_kb:-0} > 4 * 2 ** 20)); then
  folder=$(mktemp -d /dev/shm/tests-XXXXXX)
  trap 'chmod -R u+w "$folder"; rm -rf "$folder"' EXIT
  export TMPDIR=$folder
fi
"$@"
