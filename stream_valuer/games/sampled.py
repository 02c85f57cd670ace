"""Monte Carlo values for any game, with their variances.

Permutations are taken in pairs. The square of the difference between a player's two marginals is
an unbiased estimate of the variance of their sum, so no sums per player outlive a pair.
"""

from typing import NamedTuple

import numpy as np

from stream_valuer.arrays import Floats, Ints32
from stream_valuer.compute import kernel
from stream_valuer.games.batch import KernelBatch, Rules, grade_table, is_worthless
from stream_valuer.games.lookup import EMPTY, find_slot, new_keys
from stream_valuer.games.permutations import draw, new_walk, replay, scramble
from stream_valuer.games.player_order import order_players
from stream_valuer.games.utility import read_picks
from stream_valuer.prefetch import prefetch


class Quota(NamedTuple):
    """How many pairs of permutations a query gets.

    Where the bounds differ, a trial run goes on until its largest marginal, over its number of
    permutations, is within `tolerance`. As many are then drawn afresh: a run that chose its own
    length would be biased.
    """

    fewest_pairs: int
    most_pairs: int
    tolerance: float = 0.0

    def times(self, multiple: int) -> "Quota":
        return Quota(multiple * self.fewest_pairs, multiple * self.most_pairs, self.tolerance)


@kernel
def play_sampled(
    rules: Rules, batch: KernelBatch, quota: Quota, seed: int, totals: Floats, variances: Floats
) -> tuple[float, float, float]:
    """Add to `totals` and `variances`. Return the utility, the analyst's total and its variance."""
    n_queries, n = batch.rows.shape
    walk = new_walk(n, len(rules.weights))
    marginals = np.empty(n)
    movers, moves = np.empty(2 * n, np.int32), np.empty(2 * n)  # a pair's marginals, other than 0
    ends, parts = np.zeros(2, np.int64), np.zeros(2)  # by side: its moves' end, the analyst's part
    utility = analyst = analyst_variance = 0.0
    for query in range(n_queries):
        if not rules.regression and is_worthless(batch, query):
            continue
        order, graded = order_players(rules, batch, query), grade_table(batch, query)
        walk.random[0] = scramble(scramble(np.uint64(seed)) ^ np.uint64(batch.seeds[query]))
        n_pairs, n_drawn = quota.most_pairs, 0
        on_trial = quota.fewest_pairs < quota.most_pairs
        whole = largest = 0.0
        while on_trial or n_drawn < n_pairs:
            n_moves = 0
            for side in range(2):
                n_picks = draw(rules, batch, query, order, walk)
                read_picks(rules, batch, query, graded, walk.picks, n_picks)
                for pick in range(0 if rules.by_owner else n_picks):
                    prefetch(totals, walk.picks.rows[pick])
                    prefetch(variances, walk.picks.rows[pick])
                whole, parts[side] = replay(rules, walk, n_picks, batch.targets[query], marginals)
                for pick in range(n_picks):
                    row, position = walk.picks.rows[pick], walk.positions[pick]
                    movers[n_moves] = order.owners[position] if rules.by_owner else row
                    moves[n_moves] = marginals[pick]
                    n_moves += marginals[pick] != 0
                ends[side] = n_moves
            n_drawn += 1

            if on_trial:
                largest = max(largest, abs(parts[0]), abs(parts[1]))
                for move in range(n_moves):
                    largest = max(largest, abs(moves[move]))
                is_calm = n_drawn >= quota.fewest_pairs and largest <= 2 * n_drawn * quota.tolerance
                if is_calm or n_drawn == n_pairs:
                    on_trial, n_pairs, n_drawn = False, n_drawn, 0
            else:
                share = 0.5 / n_pairs
                _add_pair(movers, moves, ends[0], ends[1], share, totals, variances)
                analyst += share * (parts[0] + parts[1])
                analyst_variance += (share * (parts[0] - parts[1])) ** 2
        utility += whole
    return utility, analyst, analyst_variance


@kernel
def _add_pair(
    movers: Ints32,
    moves: Floats,
    n_first: int,
    n_moves: int,
    share: float,
    totals: Floats,
    variances: Floats,
) -> None:
    """Add two permutations' marginals; those of the first lie before `n_first`."""
    for move in range(n_moves):
        totals[np.uint32(movers[move])] += share * moves[move]
    keys = new_keys(n_first)
    earlier = np.empty(len(keys), np.int32)
    for move in range(n_first):
        slot = find_slot(keys, movers[move])
        keys[slot], earlier[slot] = movers[move], move
    for move in range(n_first, n_moves):
        slot = find_slot(keys, movers[move])
        if keys[slot] != EMPTY:
            moves[earlier[slot]] -= moves[move]
            moves[move] = 0.0
    for move in range(n_moves):
        variances[np.uint32(movers[move])] += (share * moves[move]) ** 2
