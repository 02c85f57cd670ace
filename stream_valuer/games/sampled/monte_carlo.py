"""Monte Carlo values for any game, with their variances.

A player's value is their mean marginal over random permutations of the players. Only a player who
enters the top K has a marginal, so `_draw` skips all others: the next player to enter is uniform
among the undrawn players that have a document nearer than the current K-th. A permutation of N
documents then takes about K (1 + ln(N / K)) steps. `_replay` computes its marginals.

Permutations are taken in pairs. The squared difference between a player's two marginals is an
unbiased estimate of the variance of their sum, so the variance needs no per-query sums by player.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_valuer.compute import kernel, prefetch
from stream_valuer.games.batch import (
    EMPTY,
    KernelBatch,
    Rules,
    find_slot,
    grade_table,
    is_worthless,
    new_keys,
)
from stream_valuer.games.player_order import NO_ENTRY, PlayerOrder, order_players
from stream_valuer.games.utility import Picks, new_picks, pull, read_picks, worth
from stream_valuer.model.arrays import Floats, Ints32


class Quota(NamedTuple):
    """How many pairs of permutations a query gets.

    If the two bounds differ, a trial decides. It draws pairs until its largest marginal, divided by
    its number of permutations, is within `tolerance`. The estimate then uses as many fresh pairs,
    because a sample that chose its own size would be biased.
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
    walk = _new_walk(n, len(rules.weights))
    marginals = np.empty(n)
    movers, moves = np.empty(2 * n, np.int32), np.empty(2 * n)  # a pair's marginals, other than 0
    # For each permutation of a pair: where its moves end, and the analyst's marginal.
    ends, to_analyst = np.zeros(2, np.int64), np.zeros(2)
    utility = analyst = analyst_variance = 0.0
    for query in range(n_queries):
        if not rules.regression and is_worthless(batch, query):
            continue
        order, graded = order_players(rules, batch, query), grade_table(batch, query)
        walk.random[0] = _scramble(_scramble(np.uint64(seed)) ^ np.uint64(batch.seeds[query]))
        n_pairs, n_drawn = quota.most_pairs, 0
        on_trial = quota.fewest_pairs < quota.most_pairs
        whole = largest = 0.0
        while on_trial or n_drawn < n_pairs:
            n_moves = 0
            for side in range(2):
                n_picks = _draw(rules, batch, query, order, walk)
                read_picks(rules, batch, query, graded, walk.picks, n_picks)
                for pick in range(0 if rules.by_owner else n_picks):
                    prefetch(totals, walk.picks.rows[pick])
                    prefetch(variances, walk.picks.rows[pick])
                whole, to_analyst[side] = _replay(
                    rules, walk, n_picks, batch.targets[query], marginals
                )
                for pick in range(n_picks):
                    row, position = walk.picks.rows[pick], walk.positions[pick]
                    movers[n_moves] = order.owners[position] if rules.by_owner else row
                    moves[n_moves] = marginals[pick]
                    n_moves += marginals[pick] != 0
                ends[side] = n_moves
            n_drawn += 1

            if on_trial:
                largest = max(largest, abs(to_analyst[0]), abs(to_analyst[1]))
                for move in range(n_moves):
                    largest = max(largest, abs(moves[move]))
                is_calm = n_drawn >= quota.fewest_pairs and largest <= 2 * n_drawn * quota.tolerance
                if is_calm or n_drawn == n_pairs:
                    on_trial, n_pairs, n_drawn = False, n_drawn, 0
            else:
                share = 0.5 / n_pairs
                _add_pair(movers, moves, ends[0], ends[1], share, totals, variances)
                analyst += share * (to_analyst[0] + to_analyst[1])
                analyst_variance += (share * (to_analyst[0] - to_analyst[1])) ** 2
        utility += whole
    return utility, analyst, analyst_variance


class _Walk(NamedTuple):
    """One permutation's *picks*, the documents that enter the top K, and buffers to replay them."""

    random: NDArray[np.uint64]  # the generator's one word of state
    picks: Picks
    positions: Ints32  # by pick
    places: Ints32  # by pick: where in the top K it enters
    early: Floats  # by pick: the chance that it joins before the analyst
    top: Ints32  # by place: the entry
    top_answers: Floats
    top_pulls: Floats


@kernel
def _new_walk(n_ranked: int, k: int) -> _Walk:
    """Buffers for the longest possible walk. They are left uninitialised, so size costs no time."""
    positions, places = np.empty(n_ranked, np.int32), np.empty(n_ranked, np.int32)
    random, top = np.zeros(1, np.uint64), np.empty(k, np.int32)
    picks, early = new_picks(n_ranked), np.empty(n_ranked)
    return _Walk(random, picks, positions, places, early, top, np.empty(k), np.empty(k))


@kernel
def _draw(rules: Rules, batch: KernelBatch, query: int, order: PlayerOrder, walk: _Walk) -> int:
    """Draw a permutation into `walk`, and return its number of picks."""
    k, by_owner, top, state = len(rules.weights), rules.by_owner, walk.top, walk.random[0]
    n_picks = size = 0
    n_candidates = order.n_positions
    early = 1.0 if rules.analyst else 0.0
    while n_candidates > 0:
        state += np.uint64(0x9E3779B97F4A7C15)
        position = int((_scramble(state) >> np.uint64(11)) * 2.0**-53 * n_candidates)
        # The only candidates that were drawn before are those now in the top K: step over them.
        for place in range(size):
            if not by_owner:
                position += top[place] <= position
            elif order.firsts[order.positions[top[place]]] == top[place]:
                position += order.positions[top[place]] <= position
        # The analyst's arrival is averaged over, not drawn. An analyst who has not yet joined is
        # next with the chance 1 / (n_candidates + 1).
        early *= n_candidates / (n_candidates + 1)

        entry = order.firsts[position] if by_owner else position
        while entry != NO_ENTRY and (size < k or entry < top[k - 1]):
            size = min(size + 1, k)
            place = size - 1
            while place > 0 and top[place - 1] > entry:
                top[place] = top[place - 1]
                place -= 1
            top[place] = entry
            rank = walk.picks.ranks[n_picks] = order.ranks[entry] if by_owner else entry
            prefetch(batch.rows, query * batch.rows.shape[1] + rank)
            if rules.by_distance:
                prefetch(batch.log_distances, query * batch.rows.shape[1] + rank)
            walk.positions[n_picks], walk.places[n_picks], walk.early[n_picks] = (
                position,
                place,
                early,
            )
            n_picks += 1
            entry = order.following[entry] if by_owner else NO_ENTRY

        if by_owner:
            n_candidates = order.n_positions if size < k else order.reach[top[k - 1]]
            for place in range(size):
                n_candidates -= order.firsts[order.positions[top[place]]] == top[place]
        else:
            n_candidates = (order.n_positions if size < k else top[k - 1] + 1) - size
    walk.random[0] = state
    return n_picks


@kernel
def _replay(
    rules: Rules, walk: _Walk, n_picks: int, target: float, marginals: Floats
) -> tuple[float, float]:
    """Write each player's marginal to `marginals`, at that player's last pick.

    Returns the utility of all players, and the analyst's share of it.
    """
    weights, _, regression, by_distance, _ = rules
    answers, pulls, picks = walk.top_answers, walk.top_pulls, walk.picks
    utility = analyst = nearest = 0.0
    for pick in range(n_picks):
        size, entered = min(pick + 1, len(weights)), walk.places[pick]
        for place in range(size - 1, entered, -1):
            answers[place], pulls[place] = answers[place - 1], pulls[place - 1]
        answers[entered] = picks.answers[pick]
        if by_distance and entered > 0:
            pulls[entered] = pull(nearest, picks.log_distances[pick])
        elif by_distance:
            # Weights are relative to the nearest document's, so that none can overflow.
            shrink = pull(picks.log_distances[pick], nearest)
            for place in range(1, size):
                pulls[place] *= shrink
            pulls[0], nearest = 1.0, picks.log_distances[pick]

        marginals[pick] = 0.0
        if pick + 1 < n_picks and walk.positions[pick + 1] == walk.positions[pick]:
            continue
        prediction = all_weights = 0.0
        for place in range(size):
            weight = pulls[place] if by_distance else weights[place]
            prediction += weight * answers[place]
            all_weights += weight
        value = worth(prediction / all_weights if by_distance else prediction, target, regression)
        marginals[pick] = (value - utility) * (1 - walk.early[pick])
        analyst += (value - utility) * walk.early[pick]
        utility = value
    return utility, analyst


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
    """Add a pair's marginals to `totals`, and their squared differences to `variances`.

    The first `n_first` moves belong to the first permutation.
    """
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


@kernel
def _scramble(word: np.uint64) -> np.uint64:
    """The output function of the SplitMix64 generator."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))
