"""The choice between exact and sampled values."""

import itertools
from unittest.mock import patch

import pytest

from stream_valuer.errors import InputError
from stream_valuer.games.plan import LIVE_QUOTA, choose_plan, live_plan
from stream_valuer.games.sampled.stopping import choose_quota, utility_span
from stream_valuer.settings import Game, Sampling

DISTANCE = Game(weights="distance")
REGRESSION = Game(task="regression")


def plan(game, n_documents, n_owners=None, n_queries=1_000, labels=(0, 1), **sampling):
    return choose_plan(
        game,
        Sampling(**sampling),
        n_documents=n_documents,
        n_owners=n_owners,
        n_queries=n_queries,
        label_range=labels,
        target_range=labels,
    )


def bound(*arguments, **options):
    """The bound on a sampled value's error that the plan's quota is made for, if there is one."""
    with patch("stream_valuer.games.plan.choose_quota", wraps=choose_quota) as spy:
        plan(*arguments, **options)
    _, sampling, error, *_ = spy.call_args.args
    return None if sampling.stopping == "heuristic" else error


def n_permutations(chosen, n_queries=1_000):
    return 2 * chosen.quota.most_pairs * n_queries


@pytest.mark.parametrize(
    ("game", "n_documents", "n_owners", "exact"),
    [
        (Game(k=1_000), 10**7, None, True),
        (Game(k=10), 100_000, 1_000, True),
        (Game(), 10**6, 100_000, True),
        (Game(k=100), 10**6, 100_000, False),
        (Game(k=1_000, task="regression"), 10**7, None, True),
        (Game(task="regression", weights="dcg"), 10**7, None, True),
        (REGRESSION, 100_000, 22, True),
        (REGRESSION, 100_000, 1_000, False),
        (DISTANCE, 15, None, True),
        (DISTANCE, 1_000, None, False),
        (Game(k=1, weights="distance"), 10**6, None, True),
    ],
)
@pytest.mark.parametrize("n_queries", [100, 10**7])
def test_auto_is_exact_where_that_is_cheap(game, n_documents, n_owners, exact, n_queries):
    assert plan(game, n_documents, n_owners, n_queries).exact == exact


def test_auto_counts_the_queries():
    assert plan(DISTANCE, 60, n_queries=2).exact
    assert not plan(DISTANCE, 60, n_queries=2_000).exact


def test_the_method_is_obeyed():
    assert plan(DISTANCE, 60, method="exact").exact
    assert not plan(Game(), 3, method="sampled").exact


@pytest.mark.parametrize(
    ("game", "n_documents", "n_owners", "estimate"),
    [
        (DISTANCE, 150, None, r"150 documents .* about \d+ hours"),
        (REGRESSION, 10**6, 5_000, r"5,000 owners .* about [\d,]+ years"),
        (Game(k=100_000, weights="distance"), 10**6, None, "over a million years"),
    ],
)
def test_an_exact_request_that_would_take_hours_is_refused(game, n_documents, n_owners, estimate):
    with pytest.raises(InputError, match=f"{estimate}.*auto or sampled"):
        plan(game, n_documents, n_owners, method="exact")


def test_owners_beyond_the_reach_of_floats_are_never_exact():
    assert not plan(Game(k=700), 700, 700, n_queries=1).exact
    with pytest.raises(InputError, match="at most 600 owners"):
        plan(Game(k=700), 700, 700, n_queries=1, method="exact")


@pytest.mark.parametrize("epsilon", [1e-7, 1e-300])
def test_an_epsilon_out_of_reach_is_refused_unless_exact_values_are_in_reach(epsilon):
    with pytest.raises(InputError, match="Raise sample_epsilon"):
        plan(DISTANCE, 1_000, sample_epsilon=epsilon)
    assert plan(DISTANCE, 60, sample_epsilon=epsilon).exact


def test_the_default_error_follows_the_unit_of_the_labels():
    small, large = (plan(REGRESSION, 9_000, 900, labels=(0, top)) for top in (1, 1_000))

    assert [bound(REGRESSION, 9_000, 900, labels=(0, top)) for top in (1, 1_000)] == [0.01, 10_000]
    assert small.quota == large.quota
    assert bound(REGRESSION, 9_000, 900, labels=(0, 3), sample_epsilon=0.05) == 0.05
    assert bound(DISTANCE, 9_000, stopping="heuristic") is None


def test_the_span_covers_coalitions_that_predict_too_little():
    assert utility_span(REGRESSION, (10, 12), (9, 11)) == 11**2
    assert utility_span(Game(task="regression", weights="distance"), (10, 12), (9, 11)) == 3**2
    assert plan(REGRESSION, 9_000, 900, labels=(0, 0)).quota.most_pairs == 1


def test_permutations_are_spread_over_the_queries():
    alone = n_permutations(plan(DISTANCE, 1_000, n_queries=1), 1)

    assert alone <= n_permutations(plan(DISTANCE, 1_000)) < alone + 2_000
    assert plan(DISTANCE, 1_000, n_queries=10**9).quota.most_pairs == 1


def test_only_hoeffdings_count_grows_with_the_corpus():
    bennett, hoeffding = (
        [n_permutations(plan(DISTANCE, n, n_queries=1, stopping=rule), 1) for n in (10**3, 10**6)]
        for rule in ("bennett", "hoeffding")
    )

    assert bennett[1] == pytest.approx(bennett[0], rel=0.01)
    assert bennett[0] < hoeffding[0] < hoeffding[1] == 350_088


def test_owners_and_the_analyst_need_more_permutations_than_documents():
    documents = n_permutations(plan(Game(), 1_000, method="sampled"))

    assert n_permutations(plan(Game(), 1_000, 1_000, method="sampled")) > 15 * documents
    assert n_permutations(plan(Game(analyst=True), 1_000, method="sampled")) > 3 * documents


@pytest.mark.parametrize(
    ("task", "weights", "n_owners"),
    list(
        itertools.product(
            ["classification", "regression"], ["uniform", "dcg", "distance"], [None, 4, 10**6]
        )
    ),
)
def test_the_live_path_is_exact_where_that_is_quick_and_never_refuses(task, weights, n_owners):
    sampling = Sampling("exact", sample_epsilon=1e-9)
    game = Game(task=task, weights=weights)
    is_quick = game.is_linear or n_owners == 4 or (n_owners is None and weights != "distance")
    huge = Game(k=100_000, task=task, weights=weights)

    assert live_plan(game, sampling, n_documents=100, n_owners=n_owners).exact == is_quick
    assert live_plan(huge, sampling, n_documents=100_000, n_owners=n_owners).quota in (
        None,
        LIVE_QUOTA,
    )
