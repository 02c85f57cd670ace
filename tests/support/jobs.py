"""Logs for batch jobs, executors that watch them, and a real Dask cluster."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests.support.processes import environment, wait_for

START = 1_750_000_000


def searches_and_clicks(n_searches, seed=0):
    """Records in which every part of a log brings new documents, and clicks come in any order."""
    random, searches, clicks = np.random.default_rng(seed), [], []
    for at in range(n_searches):
        ranking = [f"s{n % 5}/{n}" for n in random.choice(20 + at // 10, 5, replace=False)]
        searches.append({"query_id": f"q{at}", "ranking": ranking, "time": START + at})
        for document in random.choice(ranking, random.integers(3), replace=False).tolist():
            clicks.append({"query_id": f"q{at}", "document_id": document, "time": START + at + 9})
    return searches, [clicks[at] for at in random.permutation(len(clicks))]


def write_log(path, records):
    if path.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(records), path, row_group_size=150)
    else:
        path.write_text("".join(json.dumps(each) + "\n" for each in records))
    return path


def assert_same_values(found, expected):
    """Every field of two `Values`, whatever the order of their ids."""
    assert sorted(found.ids) == sorted(expected.ids)
    places = {name: at for at, name in enumerate(found.ids)}
    order = [places[name] for name in expected.ids]
    for name in (spec.name for spec in fields(expected) if spec.name != "ids"):
        own, wanted = getattr(found, name), getattr(expected, name)
        own = own[order] if isinstance(own, np.ndarray) else own
        if np.asarray(wanted).dtype.kind == "f":
            np.testing.assert_allclose(own, wanted, rtol=1e-9, atol=1e-12, err_msg=name)
        else:
            np.testing.assert_array_equal(own, wanted, err_msg=name)


class Watched(ThreadPoolExecutor):
    """Counts its tasks. `before` is called ahead of each, and `twice` runs each two times."""

    def __init__(self, before=lambda: None, twice=False):
        super().__init__(1)
        self.n_tasks, self._before, self._twice = 0, before, twice

    def submit(self, function, *arguments):
        def run():
            self._before()
            return [function(*arguments) for _ in range(1 + self._twice)][-1]

        self.n_tasks += 1
        return super().submit(run)


@contextmanager
def dask_cluster(folder, n_workers=2):
    """A scheduler and worker processes on loopback, with a working directory of their own."""
    from distributed import Client

    folder.mkdir()
    record, quiet = folder / "scheduler.json", ["--host", "127.0.0.1", "--no-dashboard"]
    quiet += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", str(record)]
    with ExitStack() as stack:
        log = stack.enter_context((folder / "log").open("w"))

        def start(*arguments):
            env = environment({"DASK_TEMPORARY_DIRECTORY": str(folder)})
            command = [sys.executable, "-m", "dask", *arguments, *quiet]
            process = subprocess.Popen(command, cwd=folder, env=env, stdout=log, stderr=log)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0")
        wait_for(lambda: record.exists() and record.read_text().rstrip().endswith("}"))
        address = json.loads(record.read_text())["address"]
        # Without a nanny, nothing starts a killed worker again.
        options = ["--no-nanny", "--nthreads", "1", "--memory-limit", "0"]
        workers = [start("worker", "--name", f"w{n}", *options) for n in range(n_workers)]
        client = stack.enter_context(Client(address, set_as_default=False))
        # The scheduler must need none of our code.
        client.run_on_scheduler(exec, "import sys; sys.modules['stream_valuer'] = None")
        if n_workers:
            client.wait_for_workers(n_workers, timeout=120)
        yield SimpleNamespace(address=address, client=client, scheduler=scheduler, workers=workers)
