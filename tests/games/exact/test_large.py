"""Games too large to enumerate, checked by one algorithm against another."""

import numpy as np
import pytest

from stream_valuer.games.batch import make_batch
from stream_valuer.games.exact.top_sets import play_top_sets
from stream_valuer.settings import Game, Sampling
from tests.games.setups import in_order, make_attributes, make_judgments, plan_for, shares_of


@pytest.mark.parametrize("analyst", [False, True])
@pytest.mark.parametrize("weights", ["uniform", "dcg"])
@pytest.mark.parametrize(
    ("task", "n_documents", "n_owners", "k"),
    [
        ("classification", 60, None, 3),
        ("regression", 40, None, 4),
        ("classification", 300, 25, 5),
        ("classification", 200, 14, 40),
    ],
)
def test_fast_algorithms_equal_the_general_one(task, n_documents, n_owners, k, weights, analyst):
    random = np.random.default_rng(1)
    game = Game(k=k, task=task, weights=weights, analyst=analyst)
    owners = n_owners and random.integers(0, n_owners, n_documents).tolist()
    attributes = make_attributes(random.integers(0, 3, n_documents), owners)
    inputs = in_order(n_documents), make_judgments([1]), attributes
    totals = shares_of(game, *inputs).totals

    expected = np.zeros_like(totals)
    play_top_sets(plan_for(game, *inputs).rules, make_batch(*inputs), expected)

    np.testing.assert_allclose(totals, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("n", "k", "analyst"), [(100_000, 100, True), (300, 150, False)])
def test_owners_of_one_document_each_get_the_documents_values(n, k, analyst):
    random = np.random.default_rng(2)
    game = Game(k=k, weights="dcg", analyst=analyst)
    inputs = in_order(n), make_judgments([1])
    labels = random.random(n) < 300 / n + 0.5 * (np.arange(n) < 200)

    owners = shares_of(game, *inputs, make_attributes(labels, range(n)), Sampling(method="exact"))

    documents = shares_of(game, *inputs, make_attributes(labels))
    np.testing.assert_allclose(owners.totals, documents.totals, rtol=1e-9, atol=1e-16)


@pytest.mark.parametrize(("n", "n_owners"), [(300_000, 100_000), (3_000, 120)])
def test_owners_values_stay_accurate_at_a_large_k(n, n_owners):
    random = np.random.default_rng(3)
    labels = random.random(n) < 300 / n + 0.5 * (np.arange(n) < 200)
    attributes = make_attributes(labels, random.integers(0, n_owners, n).tolist())
    inputs = in_order(n), make_judgments([1]), attributes

    exact = shares_of(Game(k=100), *inputs)
    sampled = shares_of(Game(k=100), *inputs, Sampling("sampled", sample_epsilon=0.15))

    assert exact.totals.sum() == pytest.approx(exact.utility, abs=1e-11)
    errors = np.abs(exact.totals - sampled.totals)[:100]
    assert (errors < 5 * np.sqrt(sampled.variances[:100])).all()


@pytest.mark.parametrize("weights", ["uniform", "dcg"])
def test_regression_adds_up_on_a_large_corpus(weights):
    attributes = make_attributes(np.random.default_rng(4).normal(50, 10, 200_000))
    game = Game(k=30, task="regression", weights=weights)

    shares = shares_of(game, in_order(200_000), make_judgments([45.0]), attributes)

    assert shares.totals.sum() == pytest.approx(shares.utility, abs=1e-6)


def test_graded_rows_equal_a_label_on_the_same_rows():
    labels = np.random.default_rng(5).integers(0, 4, 20_000)
    judgments = make_judgments([1, dict.fromkeys(np.flatnonzero(labels == 1).tolist(), 1.0)])

    by_label, by_grade = (
        shares_of(Game(), in_order(20_000), judgments[q : q + 1], make_attributes(labels))
        for q in (0, 1)
    )

    np.testing.assert_array_equal(by_grade.totals, by_label.totals)
