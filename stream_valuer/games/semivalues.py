"""The vector c of the semivalues, which weight coalitions otherwise than Shapley's value does.

With B the number of nearer documents in a coalition, c is the mean weight of place B + 1.
"""

import numpy as np

from stream_valuer.arrays import Floats
from stream_valuer.compute import kernel
from stream_valuer.settings.game import beta_parameters

_NEGLIGIBLE = 1e-100  # a chance; smaller ones would soon be subnormal, and slow


def semivalue_coefficients(semivalue: str, weights: Floats, n: int) -> Floats:
    """c_1..c_n, for any semivalue but `shapley`."""
    if semivalue == "loo":
        return np.append(weights, np.zeros(n))[:n]
    if semivalue == "banzhaf":
        c = _draw_from_urn(weights, n, 1.0, 1.0, 0.0)
    else:
        c = _draw_from_urn(weights, n, *beta_parameters(semivalue), 1.0)
    # Rounding must not tell ranks of equal weight apart, nor make c rise.
    c[: np.count_nonzero(weights == weights[0])] = weights[0]
    return np.minimum.accumulate(c)


@kernel
def _draw_from_urn(weights: Floats, n: int, absent: float, present: float, growth: float) -> Floats:
    """Pólya's urn says whether each document is present. Each draw adds `growth` to its kind."""
    c, chances = np.zeros(n), np.zeros(len(weights) + 1)  # of each B; the last is never read
    chances[0] = 1.0
    for i in range(n):
        per_ball = 1 / (absent + present + growth * i)
        for b in range(min(i, len(weights) - 1), -1, -1):
            chance = chances[b] if chances[b] > _NEGLIGIBLE else 0.0
            c[i] += chance * weights[b]
            chances[b + 1] += chance * (present + growth * b) * per_ball
            chances[b] = chance * (absent + growth * (i - b)) * per_ball
        if c[i] == 0:
            break
    return c
