import numpy as np
import pytest

from stream_valuer.games.exact.linear import coefficients
from stream_valuer.search.far_tail.estimate import FarCounts, add_far_tail
from stream_valuer.settings import Game

GAMES = [Game(k=1), Game(k=3), Game(k=3, weights="dcg"), Game(k=3, analyst=True)]
SHARP = 1e-9  # a blur at which no two cells trade documents


def recursion(relevances, c):
    """The values of ranked documents, straight from the formula."""
    steps = np.append(relevances[1:] * -np.diff(c[: len(relevances)]), 0)
    return relevances * c[: len(relevances)] - steps[::-1].cumsum()[::-1]


def count(cells, labels, game, prominence=None, rows=None):
    rows = np.arange(len(cells)) if rows is None else rows
    prominence = np.ones(len(cells)) if prominence is None else prominence
    return FarCounts.of(
        np.int32(cells),
        np.float32(prominence),
        int(max(cells)) + 1,
        np.int32(labels),
        np.int32(rows),
        coefficients(game, len(rows)),
    )


def far_values(counts, keys, blur, head, label):
    """One query's values, and the sum that the tail says it added."""
    totals, slots = np.zeros(len(counts.census.labels)), np.zeros(counts.n_slots)
    totals[head] = recursion(counts.census.labels[head] == label, counts.coefficients)
    query = np.float64([keys]), np.float64([blur]), np.int32([head]), np.int32([label])
    gained = add_far_tail(counts, *query, totals, slots)
    counts.spread(slots, totals)
    return totals, gained


def random_case(seed, game):
    """Cells and keys that say nothing true about the ranking, and some rows that are not alive."""
    random = np.random.default_rng(seed)
    n = int(random.choice([5, 12, 60, 900]))
    cells = random.integers(random.choice([1, 4, 40]), size=n + 3)
    labels = random.integers(-1, random.choice([1, 3, n]), size=n + 3)
    ranking = random.permutation(n + 3)[:n]
    counts = count(cells, labels, game, random.lognormal(size=n + 3), np.sort(ranking))
    head = ranking[: random.integers(game.k, min(n, 30))]
    keys = random.normal(size=cells.max() + 1)
    label = max(0, random.choice(labels))
    return counts, ranking, (keys, random.choice([SHARP, 0.3, 100]), head, label)


@pytest.mark.parametrize("game", GAMES)
def test_the_tail_moves_value_only_between_documents_and_the_analyst(game):
    for seed in range(150):
        counts, ranking, (keys, blur, head, label) = random_case(seed, game)
        values, gained = far_values(counts, keys, blur, head, label)
        under_head = recursion(counts.census.labels[head] == label, counts.coefficients)
        assert values.sum() == pytest.approx(under_head.sum() + gained, abs=1e-12)
        assert game.analyst or abs(gained) < 1e-12
        assert not np.delete(values, ranking).any()


@pytest.mark.parametrize("game", GAMES)
def test_with_a_true_head_every_value_is_within_epsilon_whatever_the_cells(game):
    for seed in range(150):
        counts, ranking, (keys, blur, head, label) = random_case(seed, game)
        values, _ = far_values(counts, keys, blur, head, label)
        exact = recursion(counts.census.labels[ranking] == label, counts.coefficients)
        assert np.abs(values[ranking] - exact).max() <= 1 / len(head) + 1e-12


@pytest.mark.parametrize("game", GAMES)
def test_pure_cells_in_their_true_order_get_their_exact_means(game):
    cells = np.repeat(range(5), [4, 4, 8, 16, 32])
    labels = np.append([1, 0, 0, 1], np.array([0, 0, 1, 0, 1])[cells[4:]])
    counts = count(cells, labels, game)
    values, _ = far_values(counts, [0, 1, 10, 100, 1000], SHARP, np.arange(4), 1)
    exact = recursion(labels == 1, counts.coefficients)
    means = np.bincount(cells, exact) / np.bincount(cells)
    np.testing.assert_allclose(values, np.append(exact[:4], means[cells[4:]]), atol=1e-14)


@pytest.mark.parametrize("blur", [SHARP, 1])
def test_with_one_label_all_documents_are_worth_the_same(blur):
    random = np.random.default_rng(0)
    counts = count(np.arange(500) % 20, np.zeros(500), Game(), random.lognormal(size=500))
    values, _ = far_values(counts, random.normal(size=20), blur, np.arange(10), 0)
    np.testing.assert_allclose(values, 1 / 500, atol=1e-14)


def test_a_prominent_document_gains_or_loses_more_than_its_like():
    cells, labels = np.arange(400) // 40, np.arange(400) % 2
    prominence = np.ones(400)
    prominence[[50, 51]] = 1.5
    values, _ = far_values(count(cells, labels, Game(), prominence), range(10), 1, np.arange(9), 0)
    assert values[50] > values[52] > 0 > values[53] > values[51]


@pytest.mark.parametrize(
    ("label", "n_head"),
    [(-1, 5), (1, 5), (3, 5), (2**31 - 1, 5), (0, 20)],
    ids=["skipped", "unused label", "next label", "last label", "all in the head"],
)
def test_queries_without_a_tail_add_exactly_nothing(label, n_head):
    counts = count(np.arange(20) % 4, np.tile([0, 2, -1, 0, 0], 4), Game())
    totals, slots = np.zeros(20), np.zeros(counts.n_slots)
    query = np.ones((1, 4)), np.ones(1), np.int32([range(n_head)]), np.int32([label])
    assert add_far_tail(counts, *query, totals, slots) == 0
    assert not totals.any()
    assert not slots.any()


def test_slots_stay_sparse_with_a_label_per_document():
    counts = count(np.arange(5000) % 50, np.arange(5000), Game())
    assert counts.n_slots == 2 * 50 + 5000
    slots = np.zeros(counts.n_slots)
    query = np.arange(50.0)[None], np.ones(1), np.int32([range(5)]), np.int32([77])
    add_far_tail(counts, *query, np.zeros(5000), slots)
    assert np.count_nonzero(slots[2 * 50 :]) == 1


@pytest.mark.parametrize("n_appended", [0, 2])
def test_stored_slots_keep_their_meaning_also_after_rows_are_appended(n_appended):
    n = 4 + n_appended
    cells, labels, prominence = [0, 1, 1, 0, 1, 0], [1, 0, 1, 1, 7, 0], [1, 1, 1, 2, 1, 1]
    counts = count(cells[:n], labels[:n], Game(), prominence[:n], rows=range(4))
    totals = np.zeros(4)
    counts.spread(np.array([1.0, 2, 10, 20, 100, 200, 300]), totals)
    assert totals.tolist() == [1 + 200 - 10, 2 + 100 - 20, 2 + 300 - 20, 1 + 2 * (200 - 10)]
