"""A store's values before and after settling."""

import threading

import numpy as np
import pytest

from stream_valuer import InputError, Valuer, knn_shapley
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.vectors.live import LivePath
from stream_valuer.errors import StoppedError
from stream_valuer.model.records import Ranking


def test_the_papers_tail_equals_theorem_2_and_settles_to_theorem_1(tmp_path, sample):
    with sample.store(tmp_path, tail="paper", epsilon=0.05) as valuer:
        sample.feed(valuer)
        live = valuer.values()
        assert live.totals == pytest.approx(sample.totals(n_neighbors=20), abs=1e-12)
        assert not live.exact
        assert valuer.settle() == 60
        exact = valuer.values()
        assert exact.totals == pytest.approx(sample.totals(), abs=1e-5)
        assert exact.exact
        drift = valuer.status()["drift"]
    error = live.values - exact.values
    assert drift["relative_l2"] == pytest.approx(
        np.linalg.norm(error) / np.linalg.norm(exact.values)
    )
    assert drift["largest_error"] == pytest.approx(np.abs(error).max())
    assert drift["recall"] == 1


def test_recall_is_that_of_the_neighbours_that_were_used(tmp_path, sample, monkeypatch):
    def search(path, vectors):
        rows = path.searcher.nearest(vectors, 30, distances=False).rows
        return Ranking(np.ascontiguousarray(rows[:, [0, 1, 2, 3, 4, 5, 6, 20, 21, 22]]))

    monkeypatch.setattr(LivePath, "search", search)
    with sample.store(tmp_path, epsilon=0.1) as valuer:
        sample.feed(valuer)
        valuer.settle()
        assert valuer.status()["recall"] == pytest.approx(0.7)


@pytest.mark.parametrize("tail", ["far", "head"])
def test_live_values_do_not_depend_on_order_or_batching(tmp_path, sample, tail):
    results = []
    for size in (1, 2, 5, 60):
        with sample.store(tmp_path / str(size), tail=tail, epsilon=0.05) as valuer:
            for which in np.random.default_rng(size).permutation(60).reshape(-1, size):
                sample.feed(valuer, which)
            results.append(valuer.values())
    for result in results:
        assert result.totals == pytest.approx(results[0].totals, abs=1e-6)
        assert result.values.sum() == pytest.approx(result.utility, abs=1e-12)


@pytest.mark.parametrize("index", ["annoy", "lsh", "flat", "faiss", "auto"])
@pytest.mark.parametrize(("labels", "expected"), [([1, 0], [1, 0]), ([0, 1], [-0.5, 0.5])])
def test_a_tie_keeps_corpus_order_with_every_index(tmp_path, index, labels, expected):
    with Valuer.create(tmp_path, [[1], [-1]], labels, k=1, index=index) as valuer:
        valuer.add_queries([[0]], [1])
        assert valuer.values().values.tolist() == expected


def test_settled_values_keep_no_trace_of_live_ones(tmp_path, sample):
    with sample.store(tmp_path, epsilon=0.1, segment_queries=10) as valuer:
        for start in range(0, 60, 10):
            valuer.add_queries(sample.query_vectors[start : start + 10], relevant=[["7"]] * 10)
        valuer.settle()
        totals = valuer.values().totals
    relevant = [["7"]] * 60
    exact = knn_shapley(sample.vectors, None, sample.query_vectors, relevant=relevant).totals
    assert np.array_equal(totals == 0, exact == 0)


def test_an_interrupted_settling_resumes(tmp_path, sample):
    with sample.store(tmp_path, segment_queries=20) as valuer:
        for start in (0, 20, 40):
            sample.feed(valuer, slice(start, start + 20))
    with Engine(tmp_path) as engine, pytest.raises(StoppedError):
        engine.settle(lambda _, done, total: done >= 20 and engine.stopping.set())
    with Valuer(tmp_path) as valuer:
        assert valuer.status()["settled_queries"] == 20
        assert valuer.settle() == 40
        assert valuer.values().totals == pytest.approx(sample.totals(), abs=1e-5)


def test_past_the_journals_limit_the_oldest_segments_are_sealed(tmp_path, sample):
    settings = {"tail": "paper", "epsilon": 0.05, "segment_queries": 10, "journal_limit_mb": 0.012}
    with sample.store(tmp_path, **settings) as valuer:
        for start in range(0, 60, 10):
            sample.feed(valuer, slice(start, start + 10))
            assert valuer.status()["journal_bytes"] <= 0.012 * 2**20
        valuer.settle()
        status, values = valuer.status(), valuer.values()
    sealed = status["sealed_queries"]
    assert 0 < sealed < 60
    assert status["settled_queries"] == 60 - sealed
    assert "sealed" in status["warnings"][0]
    assert not values.exact
    expected = sample.totals(slice(sealed), n_neighbors=20) + sample.totals(slice(sealed, None))
    assert values.totals == pytest.approx(expected, abs=1e-5)


def test_threads_may_feed_settle_rebuild_and_read_at_once(tmp_path, sample):
    failures, fed = [], threading.Event()

    def until_fed(step):
        try:
            while not fed.is_set():
                step()
        except Exception as error:
            failures.append(error)

    def read(**span):
        values = valuer.values(**span)
        assert values.values.sum() == pytest.approx(values.utility, abs=1e-9)

    with sample.store(tmp_path, epsilon=0.1, segment_queries=7) as valuer:
        steps = [valuer.settle, valuer.reindex, read, lambda: read(since="2020")]
        threads = [threading.Thread(target=until_fed, args=[step]) for step in steps]
        for thread in threads:
            thread.start()
        for query in range(60):
            sample.feed(valuer, [query])
        fed.set()
        for thread in threads:
            thread.join()
        valuer.settle()
        assert failures == []
        assert valuer.values().totals == pytest.approx(sample.totals(), abs=1e-5)


def test_an_idempotency_key_counts_once_across_restarts(tmp_path, sample):
    with sample.store(tmp_path) as valuer:
        assert sample.feed(valuer, idempotency_key="first") == 60
    with Valuer(tmp_path) as valuer:
        assert sample.feed(valuer, idempotency_key="first") == 0
        with pytest.raises(InputError, match="different request"):
            sample.feed(valuer, slice(5), idempotency_key="first")
        assert valuer.status()["queries"] == 60


def test_sampled_games_are_marked_live_and_settled(tmp_path, sample):
    owners = [f"o{row % 40}" for row in range(300)]
    with sample.store(tmp_path, weights="distance", owners=owners, method="sampled") as valuer:
        sample.feed(valuer, slice(5))
        for _ in ("live", "settled"):
            for values in (valuer.values(), valuer.values(owners=True)):
                assert not values.exact
                assert values.stderr.max() > 0
                assert values.values.sum() == pytest.approx(values.utility)
            assert valuer.status()["sampled"]
            assert all("stderr" in row for row in valuer.payouts(10))
            valuer.settle()


def test_the_status_says_that_regression_has_no_live_bound(tmp_path, sample):
    with sample.store(tmp_path, task="regression") as valuer:
        status = valuer.status()
    assert status["live_error_bound"] is None
    assert "no epsilon bound" in status["warnings"][0]
