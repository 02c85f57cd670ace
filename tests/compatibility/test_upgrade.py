"""Upgrading what the real code of release 1.0 has written: stores, backups and a running group."""

import json
import shutil
import signal
import subprocess
import sys
import tarfile
from contextlib import closing
from pathlib import Path

import pytest

from stream_valuer import Valuer
from stream_valuer.engine.engine import Engine
from tests.compatibility.archive import observe
from tests.compatibility.test_released_formats import assert_same, expected
from tests.kafka.scene import QUICK_GROUP, Scene
from tests.kafka.test_processes import kafka_flags, serve
from tests.support.processes import Worker, environment, run_cli, wait_for
from tests.support.samples import Sample, write_lines

pytestmark = pytest.mark.long

RELEASE_1_0 = "3ce4ad7"
# Dies before or after the n-th step of a migration that reaches the disk.
_KILLED = """
import os, signal, sys
from stream_valuer import Valuer
from stream_valuer.store import database, migration
left = int(sys.argv[2])
def fatal(step):
    def run(*arguments):
        global left
        for part in (lambda: step(*arguments), lambda: None):
            if (left := left - 1) < 0:
                os.kill(os.getpid(), signal.SIGKILL)
            part()
    return run
migration.write_manifest = fatal(migration.write_manifest)
database.Database.commit = fatal(database.Database.commit)
Valuer(sys.argv[1])
"""


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    """The environment in which `stream_valuer` is release 1.0."""
    folder, root = tmp_path_factory.mktemp("release"), Path(__file__).parents[2]
    command = ["git", "archive", "--output", folder / "tar", RELEASE_1_0, "stream_valuer"]
    if subprocess.run(command, cwd=root, capture_output=True).returncode:
        pytest.skip(f"This checkout lacks the commit {RELEASE_1_0}.")
    with tarfile.open(folder / "tar") as archive:
        archive.extractall(folder, filter="data")
    return {"env": {"PYTHONPATH": str(folder)}, "cwd": folder}


@pytest.mark.parametrize("moment", range(4))
def test_a_migration_survives_kill_9(tmp_path, old, moment):
    with tarfile.open(Path(__file__).with_name("format-1.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    store = tmp_path / "annoy"
    killed = subprocess.run([sys.executable, "-c", _KILLED, store, str(moment)], env=environment())
    assert killed.returncode == -signal.SIGKILL
    refused = run_cli("status", "--dir", store, check=False, **old)
    assert ("Upgrade stream-valuer" in refused.stderr) == (moment > 0)
    for read_only in (True, False):
        with Valuer(store, read_only=read_only) as valuer:
            assert_same(observe(valuer), expected(store, "stored"), 1e-9)
    with Engine(store) as engine:
        assert not any(engine.verify().values())
        for name in engine.replication.partitions():
            export = engine.replication.export(name)
            assert export.fetch(set(export.parts))


def test_a_group_of_release_1_0_is_upgraded_worker_by_worker(scene, old):
    scene.create_topic(2)
    sample, folder = Sample.make(n_queries=260), scene.folder
    corpus = write_lines(folder / "corpus.jsonl", sample.documents())
    queries = [
        query | {"time": f"2026-0{1 + at % 3}-01"} for at, query in enumerate(sample.queries())
    ]
    init = ("init", corpus, "--index", "flat", "--epsilon", 0.1, "--dir")
    for name in "ab":
        run_cli(*init, folder / name, **old)
    local = write_lines(folder / "local.jsonl", queries[:20])
    run_cli("replay", local, "--dir", folder / "a", **old)
    options = [part for option in QUICK_GROUP for part in ("--kafka-option", option)]
    flags = (*kafka_flags(scene), *options, "--publish-every", 0.2, "--settle-every", 0)

    def send(start, end, **how):
        path = write_lines(folder / f"{start}.jsonl", queries[start:end])
        run_cli("send", path, *kafka_flags(scene)[:4], **how)

    def wait_until(n_queries, *workers, field="queries"):
        def done():
            for worker in workers if field != "queries" else ():
                worker.http.post("/v1/settle")
            return all(worker.status()[field] == n_queries for worker in workers)

        wait_for(done, 120, lambda: [worker.log for worker in workers])

    with Worker(folder / "a", *flags, **old) as a, Worker(folder / "b", *flags, **old) as b:
        send(20, 150, **old)
        wait_until(150, a, b, field="settled_queries")
        run_cli("backup", "--dir", folder / "b", "--out", folder / "backup", **old)
        send(150, 220, **old)
        wait_until(220, a, b)
        live = a.totals()
        a.kill()

        run_cli(*init, folder / "fresh")
        fresh = serve(scene, "fresh", "--settle-every", 0).wait_until_listening()
        assert fresh.totals() == pytest.approx(live, abs=1e-9)  # from snapshots of format 1
        assert b.process.wait(60) == 1
        assert "Upgrade stream-valuer" in b.log

    run_cli("restore", folder / "backup", "--dir", folder / "restored")
    assert "Took 0 queries" in run_cli("replay", local, "--dir", folder / "a").stdout
    workers = [
        fresh,
        *(serve(scene, name).wait_until_listening() for name in ("a", "b", "restored")),
    ]
    send(150, 220)  # its keys are remembered
    send(220, 260)
    wait_until(260, *workers, field="settled_queries")
    for worker in workers:
        assert worker.status()["queries"] == 260
        assert list(worker.totals().values()) == pytest.approx(sample.totals(), abs=1e-4)
    catalog = {
        each.key: each.value for each in scene.records(scene.snapshots) if not each.partition
    }
    assert 2 in {json.loads(value)["format"] for value in catalog.values() if value}

    # A folder of format 1 has no lineage, and yet is known not to belong elsewhere.
    with closing(Scene(scene.address, folder)) as other:
        shutil.copytree(folder / "backup", folder / "stray")
        stray = serve(other, "stray")
        assert stray.process.wait(60) == 1
        assert f"has counted for the group {scene.group}" in stray.log


def test_a_staging_folder_and_a_diverged_copy_of_release_1_0_are_refused(scene, old):
    sample, folder = Sample.make(), scene.folder
    corpus = write_lines(folder / "corpus.jsonl", sample.documents())
    for name in ("staging", "a"):
        run_cli("init", corpus, "--index", "flat", "--dir", folder / name, **old)
    files = [write_lines(folder / f"{n}.jsonl", sample.queries()[n : n + n]) for n in (3, 6, 12)]
    run_cli("send", files[2], *kafka_flags(scene)[:4], **old)
    with Worker(folder / "staging", *kafka_flags(scene), **old) as worker:
        worker.post("/v1/settle")
        assert worker.stop() == 0
    for topic in (scene.topic, scene.snapshots, scene.changes):
        scene.delete_topic(topic)
    run_cli("replay", files[2], "--dir", folder / "a", **old)
    shutil.copytree(folder / "a", folder / "b")
    for name, path in zip("ab", files, strict=False):
        run_cli("replay", path, "--dir", folder / name, **old)
    healthy = serve(scene, "a").wait_until_listening()
    wait_for(lambda: any(b'"complete"' in (r.value or b"") for r in scene.records(scene.snapshots)))
    for name, cause in (("staging", "this group never read"), ("b", "may have diverged")):
        refused = serve(scene, name)
        assert refused.process.wait(60) == 1
        assert cause in refused.log
    assert healthy.status()["queries"] == 15
