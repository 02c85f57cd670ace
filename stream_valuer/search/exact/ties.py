"""Order near-ties past the exact ranks by float64 distance, where they could move the values.

This is step 6 of the method in `engine/vectors/exact.py`.
"""

import numpy as np

from stream_valuer.compute import kernel
from stream_valuer.model.arrays import Floats, Floats32, Ints32
from stream_valuer.search.exact.ordering import (
    ScoredQueries,
    Workspace,
    measure_ranks,
)
from stream_valuer.search.exact.scores import typical_error

_RANKS_AT_ONCE = 64  # so many ranks share one estimate of the rounding error


@kernel
def break_ties(
    scored: ScoredQueries, q: int, space: Workspace, relevances: Floats, c: Floats, allowed: float
) -> bool:
    """Reorder near-ties in `space.order`, leaving an expected squared error of at most `allowed`.

    Returns whether the order changed. `relevances` is indexed like `space.scores`. A swap matters
    only between documents of different relevance, and by as much as `c` falls between their ranks.
    Ranks here count only the picked documents, which overstates that fall and so is safe.
    """
    scores, order, n = space.scores, space.order, len(relevances)
    first, limit, spent, has_changed = n, 0.0, 0.0, False
    for rank in range(n - 1, scored.exact_ranks, -1):
        here, before = np.uint32(order[np.uint32(rank)]), np.uint32(order[np.uint32(rank - 1)])
        if (n - 1 - rank) % _RANKS_AT_ONCE == 0:  # errors grow with the score
            limit = 2 * typical_error(scores[here], scored.bounds[q])
        is_tied = scores[here] - scores[before] <= limit
        if is_tied & (relevances[here] != relevances[before]) and rank < first:
            first, last = _ties_around(scores, order[:n], rank, limit)
            error = (c[first] - c[last]) ** 2 * (last - first + 11) / 12  # of a random order
            if spent + error <= allowed:
                spent += error
            else:
                earlier = order[first : last + 1].copy()
                measure_ranks(scored, q, space, np.arange(first, last + 1, dtype=np.int32))
                has_changed |= bool((earlier != order[first : last + 1]).any())
    return has_changed


@kernel
def _ties_around(scores: Floats32, order: Ints32, rank: int, limit: float) -> tuple[int, int]:
    """The first and last rank of the near-ties around `rank`: no gap exceeds `limit`."""
    first = last = rank
    while first > 0 and scores[order[first]] - scores[order[first - 1]] <= limit:
        first -= 1
    while last + 1 < len(order) and scores[order[last + 1]] - scores[order[last]] <= limit:
        last += 1
    return first, last
