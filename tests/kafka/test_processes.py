"""Real `stream-valuer serve` processes that are killed, frozen and stopped."""

import json
import random
import shlex
import shutil
import signal
import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import numpy as np
import pytest

from tests.kafka import crashing
from tests.kafka.scene import QUICK_GROUP, assert_same_totals
from tests.support.processes import COMMAND, Worker, run_cli, wait_for
from tests.support.samples import Sample, write_lines

BUSY = ("--settle-every", 0.4, "--snapshot-every", 0.5, "--segment-queries", 60)


def kafka_flags(scene):
    return ["--kafka", scene.address, "--topic", scene.topic, "--group", scene.group]


def serve(scene, name, *flags, command=COMMAND):
    options = [part for option in QUICK_GROUP for part in ("--kafka-option", option)]
    flags = (*kafka_flags(scene), *options, "--publish-every", 0.2, *flags)
    worker = Worker(scene.store(name), *flags, command=command)
    return scene.stack.enter_context(closing(worker)).start(wait=False)


def live_and_die(scene, name, phase, sightings, seconds, *flags):
    """Returns whether the worker was killed in the phase, and not for outliving `seconds`."""
    command = [sys.executable, crashing.__file__, phase, sightings]
    worker = serve(scene, name, *BUSY, *flags, command=command)
    try:
        assert worker.process.wait(seconds) == -signal.SIGKILL, worker.log
    except subprocess.TimeoutExpired:
        worker.kill()
        return False
    finally:
        assert "Traceback" not in worker.log, worker.log
    return True


@contextmanager
def traffic(scene, n_at_once, pause):
    """With a bad record now and then. Yields how many of those there are."""
    done, n_bad = threading.Event(), Counter()

    def send():
        with scene.producer() as producer:
            while not done.wait(pause):
                for future in [
                    producer.send(scene.topic, each) for each in [*scene.queries(n_at_once), b"bad"]
                ]:
                    future.get(60)
                n_bad["malformed"] += 1

    with ThreadPoolExecutor() as pool:
        sending = pool.submit(send)
        try:
            yield n_bad
        finally:
            done.set()
        sending.result()


def reads(worker):
    return [each["name"] for each in worker.status()["partitions"] if each["lag"] is not None]


def assert_exact(scene, *workers):
    def settled():
        for worker in workers:
            worker.http.post("/v1/settle")
        return all(worker.status()["settled_queries"] >= scene.n_queries for worker in workers)

    wait_for(settled, 120, lambda: [worker.log for worker in workers])
    expected = scene.clean_totals()
    for worker in workers:
        status = worker.status()
        assert status["queries"] == status["settled_queries"] == scene.n_queries
        assert_same_totals(worker.totals(), expected)
    return expected


def test_kill_9_under_load_and_a_lost_disk(scene):
    scene.create_topic(3)
    survivor, phases = scene.start("c"), ("ingestion", "publishing")
    with traffic(scene, 20, 0.1) as n_bad, ThreadPoolExecutor() as pool:
        assert all(
            pool.map(lambda name, phase: live_and_die(scene, name, phase, 20, 120), "ab", phases)
        )
    shutil.rmtree(scene.store("b"))
    scene.assert_exact(survivor, scene.start("a"), scene.start("b"))
    assert survivor.status().rejected_by_reason == n_bad
    assert len({letter.key for letter in scene.records(scene.dead_letters)}) == n_bad.total()


@pytest.mark.long
def test_a_frozen_worker_resumes_and_then_stops_cleanly(scene):
    scene.create_topic(2)
    frozen, other = serve(scene, "a", *BUSY), scene.start("b")
    frozen.wait_until_listening()
    with traffic(scene, 20, 0.05):
        wait_for(lambda: len(reads(frozen)) == len(other.reads()) == 1)
        frozen.process.send_signal(signal.SIGSTOP)
        wait_for(lambda: len(other.reads()) == 2)
        other.settle()
        frozen.process.send_signal(signal.SIGCONT)
        wait_for(lambda: len(other.reads()) == 1)
    posted = [json.loads(message) for message in scene.queries(10)]
    for _ in range(2):
        frozen.post("/v1/queries", posted, headers={"Idempotency-Key": "once"})
    assert frozen.http.get("/readyz").status_code == 200
    assert frozen.stop() == 0
    scene.assert_exact(other)


@pytest.mark.long
def test_a_gap_ends_the_worker_with_the_command_that_accepts_it(scene):
    scene.create_topic(1)
    scene.start("a").catch_up().close()
    scene.produce(scene.queries(10, count=False))
    scene.expire(0, 10)
    path = write_lines(scene.folder / "queries.jsonl", map(json.loads, scene.queries(20)))
    worker = serve(scene, "a")
    run_cli("send", path, *kafka_flags(scene)[:4])
    assert worker.process.wait(120) == 1
    assert "Traceback" not in worker.log
    _, *arguments = shlex.split(worker.log.split("`")[1])
    assert "carries on from offset 10" in run_cli(*arguments).stdout
    scene.assert_exact(scene.start("a"))


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_a_hundred_kills_lose_nothing_and_count_nothing_twice(scene):
    scene.create_topic(4)

    def lives(name):
        chance, deaths = random.Random(name), Counter()
        # On a busy machine, more workers run out of time before they reach their phase.
        while sum(deaths[phase] for phase in crashing.PHASES) < 100 / 3:
            assert deaths["elsewhere"] < 100, deaths
            phase = chance.choice([*crashing.PHASES])
            if chance.random() < 0.15:
                shutil.rmtree(scene.store(name))
                deaths["lost disks"] += 1
            was_in_phase = live_and_die(scene, name, phase, chance.randint(1, 40), 20)
            deaths[phase if was_in_phase else "elsewhere"] += 1
        return deaths

    with traffic(scene, 40, 0.2) as n_bad, ThreadPoolExecutor() as pool:
        deaths = sum(pool.map(lives, "abc"), Counter())
    assert deaths.keys() >= crashing.PHASES.keys()
    shutil.rmtree(scene.store("c"))
    workers = [serve(scene, name) for name in "abc"]
    expected = assert_exact(scene, *(worker.wait_until_listening() for worker in workers))
    assert all(worker.status()["rejected_by_reason"] == n_bad for worker in workers)
    error = max(
        abs(total - expected[name]) for each in workers for name, total in each.totals().items()
    )
    print(
        f"{scene.n_queries} queries, {n_bad.total()} bad, {dict(deaths)}, largest error {error:.1e}"
    )


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_the_demos_queries_match_a_float64_reference_through_a_kill(scene):
    from benchmarks.datasets import icd_10_cm

    icd = icd_10_cm()
    sample = Sample(icd.vectors, icd.labels, icd.query_vectors, icd.query_labels)
    sample.store(scene.folder / "icd", index="annoy").close()
    path, n_queries = scene.folder / "queries.npz", len(icd.query_labels)
    np.savez(path, vector=icd.query_vectors, label=icd.query_labels)
    run_cli("send", path, *kafka_flags(scene)[:4])
    worker = serve(scene, "icd").wait_until_listening()
    n_before = wait_for(lambda: worker.status()["queries"], 120)
    worker.kill()
    assert n_before < n_queries
    worker.start().http.post("/v1/settle", timeout=1200)
    status = worker.status()
    assert status["queries"] == status["settled_queries"] == n_queries
    totals, expected = worker.totals(), reference_totals(icd)
    found = np.array([totals[str(row)] for row in range(len(expected))])
    error = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    print(f"{n_queries} queries, killed after {n_before}, relative L2 error {error:.1e}")
    assert error < 1e-4


def reference_totals(dataset, k=5):
    """Theorem 1 of the paper in float64. Equal vectors are measured once, so that they tie."""
    distinct, of_row = np.unique(dataset.vectors, axis=0, return_inverse=True)
    distinct, n = distinct.astype(float), len(of_row)
    lengths, ranks, totals = np.square(distinct).sum(axis=1), np.arange(1, n + 1), np.zeros(n)
    for vector, label in zip(dataset.query_vectors, dataset.query_labels, strict=True):
        order = np.argsort((lengths - 2 * (distinct @ vector.astype(float)))[of_row], kind="stable")
        matches = (dataset.labels[order] == label).astype(float)
        steps = (matches - np.append(matches[1:], 0)) / np.maximum(ranks, k)
        totals[order] += np.cumsum(steps[::-1])[::-1]
    return totals
