"""A stable radix sort of float32 scores in two passes, whatever their distribution."""

import math

import numpy as np
from numpy.typing import NDArray

from stream_valuer.arrays import Floats32, Ints32
from stream_valuer.compute import kernel

# Unsigned throughout: numba then indexes without testing for a negative index.
_ONE, _HALF = np.uint32(1), np.uint64(32)


@kernel
def sort_scores(
    scores: Floats32, offset: np.float32, scratch: tuple[Ints32, NDArray[np.uint64]], out: Ints32
) -> None:
    """Write the positions of the scores, from the lowest score on.

    Scores are first rounded, in place, to the precision of `abs(score) + offset`. Near zero a
    float has far more digits than a sum of products can earn, and without them a key has about
    24 bits. `scratch` has room for an entry per score.
    """
    keys, items = scratch
    lowest, highest = _round_to_keys(scores, offset, keys)
    n_bits = math.frexp(highest - lowest)[1]
    shift = np.uint32(n_bits // 2)
    mask = np.uint32(2 ** (n_bits // 2) - 1)
    low = np.zeros(2 ** (n_bits // 2), dtype=np.uint32)
    high = np.zeros(2 ** (n_bits - n_bits // 2), dtype=np.uint32)
    for i in range(len(scores)):
        key = np.uint32(keys[i] - lowest)
        low[key & mask] += _ONE
        high[key >> shift] += _ONE
    _counts_to_starts(low)
    _counts_to_starts(high)
    for i in range(len(scores)):
        key = np.uint32(keys[i] - lowest)
        slot = low[key & mask]
        low[key & mask] = slot + _ONE
        items[slot] = np.uint64(i) << _HALF | key >> shift
    for item in items[: len(scores)]:
        slot = high[np.uint32(item)]
        high[np.uint32(item)] = slot + _ONE
        out[slot] = item >> _HALF


@kernel
def _round_to_keys(scores: Floats32, offset: np.float32, keys: Ints32) -> tuple[int, int]:
    """Write whole numbers in the order of the scores, and return the lowest and the highest."""
    zero = np.float32(offset).view(np.int32)
    lowest, highest = np.int32(2**31 - 1), np.int32(-(2**31))
    for i in range(len(scores)):
        size = np.float32(abs(scores[i]) + offset)
        # Positive floats are in the order of their bits.
        steps = np.int32(size.view(np.int32) - zero)
        key = np.int32(-steps) if scores[i] < 0 else steps
        keys[i], scores[i] = key, np.copysign(size - offset, scores[i])
        lowest, highest = min(lowest, key), max(highest, key)
    return int(np.int64(lowest)), int(np.int64(highest))


@kernel
def _counts_to_starts(counts: NDArray[np.uint32]) -> None:
    total = np.uint32(0)
    for digit in range(len(counts)):
        counts[digit], total = total, np.uint32(total + counts[digit])
