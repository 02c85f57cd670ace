"""Served rankings with simulated clicks: a store's rate and memory, and `served_shapley`.

A store's rates are by the CPU time of all its threads, from an empty store, so they include the
appearing of every document. ragbooster lives in an environment of its own, whose Python
`RAGBOOSTER_PYTHON` names.
"""

import json
import os
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from confluent_kafka import Producer
from kafka import KafkaAdminClient

from benchmarks.harness import Results, median_seconds, run_command
from stream_valuer import served_shapley
from stream_valuer.engine.admin.creation import create_served_store
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.replay.resuming import ReplayFile
from stream_valuer.formats.traffic.native import Feedback, NativeRecord, ServedQuery, encode_native
from stream_valuer.settings import (
    Game,
    ServedSettings,
    StoreSettings,
)
from tests.support.processes import Worker
from tools.local_kafka import LocalKafka

N_DOCUMENTS, N_RESULTS, K = 100_000, 20, 5
_N_QUERIES = 100_000
_N_STREAMED = 120_000
_MEMORY_QUERIES = 30_000, 300_000
_START = 1_750_000_000.0
_CLICK_LAG = 500  # queries

# Its lists are made before the clock starts, as ours are.
_PEER = """
import importlib.util, json, statistics, sys, time
# The compiled module alone, since the package around it imports language models.
sys.path[:0] = importlib.util.find_spec("ragbooster").submodule_search_locations
from ragbooster import learn_importance
rankings, relevant, k = json.load(sys.stdin)
lists = [
    {"retrieved": ranking, "utility_contributions": [float(each in clicks) for each in ranking]}
    for ranking, clicks in zip(rankings, relevant)
]
def seconds():
    start = time.perf_counter()
    learn_importance(lists, k=k, learning_rate=0.1, num_epochs=1, n_jobs=1)
    return time.perf_counter() - start
print(statistics.median(seconds() for _ in range(3)))
"""


def simulated_clicks(n_queries: int, seed: int = 0) -> tuple[list[list[int]], list[list[int]]]:
    """Rankings, and their clicks: about one a query, as rank r is seen with the chance 1 / r."""
    random = np.random.default_rng(seed)
    steps = random.integers(1, N_DOCUMENTS // N_RESULTS, (n_queries, N_RESULTS))
    rankings = (random.integers(0, N_DOCUMENTS, (n_queries, 1)) + steps.cumsum(1)) % N_DOCUMENTS
    clicked = random.random(rankings.shape) < 0.3 / np.arange(1, N_RESULTS + 1)
    clicks = [row[flags].tolist() for row, flags in zip(rankings, clicked, strict=True)]
    return rankings.tolist(), clicks


def simulated_traffic(n_queries: int, seed: int = 0) -> Iterator[NativeRecord]:
    """The same as a log of a hundred queries a second, in which the clicks come late."""
    rankings, clicks = simulated_clicks(n_queries, seed)
    for now in range(n_queries + _CLICK_LAG):
        moment, asked = _START + now / 100, now - _CLICK_LAG
        if now < n_queries:
            yield ServedQuery([f"doc-{each}" for each in rankings[now]], f"q-{seed}-{now}", moment)
        for each in clicks[asked] if asked >= 0 else ():
            yield Feedback(f"q-{seed}-{asked}", f"doc-{each}", time=moment)


def measure_served(scratch: Path) -> Results:
    log = _write_log(scratch / "log.jsonl", _N_STREAMED)
    lines = log.read_bytes().splitlines()
    _replay(_write_log(scratch / "warm-up.jsonl", 5000), scratch / "warm-up")
    # In turns, so that a change in the machine's speed meets both.
    turns = [(_parse(lines), *_replay(log, scratch / f"replayed-{n}")) for n in range(3)]
    parsing, replaying, on_the_clock = np.median(turns, axis=0).tolist()
    return {
        "json_rate": len(lines) / parsing,
        "replay_rate": len(lines) / replaying,
        "replay_clock_rate": len(lines) / on_the_clock,
        "source_rate": len(lines) / _consume(lines, scratch / "consumed"),
        "peak_bytes": [_peak_bytes(scratch, n_queries) for n_queries in _MEMORY_QUERIES],
    } | _one_shot()


def served_table(results: Results) -> str:
    parsing, replaying, consuming = (results[f"{n}_rate"] for n in ("json", "replay", "source"))
    (few, many), (small, large) = _MEMORY_QUERIES, results["peak_bytes"]
    peer = results.get("ragbooster_ratio")
    rows = [
        ("Served rankings", "Measured", "Ratio"),
        ("---", "---:", "---"),
        ("`json.loads` alone", f"{parsing:,.0f} records a CPU second", ""),
        (
            "`replay`, with durable commits",
            f"{replaying:,.0f} records a CPU second",
            f"{replaying / parsing:.3f} of `json.loads`",
        ),
        ("the same by the clock", f"{results['replay_clock_rate']:,.0f} records a second", ""),
        (
            "a worker with `--source`",
            f"{consuming:,.0f} records a CPU second",
            f"{consuming / replaying:.2f} of `replay`",
        ),
        (f"peak memory, {few:,} queries", f"{small / 2**20:,.0f} MiB", ""),
        (
            f"peak memory, {many:,} queries",
            f"{large / 2**20:,.0f} MiB",
            f"{large / small:.2f} times that",
        ),
        (
            "`served_shapley`",
            f"{results['served_shapley_per_second']:,.0f} queries a second",
            f"{peer:.1f} times one pass of ragbooster" if peer else "",
        ),
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _write_log(path: Path, n_queries: int) -> Path:
    with path.open("wb") as file:
        file.writelines(encode_native(each) + b"\n" for each in simulated_traffic(n_queries))
    return path


def _empty_store(directory: Path) -> Path:
    create_served_store(directory, (), Game(k=K), StoreSettings(), ServedSettings())
    return directory


def _parse(lines: list[bytes]) -> float:
    start = time.process_time()
    for line in lines:
        json.loads(line)
    return time.process_time() - start


def _replay(log: Path, store: Path) -> tuple[float, float]:
    """Seconds of CPU, and by the clock."""
    with Engine(_empty_store(store)) as engine:
        start, started_at = time.process_time(), time.perf_counter()
        engine.replay(ReplayFile(log))
        return time.process_time() - start, time.perf_counter() - started_at


def _consume(lines: list[bytes], store: Path) -> float:
    """A worker's CPU seconds for an unkeyed topic, without its start."""
    with LocalKafka() as kafka:
        with KafkaAdminClient(bootstrap_servers=kafka.address) as admin:
            admin.create_topics({"log": {"num_partitions": 6}}, wait_for_metadata=True)
        options = {"queue.buffering.max.messages": 0, "log_level": 0}
        producer = Producer({"bootstrap.servers": kafka.address, **options})
        with Worker(_empty_store(store), "--kafka", kafka.address, "--source", "log") as worker:

            def take(some: list[bytes], n_in_all: int) -> float:
                for line in some:
                    producer.produce("log", line)
                producer.flush()
                while (status := worker.status())["queries"] + status["feedback"] < n_in_all:
                    time.sleep(0.5)
                metrics = worker.http.get("/metrics").text
                return float(metrics.partition("\nprocess_cpu_seconds_total ")[2].split()[0])

            # Large enough to load every kernel, with documents of its own.
            warm_up = [b'{"ranking": ["warm"], "relevant": ["warm"]}'] * 20_000
            start = take(warm_up, len(warm_up))
            return take(lines, len(warm_up) + len(lines)) - start


def _peak_bytes(scratch: Path, n_queries: int) -> int:
    """All of the traffic lies within the window."""
    log, store = _write_log(scratch / "memory.jsonl", n_queries), scratch / f"memory-{n_queries}"
    return run_command("replay", log, "--dir", _empty_store(store)).peak_bytes


def _one_shot() -> Results:
    rankings, clicks = simulated_clicks(_N_QUERIES)
    served_shapley(rankings[:100], clicks[:100], K)
    seconds = median_seconds(lambda: served_shapley(rankings, clicks, K))
    results: Results = {"served_shapley_per_second": _N_QUERIES / seconds}
    if python := os.environ.get("RAGBOOSTER_PYTHON"):
        lists = json.dumps([rankings, clicks, K]).encode()
        peer = subprocess.check_output([python, "-c", _PEER], input=lists)
        results["ragbooster_ratio"] = float(peer.splitlines()[-1]) / seconds
    return results
