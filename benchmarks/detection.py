"""How well, and how fast, each kind of value finds flipped labels, beside cleanlab."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.datasets import Dataset
from benchmarks.harness import Results, auroc, relative_error, timed, write_corpus, write_queries
from benchmarks.peers import CLEANLAB, SHAPIQ
from stream_valuer import knn_shapley
from stream_valuer.model.arrays import Floats

# cleanlab fills a matrix of documents by documents, so every method gets the same random sample.
_DOCUMENTS, _QUERIES = 15_000, 5000
_RADIUS_RANK = 50  # the radius is the median distance to this neighbour
_CHECKED_DOCUMENTS, _CHECKED_QUERIES = 2000, 20
_MOST_WITHIN = 150  # shapiq's binomials overflow with a few hundred documents in the radius
_AGREEMENT = 1e-4


def measure_detection(corpora: Mapping[str, Callable[[], Dataset]], scratch: Path) -> Results:
    results = {}
    for name, load in corpora.items():
        data = _sample(load(), _DOCUMENTS, _QUERIES)
        results[name] = {"methods": _methods(data, scratch), "shapiq": _check(data, scratch)}
        print(f"Measured detection on {name}.", flush=True)
    return results


def detection_table(results: Results) -> str:
    corpora = list(results.values())
    rows = [["AUROC (seconds)", *results], ["---"] * (len(corpora) + 1)]
    for method in corpora[0]["methods"]:
        cells = ("{:.3f} ({:.1f})".format(*each["methods"][method]) for each in corpora)
        rows.append([method, *cells])
    for game in corpora[0]["shapiq"]:
        cells = (f"{each['shapiq'][game]:.0e}" for each in corpora)
        rows.append([f"Difference of {game} values from shapiq's", *cells])
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return f"{table}\n\nOn {_DOCUMENTS:,} random documents and {_QUERIES:,} queries of each corpus."


def _methods(data: Dataset, scratch: Path) -> dict[str, tuple[float, float]]:
    """Each one's AUROC and seconds."""
    games: dict[str, Results] = {
        **{name: {"semivalue": name} for name in ("shapley", "banzhaf", "beta:16,1", "loo")},
        "soft": {"utility": "soft"},
        "threshold": {"utility": "threshold", "radius": _radius(data)},
    }
    measured = {}
    for way, queries in (("queries", (data.query_vectors, data.query_labels)), ("`--self`", ())):
        for name, game in games.items():
            knn_shapley(data.vectors[:500], data.labels[:500], **game)  # compiles the kernels
            run = partial(knn_shapley, data.vectors, data.labels, *queries, **game)
            seconds, result = timed(run)
            measured[f"`{name}`, with {way}"] = auroc(result.values, data.flipped), seconds
    peer = CLEANLAB.run("cleanlab_peer.py", write_corpus(scratch / "corpus.npz", data))
    names = f"cleanlab {CLEANLAB.version}", "Share of ten neighbours that agree"
    for name, values, seconds in zip(names, peer["values"], peer["seconds"], strict=True):
        measured[name] = auroc(values, data.flipped), float(seconds)
    return measured


def _check(data: Dataset, scratch: Path) -> dict[str, float]:
    """The relative L2 differences from shapiq.

    It orders equal vectors arbitrarily, and needs a query's label to be a class of the corpus.
    """
    vectors, kept = np.unique(data.vectors[:_CHECKED_DOCUMENTS], axis=0, return_index=True)
    small = Dataset(
        data.name,
        vectors.astype(np.float64),
        data.labels[kept],
        data.query_vectors.astype(np.float64),
        data.query_labels,
        data.flipped[kept],
    )
    radius = _radius(small)
    n_within = (_distances(small.query_vectors[:500], small.vectors) <= radius).sum(axis=1)
    fits = (n_within <= _MOST_WITHIN) & np.isin(small.query_labels[:500], small.labels)
    which = np.flatnonzero(fits)[:_CHECKED_QUERIES]
    corpus = write_corpus(scratch / "corpus.npz", small)
    queries = write_queries(scratch / "queries.npz", small, which)
    theirs, errors = SHAPIQ.run("shapiq_check.py", corpus, queries, radius), {}
    asked = small.query_vectors[which], small.query_labels[which]
    value = partial(knn_shapley, small.vectors, small.labels, *asked)
    for name, ours in (
        ("plain", value()),
        ("threshold", value(utility="threshold", radius=radius)),
    ):
        errors[name] = relative_error(ours.values, theirs[name])
        if not errors[name] <= _AGREEMENT:
            raise AssertionError(f"Our {name} values differ from shapiq's by {errors[name]:.1e}.")
    return errors


def _sample(data: Dataset, n_documents: int, n_queries: int) -> Dataset:
    kept = np.random.default_rng(0).permutation(len(data.vectors))[:n_documents]
    queries = data.query_vectors[:n_queries], data.query_labels[:n_queries]
    return Dataset(data.name, data.vectors[kept], data.labels[kept], *queries, data.flipped[kept])


def _radius(data: Dataset) -> float:
    """From the vectors alone, so it is not tuned to the flipped labels."""
    some = data.vectors[:: len(data.vectors) // 200]
    return float(np.median(np.sort(_distances(some, data.vectors))[:, _RADIUS_RANK]))


def _distances(some: np.ndarray, vectors: np.ndarray) -> Floats:
    squares = np.vecdot(some, some)[:, None] + np.vecdot(vectors, vectors) - 2 * some @ vectors.T
    return np.asarray(np.sqrt(np.maximum(squares, 0)), np.float64)
