"""The short cuts of exact values, against a float64 sort and the plain recursion."""

from itertools import product

import numpy as np
import pytest

from stream_valuer import knn_shapley
from stream_valuer.engine.valuation.corpus_version import CorpusVersion
from stream_valuer.engine.vectors import exact
from stream_valuer.formats.memory import documents_from_arrays, queries_from_arrays
from stream_valuer.games import plan
from stream_valuer.games.exact.linear import coefficients
from stream_valuer.model.corpus import Corpus
from stream_valuer.model.records import Players, Schema
from stream_valuer.search.exact import ranking
from stream_valuer.settings import Game, Sampling
from tests.search.reference import HARDSHIPS, METRICS, clustered, every_row, hard_case, true_order

N = 12_000
LABELS = np.random.default_rng(0).integers(0, 3, N)


@pytest.fixture(autouse=True)
def short_cuts_on_smaller_corpora(monkeypatch):
    monkeypatch.setattr(exact, "_SMALL_CORPUS", N // 2)


def true_totals(vectors, queries, relevances, c, metric="euclidean"):
    totals = np.zeros(len(vectors))
    orders = true_order(vectors, every_row(vectors), queries, metric)
    for order, relevance in zip(orders, relevances, strict=True):
        m = relevance[order].astype(float)
        losses = np.cumsum((m[1:] * (c[:-1] - c[1:]))[::-1])[::-1]
        totals[order] += m * c - np.append(losses, 0)
    return totals


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def tally_of(vectors, labels, queries, wanted, game=Game(), owners=None, rows=None, **options):  # noqa: B008
    schema = Schema(game.metric, game.task)
    documents = documents_from_arrays(vectors, labels, owners=owners, schema=schema)
    corpus = Corpus.first(documents.ids, documents.labels, documents.owners, None)
    version = CorpusVersion(corpus, game)
    version.rows = version.rows if rows is None else rows
    return exact.value_in_full(
        exact.make_ranker(documents.vectors, game),
        version,
        queries_from_arrays(queries, wanted, schema=schema),
        np.arange(len(queries)),
        game,
        Sampling(),
        games=corpus.games,
        **{"watch": lambda *_: None} | options,
    )


@pytest.mark.parametrize(
    ("hardship", "metric"),
    # Under cosine, tiny vectors are refused as zero.
    [(h, m) for h in HARDSHIPS for m in METRICS if not (m == "cosine" and "tiny" in h)],
)
def test_values_stay_near_float64_and_add_up(hardship, metric):
    vectors, queries = hard_case(hardship, N, 4)
    # An outlier as the query ties most documents to the last bit, so leave the first one out.
    queries, wanted = queries[1:], np.array([0, 0, 1])
    found = knn_shapley(vectors, LABELS, queries, wanted, metric=metric)
    c = coefficients(Game(), N)
    expected = true_totals(vectors, queries, wanted[:, None] == LABELS, c, metric)
    assert relative_error(found.values * 3, expected) < 1e-4
    assert np.abs(found.values * 3 - expected).max() < 2e-5
    assert found.values.sum() == pytest.approx(found.utility, abs=1e-12)


@pytest.mark.parametrize("distance", [0, 30, 300, 3000])
def test_small_values_are_as_good_as_large_ones(distance):
    """Every near document is relevant, so the far ones make the values, and float32 blurs them."""
    points = clustered(N + 1)
    points[::2] += distance
    vectors, query = points[1:], points[:1]
    labels = LABELS.copy()
    labels[true_order(vectors, every_row(vectors), query, "euclidean")[0, :2000]] = 0
    expected = true_totals(vectors, query, [labels == 0], coefficients(Game(), N))
    assert relative_error(knn_shapley(vectors, labels, query, [0]).values, expected) < 1e-4


@pytest.mark.parametrize("n", [N // 4, N])
def test_copies_that_differ_in_their_last_bits_are_told_apart(n):
    noise = 2e-7 * np.random.default_rng(0).normal(size=(n, 12))
    vectors = (clustered(n // 10)[np.arange(n) % (n // 10)] + noise).astype(np.float32)
    query, labels = clustered(1, seed=1), LABELS[:n]
    expected = true_totals(vectors, query, [labels == 0], coefficients(Game(), n))
    assert relative_error(knn_shapley(vectors, labels, query, [0]).values, expected) < 1e-4


@pytest.mark.parametrize("by_label", [False, True])
def test_near_copies_are_told_apart_across_the_edge_of_a_bin(by_label):
    """Each query has one relevant document, and together they cover the first edges."""
    random, c = np.random.default_rng(0), coefficients(Game(), N)
    vectors = random.normal(size=(N // 20, 12))[np.arange(N) % (N // 20)]
    vectors = (vectors + 2e-7 * random.normal(size=vectors.shape)).astype(np.float32)
    for query in random.normal(size=(6, 1, 12)).astype(np.float32):
        rows = true_order(vectors, every_row(vectors), query, "euclidean")[0, 800:2000:3]
        asked = np.repeat(query, len(rows), axis=0)
        answers = {"query_labels": rows} if by_label else {"relevant": rows[:, None].tolist()}
        found = knn_shapley(vectors, np.arange(N), asked, **answers).totals
        expected = true_totals(vectors, query, [np.isin(np.arange(N), rows)], c)
        assert np.abs(found - expected).max() < 1e-4 * c[1000]


@pytest.mark.parametrize("n", [N // 4, N])
def test_a_lone_relevant_document_in_a_far_cluster_gets_its_rank(n):
    points = np.random.default_rng(0).normal(size=(n, 6)) + np.arange(n)[:, None] % 2 * 1e4
    vectors, c = points[2:], coefficients(Game(), n - 2)
    for query, row in product([points[:1], points[1:2]], range(20)):
        found = knn_shapley(vectors, None, query, relevant=[[row]]).values
        expected = true_totals(vectors, query, [every_row(vectors) == row], c)
        assert relative_error(found, expected) < 1e-4


@pytest.mark.parametrize(
    "shape",
    [
        lambda ranks: (ranks <= 5) / 5,
        lambda ranks: (ranks <= 3000) / 3000,
        lambda ranks: 0.2 * 0.5 ** np.maximum(ranks - 9, 0),
        lambda ranks: 1 / ranks**4,
        lambda ranks: 1 - ranks / N,
    ],
)
def test_any_falling_coefficients_are_followed(shape, monkeypatch):
    monkeypatch.setattr(plan, "coefficients", lambda _, n: shape(np.arange(1.0, n + 1)))
    vectors, queries = hard_case("plain", N, 3)
    found = tally_of(vectors, LABELS, queries, [0, 1, 2]).columns["documents"]
    c = shape(np.arange(1.0, N + 1))
    expected = true_totals(vectors, queries, np.arange(3)[:, None] == LABELS, c)
    assert relative_error(found, expected) < 1e-4
    assert np.abs(found - expected).max() < 2e-5


def test_grades_near_and_far_with_an_analyst():
    vectors, queries = hard_case("plain", N, 4)
    orders = true_order(vectors, every_row(vectors), queries, "euclidean")
    grades = np.zeros((4, N))
    for line, order, ranks in zip(grades, orders, [[0, 3], [1, 5000, N - 1], [], [9]], strict=True):
        line[order[ranks]] = np.linspace(1, 0.3, len(ranks))
    relevant = [{int(row): line[row] for row in np.flatnonzero(line)} for line in grades]
    game = {"weights": "dcg", "analyst": True}
    found = knn_shapley(vectors, None, queries, relevant=relevant, **game)
    expected = true_totals(vectors, queries, grades, coefficients(Game(**game), N))
    np.testing.assert_allclose(found.values * 4, expected, atol=1e-11)
    assert found.values.sum() + found.analyst == pytest.approx(found.utility)


@pytest.mark.long  # it compiles the kernels once more
def test_more_labels_than_fit_in_16_bits():
    n = 70_000
    vectors, labels = clustered(n), np.arange(n)
    found = knn_shapley(vectors, labels, vectors[-1:], labels[-1:]).values
    assert (found == np.where(labels == n - 1, 1 / 5, 0)).all()


def test_errors_of_equal_vectors_do_not_add_up_over_queries(monkeypatch):
    vectors, queries = clustered(N // 4)[np.arange(N) % (N // 4)], clustered(300, seed=1)
    found = knn_shapley(vectors, LABELS, queries, [0] * 300).values
    monkeypatch.setattr(exact, "_SMALL_CORPUS", N)
    assert relative_error(found, knn_shapley(vectors, LABELS, queries, [0] * 300).values) < 1e-5


def test_a_few_vectors_with_many_copies_keep_corpus_order():
    vectors, queries = clustered(N), clustered(100, seed=1)
    vectors[:600] = vectors[np.arange(600) % 20]
    labels = np.where(np.arange(N) < 600, np.arange(N) // 300, LABELS)
    expected = true_totals(vectors, queries, [labels == 0] * 100, coefficients(Game(), N))
    found = knn_shapley(vectors, labels, queries, [0] * 100).totals
    assert np.abs(found - expected)[:600].max() < 3e-6


def test_every_run_gives_the_same_bits():
    (vectors, queries), wanted = hard_case("plain", 1000, 2100), np.arange(2100) % 3
    runs = [knn_shapley(vectors, LABELS[:1000], queries, wanted) for _ in range(8)]
    assert len({(run.values.tobytes(), run.traffic_stderr.tobytes()) for run in runs}) == 1


def test_totals_do_not_depend_on_batches_blocks_or_cores(monkeypatch):
    (vectors, queries), wanted = hard_case("plain", N, 20), np.arange(20) % 3
    whole = tally_of(vectors, LABELS, queries, wanted).columns["documents"]
    monkeypatch.setattr(ranking, "_BLOCK_BYTES", 1)
    monkeypatch.setattr(ranking, "n_cores", lambda: 1)
    parts = [
        tally_of(vectors, LABELS, queries[some], wanted[some]).columns["documents"]
        for some in (slice(1), slice(1, 20))
    ]
    np.testing.assert_allclose(sum(parts), whole, rtol=0, atol=1e-14)


@pytest.mark.parametrize("hardship", ["plain", "duplicates", "clusters far apart"])
def test_owners_get_what_a_full_sort_gives_and_the_watcher_sees_true_heads(hardship, monkeypatch):
    vectors, queries = hard_case(hardship, N, 3)
    owners = np.random.default_rng(1).zipf(1.5, N) % 200
    rows, heads = every_row(vectors)[:99:-1].copy(), np.full((3, 300), -1)

    def watch(which, head):
        heads[which] = head.rows[:, :300]

    for holders in (None, owners):
        quick = tally_of(
            vectors, LABELS, queries, [0, 1, 7], Game(), holders, rows, watch=watch, n_head=300
        )
        assert (heads == true_order(vectors, rows, queries, "euclidean")[:, :300]).all()
        heads[:] = -1
    monkeypatch.setattr(exact, "_SMALL_CORPUS", N)
    full = tally_of(vectors, LABELS, queries, [0, 1, 7], Game(), owners, rows)
    assert relative_error(quick.columns["owners"], full.columns["owners"]) < 1e-12
    assert relative_error(quick.columns["documents"], full.columns["documents"]) < 1e-4


@pytest.mark.parametrize(("n", "task"), [(2, "classification"), (40, "regression"), (N, None)])
def test_a_row_that_is_left_out_might_as_well_not_be_there(n, task):
    vectors, labels, owners = clustered(n), LABELS[:n], np.arange(n) % 3
    game, own = Game(task=task or "classification"), np.array([n - 1, 0], np.int32)
    found = tally_of(vectors, labels, vectors[own], labels[own], game, owners, left_out=own)
    without = [
        tally_of(vectors, labels, vectors[[i]], labels[[i]], game, owners, np.delete(rows, i))
        for i, rows in zip(own, [every_row(vectors)] * 2, strict=True)
    ]
    for name in ("documents", "owners"):
        expected = sum(each.columns[name] for each in without)
        np.testing.assert_allclose(found.columns[name], expected, atol=1e-5 if n == N else 1e-12)
    assert found.sums.utility == pytest.approx(found.columns["documents"].sum())


def test_a_stray_target_neither_stops_nor_slows_the_rest(monkeypatch, caplog):
    random, pairs = np.random.default_rng(0), []
    vectors, labels, queries = clustered(300), random.uniform(0.5, 1.5, 300), clustered(50, seed=1)
    targets, play = np.ones(50), exact.play_with_moments
    monkeypatch.setattr("stream_valuer.games.sampled.far_targets._QUERY_SECONDS", 0.02)

    def spy(plan, ranking, *others):
        pairs.extend([plan.quota.most_pairs] * len(ranking.rows))
        play(plan, ranking, *others)

    def value():
        pairs.clear()
        game = {"task": "regression", "weights": "distance", "sample_epsilon": 0.05}
        return knn_shapley(vectors, labels, queries, targets, **game)

    monkeypatch.setattr(exact, "play_with_moments", spy)
    usual, (usual_pairs,) = value(), set(pairs)
    targets[7] = 2.0  # its span is up to nine times the others'
    value()
    assert sorted(pairs)[-2] <= 16 * usual_pairs < max(pairs)
    assert not caplog.text
    targets[7] = 999
    stray = value()
    assert sorted(pairs)[-2] <= 16 * usual_pairs
    assert "may err by more than sample_epsilon (0.05): 1 of 50 queries" in caplog.text
    assert stray.values.sum() == pytest.approx(stray.utility)
    assert stray.stderr.max() > 0.05 > usual.stderr.max()


def test_a_stray_target_leaves_the_plan_as_it_was_at_init():
    documents = documents_from_arrays(
        clustered(300), np.linspace(100, 101, 300), schema=Schema("euclidean", "regression")
    )
    game = Game(task="regression", weights="distance")
    version = CorpusVersion(Corpus.first(documents.ids, documents.labels, None, None), game)
    at_init, stray = (
        exact.plan_for(version, game, Sampling(sample_epsilon=0.01), 9, targets, Players.DOCUMENTS)
        for targets in (np.zeros(0), np.array([100.5, 999]))
    )
    assert at_init == stray
