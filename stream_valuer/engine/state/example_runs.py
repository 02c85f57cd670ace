"""Each partition's examples of settled and sealed queries, for all time, on the disk alone.

They lie in runs, oldest first, and runs of a like size merge. So settling rewrites little, and a
snapshot sends an example a logarithmic number of times.
"""

from collections.abc import Mapping, Sequence

import msgspec
from msgspec.structs import replace

from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.examples import ExampleRun, Examples, merge
from stream_valuer.store.runs import name_of, should_merge


def add_examples(database: Database, partition: str, more: Examples, commit: Commit) -> None:
    runs = database.get(keys.EXAMPLE_RUNS / partition / keys.ALL_TIME) or []
    while runs and should_merge(runs[-1].n_bytes, more.n_bytes):
        more = merge([database.need(keys.EXAMPLES / partition / runs.pop().name), more])
    if not runs:
        more = replace(more, withdrawn=b"")  # nothing is older
    replace_examples(database, partition, [*runs, ""], {"": more}, commit)


def replace_examples(
    database: Database,
    partition: str,
    runs: Sequence[ExampleRun | str],
    new: Mapping[str, Examples],
    commit: Commit,
) -> None:
    """Each of `runs` is one that we have, or else a key of `new`: the name that it came under."""
    index, folder, after = keys.EXAMPLE_RUNS / partition / keys.ALL_TIME, keys.EXAMPLES, []
    for run in runs:
        if isinstance(run, str):
            name = name_of(msgspec.msgpack.encode(new[run]))
            commit.put(folder / partition / name, new[run])
        after.append(ExampleRun(name, new[run].n_bytes, run) if isinstance(run, str) else run)
    for gone in {run.name for run in database.get(index) or ()} - {run.name for run in after}:
        commit.delete(folder / partition / gone)
    commit.put(index, after)
