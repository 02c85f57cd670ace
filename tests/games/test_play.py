"""What callers rely on: blocks, threads, partial rankings and the paper's tail."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from stream_valuer.games.play import play
from stream_valuer.games.types import Shares
from stream_valuer.model.records import Ranking
from stream_valuer.settings import Game, Sampling
from tests.games.setups import (
    EXACT,
    in_order,
    make_attributes,
    make_judgments,
    plan_for,
    play_by,
    random_case,
    shares_of,
)

SAMPLED = Sampling("sampled", sample_epsilon=0.3)
ALGORITHMS = {
    "linear": (Game(k=3, analyst=True), False, EXACT),
    "regression": (Game(k=3, task="regression", weights="dcg", analyst=True), False, EXACT),
    "owners": (Game(k=3, weights="dcg", analyst=True), True, EXACT),
    "top sets": (Game(k=3, weights="distance", analyst=True), False, EXACT),
    "top sets of owners": (Game(k=3, weights="distance"), True, EXACT),
    "sampled": (Game(k=3, weights="distance", analyst=True), False, SAMPLED),
    "sampled owners": (Game(k=3, weights="distance"), True, SAMPLED),
}
every_algorithm = pytest.mark.parametrize(
    ("game", "by_owner", "sampling"), ALGORITHMS.values(), ids=ALGORITHMS
)


def assert_same(shares, expected):
    for name, value in vars(expected).items():
        if value is None:
            assert getattr(shares, name) is None
        else:
            np.testing.assert_allclose(getattr(shares, name), value, rtol=0, atol=1e-11)


@every_algorithm
@pytest.mark.parametrize("block", [1, 2, 5])
def test_blocks_order_and_threads_change_nothing(game, by_owner, sampling, block):
    random = np.random.default_rng(1)
    case = random_case(random, game, by_owner=by_owner, n_queries=11, n_documents=20)
    ranking, judgments, attributes = case.inputs(game)
    plan = plan_for(game, ranking, judgments, attributes, sampling)

    def play_block(start):
        part = slice(start, start + block)
        rows = Ranking(ranking.rows[part], ranking.log_distances[part])
        return play_by(plan, rows, judgments[part], attributes)

    whole = play_by(plan, ranking, judgments, attributes)
    joined = Shares.zeros(len(whole.totals), sampled=False)
    with ThreadPoolExecutor(3) as pool:
        for shares in pool.map(play_block, random.permutation(range(0, 11, block))):
            joined.add(shares)

    assert whole.totals.any()
    assert_same(joined, whole)


@every_algorithm
def test_the_game_is_played_among_the_ranked_rows(game, by_owner, sampling):
    kept = np.array([[7, 2, 5, 0, 8]], np.int32)
    labels, owners = np.array([1, 1, 0, 1, 1, 1, 0, 1, 0]), np.array([0, 1, 2, 1, 3, 4, 3, 4, 2])
    short, judgments = in_order(5), make_judgments([1])
    alone = make_attributes(labels[kept[0]], owners[kept[0]].tolist() if by_owner else None)
    corpus = make_attributes(labels, owners.tolist() if by_owner else None)
    plan = plan_for(game, short, judgments, alone, sampling)

    shares = play_by(plan, replace(short, rows=kept), judgments, corpus)

    expected = np.zeros(len(shares.totals))
    expected[[4, 2, 0] if by_owner else kept[0]] = play_by(plan, short, judgments, alone).totals
    np.testing.assert_allclose(shares.totals, expected, rtol=1e-12)


@every_algorithm
def test_empty_rankings_and_empty_blocks_add_nothing(game, by_owner, sampling):
    attributes, judgments = make_attributes([1, 0], "ab" if by_owner else None), make_judgments([1])
    plan = plan_for(game, in_order(2), judgments, attributes, sampling)
    nothing = Shares.zeros(2, not plan.exact)

    assert_same(play_by(plan, in_order(0), judgments, attributes), nothing)
    assert_same(play_by(plan, in_order(2, 0), judgments[1:], attributes), nothing)


@pytest.mark.parametrize("name", [name for name in ALGORITHMS if name != "regression"])
def test_queries_that_match_nothing_add_nothing(name):
    game, by_owner, sampling = ALGORITHMS[name]
    attributes = make_attributes([-1, 0, -1], "aab" if by_owner else None)

    shares = shares_of(
        game, in_order(3, 4), make_judgments([-1, 9, {}, {1: 0.0}]), attributes, sampling
    )

    assert not shares.totals.any()
    assert shares.utility == shares.analyst == 0


@pytest.mark.parametrize("k", [1, 5, 30])
def test_the_papers_tail_follows_its_recursion(k):
    labels = np.random.default_rng(k).integers(0, 2, 30)
    labels[-1] = 1
    expected = np.zeros(30)
    for i in range(29, 0, -1):
        expected[i - 1] = expected[i] + (labels[i - 1] - labels[i]) / k * min(k, i) / i
    inputs = in_order(30), make_judgments([1]), make_attributes(labels)

    shares = shares_of(Game(k=k), *inputs, paper_tail=True)

    np.testing.assert_allclose(shares.totals, expected, atol=1e-15)
    assert shares.utility == pytest.approx(labels[:k].mean())


def test_the_papers_tail_pays_nothing_if_all_are_relevant_but_leaves_the_analyst_alone():
    game, inputs = (
        Game(analyst=True),
        (in_order(20), make_judgments([1]), make_attributes([1] * 20)),
    )

    paper, head = shares_of(game, *inputs, paper_tail=True), shares_of(game, *inputs)

    assert not paper.totals.any()
    assert paper.analyst == pytest.approx(head.analyst)


def test_parts_that_do_not_belong_together_are_refused():
    ranking, judgments, attributes = (
        in_order(3),
        make_judgments([1]),
        make_attributes([1, 0, 1], "abb"),
    )
    plan = plan_for(Game(weights="distance"), ranking, judgments, attributes)
    sampled = plan_for(Game(), ranking, judgments, attributes, SAMPLED)
    fitting = {"plan": plan, "ranking": ranking, "judgments": judgments, "attributes": attributes}
    for message, change in {
        "2 judgments": {"judgments": make_judgments([1, 1])},
        "was given 4": {"ranking": in_order(4)},
        "do not fit": {"into": Shares.zeros(1, sampled=False)},
        "an owner for every row": {"attributes": replace(attributes, owners=None)},
        "with distances": {"ranking": Ranking(ranking.rows)},
        "with variances": {"plan": sampled},
        "paper's tail": {"paper_tail": True},
    }.items():
        with pytest.raises(ValueError, match=message):
            play(**fitting | {"into": Shares.zeros(2, sampled=False)} | change)
