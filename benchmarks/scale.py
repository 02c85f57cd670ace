"""Millions of documents and ten times the queries: synthetic vectors, and real processes."""

import shutil
import threading
import time
from dataclasses import asdict, replace
from itertools import cycle
from pathlib import Path

import httpx
import numpy as np

from benchmarks.datasets import Dataset, synthetic
from benchmarks.harness import (
    Results,
    folder_bytes,
    peak_bytes,
    replay_seconds,
    run_command,
    timed,
    write_corpus,
    write_queries,
)
from stream_valuer.engine.engine import Engine
from stream_valuer.formats.memory import queries_from_arrays
from stream_valuer.records import Schema
from tests.support.messages import encode_queries
from tests.support.processes import Worker

_SMALL, _LARGE = 100_000, 1_000_000
_N_QUERIES = 50_000
_SETTLED_QUERIES = 2000
_JOURNAL_LIMIT_MB = 64
_PROBES = 600
_FEEDERS, _REQUEST_QUERIES = 2, 512


def measure_scale(scratch: Path) -> Results:
    results = {}
    for n_documents in (_SMALL, _LARGE):
        data, store = synthetic(n_documents, _N_QUERIES), scratch / str(n_documents)
        corpus = write_corpus(scratch / "corpus.npz", data)
        data = replace(data, vectors=data.vectors[:0].copy())
        results[str(n_documents)] = _measure_store(data, corpus, store, scratch)
    return results


def _measure_store(data: Dataset, corpus: Path, store: Path, scratch: Path) -> Results:
    build = run_command("init", corpus, "--dir", store, "--index", "auto")
    few = write_queries(scratch / "few.npz", data, slice(_SETTLED_QUERIES))
    run_command("replay", few, "--dir", store)
    settle = run_command("settle", "--dir", store)
    # Short segments head the backlog, so that settling also commits while the API is probed.
    run_command("replay", few, "--dir", store, "--again", "--segment-queries", 1)
    with Engine(store) as engine:
        seconds = replay_seconds(engine, write_queries(scratch / "many.npz", data))
        kind, journal_bytes = engine.status().index, engine.status().journal_bytes
    worker = Worker(store, "--settle-every", 1)
    try:
        restart_seconds, _ = timed(worker.start)
        latencies, recall = _latencies_under_load(worker, data), worker.status()["recall"]
        serve_peak = peak_bytes(worker.process.pid)
    finally:
        worker.close()
    return latencies | {
        "index": kind,
        "recall": recall,
        "stored_bytes": (store / "vectors.f32").stat().st_size + folder_bytes(store / "index"),
        "index_bytes": folder_bytes(store / "index"),
        "build_seconds": build.seconds,
        "peak_bytes": {"build": build.peak_bytes, "settle": settle.peak_bytes, "serve": serve_peak},
        "live_rate": _N_QUERIES / seconds,
        "settle_rate": _SETTLED_QUERIES / settle.seconds,
        "journal_bytes_per_query": journal_bytes / (_N_QUERIES + _SETTLED_QUERIES),
        "restart_seconds": restart_seconds,
    }


def _latencies_under_load(worker: Worker, data: Dataset) -> Results:
    """While feeders post as fast as they are answered, and a backlog is being settled."""
    schema = Schema("euclidean", "classification")
    messages = encode_queries(
        queries_from_arrays(data.query_vectors, data.query_labels, schema=schema)
    )
    starts = range(0, len(messages), _REQUEST_QUERIES)
    bodies = [b"\n".join(messages[start : start + _REQUEST_QUERIES]) for start in starts]
    done = threading.Event()

    def feed() -> None:
        with httpx.Client(base_url=worker.url, timeout=120, trust_env=False) as client:
            for body in cycle(bodies):
                if done.is_set():
                    return
                client.post("/v1/queries", content=body).raise_for_status()

    feeders = [threading.Thread(target=feed) for _ in range(_FEEDERS)]
    for feeder in feeders:
        feeder.start()
    try:
        time.sleep(3)
        before, start = worker.status(), time.perf_counter()
        one, top = [], []
        for document in np.random.default_rng(0).integers(0, before["documents"], _PROBES):
            for times, path in ((one, f"/v1/values/{document}"), (top, "/v1/values?limit=100")):
                time.sleep(0.04)
                seconds, response = timed(lambda: worker.http.get(path))  # noqa: B023
                response.raise_for_status()
                times.append(seconds)
        after, seconds = worker.status(), time.perf_counter() - start
    finally:
        done.set()
        for feeder in feeders:
            feeder.join()
    return {
        "one_document_p99": float(np.percentile(one, 99)),
        "top_100_p99": float(np.percentile(top, 99)),
        "loaded_rate": (after["queries"] - before["queries"]) / seconds,
        "settled_meanwhile": after["settled_queries"] - before["settled_queries"],
    }


def measure_ten_million(scratch: Path, n_documents: int = 10_000_000) -> Results:
    """At 128 dimensions. It takes 12 GB of disk."""
    data, store = synthetic(n_documents, _N_QUERIES, dimension=128), scratch / "store"
    corpus = write_corpus(scratch / "corpus.npz", data)
    data = replace(data, vectors=data.vectors[:0].copy())
    usages = {"init": run_command("init", corpus, "--dir", store, "--index", "faiss")}
    corpus.unlink()
    few = write_queries(scratch / "few.npz", data, slice(_SETTLED_QUERIES))
    run_command("replay", few, "--dir", store)
    usages["settle"] = run_command("settle", "--dir", store)
    many = write_queries(scratch / "many.npz", data, slice(_SETTLED_QUERIES, None))
    usages["replay"] = run_command("replay", many, "--dir", store)
    return {
        "documents": n_documents,
        "stored_bytes": (store / "vectors.f32").stat().st_size + folder_bytes(store / "index"),
        "queries": {"settle": _SETTLED_QUERIES, "replay": _N_QUERIES - _SETTLED_QUERIES},
        "commands": {name: asdict(usage) for name, usage in usages.items()},
    }


def measure_endurance(scratch: Path) -> Results:
    data, results = synthetic(_SMALL, 10 * _N_QUERIES), {}
    empty, store = scratch / "empty", scratch / "store"
    run_command(
        "init", write_corpus(scratch / "corpus.npz", data), "--dir", empty, "--index", "faiss"
    )
    for n_queries in (_N_QUERIES, 10 * _N_QUERIES):
        shutil.rmtree(store, ignore_errors=True)
        shutil.copytree(empty, store)
        queries, sizes = write_queries(scratch / "queries.npz", data, slice(n_queries)), [0]
        usage = run_command(
            *("replay", queries, "--dir", store, "--journal-limit-mb", _JOURNAL_LIMIT_MB),
            meanwhile=lambda: sizes.append(folder_bytes(store / "db")),  # noqa: B023
        )
        results[str(n_queries)] = {
            "rate": n_queries / usage.seconds,
            "peak_bytes": usage.peak_bytes,
            "peak_database_bytes": max(sizes),
        }
    return results
