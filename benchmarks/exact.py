"""Exact values, beside pyDVL and beside the bare matrix product."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.datasets import CACHE, Dataset
from benchmarks.harness import (
    Results,
    auroc,
    median_seconds,
    relative_error,
    timed,
    write_corpus,
    write_queries,
)
from stream_valuer import knn_shapley
from stream_valuer.arrays import Floats

N_QUERIES = 10_000
_PEER = "pydvl==0.10.0"
_PEER_QUERIES = 200
_ROUNDS = 3
_PRODUCT_BLOCK = 1000


def exact_values(data: Dataset, n_queries: int = N_QUERIES) -> Floats:
    queries = data.query_vectors[:n_queries], data.query_labels[:n_queries]
    return knn_shapley(data.vectors, data.labels, *queries).values


def measure_exact(data: Dataset, scratch: Path) -> tuple[Results, Floats]:
    corpus, result = write_corpus(scratch / "corpus.npz", data), scratch / "peer.npz"
    queries = write_queries(scratch / "peer-queries.npz", data, slice(_PEER_QUERIES))
    script = Path(__file__).with_name("pydvl_peer.py")
    # -P keeps this folder's modules, such as `datasets`, out of the peer's way.
    command = [_peer_python(), "-P", script, corpus, queries, result]
    ours, peer_times, times = exact_values(data, _PEER_QUERIES), [], []
    for _ in range(_ROUNDS):  # in turns, since a shared machine's speed drifts
        subprocess.run(command, check=True, env=os.environ | {"PYTHONWARNINGS": "ignore"})
        peer = dict(np.load(result))
        seconds, exact = timed(lambda: exact_values(data))
        peer_times.append(peer["seconds"])
        times.append(seconds)
    # pyDVL orders documents with equal vectors arbitrarily, so they are not compared.
    content = np.array([hash(vector.tobytes()) for vector in data.vectors])
    _, group, counts = np.unique(content, return_inverse=True, return_counts=True)
    distinct = counts[group] == 1
    block = data.query_vectors[:_PRODUCT_BLOCK]
    products = block @ data.vectors.T
    product_seconds = median_seconds(lambda: np.matmul(block, data.vectors.T, out=products))
    return {
        "documents": len(data.vectors),
        "dimension": data.vectors.shape[1],
        "pydvl_rate": _PEER_QUERIES / float(np.median(peer_times)),
        "pydvl_difference": relative_error(ours[distinct], peer["values"][distinct]),
        "exact_rate": N_QUERIES / float(np.median(times)),
        "product_rate": _PRODUCT_BLOCK / product_seconds,
        "exact_auroc": auroc(exact, data.flipped),
    }, exact


def _peer_python() -> Path:
    folder = CACHE.parent / _PEER.replace("==", "-")
    if not (folder / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin" / "pip", "install", "--quiet", _PEER], check=True)
        (folder / "installed").touch()
    return folder / "bin" / "python"
