"""A stable radix sort of float32 scores, in three passes whatever their distribution."""

import numpy as np
from numpy.typing import NDArray

from stream_valuer.arrays import Ints32
from stream_valuer.compute import kernel

# Unsigned throughout: numba then indexes without testing for a negative index.
_LOW, _MIDDLE = np.uint32(11), np.uint32(22)
_DIGIT = np.uint32(2**11 - 1)
_ONE, _SIGN, _HALF = np.uint32(1), np.uint32(2**31), np.uint64(32)


@kernel
def sort_rows(
    score_bits: Ints32, columns: Ints32, rows: Ints32, scratch: NDArray[np.uint64], out: Ints32
) -> None:
    """Write `rows` in the order of their scores; `rows[i]` has the score in `columns[i]`.

    `score_bits` is the float32 scores seen as int32, and `scratch` has shape (2, len(rows)).
    """
    first, second = scratch[0], scratch[1]
    starts = np.zeros((3, 2**11), dtype=np.uint32)
    low, middle, high = starts[0], starts[1], starts[2]
    for i in range(len(rows)):
        bits = score_bits[np.uint32(columns[i])]
        # From sign and magnitude to an offset, which also makes -0.0 equal to 0.0.
        key = np.uint32(-bits if bits < 0 else bits + _SIGN)
        first[i] = np.uint64(rows[i]) << _HALF | key
        low[key & _DIGIT] += _ONE
        middle[key >> _LOW & _DIGIT] += _ONE
        high[key >> _MIDDLE] += _ONE
    for counts in starts:
        total = np.uint32(0)
        for digit in range(len(counts)):
            counts[digit], total = total, np.uint32(total + counts[digit])
    for item in first:
        bucket = item & _DIGIT
        slot = low[bucket]
        low[bucket], second[slot] = slot + _ONE, item
    for item in second:
        bucket = item >> _LOW & _DIGIT
        slot = middle[bucket]
        middle[bucket], first[slot] = slot + _ONE, item
    for item in first:
        bucket = np.uint32(item) >> _MIDDLE
        slot = high[bucket]
        high[bucket], out[slot] = slot + _ONE, item >> _HALF
