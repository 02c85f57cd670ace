"""Round vectors to whole numbers, so that their float32 products are exact and reproducible."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from stream_valuer.compute import kernel, map_slices, reassociating_kernel
from stream_valuer.model.arrays import Floats, Floats32, Ints32, Vectors
from stream_valuer.search.frame import Frame

_BLOCK_ROWS = 256
_LENGTH = 3900  # vectors are scaled to this length; rounding cannot stretch it past 2**12


class Rounded(NamedTuple):
    """Vectors as whole numbers: vector i is about `entries[i] * units[i]`.

    Each vector of entries has a length below 2**12, so float32 holds every partial sum of a product
    exactly. No result then depends on the batch, the thread count or BLAS's order of summing.
    """

    entries: Floats32
    units: Floats
    squares: Floats  # the rounded vectors' squared lengths

    @classmethod
    def of(cls, vectors: Floats) -> Self:
        n = len(vectors)
        rounded = cls(np.empty(vectors.shape, np.float32), np.empty(n), np.empty(n))
        _round(vectors, *rounded)
        return rounded

    def sliced(self, which: slice) -> Self:
        return type(self)(self.entries[which], self.units[which], self.squares[which])

    def keys(self, others: "Rounded", offsets: Floats) -> Floats:
        """The matrix whose entry [i, j] is `offsets[j]` - 2 (vector i . `others`' vector j)."""
        keys = np.empty((len(self.units), len(offsets)))
        _to_keys(self.entries @ others.entries.T, self.units, others.units, offsets, keys)
        return keys


def in_blocks(work: Callable[[slice], None], start: int, stop: int) -> None:
    """Call `work` for each block of a range, on all cores."""
    blocks = [slice(at, min(at + _BLOCK_ROWS, stop)) for at in range(start, stop, _BLOCK_ROWS)]
    map_slices(lambda some: list(map(work, blocks[some])), len(blocks))


def rounded_rows(frame: Frame, vectors: Vectors, rows: Ints32) -> Rounded:
    n = len(rows)
    sample = Rounded(np.empty((n, vectors.shape[1]), np.float32), np.empty(n), np.empty(n))
    in_blocks(lambda some: _round(frame.documents(vectors[rows[some]]), *sample.sliced(some)), 0, n)
    return sample


@reassociating_kernel
def _round(vectors: Floats, entries: Floats32, units: Floats, squares: Floats) -> None:
    for i in range(len(vectors)):
        square = whole_square = 0.0
        for j in range(vectors.shape[1]):
            square += vectors[i, j] * vectors[i, j]
        factor = _LENGTH / math.sqrt(square) if square > 0 else 1.0
        for j in range(vectors.shape[1]):
            whole = np.rint(vectors[i, j] * factor)
            entries[i, j] = whole
            whole_square += whole * whole
        units[i] = 1 / factor
        squares[i] = whole_square * units[i] * units[i]


@kernel
def _to_keys(
    products: Floats32, units: Floats, others: Floats, offsets: Floats, keys: Floats
) -> None:
    for i in range(len(units)):
        factor = 2 * units[i]
        for j in range(len(others)):
            keys[i, j] = offsets[j] - factor * others[j] * products[i, j]
