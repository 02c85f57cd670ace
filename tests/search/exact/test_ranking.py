import threading

import numpy as np
import pytest

from stream_valuer.search.exact import ranking
from stream_valuer.search.exact.ranking import Ranker
from tests.search.reference import (
    HARDSHIPS,
    METRICS,
    clustered,
    every_row,
    hard_case,
    keys_of,
    true_order,
)


def rank_all(ranker, queries, rows):
    ranked = np.full((len(queries), len(rows)), -1)
    logs = np.full(ranked.shape, np.nan)

    def consume(state, which, result):
        assert state.acquire(blocking=False)
        assert (ranked[which] == -1).all()
        assert result.rows.flags.c_contiguous
        ranked[which], logs[which] = result.rows, result.log_distances
        state.release()

    ranker.rank(queries, rows, distances=True, start=threading.Lock, consume=consume)
    return ranked, logs


def order_of(vectors, queries, metric):
    vectors, queries = np.float32(vectors), np.float32(queries)
    return rank_all(Ranker(vectors, metric), queries, every_row(vectors))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("hardship", HARDSHIPS)
def test_the_head_follows_float64(hardship, metric):
    vectors, queries = hard_case(hardship, 1500, 12)
    rows = np.random.default_rng(0).permutation(every_row(vectors))[:1400]
    ranked, logs = rank_all(Ranker(vectors, metric), queries, rows)
    assert (np.sort(ranked) == np.sort(rows)).all()
    assert (logs[:, 1:] >= logs[:, :-1]).all()
    for line, line_logs, query in zip(ranked, logs, queries, strict=True):
        keys = keys_of(vectors, query, metric)
        expected = np.sort(keys[rows])[:256]
        np.testing.assert_allclose(keys[line[:256]], expected, rtol=1e-12)
        undo = {"euclidean": lambda x: np.exp(2 * x), "cosine": np.exp, "dot": lambda x: x}
        np.testing.assert_allclose(undo[metric](line_logs[:256]), expected, rtol=1e-8)
    # An outlier as the query ties most documents to the last bit, so leave the first one out.
    expected_rows = true_order(vectors, rows, queries[1:], metric)
    assert (ranked[1:, :256] == expected_rows[:, :256]).all()


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("hardship", ["plain", "far from the origin", "tiny", "outliers"])
def test_the_tail_swaps_only_near_ties(hardship, metric):
    vectors, queries = hard_case(hardship, 3000, 6)
    ranked, logs = order_of(vectors, queries[1:], metric)
    expected = true_order(vectors, every_row(vectors), queries[1:], metric)
    assert (ranked == expected).mean() > 0.98
    keys = keys_of(vectors, queries[1], metric)[ranked[0]]
    truth = keys if metric == "dot" else np.log(keys) / (2 if metric == "euclidean" else 1)
    np.testing.assert_allclose(logs[0], truth, rtol=1e-4, atol=1e-5 * np.median(np.abs(truth)))


@pytest.mark.parametrize("metric", ["euclidean", "dot"])
def test_whole_numbers_keep_corpus_order_in_every_tie(metric):
    points = np.random.default_rng(0).integers(1000, 1004, (2005, 5)).astype(np.float32)
    vectors, queries, rows = points[5:], points[:5], every_row(points[5:])[::-1]
    ranked, _ = rank_all(Ranker(vectors, metric), queries, rows)
    assert (ranked == true_order(vectors, rows, queries, metric)).all()


def test_equal_angles_tie_and_equal_directions_have_no_distance():
    vectors = [[0, 3, 3], [7, 7, 0], [1, 0, 1], [1, 1, 0], [0, 5, 5], [3, 3, 0]]
    ranked, logs = order_of(vectors, [[11, 11, 0]], "cosine")
    assert ranked.tolist() == [[1, 3, 5, 0, 2, 4]]
    assert logs.tolist() == [[-np.inf] * 3 + [np.log(0.5)] * 3]


def test_cancellation_does_not_reorder():
    assert order_of([[0.7125930], [0.7123166]], [[0.7123266]], "euclidean")[0].tolist() == [[1, 0]]


@pytest.mark.parametrize("metric", METRICS)
def test_float64_input_is_followed_past_float32(metric):
    random = np.random.default_rng(0)
    vectors = clustered(2).astype(np.float64)[np.arange(900) % 2]
    vectors += 1e-9 * random.normal(size=vectors.shape)
    queries, rows = vectors[:2] + 1e-9 * random.normal(size=(2, 12)), every_row(vectors)
    ranked, _ = rank_all(Ranker(vectors, metric), queries, rows)
    assert (ranked[:, :256] == true_order(vectors, rows, queries, metric)[:, :256]).all()


def test_more_exact_ranks_on_request():
    vectors, queries = hard_case("clusters far apart", 1500, 4)
    rows = every_row(vectors)
    ranked, _ = rank_all(Ranker(vectors, "euclidean", exact_ranks=1400), queries, rows)
    assert (ranked[:, :1400] == true_order(vectors, rows, queries, "euclidean")[:, :1400]).all()


@pytest.mark.parametrize("metric", METRICS)
def test_rows_come_and_go(metric, tmp_path):
    points = clustered(2000)
    points[:900] *= 1e-20  # later rows do not fit the first frame
    points.tofile(tmp_path / "vectors")
    vectors = np.memmap(tmp_path / "vectors", np.float32, "r", shape=points.shape)
    random, queries = np.random.default_rng(0), clustered(3, seed=1) * np.float32(1e-20)
    ranker = Ranker(vectors[:1], metric)
    for first, last in [(0, 1), (0, 800), (20, 850), (0, 800), (30, 905), (900, 2000), (0, 2000)]:
        ranker.grow(vectors[:last])
        rows = random.permutation(np.arange(first, last, dtype=np.int32))
        ranked, _ = rank_all(ranker, queries, rows)
        assert (np.sort(ranked) == np.sort(rows)).all()
        assert (ranked[:, :256] == true_order(points, rows, queries, metric)[:, :256]).all()


def test_many_blocks_give_the_same_head(monkeypatch):
    monkeypatch.setattr(ranking, "_BLOCK_BYTES", 100_000)
    vectors, queries = hard_case("plain", 1000, 53)
    expected = true_order(vectors, every_row(vectors), queries, "euclidean")
    assert (order_of(vectors, queries, "euclidean")[0][:, :256] == expected[:, :256]).all()


def test_nothing_to_rank():
    vectors = clustered(5)
    ranker = Ranker(vectors, "cosine")
    assert rank_all(ranker, vectors, every_row(vectors)[:0])[0].shape == (5, 0)
    assert rank_all(ranker, vectors[:0], every_row(vectors))[0].shape == (0, 5)


def test_an_exception_from_consume_propagates():
    def consume(state, which, result):
        assert result.log_distances is None
        if which.stop == 50:
            raise TimeoutError

    vectors = clustered(50)
    with pytest.raises(TimeoutError):
        Ranker(vectors, "dot").rank(
            vectors, every_row(vectors), distances=False, start=list, consume=consume
        )
