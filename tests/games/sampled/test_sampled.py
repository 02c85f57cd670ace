"""Sampled values: unbiased, within their bounds, and with honest standard errors."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from stream_valuer.games.sampled.monte_carlo import Quota
from stream_valuer.games.sampled.stopping import bennett_permutations
from stream_valuer.settings import Game, Sampling
from tests.games.setups import (
    in_order,
    make_attributes,
    make_judgments,
    plan_for,
    play_by,
    random_case,
    reference,
    shares_of,
)

COMBINATIONS = itertools.product(
    ["classification", "regression"], ["uniform", "dcg", "distance"], [False, True], [False, True]
)
GAMES = [
    (Game(k=3), False),
    (Game(k=3, weights="dcg", analyst=True), False),
    (Game(k=2, weights="distance"), False),
    (Game(k=3, analyst=True), True),
    (Game(k=2, task="regression", weights="distance", analyst=True), True),
]


def with_analyst(shares):
    return np.append(shares.totals, shares.analyst)


def errors_of(shares):
    return np.sqrt(np.append(shares.variances, shares.analyst_variance))


def medium_inputs(game, by_owner, n_queries):
    random = np.random.default_rng(4)
    case = random_case(random, game, by_owner=by_owner, n_queries=n_queries, n_documents=20)
    return replace(case, owners=[*range(8), *range(8), 0, 0, 1, 1] if by_owner else None).inputs(
        game
    )


@pytest.mark.parametrize(("seed", "options"), list(enumerate(COMBINATIONS)), ids=str)
def test_samples_agree_with_enumeration(seed, options):
    task, weights, by_owner, analyst = options
    random = np.random.default_rng(seed)
    for k, metric in [(1, "euclidean"), (2, "dot"), (3, "euclidean"), (4, "cosine"), (20, "dot")]:
        game = Game(k=k, metric=metric, task=task, weights=weights, analyst=analyst)
        case = random_case(random, game, by_owner=by_owner)
        values, analyst_value, utility = reference(game, case)
        inputs = case.inputs(game)
        plan = replace(plan_for(game, *inputs), quota=Quota(1_000, 1_000))

        shares = play_by(plan, *inputs)

        errors = np.abs(with_analyst(shares) - np.append(values, analyst_value))
        assert (errors <= 5 * errors_of(shares) + 1e-10).all()
        assert shares.utility == pytest.approx(utility)
        assert with_analyst(shares).sum() == pytest.approx(utility, abs=1e-10)


@pytest.mark.parametrize(("game", "by_owner"), GAMES)
@pytest.mark.parametrize(
    ("stopping", "n_queries"), [("bennett", 1), ("bennett", 30), ("hoeffding", 3), ("heuristic", 3)]
)
def test_errors_keep_their_bound_and_match_the_standard_errors(game, by_owner, stopping, n_queries):
    inputs = medium_inputs(game, by_owner, n_queries)
    exact = with_analyst(shares_of(game, *inputs))
    epsilon = 8 if game.task == "regression" else 0.15
    plan = plan_for(game, *inputs, Sampling("sampled", epsilon, 0.1, stopping))
    runs = [play_by(replace(plan, seed=seed), *inputs) for seed in range(100)]
    errors = np.array([with_analyst(shares) for shares in runs]) - exact
    variances = np.mean([errors_of(shares) ** 2 for shares in runs], axis=0)

    assert (np.abs(errors).max(axis=1) / n_queries > epsilon).mean() <= 0.1
    assert (np.abs(errors.mean(axis=0)) <= 5 * np.sqrt(variances / len(runs)) + 1e-12).all()
    assert (errors**2).mean(axis=0).sum() == pytest.approx(variances.sum(), rel=0.35)
    assert (errors[:, -1] ** 2).mean() == pytest.approx(variances[-1], rel=0.5)


def test_far_ranks_of_a_large_corpus_get_their_share():
    n = 200_000
    labels = np.random.default_rng(0).integers(0, 2, n)
    inputs = in_order(n), make_judgments([1]), make_attributes(labels)
    exact = shares_of(Game(), *inputs).totals

    shares = shares_of(Game(), *inputs, Sampling("sampled", sample_epsilon=0.005))

    bands = 2 * np.log10(np.arange(1, n + 1)).astype(int) + labels
    errors = np.abs(np.bincount(bands, shares.totals - exact))
    assert (errors < 0.02).all()
    assert np.bincount(bands, exact)[-3] > 0.5


def test_a_seed_repeats_its_values_and_another_does_not():
    game = Game(weights="distance")
    inputs = medium_inputs(game, False, 2)

    first, again, other = (
        shares_of(game, *inputs, Sampling("sampled", 0.2, seed=seed)).totals
        for seed in (2**63 - 1, 2**63 - 1, 0)
    )

    np.testing.assert_array_equal(first, again)
    assert (first != other).any()


@pytest.mark.parametrize(("grade", "n_permutations"), [(0.2, 200), (1.0, 1_000)])
def test_the_heuristic_stops_when_one_more_marginal_would_move_little(grade, n_permutations):
    inputs = in_order(20), make_judgments([{9: grade}]), make_attributes([0] * 20)

    shares = shares_of(Game(), *inputs, Sampling("sampled", 0.01, stopping="heuristic"))

    # The tenth document's marginal is grade / K half of the time, and else 0.
    variance_of_one = (grade / 5) ** 2 / 4
    assert variance_of_one / shares.variances[9] == pytest.approx(n_permutations, rel=0.3)


@pytest.mark.parametrize("n_players", [1, 7, 1_000, 300_000])
@pytest.mark.parametrize("precision", [0.01, 0.3])
def test_bennetts_count_solves_its_equation(n_players, precision):
    chances = np.minimum(1, 5 / np.arange(1, n_players + 1))
    u = precision / chances

    def failure(n_permutations):
        return 2 * np.exp(-n_permutations * chances * ((1 + u) * np.log1p(u) - u)).sum()

    count = bennett_permutations(precision, np.log(2 / 0.05), n_players, 5)

    assert failure(count * (1 + 1e-9)) <= 0.05 < failure(count * 0.99)
