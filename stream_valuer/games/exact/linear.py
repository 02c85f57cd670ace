"""Documents' values in the linear games, in one pass from the farthest to the nearest.

With m_i the relevance of the i-th nearest document,

    s_i = m_i c_i - sum over j > i of m_j (c_{j-1} - c_j)

The linear games differ only in the vector c. If a coalition has B documents nearer than rank i,
then c_i is the mean of the weight w_{B+1}. Shapley's value takes every B from 0 to i - 1 as equally
likely, and the other semivalues each have their own distribution of B.

This module needs a full ranking. `engine/vectors/exact.py` explains how a large corpus avoids one.
"""

import numpy as np

from stream_valuer.compute import LOOKAHEAD, kernel, prefetch
from stream_valuer.games.batch import KernelBatch, Rules, grade_table, is_worthless, relevance
from stream_valuer.model.arrays import Floats, Ints32
from stream_valuer.settings import Game
from stream_valuer.settings.game import beta_parameters

_NEGLIGIBLE = 1e-100  # smaller chances count as 0, since subnormal floats are slow


@kernel
def play_linear(
    rules: Rules, batch: KernelBatch, c: Floats, paper_tail: bool, totals: Floats
) -> tuple[float, float]:
    """Add to `totals`. Return the utility, and the documents' share of it."""
    labels = batch.labels
    n_queries, n = batch.rows.shape
    utility = paid = 0.0
    for query in range(n_queries):
        if is_worthless(batch, query):
            continue
        rows, label = batch.rows[query], batch.query_labels[query]
        keys, grades = grade_table(batch, query)
        for i in range(min(n, len(rules.weights))):
            utility += rules.weights[i] * relevance(rows[i], label, labels, keys, grades)

        # The paper's tail gives the last rank the value 0. That is the same as subtracting the last
        # rank's relevance from every relevance.
        floor = relevance(rows[n - 1], label, labels, keys, grades) if paper_tail else 0.0
        paid += floor * c[n - 1] * n
        if label >= 0 and not paper_tail:
            paid += _play_label(rows, labels, label, c, totals)
            continue
        loss = farther = 0.0
        farther_c = c[n - 1]
        for i in range(n - 1, -1, -1):
            ahead = rows[np.uint32(max(i - LOOKAHEAD, 0))]
            prefetch(labels, ahead)
            prefetch(totals, ahead)
            rank = np.uint32(i)  # unsigned indices spare numba's test for negative ones
            row = rows[rank]
            m = relevance(row, label, labels, keys, grades) - floor
            loss += farther * (c[rank] - farther_c)
            value = m * c[rank] - loss
            totals[np.uint32(row)] += value
            paid += value
            farther, farther_c = m, c[rank]
    return utility, paid


def rank_weights(game: Game) -> Floats:
    """w_1..w_K, which add up to 1."""
    if game.weights != "dcg":
        return np.full(game.k, 1 / game.k)
    discounts = 1 / np.log2(np.arange(2.0, game.k + 2))
    return np.asarray(discounts / discounts.sum())


def coefficients(game: Game, n: int) -> Floats:
    """c_1..c_n: the weight that a document of each rank can expect when it joins a coalition."""
    if game.semivalue != "shapley":
        return _semivalue_coefficients(game.semivalue, rank_weights(game), n)
    if game.weights == "dcg":
        return expected_by_rank(rank_weights(game), n, game.analyst)
    # In this form the first K are equal to the last bit, so their differences are exactly 0.
    ranks = np.arange(1.0, n + 1)
    c: Floats = np.minimum(ranks, game.k) / ranks
    if game.analyst:
        c *= (np.minimum(ranks, game.k) + 1) / (2 * (ranks + 1))
    return c / game.k


def expected_by_rank(by_place: Floats, n: int, analyst: bool) -> Floats:
    """For ranks 1..n, the mean of `by_place` over the places that a document takes on joining.

    A *place* is a rank within the coalition. The document of rank i takes each of the first i
    places equally often. With an analyst, orders in which the analyst joins later count as 0, which
    leaves place p the chance p / (i (i + 1)).
    """
    ranks = np.arange(1.0, n + 1)
    padded = np.zeros(n)
    padded[: len(by_place)] = by_place[:n]
    if analyst:
        return np.asarray(np.cumsum(ranks * padded) / (ranks * (ranks + 1)))
    return np.asarray(np.cumsum(padded) / ranks)


@kernel
def _play_label(rows: Ints32, labels: Ints32, label: int, c: Floats, totals: Floats) -> float:
    """`play_linear`'s pass, specialised for speed to the commonest query: one with a label."""
    loss = paid = 0.0
    for i in range(len(rows) - 1, 0, -1):
        ahead = rows[np.uint32(max(i - LOOKAHEAD, 0))]
        prefetch(labels, ahead)
        prefetch(totals, ahead)
        row = np.uint32(rows[np.uint32(i)])
        m = np.float64(labels[row] == label)
        value = m * c[np.uint32(i)] - loss
        totals[row] += value
        paid += value
        loss += m * (c[np.uint32(i - 1)] - c[np.uint32(i)])
    value = (labels[rows[0]] == label) * c[0] - loss
    totals[rows[0]] += value
    return float(paid + value)


def _semivalue_coefficients(semivalue: str, weights: Floats, n: int) -> Floats:
    """c_1..c_n, for any semivalue but `shapley`."""
    if semivalue == "loo":
        return np.append(weights, np.zeros(n))[:n]
    if semivalue == "banzhaf":
        c = _draw_from_urn(weights, n, 1.0, 1.0, 0.0)
    else:
        c = _draw_from_urn(weights, n, *beta_parameters(semivalue), 1.0)
    # Undo rounding that would give ranks of equal weight different c, or make c rise.
    c[: np.count_nonzero(weights == weights[0])] = weights[0]
    return np.minimum.accumulate(c)


@kernel
def _draw_from_urn(weights: Floats, n: int, absent: float, present: float, growth: float) -> Floats:
    """c_1..c_n when a Pólya urn decides whether each nearer document is in the coalition.

    The urn starts with the weights `absent` and `present`, and each draw adds `growth` to the kind
    that was drawn. That makes B binomial with a growth of 0, and beta-binomial with a growth of 1.
    """
    c, chances = np.zeros(n), np.zeros(len(weights) + 1)  # of each B; the last is never read
    chances[0] = 1.0
    for i in range(n):
        per_ball = 1 / (absent + present + growth * i)
        for b in range(min(i, len(weights) - 1), -1, -1):
            chance = chances[b] if chances[b] > _NEGLIGIBLE else 0.0
            c[i] += chance * weights[b]
            chances[b + 1] += chance * (present + growth * b) * per_ball
            chances[b] = chance * (absent + growth * (i - b)) * per_ball
        if c[i] == 0:
            break
    return c
