import numpy as np
import pytest

from stream_valuer.errors import StoreError
from stream_valuer.games.exact.linear import coefficients
from stream_valuer.search.far_tail.cells import Cells
from stream_valuer.search.far_tail.tail import FarTail
from stream_valuer.settings import Game
from tests.search.far_tail.test_estimate import recursion

METRICS = ["euclidean", "cosine", "dot"]
N_HEAD = 20


def mixture(n, dimension=8, separation=1.5, seed=0):
    """Vectors of uneven length in six classes."""
    centers = separation * np.random.default_rng(9).normal(size=(6, dimension))
    random = np.random.default_rng(seed)
    labels = random.integers(6, size=n, dtype=np.int32)
    vectors = centers[labels] + random.normal(size=(n, dimension))
    return np.float32(vectors * random.uniform(0.8, 1.2, (n, 1))), labels


def all_rows(vectors):
    return np.arange(len(vectors), dtype=np.int32)


def fit(vectors, metric="euclidean"):
    return Cells.fit(vectors, all_rows(vectors), metric)


def rank(vectors, queries, metric):
    vectors, queries = np.float64(vectors), np.float64(queries)
    if metric == "euclidean":
        vectors, queries = vectors - vectors[0], queries - vectors[0]
    if metric == "cosine":
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    keys = (metric == "euclidean") * (vectors**2).sum(axis=1) - 2 * queries @ vectors.T
    return np.int32(keys.argsort(axis=1))


def play(rankings, labels, query_labels):
    totals, c = np.zeros(len(labels)), coefficients(Game(), rankings.shape[1])
    for rows, label in zip(rankings, query_labels, strict=True):
        totals[rows] += recursion(labels[rows] == label, c)
    return totals


def tail_totals(cells, labels, queries, heads, query_labels, batch=10_000):
    tail = FarTail(cells, labels, all_rows(labels), Game())
    totals, slots = np.zeros(len(labels)), np.zeros(tail.n_slots)
    for start in range(0, len(queries), batch):
        part = slice(start, start + batch)
        tail.add(queries[part], heads[part], query_labels[part], totals, slots)
    tail.spread(slots, totals)
    return totals


def errors(vectors, labels, queries, query_labels, metric):
    """The relative errors of `head` and `far`."""
    rankings = rank(vectors, queries, metric)
    exact, heads = play(rankings, labels, query_labels), rankings[:, :N_HEAD]
    head = play(heads, labels, query_labels)
    far = head + tail_totals(fit(vectors, metric), labels, queries, heads, query_labels)
    assert far.sum() == pytest.approx(exact.sum(), abs=1e-10)
    return np.linalg.norm([head - exact, far - exact], axis=1) / np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("metric", "dimension", "scale", "shift"),
    [
        ("euclidean", 8, 1, 0),
        ("cosine", 8, 1, 0),
        ("dot", 8, 1, 0),
        ("euclidean", 1, 1, 0),
        ("euclidean", 8, 1, 1e5),
        ("euclidean", 8, 1e-30, 0),
        ("dot", 8, 1e14, 0),
    ],
)
def test_far_has_under_half_the_error_of_head(metric, dimension, scale, shift):
    (vectors, labels), (queries, query_labels) = (
        mixture(1500, dimension),
        mixture(400, dimension, seed=1),
    )
    head, far = errors(
        vectors * scale + shift, labels, queries * scale + shift, query_labels, metric
    )
    assert far < head / 2


def test_separate_classes_are_not_blurred_into_each_other():
    _, far = errors(*mixture(1500, 16, 4), *mixture(100, 16, 4, seed=1), "euclidean")
    assert far < 0.05


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(("n", "n_distinct"), [(1, 1), (2, 2), (21, 21), (200, 1), (200, 3)])
def test_tiny_and_repetitive_corpora_keep_the_utility(metric, n, n_distinct):
    vectors = mixture(n_distinct)[0][np.arange(n) % n_distinct]
    labels = all_rows(vectors) % 2
    assert fit(vectors, metric).n_cells <= n_distinct
    _, far = errors(vectors, labels, mixture(4, seed=1)[0], np.int32([0, 0, 0, 1]), metric)
    assert np.isfinite(far)


@pytest.mark.parametrize("metric", METRICS)
def test_batches_and_storing_do_not_change_the_values(metric, tmp_path):
    (vectors, labels), (queries, query_labels) = mixture(600, 70), mixture(90, 70, seed=1)
    query_labels[::7] = -1
    cells = fit(vectors, metric)
    np.savez(tmp_path / "cells.npz", **cells.to_arrays())
    with np.load(tmp_path / "cells.npz") as arrays:
        restored = Cells.from_arrays(dict(arrays), metric)
    stream = labels, queries, rank(vectors, queries, metric)[:, :N_HEAD], query_labels
    whole = tail_totals(cells, *stream)
    assert whole.any()
    for batch in (1, 7):
        np.testing.assert_allclose(tail_totals(restored, *stream, batch), whole, atol=1e-14, rtol=0)


@pytest.mark.parametrize("metric", METRICS)
def test_appended_rows_are_placed_as_fitting_would_have_however_they_arrive(metric, tmp_path):
    vectors, _ = mixture(900, 70)
    np.save(tmp_path / "vectors.npy", vectors)
    mapped = np.load(tmp_path / "vectors.npy", mmap_mode="r")
    at_once = Cells.fit(mapped, all_rows(vectors[:300]), metric)
    cells = Cells.from_arrays(fit(vectors[:300], metric).to_arrays(), metric)
    for n in (300, 301, 304, 900):
        cells = cells.grown(mapped[:n])
    np.testing.assert_equal(cells.to_arrays(), at_once.to_arrays())


def test_documents_amid_the_corpus_are_more_prominent_than_those_at_its_edge():
    vectors, _ = mixture(1000, 16, separation=0)
    outwards = fit(vectors).prominence[np.linalg.norm(vectors, axis=1).argsort()]
    assert outwards[:50].min() > outwards[-50:].max() > 0


def test_a_corpus_whose_documents_are_all_deleted_can_be_fitted():
    vectors, labels = mixture(10)
    cells = Cells.fit(vectors, all_rows([]), "euclidean")
    assert FarTail(cells, labels, all_rows([]), Game()).n_slots == 2 * cells.n_cells


def test_cells_of_a_later_format_are_refused():
    arrays = fit(mixture(10)[0]).to_arrays() | {"format": np.array([2])}
    with pytest.raises(StoreError, match=r"format 2.*Upgrade"):
        Cells.from_arrays(arrays, "euclidean")
