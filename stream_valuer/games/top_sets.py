"""Exact values for any game, from every set of documents that can be a coalition's top K.

A set is the top K when its h owners are all present and b others, who have a nearer document than
its last, are all absent. That is a game with a closed form: each of the h gains the share
(h - 1)! b! / (h + b)! of the set's utility, and the b lose as much between them. With M players
there are O(M^K) sets, and each takes O(K) steps.
"""

import numpy as np

from stream_valuer.arrays import Floats
from stream_valuer.compute import kernel
from stream_valuer.games.batch import Batch, Rules, grade_table, is_worthless
from stream_valuer.games.owners import ROUNDING
from stream_valuer.games.seating import NO_ENTRY, Seating, seat_players
from stream_valuer.games.utility import Picks, new_picks, pull, read_picks, worth


@kernel
def play_top_sets(rules: Rules, batch: Batch, totals: Floats) -> tuple[float, float]:
    """Add to `totals`. Return the utility, and the part of it that is due to the players."""
    picks = new_picks(batch.rows.shape[1])
    utility = paid = 0.0
    for query in range(len(batch.rows)):
        if not rules.regression and is_worthless(batch, query):
            continue
        seating = seat_players(rules, batch, query)
        for entry in range(seating.n_entries):
            picks.ranks[entry] = seating.ranks[entry] if rules.by_owner else entry
        read_picks(rules, batch, query, grade_table(batch, query), picks, seating.n_entries)
        gains, tolls = np.zeros(seating.n_seats), np.zeros(seating.n_seats)
        utility += _visit_sets(rules, seating, picks, batch.targets[query], gains, tolls)

        loss = 0.0
        for seat in range(seating.n_seats - 1, -1, -1):
            loss += tolls[seat]
            value = gains[seat] - loss
            if abs(value) > ROUNDING * abs(loss):
                totals[seating.owners[seat] if rules.by_owner else picks.rows[seat]] += value
                paid += value
    return utility, paid


@kernel
def _visit_sets(
    rules: Rules, seating: Seating, picks: Picks, target: float, gains: Floats, tolls: Floats
) -> float:
    """Walk the sets depth first, adding seats from the nearest. Return the whole's utility.

    `tolls[seat]` is owed by that seat and by all nearer ones; members get theirs back in `gains`.
    """
    weights, analyst, regression, by_distance, by_owner = rules
    answers, log_distances = picks.answers, picks.log_distances
    k, depth = len(weights), min(len(weights), seating.n_seats)
    shares = _member_shares(depth, seating.n_seats, analyst)
    pulls = np.empty(seating.n_entries)
    # Row h describes the set of the first h members.
    tops = np.empty((depth + 1, min(k, seating.n_entries)), np.int32)
    sizes, reaches = np.zeros(depth + 1, np.int64), np.zeros(depth + 1, np.int64)
    members = np.zeros(depth + 1, np.int64)
    reaches[0] = seating.n_seats
    h = seat = 0
    utility = 0.0
    while h > 0 or seat < seating.n_seats:
        if seat >= reaches[h] or h == depth:
            seat = members[h] + 1
            h -= 1
            continue

        entry = seating.firsts[seat] if by_owner else seat
        size = kept = 0
        prediction = all_weights = 0.0
        while size < k and (kept < sizes[h] or entry != NO_ENTRY):
            if entry == NO_ENTRY or (kept < sizes[h] and tops[h, kept] < entry):
                chosen = tops[h, kept]
                kept += 1
            else:
                chosen, entry = entry, seating.following[entry] if by_owner else NO_ENTRY
                if by_distance:
                    nearest = tops[h + 1, 0] if size else chosen
                    pulls[chosen] = pull(log_distances[nearest], log_distances[chosen])
            weight = pulls[chosen] if by_distance else weights[size]
            prediction += weight * answers[chosen]
            all_weights += weight
            tops[h + 1, size] = chosen
            size += 1
        h += 1
        reach = seating.n_seats
        if size == k:
            reach = seating.reach[tops[h, k - 1]] if by_owner else tops[h, k - 1] + 1
        members[h], sizes[h], reaches[h] = seat, size, reach
        seat += 1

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
def _member_shares(depth: int, n_seats: int, analyst: int) -> Floats:
    """[h, r]: the chance that one of h members comes last of them, and before r - h others."""
    shares = np.zeros((depth + 1, n_seats + 1))
    for reach in range(1, n_seats + 1):
        shares[1, reach] = 1 / (reach * (reach + 1.0)) if analyst else 1 / reach
        for h in range(2, min(depth, reach) + 1):
            shares[h, reach] = shares[h - 1, reach] * (h - 1 + analyst) / (reach - h + 1)
    return shares
