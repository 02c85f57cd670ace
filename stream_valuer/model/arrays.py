"""The array types that cross module boundaries, and a few helpers for arrays."""

from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Floats32: TypeAlias = NDArray[np.float32]
Ints: TypeAlias = NDArray[np.int64]
Ints32: TypeAlias = NDArray[np.int32]
Flags: TypeAlias = NDArray[np.bool_]
# (n, dimension), C order. Always float32, except that `knn_shapley` keeps float64 input as it is.
Vectors: TypeAlias = NDArray[np.floating[Any]]

_COUNTED_RANGE = 8  # counting beats sorting while the range is at most this many times the length
# The results of `lengthened` whose spare room is still free, by `id`.
_WITH_ROOM = WeakValueDictionary[int, NDArray[Any]]()


def read_only(array: NDArray[Any], dtype: type | None = None) -> NDArray[Any]:
    """A read-only, C-ordered array: a view if possible, and else a copy.

    Numba compiles a kernel again for each mix of writable and read-only arguments, and
    memory-mapped arrays are read-only. Passing every array as read-only keeps that to one version.
    """
    view: NDArray[Any] = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


def distinct(numbers: np.ndarray) -> tuple[Ints, Ints]:
    """A quicker `np.unique(numbers, return_inverse=True)`, for non-negative integers."""
    numbers = numbers.astype(np.int64, copy=False)
    size = int(numbers.max(initial=0)) + 1
    if size > _COUNTED_RANGE * len(numbers):
        return np.unique(numbers, return_inverse=True)
    occurs, places = np.zeros(size, bool), np.empty(size, np.int64)
    occurs[numbers] = True
    found = np.flatnonzero(occurs)
    places[found] = np.arange(len(found))
    return found, places.take(numbers)


def starts_of(lengths: NDArray[Any]) -> Ints:
    """Where each of some lists starts when they lie end to end and, last, where they all end."""
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def list_of_items(starts: Ints) -> Ints:
    """For lists that lie end to end, the index of the list that each item is in."""
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def ranges(firsts: Ints, lengths: Ints) -> Ints:
    """The ranges of so many numbers from each of `firsts` on, end to end."""
    starts = starts_of(lengths)
    return np.arange(starts[-1]) + np.repeat(firsts - starts[:-1], lengths)


def lengthened(array: NDArray[Any], length: int) -> NDArray[Any]:
    """`array` with zeros after it, at an amortised cost that depends only on how many are added.

    The result has spare room behind it, which the next call uses. So it may share its first entries
    with `array`, whose own length never changes.
    """
    if length <= len(array):
        return array
    # Only one successor may have the room, so the array is taken off the list.
    room = array.base if _WITH_ROOM.pop(id(array), None) is array else None
    if room is None or len(room) < length:
        room = np.zeros(length + len(array) // 4, array.dtype)
        room[: len(array)] = array
    longer = room[:length]
    _WITH_ROOM[id(longer)] = longer
    return longer


def appended(array: NDArray[Any], more: ArrayLike) -> NDArray[Any]:
    """As `np.append`, at the cost of `lengthened`, and sharing entries as it does."""
    more = np.asarray(more, array.dtype)
    if len(more):
        array = lengthened(array, len(array) + len(more))
        array[-len(more) :] = more
    return array
