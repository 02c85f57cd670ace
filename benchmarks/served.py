"""Served rankings with simulated clicks, and `served_shapley` against ragbooster on them.

ragbooster lives in an environment of its own, whose Python `RAGBOOSTER_PYTHON` names.
"""

import json
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import Results, median_seconds
from stream_valuer import served_shapley
from stream_valuer.traffic import Feedback, ServedQuery, TrafficRecord

N_DOCUMENTS, N_RESULTS, K = 100_000, 20, 5
_N_QUERIES = 100_000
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


def simulated_traffic(n_queries: int, seed: int = 0) -> Iterator[TrafficRecord]:
    """The same as a log of a hundred queries a second, in which the clicks come late."""
    rankings, clicks = simulated_clicks(n_queries, seed)
    for now in range(n_queries + _CLICK_LAG):
        time, asked = _START + now / 100, now - _CLICK_LAG
        if now < n_queries:
            yield ServedQuery([f"doc-{each}" for each in rankings[now]], f"q-{seed}-{now}", time)
        for each in clicks[asked] if asked >= 0 else ():
            yield Feedback(f"q-{seed}-{asked}", f"doc-{each}", time=time)


def measure_served(_: Path) -> Results:
    rankings, clicks = simulated_clicks(_N_QUERIES)
    served_shapley(rankings[:100], clicks[:100], K)
    seconds = median_seconds(lambda: served_shapley(rankings, clicks, K))
    results: Results = {"served_shapley_per_second": _N_QUERIES / seconds}
    if python := os.environ.get("RAGBOOSTER_PYTHON"):
        lists = json.dumps([rankings, clicks, K]).encode()
        peer = subprocess.check_output([python, "-c", _PEER], input=lists)
        results["ragbooster_ratio"] = float(peer.splitlines()[-1]) / seconds
    return results
