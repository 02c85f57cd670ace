"""Exact values, beside pyDVL, shapiq and the bare matrix product."""

import os
import subprocess
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from benchmarks.datasets import Dataset, fashion_mnist, synthetic, wordnet
from benchmarks.harness import Results, relative_error, timed, write_corpus, write_queries
from benchmarks.peers import PYDVL, SHAPIQ, Peer
from stream_valuer import knn_shapley
from stream_valuer.model.arrays import Floats, Ints
from stream_valuer.search.distances import CorpusVectors
from stream_valuer.search.exact.scan import scan_once
from stream_valuer.search.shortlist import search

N_QUERIES = 10_000
_SHORT_CALL = 3000
_MILLION, _MILLION_QUERIES = 1_000_000, 4000
_CHECKED_QUERIES = 40
_RELEVANT, _NEAR = 3, 20  # so many of a query's so many nearest documents are relevant
_JUDGED_QUERIES = 500  # these are asked over and over
_PEERS = {PYDVL: 200, SHAPIQ: 60}  # with their numbers of queries


def exact_values(data: Dataset, n_queries: int = N_QUERIES) -> Floats:
    queries = data.query_vectors[:n_queries], data.query_labels[:n_queries]
    return knn_shapley(data.vectors, data.labels, *queries).values


def measure_exact(scratch: Path) -> Results:
    return {
        "Fashion-MNIST": _measure(fashion_mnist(), N_QUERIES, _PEERS, scratch),
        "WordNet": _measure(wordnet(), N_QUERIES, _PEERS, scratch),
        "Synthetic": _measure(synthetic(_MILLION, _MILLION_QUERIES), _MILLION_QUERIES, {}, scratch),
    }


def _measure(data: Dataset, n_queries: int, peers: Mapping[Peer, int], scratch: Path) -> Results:
    errors = {"float64": relative_error(exact_values(data, _CHECKED_QUERIES), _in_float64(data))}
    asked, relevant = _judged_queries(data, n_queries)
    ways: dict[str, Callable[[], float]] = {
        "exact": lambda: n_queries / timed(lambda: exact_values(data, n_queries))[0],
        "product": lambda: _product_rate(data),
        "relevant": lambda: (
            n_queries / timed(lambda: knn_shapley(data.vectors, None, asked, relevant=relevant))[0]
        ),
    }
    if peers:
        ways["short"] = lambda: _SHORT_CALL / timed(lambda: exact_values(data, _SHORT_CALL))[0]

    # The peers run between our rounds, since a shared machine's speed drifts.
    rounds, rates = [], {}
    for turn in range(max(2, len(peers) + 1)):
        rounds.append({name: way() for name, way in ways.items()})
        for peer, n_asked in list(peers.items())[turn : turn + 1]:
            corpus = write_corpus(scratch / "corpus.npz", data)
            rates[peer.name], errors[peer.name] = _measure_peer(peer, n_asked, data, corpus)
    rates |= {name: float(np.median([each[name] for each in rounds])) for name in ways}
    n_documents, dimension = data.vectors.shape
    print(f"Measured exact values on {data.name}.", flush=True)
    return {"documents": n_documents, "dimension": dimension, "rates": rates, "errors": errors}


def _measure_peer(peer: Peer, n_queries: int, data: Dataset, corpus: Path) -> tuple[float, float]:
    """Its queries a second, and how far our values are from its own."""
    queries = write_queries(corpus.parent / "queries.npz", data, slice(n_queries))
    found = peer.run(f"{peer.name}_peer.py", corpus, queries)
    # The peers order documents with equal vectors arbitrarily, so those are not compared.
    first = _first_copies(data)
    distinct, ours = np.bincount(first)[first] == 1, exact_values(data, n_queries)
    error = relative_error(ours[distinct], found["values"][distinct])
    return n_queries / float(found["seconds"]), error


def _product_rate(data: Dataset) -> float:
    # A machine's settings may hold BLAS to narrower registers, or fewer cores, than we use.
    environment = {name: value for name, value in os.environ.items() if "OPENBLAS" not in name}
    command = [sys.executable, "-m", "benchmarks.product", *map(str, data.vectors.shape)]
    return float(subprocess.check_output(command, env=environment))


def _judged_queries(data: Dataset, n_queries: int) -> tuple[np.ndarray, list[list[int]]]:
    corpus = CorpusVectors(data.vectors, np.arange(len(data.vectors), dtype=np.int32), "euclidean")
    judged = data.query_vectors[:_JUDGED_QUERIES]
    near, _ = search(corpus, judged, _NEAR, lambda shortlist: scan_once(shortlist, corpus.rows))
    which = np.arange(n_queries) % len(judged)
    relevant = np.random.default_rng(0).permuted(near[which], axis=1)[:, :_RELEVANT]
    return judged[which], relevant.tolist()


def _in_float64(data: Dataset, k: int = 5) -> Floats:
    """The paper's recursion on a full sort, for the first few queries."""
    vectors, asked = data.vectors.astype(np.float64), data.query_vectors[:_CHECKED_QUERIES]
    keys = np.vecdot(vectors, vectors) - 2 * asked.astype(np.float64) @ vectors.T
    # BLAS may round the keys of equal vectors differently, and they must keep corpus order.
    keys = keys[:, _first_copies(data)]
    totals, c = np.zeros(len(vectors)), 1 / np.maximum(np.arange(1, len(vectors) + 1), k)
    for line, label in zip(keys, data.query_labels, strict=False):
        order = np.argsort(line, kind="stable")
        steps = -np.diff((data.labels[order] == label).astype(np.float64), append=0.0) * c
        totals[order] += np.cumsum(steps[::-1])[::-1]
    return totals / len(asked)


def _first_copies(data: Dataset) -> Ints:
    """For each document, the first that has the same vector."""
    content = np.array([hash(vector.tobytes()) for vector in data.vectors])
    _, first, group = np.unique(content, return_index=True, return_inverse=True)
    return first[group]
