"""Float32 scores from one matrix product, with a proven bound on their error.

This module prepares step 1 of the method in `engine/vectors/exact.py`.

Vectors are first moved into a `Frame`. A document x then becomes the column (x, |x|^2 / 2), and a
query q becomes the line (-w q, w), where the power of two w keeps the product in range. The product
of the two, the *score*, grows with the distance. Under `dot` the line ends in 0.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stream_valuer.compute import kernel, map_slices, reassociating_kernel
from stream_valuer.model.arrays import Floats, Floats32, Ints32, Vectors, read_only
from stream_valuer.search.frame import Frame, chunks, squares, unit_scale
from stream_valuer.settings import Metric

_MAX_RADIUS = 2.0**56  # of a document in the frame, so that its square fits float32
_ROUNDING = 1.01 * 2.0**-24
_UNDERFLOW = 2.0**-100  # more than all the terms of a score can lose by underflow
_ROWS_WORTH_A_THREAD = 2**15


@dataclass(frozen=True)
class Probes:
    """Queries ready for the product. Rounding aside, key = score * gain + shift."""

    lines: Floats32
    gains: Floats
    shifts: Floats
    offsets: Floats32  # the size of the terms in a score, which tells `ordering.py` how to round
    bounds: Floats  # a line per query, for `widen` and `typical_error`


@dataclass(frozen=True)
class Copies:
    """The documents that share their vector with others."""

    places: Ints32  # one for each such vector
    spread: float  # the RMS, over all documents, of the ranks between each and its copies' middle


class Columns:
    """Corpus rows as the columns of the product. Keeps a few numbers per row, and no vector."""

    def __init__(self, vectors: Vectors, rows: Ints32, metric: Metric) -> None:
        self.vectors, self.rows = read_only(vectors), np.array(rows, dtype=np.int32)
        frame = Frame.around(vectors, rows, metric)
        self.factors = np.ones(len(rows))  # under `cosine`, they make unit vectors
        lengths, self._fingerprints = np.empty(len(rows)), np.empty(len(rows))

        def survey(some: slice) -> None:
            results = self.factors[some], lengths[some], self._fingerprints[some]
            where = frame.center, frame.scale
            _survey(self.vectors, self.rows[some], metric == "cosine", where, results)

        while True:
            map_slices(survey, len(rows), min_items=_ROWS_WORTH_A_THREAD)
            self._radius = math.sqrt(lengths.max())
            if self._radius <= _MAX_RADIUS:
                break
            shrink = unit_scale(min(self._radius, 2.0**512)) * 2.0**40
            frame = replace(frame, scale=frame.scale * shrink)
        self.frame = frame
        self.halves = (lengths / 2).astype(np.float32)
        self._small_radius = math.sqrt(np.quantile(lengths, 0.01))

    def matrix(self) -> Floats32:
        """The columns as a float32 matrix, in the layout that BLAS reads fastest."""
        n_rows, dimension = len(self.rows), self.vectors.shape[1]
        # An odd number of cache lines per dimension spreads a column over the cache.
        matrix = np.empty((dimension + 1, 16 * (n_rows // 16 + 1 | 1)), np.float32)[:, :n_rows]
        for chunk in chunks(n_rows, dimension):
            moved = self.frame.documents(self.vectors[self.rows[chunk]])
            matrix[:-1, chunk] = moved.astype(np.float32).T
        matrix[-1] = self.halves
        return matrix

    @cached_property
    def copies(self) -> Copies:
        _, firsts, sizes = np.unique(self._fingerprints, return_index=True, return_counts=True)
        spread = math.sqrt((sizes**3.0 - sizes).sum() / 12 / len(self.rows))
        return Copies(np.sort(firsts[sizes > 1]).astype(np.int32), spread)

    def probes(
        self, queries: Vectors, *, subtotal_terms: int = 2**31, is_paired: bool = False
    ) -> Probes:
        """Prepare queries for a product with the columns, and bound their scores' errors.

        `subtotal_terms` and `is_paired` say how `product.py` sums. The defaults hold for any order.
        """
        frame, dimension = self.frame, queries.shape[1]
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

        # If no product passes through more than n additions, their float32 sum errs by at most (n +
        # 2) 2^-24 times the sum of their sizes. The radix sort in `ordering.py` rounds twice more.
        # `fuzz` amply covers the rounding in the float64 keys.
        n_terms = min(dimension, subtotal_terms)
        n_carries = (dimension + 3) // subtotal_terms  # up to three terms follow a vector's own
        n_roundings = n_carries + (2 * n_terms / 3 + 16 if is_paired else n_terms + 8)
        rounding = _ROUNDING * n_roundings
        fuzz = (dimension + 8) * 2.0**-42
        lengths = np.sqrt(squares(moved))
        offsets = (lengths * self._small_radius).astype(np.float32)
        # `widen` names the columns.
        bounds = np.empty((len(queries), 7))
        bounds[:, 0] = weights / 2
        bounds[:, 1] = lengths
        bounds[:, 2] = rounding * weights / 2
        bounds[:, 3] = rounding * lengths + fuzz * weights * origin + _UNDERFLOW
        bounds[:, 4] = fuzz * (lengths * origin + np.abs(shifts / gains)) + _UNDERFLOW
        bounds[:, 4] += weights * (fuzz * origin) ** 2 + offsets * 2.0**-22
        bounds[:, 5] = self._radius
        bounds[:, 6] = 0.25 / math.sqrt(n_roundings)  # the share of the bound that is typical
        if is_paired:
            # With pairing, the terms' sizes include each excess, which is at most half a squared
            # length. The document's excess and its |x|^2 / 2 enter among the last terms.
            bounds[:, 2] = _ROUNDING * (n_roundings + 16) / 2
            bounds[:, 4] += rounding * lengths**2 / 2
        return Probes(lines, gains, shifts, offsets, bounds)


@kernel
def move(vector: Vectors, factor: float, center: Floats, scale: float, out: Vectors) -> None:
    """Write a document's coordinates in a frame to `out`."""
    for j in range(len(vector)):
        out[j] = (vector[j] * factor - center[j]) * scale


@kernel
def _survey(
    vectors: Vectors,
    rows: Ints32,
    is_cosine: bool,
    frame: tuple[Floats, float],
    results: tuple[Floats, Floats, Floats],
) -> None:
    """Write each row's factor, its squared length in the frame, and a fingerprint of it."""
    (center, scale), (factors, lengths, fingerprints) = frame, results
    moved = np.empty(len(center))
    mix = np.sin(np.arange(1.0, len(center) + 1))
    for i in range(len(rows)):
        vector = vectors[rows[i]]
        if is_cosine:
            factors[i] = _inverse_length(vector, moved)
        move(vector, factors[i], center, scale, moved)
        lengths[i], fingerprints[i] = _dot(moved, moved), _dot(moved, mix)


@kernel
def _inverse_length(vector: Vectors, room: Floats) -> float:
    for boost in (1.0, 2.0**600):  # the second is for squares that underflow
        for j in range(len(vector)):
            room[j] = vector[j] * boost
        square = _dot(room, room)
        if square > 1e-200:
            return min(boost / math.sqrt(square), 1e308)
    return 1.0


@reassociating_kernel
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@kernel
def widen(score: float, bound: Floats) -> float:
    """Add the largest possible rounding error to `score`.

    If either a document's computed score or its true score is at most `score`, both are at most the
    result. For a document at radius r, the true score is at least `curve r^2 - slope r`, and the
    error is at most another quadratic in r. So a low score limits the radius, and distant outliers
    do not loosen the bound.
    """
    curve, slope, error_curve, error_slope, error_floor, radius, _ = bound
    if curve > error_curve:
        a, b = curve - error_curve, slope + error_slope
        radius = min(radius, (b + math.sqrt(b * b + 4 * a * max(score + error_floor, 0))) / (2 * a))
    return float(score + (error_curve * radius + error_slope) * radius + error_floor)


@kernel
def typical_error(score: float, bound: Floats) -> float:
    """The usual rounding error of a score: far below `widen`'s, as roundings mostly cancel."""
    return float((widen(score, bound) - score) * bound[-1])
