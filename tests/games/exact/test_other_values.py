"""Semivalues, and the soft and threshold utilities, against the enumeration of all coalitions."""

import math
import re

import numpy as np
import pytest

from stream_valuer import InputError
from stream_valuer.games.exact.linear import coefficients
from stream_valuer.games.exact.means import largest_gain
from stream_valuer.settings import Game
from tests.games.setups import (
    in_order,
    make_attributes,
    make_judgments,
    random_case,
    reference,
    shares_of,
)

SEMIVALUES = ["banzhaf", "loo", "beta:16,1", "beta:1,4", "beta:0.5,2.5"]
GAMES = [
    *({"semivalue": name, "weights": each} for name in SEMIVALUES for each in ("uniform", "dcg")),
    {"utility": "soft"},
    # On the cases' grid, the first radius is often empty, and documents lie just at 1 and 3.
    *({"utility": "threshold", "radius": radius} for radius in (0.5, 1, 2.5, 3, 100)),
    {"utility": "threshold", "radius": 0.3, "metric": "cosine"},
]


@pytest.mark.parametrize(("seed", "options"), list(enumerate(GAMES)), ids=str)
def test_values_equal_enumeration(seed, options):
    random = np.random.default_rng(seed)
    for k in [1, 2, 3, 4, 5, 7, 20] * 2:
        game = Game(k=k, **options)
        case = random_case(random, game, by_owner=False)
        values, _, utility = reference(game, case)

        shares = shares_of(game, *case.inputs(game))

        np.testing.assert_allclose(shares.totals, values, rtol=0, atol=1e-12)
        assert shares.utility == pytest.approx(utility, abs=1e-12)
        assert shares.analyst == 0


def test_an_empty_radius_pays_nobody_and_is_worth_a_guess():
    game = Game(utility="threshold", radius=0.5)
    shares = shares_of(game, in_order(4), make_judgments([1]), make_attributes([0, 1, 2, 1]))
    assert not shares.totals.any()
    assert shares.utility == 1 / 3


@pytest.mark.parametrize("semivalue", [*SEMIVALUES, "beta:1e6,1e-6", "beta:1e-6,1e6"])
@pytest.mark.parametrize("k", [1, 5, 300])
def test_c_starts_level_and_never_rises(semivalue, k):
    c = coefficients(Game(k=k, semivalue=semivalue), 5000)
    assert (c[:k] == 1 / k).all()
    assert (np.diff(c) <= 0).all()
    assert c[-1] >= 0


def test_far_coefficients_keep_their_digits():
    # At K = 1, c_i is the chance that no nearer document is present.
    assert coefficients(Game(k=1, semivalue="banzhaf"), 200)[-1] == 0.5**199
    far = coefficients(Game(k=1, semivalue="beta:4,1"), 100_000)[-1]
    assert math.isclose(far, 4 / 100_003, rel_tol=1e-9)


@pytest.mark.parametrize("n", [1, 3, 50])
def test_the_largest_soft_gain_is_that_of_the_only_relevant_document(n):
    game = Game(utility="soft")
    shares = shares_of(game, in_order(n), make_judgments([{0: 1.0}]), make_attributes([0] * n))
    assert shares.totals[0] == pytest.approx(largest_gain(game, n))


def test_a_semivalue_has_one_spelling():
    assert Game(semivalue="Beta: 16.0, 1").semivalue == "beta:16,1"
    assert Game(semivalue="beta:1,1") == Game()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *(
            ({"semivalue": text}, "semivalue must be")
            for text in ("beta", "beta:1", "beta:0,1", "beta:nan,1", "beta:1,2,3", "x:1,2", None)
        ),
        ({"semivalue": "loo", "analyst": True}, "--semivalue loo with --analyst"),
        ({"semivalue": "loo", "task": "regression"}, "loo with --task regression"),
        ({"semivalue": "loo", "weights": "distance"}, "loo with --weights distance"),
        ({"utility": "soft", "weights": "dcg"}, "--utility soft with --weights dcg"),
        ({"utility": "soft", "semivalue": "loo"}, "--utility soft with --semivalue loo"),
        ({"utility": "threshold", "radius": 1, "metric": "dot"}, "threshold with --metric dot"),
        ({"utility": "threshold"}, "needs --radius"),
        ({"utility": "threshold", "radius": 0}, "radius must be above 0"),
        ({"radius": 1}, "only for --utility threshold"),
    ],
)
def test_a_game_without_an_algorithm_is_refused_by_name(options, words):
    with pytest.raises(InputError, match=re.escape(words)):
        Game(**options)
