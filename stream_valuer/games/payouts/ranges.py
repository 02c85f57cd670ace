"""What each payee would get from another draw of as many queries, about 19 times in 20."""

import numpy as np

from stream_valuer.model.arrays import Floats
from stream_valuer.settings import PayoutRule

_Z = 1.96


def claim_ranges(
    totals: Floats,
    squares: Floats,
    products: Floats | None,
    n_queries: int,
    stake: float,
    rule: PayoutRule,
) -> tuple[Floats, Floats]:
    """The lowest and highest claims, at today's amount for each unit of a total.

    An amount is a share p of the whole, so it varies as x - p S does, with x one query's value for
    the payee and S its value for all. `products` are the sums of x S; without them payees count as
    independent. `stake` is for a payee whom the queries so far happen to have passed by.
    """
    claims = np.maximum(totals, 0) if rule == "positive" else totals
    own = np.maximum(squares - np.square(totals) / n_queries, 0)
    if products is None:
        shared = own * (claims != 0)
    else:
        shared = products - totals * totals.sum() / n_queries
    shares, freedom = claims / (claims.sum() or 1.0), n_queries - 1
    spreads = np.maximum(own - 2 * shares * shared + np.square(shares) * shared.sum(), 0)
    # Both draws vary, which doubles the variance.
    widths = student_t(freedom) * np.sqrt(2 * spreads * n_queries / freedom + stake**2)
    low, high = totals - widths, totals + widths
    return (np.maximum(low, 0), np.maximum(high, 0)) if rule == "positive" else (low, high)


def student_t(freedom: int) -> float:
    """The two-sided 95% point, by a series that is within 1% from three degrees of freedom on."""
    if freedom < 3:
        return (12.71, 4.30)[freedom - 1]
    return _Z + 2.372 / freedom + 2.823 / freedom**2 + 2.556 / freedom**3
