"""The array types that cross module boundaries."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Floats32: TypeAlias = NDArray[np.float32]
Ints: TypeAlias = NDArray[np.int64]
Ints32: TypeAlias = NDArray[np.int32]
Flags: TypeAlias = NDArray[np.bool_]
# (n, dimension), C order. Always float32, except that `knn_shapley` keeps float64 input as it is.
Vectors: TypeAlias = NDArray[np.floating[Any]]


def read_only(array: NDArray[Any], dtype: type | None = None) -> NDArray[Any]:
    """A plain view, since Numba compiles again for each mix of writable and mapped arrays."""
    view: NDArray[Any] = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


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
