"""More permutations for regression queries whose target lies outside the labels' range.

Such a query has larger marginals. Planning all queries for those marginals would let one stray
target slow the whole valuation, or have it refused. So only that query gets more permutations, in
proportion to the square of its utility's span, and it adds no more error than any other query.
"""

import numpy as np

from stream_valuer.games import costs
from stream_valuer.games.plan import CHEAP_SECONDS, MOST_SECONDS, Plan, planned_span
from stream_valuer.games.sampled.stopping import utility_span
from stream_valuer.model.arrays import Floats, Ints

_QUERY_SECONDS = 1.0  # one query may take this much longer, or as long as all queries together


def multiples_of_quota(
    plan: Plan, n_players: int, label_range: tuple[float, float], targets: Floats, error: float
) -> tuple[Ints, int]:
    """Each query's multiple of the plan's quota, and how many queries get less than they need.

    A query gets less if its permutations would take too long. The plan must be a sampled one, made
    for the targets clipped to the labels' range.
    """
    assert plan.quota is not None
    within = np.clip(targets, *label_range)
    planned = planned_span(plan.game, label_range, (within.min(), within.max()), error)
    spans = np.array([utility_span(plan.game, label_range, (each, each)) for each in targets])
    needed = np.ceil(np.clip(spans / planned, 1.0, 1e30) ** 2)

    pair_seconds = 2 * costs.permutation_seconds(plan.game, plan.n_documents, n_players)
    seconds = plan.quota.most_pairs * pair_seconds
    extra = (needed - 1) * seconds
    cheapest = np.argsort(extra, kind="stable")
    short = extra > max(_QUERY_SECONDS, seconds * len(targets))
    short[cheapest[np.cumsum(extra[cheapest]) > MOST_SECONDS]] = True
    n_short = int(short.sum())
    allowed = min(_QUERY_SECONDS, CHEAP_SECONDS / max(1, n_short))
    needed[short] = np.minimum(needed[short], max(1.0, allowed // seconds))
    return needed.astype(np.int64), n_short
