"""Float64 distances, which decide every order that is called exact.

A *key* is a number that grows with the distance: the squared distance for `euclidean`, 1 - cos
for `cosine` and minus the product for `dot`.
"""

import math
from typing import get_args

import numpy as np

from stream_valuer.compute import LINE_BYTES, kernel, prefetch, reassociating_kernel
from stream_valuer.model.arrays import Floats, Ints32, Vectors, read_only
from stream_valuer.settings import Metric

_EUCLIDEAN, _COSINE, _DOT = range(3)
# Below this, 1 - cos has lost too many digits to cancellation.
_NARROW_ANGLE = 1e-5
# Below this, products of squared lengths would underflow.
_TINY_SQUARE = 1e-100
_ROWS_AHEAD, _PREFETCH_BYTES = 2, 4096


class CorpusVectors:
    """The vectors of the rows that are alive in one corpus version.

    A row's *place* is its position among those rows, in corpus order. Any other row has place -1.
    """

    def __init__(self, vectors: Vectors, rows: Ints32, metric: Metric) -> None:
        self.vectors = read_only(vectors)
        self.rows = np.array(rows, dtype=np.int32)
        self.metric: Metric = metric
        self.metric_code = get_args(Metric).index(metric)
        self._places_and_end = np.full(len(vectors) + 1, -1, dtype=np.int32)
        self.places = self._places_and_end[:-1]
        self.places[self.rows] = np.arange(len(self.rows), dtype=np.int32)

    def __len__(self) -> int:
        return len(self.rows)

    def places_of(self, rows: Ints32) -> Ints32:
        """The rows' places. Unlike `places`, this also accepts rows that were appended later."""
        return self._places_and_end.take(rows, mode="clip")

    def other_than(self, rows: Ints32) -> Ints32:
        """The alive rows that are not among `rows`, in corpus order."""
        is_other = np.ones(len(self) + 1, dtype=np.bool_)  # place -1 takes the extra entry
        is_other[self.places_of(rows)] = False
        return self.rows[is_other[:-1]]


def log_distances(keys: Floats, metric: Metric) -> Floats:
    """Turn keys into the logarithms of distances, in place."""
    if metric != "dot":
        with np.errstate(divide="ignore"):
            np.log(keys, out=keys)
    if metric == "euclidean":
        keys *= 0.5
    return keys


@kernel
def _narrow_cosine_key(query: Floats, vector: Vectors) -> float:
    """1 - cos, as half the squared distance of unit vectors, which avoids cancellation."""
    # Dividing by the largest entry first gives multiples of one vector the very same bits.
    query_top = vector_top = 1e-300
    for j in range(len(query)):
        query_top = max(query_top, abs(query[j]))
        vector_top = max(vector_top, abs(np.float64(vector[j])))
    query_square = vector_square = 0.0
    for j in range(len(query)):
        query_square += (query[j] / query_top) ** 2
        vector_square += (vector[j] / vector_top) ** 2
    query_factor = 1 / math.sqrt(max(query_square, 1e-300))
    vector_factor = 1 / math.sqrt(max(vector_square, 1e-300))
    total = 0.0
    for j in range(len(query)):
        total += (query[j] / query_top * query_factor - vector[j] / vector_top * vector_factor) ** 2
    return total / 2


@reassociating_kernel
def _sums(query: Floats, vector: Vectors, metric_code: int) -> tuple[float, float]:
    first = second = 0.0
    if metric_code == _EUCLIDEAN:
        for j in range(len(query)):
            gap = query[j] - vector[j]
            first += gap * gap
    else:
        for j in range(len(query)):
            entry = np.float64(vector[j])
            first += query[j] * entry
            second += entry * entry
    return first, second


@kernel
def measure(query: Floats, vectors: Vectors, rows: Ints32, metric_code: int, keys: Floats) -> None:
    """Write the key of each of `rows` for one query."""
    query_square = 0.0
    if metric_code == _COSINE:
        for entry in query:
            query_square += entry * entry
    dimension, size = vectors.shape[1], vectors.itemsize
    for i in range(len(rows)):
        # Rows lie anywhere in memory, and waiting for one takes longer than measuring it.
        coming = rows[min(i + _ROWS_AHEAD, len(rows) - 1)]
        for column in range(0, min(dimension, _PREFETCH_BYTES // size), LINE_BYTES // size):
            prefetch(vectors, coming * dimension + column)
        vector = vectors[rows[i]]
        key, square = _sums(query, vector, metric_code)
        if metric_code == _DOT:
            key = -key
        elif metric_code == _COSINE:
            if min(square, query_square) < _TINY_SQUARE:
                key = 0.0
            else:
                # In this form, whole-number vectors at equal angles tie exactly.
                key = 1 - math.copysign(math.sqrt(key * key / square / query_square), key)
            if key < _NARROW_ANGLE:
                key = _narrow_cosine_key(query, vector)
        keys[i] = key
