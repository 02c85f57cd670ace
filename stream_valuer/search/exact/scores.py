"""Float32 scores from one matrix product, with a proven bound on their error.

In a frame, a document x is the column (x, |x|^2 / 2) and a query q is the line (-w q, w), where the
power of two w keeps the product in range. Their product, the *score*, grows with the distance.
Under `dot` the line ends in 0.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from stream_valuer.arrays import Floats, Floats32, Ints32, Vectors
from stream_valuer.compute import kernel
from stream_valuer.search.frame import Frame, chunks, squares, unit_scale
from stream_valuer.settings import Metric

_MAX_RADIUS = 2.0**56  # its square fits float32
_UNDERFLOW = 2.0**-100  # more than all the terms of a score can lose by underflow


@dataclass(frozen=True)
class Probes:
    """Queries ready for the product. Rounding aside, key = score * gain + shift."""

    lines: Floats32
    gains: Floats
    shifts: Floats
    offsets: Floats32  # the size of the terms in a score, for `sort_rows`
    bounds: Floats  # a line per query, for `widen`


class Columns:
    """A centred float32 copy of some rows, a column each: BLAS reads that layout fastest."""

    def __init__(self, vectors: Vectors, rows: Ints32, metric: Metric, n_spare: int = 0) -> None:
        self._frame = Frame.around(vectors, rows, metric)
        self._radius = 0.0
        self.size = 0
        # An odd number of cache lines per dimension spreads a column over the cache.
        capacity = 16 * ((len(rows) + n_spare) // 16 + 1 | 1)
        self.matrix = np.empty((vectors.shape[1] + 1, capacity), dtype=np.float32)
        while not self.append(vectors, rows):
            shrink = unit_scale(self._extent(vectors, rows)) * 2.0**40
            self._frame = replace(self._frame, scale=self._frame.scale * shrink)
        self._small_radius = math.sqrt(2 * np.quantile(self.matrix[-1, : self.size], 0.01))

    def append(self, vectors: Vectors, rows: Ints32) -> bool:
        """Add columns, unless there is no room or a row lies too far out for the frame."""
        if self.size + len(rows) > self.matrix.shape[1]:
            return False
        radius = self._radius
        free = self.matrix[:, self.size :]
        for chunk in chunks(len(rows), vectors.shape[1]):
            moved = self._frame.documents(vectors[rows[chunk]])
            lengths = squares(moved)
            radius = max(radius, math.sqrt(lengths.max()))
            if radius > _MAX_RADIUS:
                return False
            free[:-1, chunk] = moved.astype(np.float32).T
            free[-1, chunk] = lengths / 2
        self._radius = radius
        self.size += len(rows)
        return True

    def probes(self, queries: Vectors) -> Probes:
        """Prepare queries for a product with the present columns."""
        frame, dimension = self._frame, queries.shape[1]
        moved = frame.queries(queries)
        exponents = np.frexp(np.abs(moved).max(axis=1))[1]
        if frame.metric == "dot":
            factors = np.ldexp(1.0, -np.maximum(exponents, -400))
            weights = np.zeros(len(queries))
            gains, shifts = 1 / (factors * frame.scale), -(moved @ frame.center)
            origin = float(np.linalg.norm(frame.center)) * frame.scale
        else:
            factors = weights = np.ldexp(1.0, -np.maximum(exponents, 0))
            unit = (0.5 if frame.metric == "cosine" else 1.0) / frame.scale**2
            gains, shifts = 2 * unit / weights, unit * squares(moved)
            origin = frame.scale if frame.metric == "cosine" else 0.0
        moved *= -factors[:, None]
        lines = np.empty((len(queries), dimension + 1), dtype=np.float32)
        lines[:, :-1], lines[:, -1] = moved, weights

        # A float32 sum of n rounded products errs by at most (n + 2) 2^-24 times the sum of
        # their sizes, in any order; `sort_rows` rounds twice more. `fuzz` covers, amply, the
        # rounding in the float64 keys.
        rounding = 1.01 * (dimension + 8) * 2.0**-24
        fuzz = (dimension + 8) * 2.0**-42
        lengths = np.sqrt(squares(moved))
        offsets = (lengths * self._small_radius).astype(np.float32)
        bounds = np.empty((len(queries), 6))
        bounds[:, 0] = weights / 2
        bounds[:, 1] = lengths
        bounds[:, 2] = rounding * weights / 2
        bounds[:, 3] = rounding * lengths + fuzz * weights * origin + _UNDERFLOW
        bounds[:, 4] = fuzz * (lengths * origin + np.abs(shifts / gains)) + _UNDERFLOW
        bounds[:, 4] += weights * (fuzz * origin) ** 2 + offsets * 2.0**-22
        bounds[:, 5] = self._radius
        return Probes(lines, gains, shifts, offsets, bounds)

    def _extent(self, vectors: Vectors, rows: Ints32) -> float:
        return max(
            float(np.abs(self._frame.documents(vectors[rows[chunk]])).max())
            for chunk in chunks(len(rows), vectors.shape[1])
        )


@kernel
def widen(score: float, bound: Floats) -> float:
    """If a document's computed or true score is at most `score`, both are at most the result.

    At radius r, the true score is at least `curve r^2 - slope r`, and the error is at most a
    quadratic in r too. So a low score limits the radius, and distant outliers widen nothing.
    """
    curve, slope, error_curve, error_slope, error_floor, radius = bound
    if curve > 0:
        a, b = curve - error_curve, slope + error_slope
        radius = min(radius, (b + math.sqrt(b * b + 4 * a * max(score + error_floor, 0))) / (2 * a))
    return float(score + (error_curve * radius + error_slope) * radius + error_floor)
