"""Exact values for any game, by visiting every set of documents that can be a coalition's top K.

A set is the top K when its h owners are all present, and the b other owners who have a document
nearer than the set's last are all absent. That condition is a game with a closed form: each of the
h gains the share (h - 1)! b! / (h + b)! of the set's utility, and the b together lose what the h
together gain. With M players there are O(M^K) sets, and each takes O(K) steps.

An analyst is one more player who must be present. Each of the h then gains h! b! / (h + b + 1)!,
and each of the b loses (h + 1)! (b - 1)! / (h + b + 1)!.
"""

import numpy as np

from stream_valuer.compute import kernel
from stream_valuer.games.batch import KernelBatch, Rules, grade_table, is_worthless
from stream_valuer.games.exact.owners import ROUNDING
from stream_valuer.games.player_order import NO_ENTRY, PlayerOrder, order_players
from stream_valuer.games.utility import Picks, new_picks, pull, read_picks, worth
from stream_valuer.model.arrays import Floats


@kernel
def play_top_sets(rules: Rules, batch: KernelBatch, totals: Floats) -> tuple[float, float]:
    """Add to `totals`. Return the utility, and the share of it that is not the analyst's."""
    picks = new_picks(batch.rows.shape[1])
    utility = paid = 0.0
    for query in range(len(batch.rows)):
        if not rules.regression and is_worthless(batch, query):
            continue
        order = order_players(rules, batch, query)
        for entry in range(order.n_entries):
            picks.ranks[entry] = order.ranks[entry] if rules.by_owner else entry
        read_picks(rules, batch, query, grade_table(batch, query), picks, order.n_entries)
        gains, tolls = np.zeros(order.n_positions), np.zeros(order.n_positions)
        utility += _visit_sets(rules, order, picks, batch.targets[query], gains, tolls)

        loss = 0.0
        for position in range(order.n_positions - 1, -1, -1):
            loss += tolls[position]
            value = gains[position] - loss
            if abs(value) > ROUNDING * abs(loss):
                totals[order.owners[position] if rules.by_owner else picks.rows[position]] += value
                paid += value
    return utility, paid


@kernel
def _visit_sets(
    rules: Rules, order: PlayerOrder, picks: Picks, target: float, gains: Floats, tolls: Floats
) -> float:
    """Visit the sets depth first, from the nearest player on. Return the utility of all players.

    Each set charges its loss to a whole prefix of the players: `tolls[p]` is owed by position p and
    by every nearer position. The set's own members are refunded in `gains`.
    """
    weights, analyst, regression, by_distance, by_owner = rules
    answers, log_distances = picks.answers, picks.log_distances
    k, depth = len(weights), min(len(weights), order.n_positions)
    shares = _member_shares(depth, order.n_positions, analyst)
    pulls = np.empty(order.n_entries)
    # Row h describes the set of the first h members.
    tops = np.empty((depth + 1, min(k, order.n_entries)), np.int32)
    sizes, reaches = np.zeros(depth + 1, np.int64), np.zeros(depth + 1, np.int64)
    members = np.zeros(depth + 1, np.int64)
    reaches[0] = order.n_positions
    h = position = 0
    utility = 0.0
    while h > 0 or position < order.n_positions:
        if position >= reaches[h] or h == depth:
            position = members[h] + 1
            h -= 1
            continue

        entry = order.firsts[position] if by_owner else position
        size = kept = 0
        prediction = all_weights = 0.0
        while size < k and (kept < sizes[h] or entry != NO_ENTRY):
            if entry == NO_ENTRY or (kept < sizes[h] and tops[h, kept] < entry):
                chosen = tops[h, kept]
                kept += 1
            else:
                chosen, entry = entry, order.following[entry] if by_owner else NO_ENTRY
                if by_distance:
                    nearest = tops[h + 1, 0] if size else chosen
                    pulls[chosen] = pull(log_distances[nearest], log_distances[chosen])
            weight = pulls[chosen] if by_distance else weights[size]
            prediction += weight * answers[chosen]
            all_weights += weight
            tops[h + 1, size] = chosen
            size += 1
        h += 1
        reach = order.n_positions
        if size == k:
            reach = order.reach[tops[h, k - 1]] if by_owner else tops[h, k - 1] + 1
        members[h], sizes[h], reaches[h] = position, size, reach
        position += 1

        value = worth(prediction / all_weights if by_distance else prediction, target, regression)
        gain, toll = value * shares[h, reach], 0.0
        if reach == h:
            utility = value
        else:
            toll = gain * (h + analyst) / (reach - h)
            tolls[reach - 1] += toll
        for i in range(1, h + 1):
            gains[members[i]] += gain + toll
    return utility


@kernel
def _member_shares(depth: int, n_positions: int, analyst: int) -> Floats:
    """At [h, r]: the chance that a given member joins last of h, but before r - h others."""
    shares = np.zeros((depth + 1, n_positions + 1))
    for reach in range(1, n_positions + 1):
        shares[1, reach] = 1 / (reach * (reach + 1.0)) if analyst else 1 / reach
        for h in range(2, min(depth, reach) + 1):
            shares[h, reach] = shares[h - 1, reach] * (h - 1 + analyst) / (reach - h + 1)
    return shares
