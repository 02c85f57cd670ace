"""How much each payee's amount depends on chance: a 95% range for another set of queries."""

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
    """The low and high ends of each payee's range, in the units of `totals`.

    The range covers what as many other queries of the same kind would pay, at the present amount
    per unit of total. An amount is a share p of the budget, so it varies as x - p S does, where x
    is one query's value for the payee and S is that query's value for all payees.

    `squares` are the sums of x^2, and `products` the sums of x S. Without `products`, payees count
    as independent. `stake` is what one query can give. It widens every range, so that a payee whom
    no query has reached yet does not get a range of zero width.
    """
    claims = np.maximum(totals, 0) if rule == "positive" else totals
    own = np.maximum(squares - np.square(totals) / n_queries, 0)
    if products is None:
        shared = own * (claims != 0)
    else:
        shared = products - totals * totals.sum() / n_queries
    shares, freedom = claims / (claims.sum() or 1.0), n_queries - 1
    spreads = np.maximum(own - 2 * shares * shared + np.square(shares) * shared.sum(), 0)
    # Both the counted queries and the other set vary, which doubles the variance.
    widths = student_t(freedom) * np.sqrt(2 * spreads * n_queries / freedom + stake**2)
    low, high = totals - widths, totals + widths
    return (np.maximum(low, 0), np.maximum(high, 0)) if rule == "positive" else (low, high)


def student_t(freedom: int) -> float:
    """Student's two-sided 95% point. The series is within 1% from 3 degrees of freedom on."""
    if freedom < 3:
        return (12.71, 4.30)[freedom - 1]
    return _Z + 2.372 / freedom + 2.823 / freedom**2 + 2.556 / freedom**3
