"""One suite for every kind of index."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from stream_valuer.search.indexes import calibration
from stream_valuer.search.indexes.index import build_index, open_index
from stream_valuer.search.indexes.registry import BACKENDS
from stream_valuer.search.searcher import Searcher
from stream_valuer.settings import IndexSettings
from tests.search.reference import (
    HARDSHIPS,
    METRICS,
    clustered,
    every_row,
    hard_case,
    keys_of,
    recall_of,
    true_order,
)
from tests.support.indexes import candidates, read_report

N = 20
each_kind = pytest.mark.parametrize("kind", BACKENDS)
each_metric = pytest.mark.parametrize("metric", METRICS)


def built(folder, kind, vectors, metric, n=N, rows=None, **options):
    rows = every_row(vectors) if rows is None else rows
    build_index(folder / "index", vectors, rows, metric, n, IndexSettings(index=kind), **options)
    return open_index(folder / "index", vectors)


def assert_in_order(found, vectors, rows, queries, metric):
    """Alive rows, each once, by distance and then by corpus order."""
    place_of = {row: place for place, row in enumerate(rows.tolist())}
    for line, query in zip(found, queries, strict=True):
        places = [place_of[row] for row in line.tolist()]
        pairs = list(zip(keys_of(vectors[line], query, metric).tolist(), places, strict=True))
        assert pairs == sorted(set(pairs))


@pytest.fixture(scope="module", params=[(k, m) for k in BACKENDS for m in METRICS], ids="-".join)
def folder(request, tmp_path_factory):
    """An index of the first 2,000 of 2,600 rows, built before the others were there."""
    kind, metric = request.param
    vectors, folder = clustered(2600)[:2000], tmp_path_factory.mktemp("index") / metric
    report = build_index(folder, vectors, every_row(vectors), metric, N, IndexSettings(index=kind))
    assert report.kind == kind
    assert report == read_report(folder)
    return folder


@pytest.fixture
def case(folder):
    vectors = clustered(2600)
    index = open_index(folder, vectors[:2000])
    return index.report.kind, folder.name, index, vectors, clustered(100, seed=1)


def test_new_queries_meet_the_recall_target(case):
    _, metric, index, vectors, queries = case
    assert index.report.n_documents == 2000
    assert index.report.recall >= 0.95
    found = candidates(index, vectors, metric, queries, N)
    assert recall_of(found, vectors, index.rows, queries, metric) >= 0.95


def test_a_changed_corpus(case):
    kind, metric, index, vectors, queries = case
    rows = np.random.default_rng(0).permutation(every_row(vectors))[:2200]
    searcher = Searcher(index, vectors, rows, metric)
    n_new = (rows >= 2000).sum()
    assert searcher.changed_share == pytest.approx((2000 - (2200 - n_new) + n_new) / 2000)
    result = searcher.nearest(queries, N, distances=False)
    assert result.log_distances is None
    assert (result.rows.shape, result.rows.dtype) == ((100, N), np.int32)
    assert_in_order(result.rows, vectors, rows, queries, metric)
    assert recall_of(result.rows, vectors, rows, queries, metric) >= (1 if kind == "flat" else 0.94)
    truths = true_order(vectors, rows, queries, metric)[:, :N]
    found = (truths[:, :, None] == result.rows[:, None]).any(axis=2)
    assert found[truths >= 2000].mean() >= (0.94 if kind == "faiss" else 1)

    # The index still serves the moment before the change.
    before = Searcher(index, vectors[:2000], index.rows, metric)
    assert before.changed_share == 0
    found = before.nearest(queries, N, distances=False).rows
    assert_in_order(found, vectors, index.rows, queries, metric)


def test_documents_on_a_new_topic_are_found_at_once(case):
    _, metric, index, vectors, _ = case
    topic = clustered(400, seed=2) / 5 + np.float32([9, -9] * 6)
    vectors = np.concatenate([vectors[:2000], topic])
    rows = every_row(vectors)
    searcher = Searcher(index, vectors, rows, metric)
    found = searcher.nearest(topic[:20], N, distances=False).rows
    assert (found == true_order(vectors, rows, topic[:20], metric)[:, :N]).all()


def test_a_query_whose_whole_neighbourhood_was_deleted(case):
    _, metric, index, vectors, queries = case
    for n_deleted in (60, 900):
        rows = np.sort(true_order(vectors, index.rows, queries[:1], metric)[0, n_deleted:])
        found = Searcher(index, vectors, rows, metric).nearest(queries[:1], N, distances=False).rows
        assert_in_order(found, vectors, rows, queries[:1], metric)
        assert recall_of(found, vectors, rows, queries[:1], metric) >= 0.7


@pytest.mark.parametrize("n_rows", [0, 1, 30, 2100])
def test_asking_for_more_than_there_is(case, n_rows):
    _, metric, index, vectors, queries = case
    rows = every_row(vectors)[:n_rows]
    searcher = Searcher(index, vectors, rows, metric)
    result = searcher.nearest(queries[:2], 5000, distances=True)
    assert result.rows.shape == result.log_distances.shape == (2, n_rows)
    assert (result.rows == true_order(vectors, rows, queries[:2], metric)).all()
    assert searcher.nearest(queries[:0], N, distances=False).rows.shape == (0, min(N, n_rows))


def test_single_queries_from_many_threads(case):
    _, metric, index, vectors, queries = case
    searcher = Searcher(index, vectors, every_row(vectors), metric)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda q: searcher.nearest(q[None], N, distances=True), queries))
    found = np.concatenate([result.rows for result in results])
    assert recall_of(found, vectors, every_row(vectors), queries, metric) >= 0.95
    keys = keys_of(vectors[found[0]], queries[0], metric)
    logs = keys if metric == "dot" else np.log(keys) / (2 if metric == "euclidean" else 1)
    np.testing.assert_allclose(results[0].log_distances[0], logs, rtol=1e-9)


@each_metric
@pytest.mark.parametrize("hardship", HARDSHIPS)
def test_flat_is_exact_with_ties_in_the_present_corpus_order(hardship, metric, tmp_path):
    vectors, queries = hard_case(hardship, 1500, 12)
    index = built(tmp_path, "flat", vectors[:1300], metric, sample_queries=np.tile(queries, (9, 1)))
    rows = np.random.default_rng(0).permutation(every_row(vectors))[:1400]
    found = Searcher(index, vectors, rows, metric).nearest(queries[1:], N, distances=False).rows
    assert (found == true_order(vectors, rows, queries[1:], metric)[:, :N]).all()


QUICK = {("far from the origin", metric) for metric in METRICS} | {
    ("duplicates", "cosine"),
    ("tiny with outliers", "euclidean"),
}


@pytest.mark.parametrize("kind", [kind for kind in BACKENDS if kind != "flat"])
@pytest.mark.parametrize(
    ("hardship", "metric"),
    [
        pytest.param(
            hardship, metric, marks=[] if (hardship, metric) in QUICK else pytest.mark.long
        )
        for hardship in HARDSHIPS
        for metric in METRICS
    ],
)
def test_hard_data_meets_the_target_or_says_so(kind, hardship, metric, tmp_path, monkeypatch):
    monkeypatch.setattr(calibration, "_N_QUERIES", 120)
    vectors, queries = hard_case(hardship, 1200, 40)
    index, rows, queries = built(tmp_path, kind, vectors, metric), every_row(vectors), queries[1:]
    found = Searcher(index, vectors, rows, metric).nearest(queries, N, distances=False).rows
    assert_in_order(found, vectors, rows, queries, metric)
    if index.report.recall >= 0.95 or (hardship, metric) in QUICK:
        assert recall_of(found, vectors, rows, queries, metric) >= 0.92
    else:
        assert any("short of the target" in note for note in index.report.notes)


@each_kind
@pytest.mark.parametrize(
    ("points", "query", "order"),
    [
        ([1], 0, [0]),
        ([1, -1], 0, [0, 1]),
        ([1, 1, 1, 1], 0, [0, 1, 2, 3]),
        ([0.7125930, 0.7123166], 0.7123266, [1, 0]),
    ],
)
def test_small_cases_in_one_dimension(kind, points, query, order, tmp_path):
    vectors, queries = np.float32(points)[:, None], np.float32([[query]])
    index = built(tmp_path, kind, vectors, "euclidean", n=100)
    assert index.report.recall == 1
    searcher = Searcher(index, vectors, every_row(vectors), "euclidean")
    assert searcher.nearest(queries, 100, distances=False).rows.tolist() == [order]
    assert searcher.nearest(queries, 1, distances=False).rows.tolist() == [order[:1]]
    assert candidates(index, vectors, "euclidean", queries, 5).tolist() == [
        order + [-1] * (5 - len(order))
    ]


@each_kind
def test_an_index_of_some_rows_returns_rows(kind, tmp_path):
    vectors = clustered(600)
    rows = every_row(vectors)[::-2]
    index = built(tmp_path, kind, vectors, "euclidean", rows=rows)
    assert (candidates(index, vectors, "euclidean", vectors[rows], N)[:, 0] == rows).all()


def test_an_index_of_no_rows(tmp_path):
    vectors = clustered(1200)
    index = built(tmp_path, "annoy", vectors, "euclidean", rows=every_row(vectors)[:0])
    searcher = Searcher(index, vectors, every_row(vectors), "euclidean")
    assert searcher.nearest(vectors[:3], 1, distances=False).rows.tolist() == [[0], [1], [2]]
