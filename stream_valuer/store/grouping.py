"""Grouping entries by row, for sparse sums."""

import numpy as np

from stream_valuer.arrays import Ints

_COUNTED_RANGE = 8  # times the entries; up to there, counting is quicker than sorting


def distinct(numbers: np.ndarray) -> tuple[Ints, Ints]:
    """As `np.unique` with `return_inverse`, for numbers from 0 up."""
    numbers = numbers.astype(np.int64, copy=False)
    size = int(numbers.max(initial=0)) + 1
    if size > _COUNTED_RANGE * len(numbers):
        return np.unique(numbers, return_inverse=True)
    occurs, places = np.zeros(size, bool), np.empty(size, np.int64)
    occurs[numbers] = True
    found = np.flatnonzero(occurs)
    places[found] = np.arange(len(found))
    return found, places.take(numbers)
