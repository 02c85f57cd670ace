"""Small games whose values are known, and the mistakes that are easy to make on them."""

import numpy as np
import pytest

from stream_valuer.settings import Game
from tests.games.enumeration import shapley_by_enumeration
from tests.games.setups import make_attributes, make_judgments, rank, shares_of

LINE = [1, 2, 3, 4, 5]
LABELS = [1, 0, 1, 1, 0]


def on_a_line(game, points, labels, goal=1, owners=None, query=0):
    ranking = rank([[x] for x in points], [[query]])
    return shares_of(game, ranking, make_judgments([goal]), make_attributes(labels, owners))


@pytest.mark.parametrize(
    ("game", "labels", "goal", "owners", "values", "analyst"),
    [
        (Game(k=2), LABELS, 1, None, [0.25, -0.25, 0.25, 0.25, 0], 0),
        (Game(k=2, weights="dcg"), LABELS, 1, None, [0.363147, -0.25, 0.25, 0.25, 0], 0),
        (
            Game(k=2, weights="distance"),
            *(LABELS, 1, None),
            *([0.441204, -0.289352, 0.290509, 0.273611, -0.049306], 0),
        ),
        (Game(k=2, analyst=True), LABELS, 1, None, [0.075, -0.175, 0.075, 0.075, 0], 0.45),
        (Game(k=1), LABELS, 1, "aabcc", [1 / 3, 1 / 3, 1 / 3], 0),
        (
            Game(k=2, task="regression"),
            *([1, 3, 2, 5, 4], 2, None),
            *([0.408333, 0.241667, 0.325, -0.675, -0.3], 0),
        ),
    ],
)
def test_worked_example(game, labels, goal, owners, values, analyst):
    shares = on_a_line(game, LINE, labels, goal, owners)
    enumerated = shapley_by_enumeration(
        [[x] for x in LINE], labels, [0], goal, owners=owners, **vars(game)
    )

    for got, got_analyst in [(shares.totals, shares.analyst), enumerated[:2]]:
        np.testing.assert_allclose(got, values, atol=1e-6)
        assert got_analyst == pytest.approx(analyst)


@pytest.mark.parametrize(
    ("points", "labels", "k", "query", "values"),
    [
        ([1, 2], [0, 1], 3, 0, [0, 1 / 3]),
        ([1, -1], [1, 0], 1, 0, [1, 0]),
        ([1, -1], [0, 1], 1, 0, [-1 / 2, 1 / 2]),
        ([1, 1, 1, 1], [1, 1, 0, 1], 2, 0, [5 / 12, 5 / 12, -1 / 12, 1 / 4]),
        ([0.7125930, 0.7123166], [0, 1], 1, 0.7123266, [0, 1]),
    ],
)
def test_ties_and_small_corpora(points, labels, k, query, values):
    np.testing.assert_allclose(on_a_line(Game(k=k), points, labels, query=query).totals, values)


def test_an_owner_is_not_the_sum_of_their_documents():
    documents = on_a_line(Game(k=1), LINE, LABELS).totals

    np.testing.assert_allclose(np.bincount([0, 0, 1, 2, 2], documents), [0.5, 0.25, 0.25])


def test_an_owner_can_gain_by_splitting():
    together = on_a_line(Game(k=1), [1, 2, 3], [1, 1, 1], owners="aab").totals
    apart = on_a_line(Game(k=1), [1, 2, 3], [1, 1, 1], owners="acb").totals

    assert together[0] == pytest.approx(1 / 2)
    assert apart[0] + apart[1] == pytest.approx(2 / 3)
