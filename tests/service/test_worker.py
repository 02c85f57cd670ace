"""A worker without Kafka: starting, stopping, crashing and failing."""

import json
import random
import resource
import socket
import sys
import threading
from contextlib import closing, suppress

import httpx
import pyarrow.parquet as pq
import pytest

from stream_valuer import Valuer
from stream_valuer.store.manifest import list_value_files
from tests.support.commands import run_here
from tests.support.processes import Worker, run_cli, wait_for
from tests.support.samples import Sample


def settled_totals(worker):
    worker.post("/v1/settle")
    return list(worker.totals().values())


@pytest.mark.parametrize("n_kills", [2, pytest.param(30, marks=pytest.mark.long)])
def test_kill_9_loses_nothing_and_counts_nothing_twice(tmp_path, n_kills):
    sample, delays = Sample.make(n_queries=600 * n_kills), random.Random(0)
    sample.store(tmp_path, index="annoy").close()
    queries, acknowledged = sample.queries(), 0

    def feed():
        nonlocal acknowledged
        while batch := queries[acknowledged : acknowledged + 10]:
            worker.post("/v1/queries", batch, headers={"Idempotency-Key": str(acknowledged)})
            acknowledged += len(batch)

    busy = ["--settle-every", 0.02, "--snapshot-every", 0.02, "--segment-queries", 30]
    with Worker(tmp_path, *busy) as worker:
        for _ in range(n_kills):
            killer = threading.Timer(delays.uniform(0.05, 0.4), worker.kill)
            killer.start()
            with suppress(httpx.TransportError):
                feed()
            killer.join()
            assert worker.start().status()["queries"] in (acknowledged, acknowledged + 10)
        feed()
        assert settled_totals(worker) == pytest.approx(sample.totals(), abs=1e-3)
        assert worker.status()["settled_queries"] == len(queries)
        run_here("verify", "--dir", tmp_path)


def test_periodic_jobs_run_and_sigterm_stops_cleanly(tmp_path, sample):
    sample.store(tmp_path, owners=["ann", "bo"] * 150).close()
    flags = ["--settle-every", 0.1, "--snapshot-every", 0.1, "--keep-snapshots", 2]
    with Worker(tmp_path, *flags, "--log-format", "json") as worker:
        worker.post("/v1/queries", sample.queries())
        wait_for(lambda: worker.status()["settled_queries"] == 60)
        earlier = set(list_value_files(tmp_path / "snapshots"))
        wait_for(lambda: len(set(list_value_files(tmp_path / "snapshots")) - earlier) >= 2)
        totals = {folder: worker.totals(owners=bool(folder)) for folder in ("", "owners")}
        assert worker.stop() == 0
        assert [json.loads(line)["message"] for line in worker.log.splitlines()][-1] == "Stopping."
    for folder, expected in totals.items():
        _, newest = list_value_files(tmp_path / "snapshots" / folder)
        table = pq.read_table(newest)
        facts = json.loads(table.schema.metadata[b"stream_valuer"])
        assert table["total"].to_pylist() == list(expected.values())
        assert (facts["settled_queries"], list(facts["offsets"].values())) == (60, [60])


@pytest.mark.long
def test_a_changed_corpus_is_reindexed_in_the_background_despite_a_crash(tmp_path, sample):
    sample.store(tmp_path, index="annoy").close()
    moved = Sample(sample.vectors.copy(), sample.labels, sample.query_vectors, sample.query_labels)
    moved.vectors[:60] += 1
    changes = [{"id": row, "vector": moved.vectors[row].tolist()} for row in range(60)]
    with Worker(tmp_path, "--settle-every", 0) as worker:
        worker.post("/v1/queries", sample.queries())
        worker.post("/v1/documents", changes)
        wait_for(lambda: "Rebuilding" in worker.log)
        worker.kill()
        worker.start().post("/v1/queries", sample.queries())
        wait_for(lambda: not (tmp_path / "index" / "000001").exists())
        worker.post("/v1/queries", sample.queries())
        expected = sample.totals() + 2 * moved.totals()
        assert settled_totals(worker) == pytest.approx(expected, abs=1e-4)
    assert len(list((tmp_path / "index").iterdir())) == 1


def test_a_disk_that_takes_no_more_ends_the_worker_and_loses_nothing(tmp_path, sample):
    sample.store(tmp_path).close()
    with Worker(tmp_path, "--settle-every", 0) as worker:
        worker.post("/v1/queries", sample.queries())
        # Writes past this size fail, as they do on a full disk, and no root is needed.
        resource.prlimit(worker.process.pid, resource.RLIMIT_FSIZE, (200_000, 200_000))
        for n_accepted in range(1, 50):  # noqa: B007
            response = worker.http.post("/v1/queries", json=sample.queries())
            if response.status_code != 200:
                break
        assert response.status_code == 503
        assert worker.process.wait(60) == 1
        assert "Nothing acknowledged is lost" in worker.log
        assert "Traceback" not in worker.log
    with Valuer(tmp_path) as valuer:
        assert valuer.settle() == 60 * n_accepted
        assert valuer.values().totals == pytest.approx(n_accepted * sample.totals(), abs=1e-4)


def test_a_snapshot_that_cannot_be_written_leaves_the_previous_one(tmp_path, sample):
    sample.store(tmp_path).close()
    with Worker(tmp_path, "--snapshot-every", 0.1, "--keep-snapshots", 1) as worker:
        wait_for(lambda: list_value_files(tmp_path / "snapshots"))
        resource.prlimit(worker.process.pid, resource.RLIMIT_FSIZE, (1500, 1500))
        wait_for(lambda: "No snapshot was written" in worker.log)
        [previous] = list_value_files(tmp_path / "snapshots")
        assert len(pq.read_table(previous)) == worker.status()["documents"]


def test_a_background_thread_that_dies_ends_the_worker(tmp_path, sample):
    sample.store(tmp_path).close()
    broken = (
        "from stream_valuer import cli; from stream_valuer.service import backends;"
        "backends.Embedded.keep_up = lambda backend, seconds: 1 / 0; cli.main()"
    )
    worker = Worker(tmp_path, "--settle-every", 0.1, command=[sys.executable, "-c", broken])
    with closing(worker):
        assert worker.start(wait=False).process.wait(120) == 1
        assert "The settle job failed (ZeroDivisionError" in worker.log


def test_a_taken_port_gets_one_message(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = run_cli("serve", "--dir", tmp_path, "--port", taken.getsockname()[1], check=False)
    assert result.returncode == 1
    [line] = result.stderr.splitlines()
    assert "already in use" in line
