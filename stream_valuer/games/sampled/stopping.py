"""How many permutations keep every sampled value within epsilon of the true value.

The rules are Hoeffding's bound, Bennett's bound and a heuristic, as in Jia et al. Let p_i be the
chance that the i-th nearest player has a marginal other than 0. The rules differ from the paper's
as follows:

- Theorem 5 of the paper has 1 - (1 - p_i)^2 where we have the smaller p_i. That is valid because
  Bennett's inequality needs only the second moment, which is at most p_i r^2 for marginals within r
  of 0.
- Each query has its own ranking. We require enough permutations that the bound's terms are convex
  in p_i, so the bound for one ranking also covers a mix of rankings.
- The analyst has a marginal in most permutations, so Bennett's bound gains nothing there. The
  analyst gets Hoeffding's bound, with half of delta.
- The paper's heuristic compares two successive estimates, so two equal permutations can end it.
  Ours watches the largest marginal so far, in a trial: see `Quota`.
- `far_targets.py` adds permutations for regression targets outside the labels' range.
"""

import math

import numpy as np

from stream_valuer.games.exact.linear import rank_weights
from stream_valuer.games.sampled.monte_carlo import Quota
from stream_valuer.model.arrays import Floats
from stream_valuer.model.records import Players
from stream_valuer.settings import Game, Sampling

# The heuristic stops once a permutation moves no value by more than this share of epsilon.
HEURISTIC_SHARE = 1 / 50
# Finer errors would overflow the bounds. Sampling is far too slow long before this limit.
FINEST_ERROR = 1e-30


def utility_span(
    game: Game, label_range: tuple[float, float], target_range: tuple[float, float]
) -> float:
    """The length of a range that holds every coalition's utility, and 0."""
    if game.task == "classification":
        return 1.0
    lowest, highest = map(float, label_range)
    if game.weights != "distance":
        # With fewer than K members, fixed weights add up to less than 1.
        lowest, highest = min(lowest, 0.0), max(highest, 0.0)
    return max(highest - float(target_range[0]), float(target_range[1]) - lowest) ** 2


def choose_quota(
    game: Game,
    sampling: Sampling,
    error: float,
    span: float,
    n_players: int,
    players: Players,
    n_queries: int,
) -> Quota:
    """Each query's share of the permutations that keep every mean value's error within `error`.

    Every marginal lies within `span` of 0. Permutations of different queries are independent, so
    they all count towards the same bound.
    """
    if span == 0:
        return Quota(1, 1)
    reach = (
        float(rank_weights(game)[0]) if game.is_linear and players is Players.DOCUMENTS else span
    )
    precision = min(max(error / reach, FINEST_ERROR), 2.0)
    delta = sampling.sample_delta
    log_odds = math.log(4 if game.analyst else 2) - math.log(delta)
    if sampling.stopping == "hoeffding":
        needed = 2 * (log_odds + math.log(n_players)) / precision**2
    else:
        needed = bennett_permutations(precision, log_odds, n_players, game.k)
    if game.analyst:
        # Hoeffding's bound for the analyst, whose marginal is a utility and so has only one sign.
        needed = max(needed, log_odds / (2 * (precision * reach / span) ** 2))

    def pairs(n_permutations: float) -> int:
        return max(1, math.ceil(n_permutations / (2 * n_queries)))

    if sampling.stopping != "heuristic":
        return Quota(pairs(needed), pairs(needed))
    largest = span if game.analyst else reach
    most = pairs(min(needed, largest / (reach * precision * HEURISTIC_SHARE)))
    # A shorter trial could well miss every marginal of a player whose value is above `error`.
    fewest = min(most, pairs(-math.log(delta) / precision))
    return Quota(fewest, most, error * HEURISTIC_SHARE * n_queries)


def bennett_permutations(precision: float, log_odds: float, n_players: int, k: int) -> float:
    """The least T with sum over i of exp(-T p_i h(precision / p_i)) <= exp(-log_odds).

    `precision` is the error over the largest marginal. The i-th nearest player, be it a document
    or an owner, moves the utility with a chance of at most p_i = min(1, K / i).
    """
    # Group the far ranks, and give each group the chance of its nearest rank, which is the largest.
    edges = np.unique(np.geomspace(1, n_players + 1, 400).round())
    chances = np.minimum(1.0, k / edges[:-1])
    rates = chances * _bennett_h(precision / chances)
    low, high = log_odds / rates[0], (log_odds + math.log(n_players)) / rates[0]
    for _ in range(30):
        middle = (low + high) / 2
        if np.diff(edges) @ np.exp(log_odds - middle * rates) > 1:
            low = middle
        else:
            high = middle
    # From this T on, each term is convex in p, so the bound for one ranking covers a mix of many.
    return max(float(high), 4 * (1 + precision) / precision**2)


def _bennett_h(u: Floats) -> Floats:
    # Near 0 the formula cancels, and Bernstein's lower bound is as good.
    return np.where(u < 1e-4, u**2 / (2 + 2 * u / 3), (1 + u) * np.log1p(u) - u)
