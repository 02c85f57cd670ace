"""Documents' values for regression with uniform or dcg weights.

The utility is a quadratic form. Two documents of adjacent ranks take the same place, with the
same weight w, in any coalition that holds neither. If R is what the coalition's other members
add to the prediction and t is the target,

    s_i = s_{i+1} - (y_i - y_{i+1}) (E[w^2] (y_i + y_{i+1}) - 2 t E[w] + 2 E[w R]).

Only the cross term E[w R] depends on the other labels.

The recursion starts from y_{N+1} = 0 and s_{N+1} = -t^2 / N, or -t^2 / (N (N + 1)) with an analyst.
E[w] is the linear games' c_i, and E[w^2] is c_i for the squared weights.
"""

import numpy as np

from stream_valuer.compute import LOOKAHEAD, kernel, prefetch, reassociating_kernel
from stream_valuer.games.batch import KernelBatch, Rules
from stream_valuer.games.exact.linear import expected_by_rank, rank_weights
from stream_valuer.model.arrays import Floats
from stream_valuer.settings import Game


def moments(game: Game, n: int) -> Floats:
    """By rank: E[w], E[w^2] and, for uniform weights only, a nearer label's factor in E[w R]."""
    weights = rank_weights(game)
    rows = [expected_by_rank(by_place, n, game.analyst) for by_place in (weights, weights**2)]
    if game.weights == "uniform":
        all_nearer = expected_by_rank(np.arange(game.k) * weights**2, n, game.analyst)
        rows.append(all_nearer / np.maximum(np.arange(n), 1))
    return np.stack(rows)


@kernel
def play_regression(
    rules: Rules, batch: KernelBatch, moments: Floats, totals: Floats
) -> tuple[float, float]:
    """Add to `totals`. Return the utility, and the documents' share of it."""
    numbers, mean, mean_square = batch.numbers, moments[0], moments[1]
    n_queries, n = batch.rows.shape
    labels, cross = np.empty(n), np.empty(n)
    utility = paid = 0.0
    for query in range(n_queries):
        rows, target = batch.rows[query], batch.targets[query]
        for i in range(n):
            labels[i] = numbers[np.uint32(rows[i])]
        prediction = 0.0
        for i in range(min(n, len(rules.weights))):
            prediction += rules.weights[i] * labels[i]
        utility -= (prediction - target) ** 2

        if len(moments) > 2:
            _uniform_cross_terms(labels, moments[2], cross)
        else:
            _weighted_cross_terms(labels, rules.weights, rules.analyst, cross)
        # The empty coalition is worth 0, not -t^2, so the first player to join also bears that
        # -t^2.
        value = -target * target * _chance_of_first_place(n, rules.analyst)
        farther = 0.0
        for i in range(n - 1, -1, -1):
            prefetch(totals, rows[np.uint32(max(i - LOOKAHEAD, 0))])
            rank = np.uint32(i)
            label = labels[rank]
            slope = mean_square[rank] * (label + farther) + 2 * (cross[rank] - target * mean[rank])
            value -= (label - farther) * slope
            totals[np.uint32(rows[rank])] += value
            paid += value
            farther = label
    return utility, paid


@kernel
def _chance_of_first_place(rank: int, analyst: int) -> float:
    return 1 / (rank * (rank + 1.0)) if analyst else 1 / rank


@kernel
def _uniform_cross_terms(labels: Floats, factors: Floats, cross: Floats) -> None:
    """E[w R] by rank in O(N): with equal weights, each other label has a fixed factor."""
    nearer = 0.0
    for i in range(len(labels)):
        cross[i] = factors[i] * nearer
        nearer += labels[i]
    farther = 0.0
    for i in range(len(labels) - 3, -1, -1):
        farther += factors[np.uint32(i + 1)] * labels[np.uint32(i + 2)]
        cross[np.uint32(i)] += farther


@reassociating_kernel
def _weighted_cross_terms(labels: Floats, weights: Floats, analyst: int, cross: Floats) -> None:
    """E[w R] by rank in O(N K), split by the number `a` of nearer members."""
    n = len(labels)
    k = min(n, len(weights))
    # The weight of place a + 1, times its chance as a multiple of the first place's.
    stakes = np.empty(k)
    for a in range(k):
        stakes[a] = weights[a] * (a + 1) if analyst else weights[a]

    # nearer[a]: the mean prediction of a + 1 documents drawn from those passed so far.
    nearer = np.zeros(k)
    for i in range(n):
        label, step = labels[i], 1 / (i + 1)
        total = one_fewer = chance = 0.0
        for a in range(min(k - 1, i + 1)):
            before = nearer[a]
            chance += step
            total += stakes[a + 1] * before
            nearer[a] = before * (1 - chance) + chance * (one_fewer + weights[a] * label)
            one_fewer = before
        cross[i] = total

    # farther[a]: what the documents beyond the pair add, given `a` members before it. After `a`
    # members among i documents, the next is one with the chance (a + 1) / (i + 2).
    farther = np.zeros(k)
    for i in range(n - 1, -1, -1):
        label = labels[np.uint32(i + 2)] if i + 2 < n else 0.0
        step = 1 / (i + 2 + analyst)
        total, chance = cross[np.uint32(i)], analyst * step
        for a in range(min(k - 1, i + 1)):
            chance += step
            joined = weights[a + 1] * label + farther[a + 1]
            farther[a] = farther[a] * (1 - chance) + chance * joined
            total += stakes[a] * farther[a]
        cross[np.uint32(i)] = total * _chance_of_first_place(i + 1, analyst)
