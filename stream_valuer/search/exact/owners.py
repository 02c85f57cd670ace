"""Rank only the documents that matter in the owners' game: each owner's K nearest.

This short cut replaces a full sort. `engine/vectors/exact.py` says when it is used.
"""

import numpy as np

from stream_valuer.compute import kernel
from stream_valuer.model.arrays import Ints, Ints32
from stream_valuer.search.exact.ordering import (
    EXACT_RANKS,
    ScoredQueries,
    Workspace,
    blurred_ranks,
    is_too_shallow,
    put_in_order,
    sample_scores,
    score_near_rank,
)
from stream_valuer.search.exact.scores import widen


@kernel
def rank_for_owners(
    scored: ScoredQueries, q: int, space: Workspace, owners: Ints32, starts: Ints
) -> Ints32:
    """One query's rows, nearest first: the whole head, and beyond it each owner's nearest.

    `owners` gives each place's owner. Owner j needs `starts[j + 1] - starts[j]` documents.
    """
    line, n, skipped = scored.scores[q], len(scored.rows), scored.left_out[q]
    lowest = np.full(starts[-1], np.inf, np.float32)  # each owner's lowest scores, ascending
    limits = np.full(len(starts) - 1, np.inf, np.float32)
    for place in range(n):
        owner, score = np.uint32(owners[place]), line[place]
        if score < limits[owner] and place != skipped:
            first, slot = starts[owner], starts[owner + 1] - 1
            while slot > first and lowest[slot - 1] > score:
                lowest[slot] = lowest[slot - 1]
                slot -= 1
            lowest[slot] = score
            limits[owner] = lowest[starts[owner + 1] - 1]
    for j in range(len(limits)):
        if limits[j] < np.inf:  # also keep documents that may truly be nearer than the owner's last
            limits[j] = widen(widen(np.float64(limits[j]), scored.bounds[q]), scored.bounds[q])

    sample, depth = sample_scores(scored, q), 4 * scored.exact_ranks
    while True:
        head_limit, n_picked, n_head = score_near_rank(sample, depth, n), 0, 0
        for place in range(n):
            score = line[place]
            if score <= max(head_limit, limits[np.uint32(owners[place])]) and place != skipped:
                space.places[n_picked] = place
                n_picked += 1
                n_head += score <= head_limit
        if not is_too_shallow(put_in_order(scored, q, space, n_picked, n_head)):
            # However far out an owner's documents lie, they weigh as much as if they came right
            # after the head. So float32 must tell them apart as well as it does there.
            rest = space.order[max(0, n_head - EXACT_RANKS) : n_picked]
            if not blurred_ranks(space.scores, rest, scored.bounds[q]):
                break
        depth *= 4
    rows = np.empty(n_picked, np.int32)
    for rank in range(n_picked):
        rows[rank] = scored.rows[space.places[space.order[rank]]]
    return rows
