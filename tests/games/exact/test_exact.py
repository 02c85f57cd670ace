"""Every exact algorithm against the enumeration of all coalitions."""

import itertools

import numpy as np
import pytest

from stream_valuer.settings import Game
from tests.games.setups import (
    make_attributes,
    make_judgments,
    random_case,
    rank,
    reference,
    shares_of,
)

COMBINATIONS = itertools.product(
    ["classification", "regression"],
    ["uniform", "dcg", "distance"],
    ["documents", "owners"],
    ["alone", "analyst"],
    ["euclidean", "cosine", "dot"],
)


@pytest.mark.parametrize(("seed", "options"), list(enumerate(COMBINATIONS)), ids=str)
def test_values_equal_enumeration(seed, options):
    task, weights, players, company, metric = options
    random = np.random.default_rng(seed)
    for k in [1, 2, 2, 3, 3, 4, 5, 7, 20]:
        game = Game(k=k, metric=metric, task=task, weights=weights, analyst=company == "analyst")
        case = random_case(random, game, by_owner=players == "owners")
        values, analyst, utility = reference(game, case)

        shares = shares_of(game, *case.inputs(game))

        np.testing.assert_allclose(shares.totals, values, rtol=0, atol=1e-11)
        assert shares.analyst == pytest.approx(analyst, abs=1e-11)
        assert shares.utility == pytest.approx(utility, abs=1e-11)
        assert shares.variances is None


@pytest.mark.parametrize("weights", ["uniform", "dcg", "distance"])
@pytest.mark.parametrize("by_owner", [False, True])
@pytest.mark.parametrize("analyst", [False, True])
def test_a_player_who_changes_nothing_gets_exactly_zero(weights, by_owner, analyst):
    random = np.random.default_rng(0)
    n_zeros = 0
    for k in [1, 2, 3, 5, 7, 11] * 6:
        game = Game(k=k, weights=weights, analyst=analyst)
        case = random_case(random, game, by_owner=by_owner, n_queries=1)
        values, _, _ = reference(game, case)
        idle = np.abs(values) < 1e-14

        assert not shares_of(game, *case.inputs(game)).totals[idle].any()
        n_zeros += idle.sum()
    assert n_zeros > 10


@pytest.mark.parametrize("task", ["classification", "regression"])
def test_huge_dot_products_do_not_overflow(task):
    game = Game(k=2, metric="dot", task=task, weights="distance")
    inputs = make_judgments([1]), make_attributes([1, 0, 1])
    shares = shares_of(game, rank([[3e15], [2e15], [-1e15]], [[1e15]], "dot"), *inputs)

    # The nearest takes all the weight, as at K = 1.
    nearest_only = shares_of(Game(k=1, task=task), rank([[1], [2], [3]], [[0]]), *inputs)
    np.testing.assert_allclose(shares.totals, nearest_only.totals, atol=1e-15)
