"""Sampled settling: the error that a share leaves, and a worker that cannot keep up."""

import shutil
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from itertools import cycle
from pathlib import Path

import httpx
import numpy as np

from benchmarks import datasets
from benchmarks.datasets import Dataset
from benchmarks.harness import (
    Results,
    folder_bytes,
    peak_bytes,
    relative_error,
    request_bodies,
    timed,
)
from stream_valuer import Valuer, knn_shapley
from stream_valuer.engine.state.state import State
from stream_valuer.engine.valuation.corrections import take_correction
from tests.support.processes import Worker

_SHARES = (0.002, 0.01, 0.05, 0.25)
_QUERIES_PER_DOCUMENT = 6
# Against fewer documents, a busy worker takes less than ten times what it settles.
_OVERLOAD_DOCUMENTS, _OVERLOAD_DIMENSION, _DISTINCT_QUERIES = 4_000_000, 256, 5120
_OVERLOAD, _OVERLOAD_SECONDS, _REQUEST_QUERIES = 10, 600, 512
# A journal that fills during the run, and rounds short enough to sample what it holds.
_JOURNAL_LIMIT_MB, _SETTLE_EVERY = 256, 10


def measure_sampling(scratch: Path) -> Results:
    return {data.name: _by_share(data, scratch / data.name) for data in _busy_corpora()}


def _busy_corpora() -> Iterator[Dataset]:
    """Each with six times as many queries as documents, sorted by label."""
    images = datasets.fashion_mnist()
    sound = ~images.flipped  # its test set is too small, so the two sets change places
    swapped = replace(
        images,
        vectors=images.query_vectors,
        labels=images.query_labels,
        query_vectors=images.vectors[sound],
        query_labels=images.labels[sound],
    )
    for data in (swapped, datasets.wordnet(), datasets.icd_10_cm()):
        n_documents = len(data.query_labels) // _QUERIES_PER_DOCUMENT
        rows = np.random.default_rng(0).permutation(len(data.labels))[:n_documents]
        order = np.argsort(data.query_labels, kind="stable")
        yield replace(
            data,
            vectors=data.vectors[rows],
            labels=data.labels[rows],
            query_vectors=data.query_vectors[order],
            query_labels=data.query_labels[order],
        )


def _by_share(data: Dataset, folder: Path) -> Results:
    exact = knn_shapley(data.vectors, data.labels, data.query_vectors, data.query_labels).totals
    with Valuer.create(folder / "live", data.vectors, data.labels, index="flat") as valuer:
        valuer.add_queries(data.query_vectors, data.query_labels)
        live_error, shares = relative_error(valuer.values().totals, exact), {}
    for share in _SHARES:
        with Valuer(shutil.copytree(folder / "live", folder / str(share))) as valuer:
            valuer.settle(share)
            with State(folder / str(share), read_only=True) as state:
                _, plain = state.all_time()
            take_correction(plain)
            shares[str(share)] = {
                "error": relative_error(valuer.values().totals, exact),
                "uncorrected": relative_error(plain.columns["documents"], exact),
                "estimated": valuer.status()["estimated_error"],
            }
    sizes = {"documents": len(data.labels), "queries": len(data.query_labels)}
    return sizes | {"live_error": live_error, "shares": shares}


def measure_overload(scratch: Path) -> Results:
    """The same queries come round again and again, so that their exact values are affordable."""
    data = datasets.synthetic(_OVERLOAD_DOCUMENTS, _DISTINCT_QUERIES, _OVERLOAD_DIMENSION)
    queries, store = (data.query_vectors, data.query_labels), scratch / "store"
    Valuer.create(store, data.vectors, data.labels, index="faiss").close()
    with Valuer(shutil.copytree(store, scratch / "alone")) as alone:
        alone.add_queries(*queries)
        live = alone.values().values
        settle_rate = _DISTINCT_QUERIES / timed(alone.settle)[0]
        exact = alone.values().values
    flags = ("--journal-limit-mb", _JOURNAL_LIMIT_MB, "--settle-every", _SETTLE_EVERY)
    with Worker(store, *flags) as worker, ThreadPoolExecutor(1) as pool:
        bodies, sizes = request_bodies(data, _REQUEST_QUERIES), []
        start, feeding = time.perf_counter(), pool.submit(_feed, worker.url, bodies, settle_rate)
        while wait([feeding], 1).not_done:
            sizes.append((folder_bytes(store / "db"), peak_bytes(worker.process.pid)))
        feeding.result()
        seconds = time.perf_counter() - start
    with Valuer(store) as valuer:
        status, values = valuer.status(), valuer.values().values
    halves = np.array_split(np.array(sizes), 2)
    return {
        "documents": _OVERLOAD_DOCUMENTS,
        "seconds": seconds,
        "settle_rate": settle_rate,
        "fed_rate": status["queries"] / seconds,
        "overload": status["queries"] / seconds / settle_rate,
        "settled_share": status["settled_queries"] / status["queries"],
        "sealed_share": status["sealed_queries"] / status["queries"],
        "peak_database_bytes": [int(half[:, 0].max()) for half in halves],
        "peak_bytes": [int(half[:, 1].max()) for half in halves],
        "live_error": relative_error(live, exact),
        "error": relative_error(values, exact),
        "estimated": status["estimated_error"],
    }


def _feed(url: str, bodies: list[bytes], settle_rate: float) -> None:
    """In whole rounds, so that every query counts equally often."""
    start, gap = time.perf_counter(), _REQUEST_QUERIES / (_OVERLOAD * settle_rate)
    with httpx.Client(base_url=url, timeout=120, trust_env=False) as client:
        for n_sent, body in enumerate(cycle(bodies)):
            elapsed = time.perf_counter() - start
            if elapsed >= _OVERLOAD_SECONDS and n_sent % len(bodies) == 0:
                return
            time.sleep(max(0.0, n_sent * gap - elapsed))
            client.post("/v1/queries", content=body).raise_for_status()
