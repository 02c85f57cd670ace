"""`value` and `value-served` as real processes: interrupted, and on a Dask cluster."""

import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stream_valuer import InputError, knn_shapley, value_logs
from tests.support.commands import run_here, run_main
from tests.support.jobs import assert_same_values, dask_cluster, searches_and_clicks, write_log
from tests.support.processes import COMMAND, environment, run_cli, wait_for

SERVED = ["value-served", "searches", "clicks.jsonl", "--k", "3"]
VECTORS = ["value", "corpus.parquet", "queries.parquet", "--method", "sampled"]
SLOW = [*VECTORS, "--sample-epsilon", "0.0003"]
OUTPUT = ["--out", "out/values.csv"]
SCRATCH = ["--scratch", "scratch"]


@pytest.fixture
def folder(tmp_path):
    for name in ("searches", "scratch", "out"):
        (tmp_path / name).mkdir()
    searches, clicks = searches_and_clicks(3000)
    for part in range(60):
        write_log(tmp_path / "searches" / f"part-{part}.parquet", searches[part::60])
    write_log(tmp_path / "clicks.jsonl", clicks)
    random = np.random.default_rng(0)
    for name, n in (("corpus", 400), ("queries", 2000)):
        vectors, labels = random.standard_normal((n, 4)).tolist(), random.integers(3, size=n)
        table = pa.table({"id": np.arange(n), "vector": vectors, "label": labels})
        pq.write_table(table, tmp_path / f"{name}.parquet")
    return tmp_path


@pytest.fixture
def cluster(tmp_path):
    with dask_cluster(tmp_path / "cluster") as made:
        yield made


@contextmanager
def started(folder, *arguments):
    """Its standard input stays open and silent, so a job that reads it cannot finish."""
    with (
        (folder / "said").open("w") as said,
        subprocess.Popen(
            [*COMMAND, *arguments, *OUTPUT],
            cwd=folder,
            env=environment(),
            stdin=subprocess.PIPE,
            stdout=said,
            stderr=said,
        ) as job,
    ):
        try:
            yield job
        finally:
            job.kill()


def said(folder):
    text = (folder / "said").read_text()
    assert "Traceback" not in text, text
    return text


def wait_for_scratch(folder, job, pattern):
    def is_there():
        assert job.poll() is None, said(folder)
        return any(folder.glob(f"scratch/*/{pattern}"))

    wait_for(is_there, 180)


def interrupt(folder, job, number):
    job.send_signal(number)
    job.send_signal(number)  # an impatient user
    assert job.wait(60) == 128 + number, said(folder)
    assert said(folder).endswith("Interrupted.\n")
    assert [*folder.glob("scratch/*"), *folder.glob("out/*")] == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_job_leaves_nothing_behind(folder, number):
    with started(folder, *SERVED, "-", *SCRATCH) as job:
        wait_for_scratch(folder, job, "*.spill")
        interrupt(folder, job, number)


@pytest.mark.long
@pytest.mark.parametrize(
    ("command", "shown"), [([*SERVED, "-", *SCRATCH], "Reading records: "), (SLOW, " of 2,000")]
)
def test_a_job_shows_progress_until_it_is_interrupted(folder, command, shown):
    with started(folder, *command) as job:
        wait_for(lambda: shown in said(folder), 180, lambda: said(folder))
        interrupt(folder, job, signal.SIGTERM)


def test_a_cluster_needs_the_extra(folder, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.chdir(folder)
    error = run_main(capsys, [*SERVED, *OUTPUT, "--cluster", "127.0.0.1:9"], code=1).err
    assert "--cluster needs Dask" in error


@pytest.mark.long
@pytest.mark.parametrize(
    ("command", "pattern"),
    [(SERVED, "*.spill"), ([*VECTORS, "--ignore-identical-ids"], "vectors.npy")],
)
def test_a_worker_is_killed_in_the_middle(folder, cluster, command, pattern):
    run_here(*command, "--out", "local.csv", cwd=folder)
    workers = cluster.client.scheduler_info()["workers"]
    [victim] = [address for address, each in workers.items() if each["name"] == "w0"]

    def is_in_the_middle():
        assert job.poll() is None, said(folder)
        done = cluster.client.run(lambda dask_worker: dask_worker.state.executed_count)[victim]
        return done and cluster.client.processing()[victim]

    with started(folder, *command, *SCRATCH, "--cluster", cluster.address) as job:
        wait_for_scratch(folder, job, pattern)
        wait_for(is_in_the_middle, 180)
        cluster.workers[0].kill()
        assert job.poll() is None
        assert job.wait(600) == 0, said(folder)
    found, expected = (pd.read_csv(folder / name) for name in ("out/values.csv", "local.csv"))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-12)
    assert not list(folder.glob("scratch/*"))


@pytest.mark.long
def test_jobs_on_a_cluster_are_interrupted_and_it_serves_the_next(folder, cluster):
    flags = [*SCRATCH, "--cluster", cluster.address]
    for command, number in (([*SERVED, "-"], signal.SIGINT), (SLOW, signal.SIGTERM)):
        with started(folder, *command, *flags) as job:
            wait_for_scratch(folder, job, "*.spill" if "-" in command else "vectors.npy")
            wait_for(lambda: any(cluster.client.processing().values()) or "-" in job.args)
            interrupt(folder, job, number)

    executor, logs = cluster.client.get_executor(), [folder / "searches", folder / "clicks.jsonl"]
    assert_same_values(value_logs(logs, executor=executor), value_logs(logs))
    vectors = np.random.default_rng(0).standard_normal((900, 4))
    labels = vectors[:, 0] > 0
    found = knn_shapley(vectors, labels, executor=executor)
    assert_same_values(found, knn_shapley(vectors, labels))
    assert not list(folder.glob("scratch/*"))


@pytest.mark.long
def test_workers_that_cannot_do_the_job_are_named(folder, cluster):
    def error():
        flags = [*OUTPUT, "--cluster", cluster.address]
        result = run_cli(*SERVED, *flags, cwd=folder, check=False)
        assert result.returncode == 1
        return result.stderr

    worker, executor = min(cluster.client.nthreads()), cluster.client.get_executor()
    cluster.client.run(exec, "import sys; sys.modules['stream_valuer'] = None")
    assert "has no stream-valuer, and this job needs stream-valuer " in error()
    with pytest.raises(InputError, match="A worker does not have stream-valuer"):
        value_logs(folder / "searches", executor=executor)
    cluster.client.run(exec, "import sys; del sys.modules['stream_valuer']")

    (other := folder / "other" / "stream_valuer-0.9.dist-info").mkdir(parents=True)
    (other / "METADATA").write_text("Name: stream-valuer\nVersion: 0.9\n")
    older = f"import sys; sys.path.insert(0, {str(other.parent)!r})"
    cluster.client.run(exec, older, workers=[worker])
    assert f"The worker {worker} has stream-valuer 0.9, " in error()
    with pytest.raises(InputError, match=r"The worker on .* has stream-valuer 0\.9\+"):
        value_logs(folder / "searches", executor=cluster.client.get_executor(workers=[worker]))


@pytest.mark.long
@pytest.mark.parametrize(
    ("lost", "error"), [("scheduler", "scheduler"), ("workers", "has had no workers for")]
)
def test_a_job_ends_when_its_cluster_is_lost(folder, cluster, lost, error):
    with started(folder, *SLOW, *SCRATCH, "--cluster", cluster.address) as job:
        wait_for(lambda: any(cluster.client.processing().values()))
        cluster.client.close()
        for process in cluster.workers if lost == "workers" else [cluster.scheduler]:
            process.kill()
        assert job.wait(300) == 1
    assert error in said(folder).rpartition("Error: ")[2]
    assert not list(folder.glob("scratch/*"))


@pytest.mark.long
def test_an_interrupt_does_not_wait_for_a_frozen_scheduler(folder, cluster):
    with started(folder, *SLOW, *SCRATCH, "--cluster", cluster.address) as job:
        wait_for(lambda: any(cluster.client.processing().values()))
        cluster.client.close()
        cluster.scheduler.send_signal(signal.SIGSTOP)
        interrupt(folder, job, signal.SIGINT)


@pytest.mark.long
def test_a_scheduler_that_is_silent_or_has_no_workers(folder):
    def error(address):
        return run_cli(*SERVED, *OUTPUT, "--cluster", address, cwd=folder, check=False).stderr

    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        assert f"No Dask scheduler answers at {address}" in error(address)
    assert f"No Dask scheduler answers at {address}" in error(address)  # now it is closed
    with dask_cluster(folder / "cluster", n_workers=0) as cluster:
        assert f"The scheduler at {cluster.address} has no workers" in error(cluster.address)
