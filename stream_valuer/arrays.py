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
