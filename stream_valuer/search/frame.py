"""Centre and scale vectors, so that float32 arithmetic on them loses the least precision."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from stream_valuer.model.arrays import Floats, Ints32, Vectors
from stream_valuer.settings import Metric

_SAMPLE_ROWS = 255
_CHUNK_ENTRIES = 2**17  # a chunk of float64 stays in the second-level cache


@dataclass(frozen=True)
class Frame:
    """A shift and a scale. Neither changes any query's order of the documents."""

    metric: Metric
    center: Floats
    scale: float  # a power of two, so it rounds nothing

    @classmethod
    def around(cls, vectors: Vectors, rows: Ints32, metric: Metric) -> Self:
        """A frame centred on `rows`, in which a typical row has entries up to about 1."""
        picked = np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLE_ROWS)).astype(np.int64)
        sample = _directed(vectors[rows[picked]], metric)
        # A median ignores outliers, and whole numbers less their median stay whole.
        center = np.sort(sample, axis=0)[len(sample) // 2].copy()
        extents = np.abs(sample - center).max(axis=1)
        extents = extents[extents > 0]
        typical = np.median(extents) if len(extents) else np.abs(center).max()
        return cls(metric, center, unit_scale(float(typical)))

    def documents(self, vectors: Vectors) -> Floats:
        """Documents in this frame."""
        moved = _directed(vectors, self.metric)
        moved -= self.center
        moved *= self.scale
        return moved

    def queries(self, vectors: Vectors) -> Floats:
        """Queries in this frame. Under `dot` a shift would change the order, so none is made."""
        return vectors.astype(np.float64) if self.metric == "dot" else self.documents(vectors)


def unit_scale(magnitude: float) -> float:
    """The power of two that takes `magnitude` to just under 1."""
    return math.ldexp(1.0, min(-math.frexp(magnitude)[1], 400))


def chunks(n_rows: int, dimension: int) -> list[slice]:
    """Slices of rows that are small enough to convert to float64 within the cache."""
    step = max(16, _CHUNK_ENTRIES // dimension)
    return [slice(first, min(first + step, n_rows)) for first in range(0, n_rows, step)]


def squares(vectors: Floats) -> Floats:
    """Each vector's squared length."""
    result: Floats = np.vecdot(vectors, vectors)
    return result


def unit_vectors(vectors: Floats) -> Floats:
    """Scale each vector to length 1, in place. Zero vectors stay zero."""
    lengths = np.sqrt(squares(vectors))
    tiny = lengths < 1e-100  # their squares underflow
    if tiny.any():
        vectors[tiny] *= 2.0**600
        lengths[tiny] = np.sqrt(squares(vectors[tiny]))
        lengths[lengths == 0] = 1
    vectors *= 1 / lengths[:, None]
    return vectors


def _directed(vectors: Vectors, metric: Metric) -> Floats:
    """A float64 copy. Under `cosine` it has unit vectors, whose Euclidean order is the same."""
    copy = np.array(vectors, dtype=np.float64, order="C")
    return unit_vectors(copy) if metric == "cosine" else copy
