"""The live path fed by a local broker, beside `replay` of the same queries."""

import shutil
import time
from pathlib import Path

import numpy as np

from benchmarks.datasets import Dataset
from benchmarks.harness import Results, replay_seconds, run_command, write_queries
from stream_valuer.engine.engine import Engine
from tests.support.processes import Worker
from tools.local_kafka import LocalKafka

_N_QUERIES = 50_000


def measure_broker(data: Dataset, empty_store: Path, scratch: Path) -> Results:
    queries = write_queries(
        scratch / "stream.npz", data, np.arange(_N_QUERIES) % len(data.query_labels)
    )
    with Engine(Path(shutil.copytree(empty_store, scratch / "replayed"))) as engine:
        replay_rate = _N_QUERIES / replay_seconds(engine, queries)
    store = shutil.copytree(empty_store, scratch / "consumed")
    with LocalKafka() as kafka:
        run_command("send", queries, "--kafka", kafka.address)
        with Worker(store, "--kafka", kafka.address, "--settle-every", 0) as worker:
            # The clock runs from the first commit to the last, so joining the group is left out.
            seen = [(time.perf_counter(), 0)]
            while seen[-1][1] < _N_QUERIES:
                time.sleep(0.1)
                count = worker.status()["queries"]
                if count > seen[-1][1]:
                    seen.append((time.perf_counter(), count))
    (start, first), (end, last) = seen[1], seen[-1]
    return {"replay_rate": replay_rate, "broker_rate": (last - first) / (end - start)}
