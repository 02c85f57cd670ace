"""Upgrading what the real code of each release has written: stores, backups and a running group."""

import json
import shutil
import signal
import subprocess
import sys
import tarfile
import time
from contextlib import closing
from pathlib import Path

import pytest

from stream_valuer import Valuer
from stream_valuer.engine import ReplayFile
from stream_valuer.engine.engine import Engine
from tests.compatibility.archive import observe
from tests.compatibility.test_released_formats import assert_same, expected
from tests.kafka.input.test_served import lines
from tests.kafka.input.test_served_processes import (
    assert_as_one_run,
    serve_served,
    sources,
)
from tests.kafka.scene import QUICK_GROUP, Scene
from tests.kafka.test_processes import kafka_flags, serve
from tests.support import traffic as served
from tests.support.processes import Worker, environment, run_cli, wait_for
from tests.support.samples import Sample, write_lines
from tests.support.stores import faults_in

pytestmark = pytest.mark.long

RELEASE_1_0, RELEASE_1_1 = "3ce4ad7", "9e1d53c"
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


def release(commit, folder):
    """The environment in which `stream_valuer` is an earlier release."""
    command = ["git", "archive", "--output", folder / "tar", commit, "stream_valuer"]
    if subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True).returncode:
        pytest.skip(f"This checkout lacks the commit {commit}.")
    with tarfile.open(folder / "tar") as archive:
        archive.extractall(folder, filter="data")
    return {"env": {"PYTHONPATH": str(folder)}, "cwd": folder}


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    return release(RELEASE_1_0, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def last(tmp_path_factory):
    return release(RELEASE_1_1, tmp_path_factory.mktemp("release"))


@pytest.mark.parametrize("moment", range(6))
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
    assert 3 in {json.loads(value)["format"] for value in catalog.values() if value}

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


SERVED_FLAGS = (
    *("--served", "--k", 2, "--weights", "dcg", "--analyst"),
    *("--owner-pattern", "^([^/]+)/", "--feedback-window", 40_000),
)


def write_log(path, messages):
    path.write_bytes(b"\n".join(messages))
    return path


@pytest.fixture(scope="module")
def waiting_join(tmp_path_factory, last):
    """A store and a backup of release 1.1, with what they have taken and what is still to come."""
    folder, (queries, feedback) = tmp_path_factory.mktemp("served"), served.traffic(11, 400)
    queries += [
        b'{"id": "untimed", "ranking": ["a/1", "b/1"]}',
        b'{"id": "judged", "ranking": ["a/1", "b/1"], "relevant": {"b/1": 0.5, "unranked": 1}}',
    ]
    clicks = [
        b'{"query_id": "%b", "document_id": "a/1"}' % each for each in (b"untimed", b"judged")
    ]
    before, after = queries[100:] + feedback[::2], queries[:100] + feedback[1::2] + clicks
    run_cli("init", *SERVED_FLAGS, "--dir", folder / "store", **last)
    run_cli("replay", write_log(folder / "log.jsonl", before), "--dir", folder / "store", **last)
    run_cli("backup", "--dir", folder / "store", "--out", folder / "backup", **last)
    return folder, before, after


@pytest.mark.parametrize("moment", [*range(4), "backup"])
def test_feedback_finds_a_query_of_release_1_1_after_a_killed_migration(
    tmp_path, last, waiting_join, moment
):
    (folder, before, after), store = waiting_join, tmp_path / "store"
    if moment == "backup":
        run_cli("restore", folder / "backup", "--dir", store)
    else:
        shutil.copytree(folder / "store", store)
        command = [sys.executable, "-c", _KILLED, store, str(moment)]
        assert subprocess.run(command, env=environment()).returncode == -signal.SIGKILL
        refused = run_cli("status", "--dir", store, check=False, **last)
        assert ("Upgrade stream-valuer" in refused.stderr) == (moment > 0)
    values, matches = served.expected(before + after)
    with Engine(store) as engine:
        assert engine.replay(ReplayFile(folder / "log.jsonl")).skipped == len(before)
        engine.take_local(engine.decode_request(after + before[::3]))  # repeats change nothing
        assert served.observe(engine.report()) == pytest.approx(values, abs=1e-9)
        assert served.feedback_of(engine.status()) == matches
        engine.pipeline.expire(time.time() + 10**6, ())
        assert engine.status().join_ids == 0
    assert not faults_in(store)


# Takes two requests with release 1.1, and lets the first one's records expire.
_HALF_EXPIRED = """
import sys, time
from pathlib import Path
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.ingest import window
window._N_MARKS = 1e12
with Engine(Path(sys.argv[1])) as engine:
    for request in sys.argv[2:]:
        between = time.time()
        engine.take_local(engine.decode_request(request.encode().splitlines()))
    engine.expire_join(between + 80_000, ())
"""


def test_a_join_of_release_1_1_that_has_partly_expired_carries_on(tmp_path, last):
    def query(name, at):
        return {"id": name, "ranking": ["a/1", "b/1", "c/1"], "time": served.START + at}

    def click(name, document, at, grade=1):
        return {
            "query_id": name,
            "document_id": document,
            "grade": grade,
            "time": served.START + at,
        }

    first = lines(query("reused", 0), click("early", "a/1", 1, 0.5), click("early", None, 1, 0.2))
    second = lines(click("reused", "a/1", 1), query("reused", 10), query("early", 0))
    after = lines(click("reused", "b/1", 11), click("early", "a/1", 2), click("early", "c/1", 3))
    run_cli("init", *SERVED_FLAGS, "--dir", store := tmp_path / "store", **last)
    command = [sys.executable, "-c", _HALF_EXPIRED, store, *map(b"\n".join, (first, second))]
    subprocess.run(command, env=environment(last["env"]), cwd=last["cwd"], check=True)
    values, matches = served.expected(first + second + after)
    with Engine(store) as engine:
        assert engine.replication.partitions().popitem()[1].window.watermark == len(first)
        engine.take_local(engine.decode_request(after + second[:1]))
        assert served.observe(engine.report()) == pytest.approx(values, abs=1e-9)
        assert served.feedback_of(engine.status()) == matches


def test_a_served_group_of_release_1_1_is_upgraded_with_its_sources(scene, last):
    scene.create_topic(2)
    (searches, clicks), flags = sources(scene, "searches", "clicks")
    folder, (queries, feedback) = scene.folder, served.traffic(12, 400)
    for name in "ab":
        run_cli("init", *SERVED_FLAGS, "--dir", folder / name, **last)
    options = [part for option in QUICK_GROUP for part in ("--kafka-option", option)]
    old_flags = (*kafka_flags(scene), *options, *flags, "--publish-every", 0.2)
    with (
        Worker(folder / "a", *old_flags, **last) as a,
        Worker(folder / "b", *old_flags, **last) as b,
    ):
        scene.produce(queries[:300], topic=searches)
        scene.produce(feedback[::3], topic=clicks)
        assert_as_one_run(queries[:300] + feedback[::3], a, b)
        scene.produce(queries[300:], topic=searches)
        a.kill()  # perhaps with a batch in hand
        served.make_served_store(folder / "fresh")
        lacking = serve(scene, "fresh", *flags[:2])
        assert lacking.process.wait(60) == 1
        assert f"for {clicks} the group has" in lacking.log
        assert b.process.wait(60) == 1
        assert "Upgrade stream-valuer" in b.log
    scene.produce(feedback[1::3], topic=clicks)
    upgraded = [serve_served(scene, name, *flags) for name in "ab"]  # with their joins of format 2
    assert_as_one_run(queries + feedback[::3] + feedback[1::3], *upgraded)
    assert [worker.stop() for worker in upgraded] == [0, 0]
    scene.produce(feedback[2::3], topic=clicks)
    assert_as_one_run(queries + feedback, serve_served(scene, "fresh", *flags))  # from the topic
    assert not faults_in(folder / "a")
