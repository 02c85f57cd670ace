"""Finding the numbers of a whole batch's document ids at once.

A dict waits for main memory several times for each id. Here the waits of many ids overlap.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from stream_valuer.compute import LOOKAHEAD, kernel, prefetch
from stream_valuer.model.arrays import Ints, Ints32

T = TypeVar("T", bound=np.generic)
Bytes = NDArray[np.uint8]
UNKNOWN = -1

_RANKINGS = pa.large_list(pa.large_string())
_FNV_START, _FNV_PRIME = np.uint64(0xCBF29CE484222325), np.uint64(0x100000001B3)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MAX_PROBES = 8  # an id that finds no place stays unknown, so no choice of ids can slow the table


class IdTable:
    """A cache of a list of ids that only grows. It may miss an id, and never mistakes one."""

    def __init__(self) -> None:
        self._n_ids = 0
        self._slots = np.full(2, UNKNOWN, np.int32)
        self._starts, self._text = np.zeros(1, np.int64), np.zeros(0, np.uint8)

    def follow(self, ids: Sequence[str], n_ids: int) -> None:
        """Extend the table to cover the first `n_ids` of `ids`."""
        if (first := self._n_ids) >= n_ids:
            return
        starts, text = _laid_out(pa.array(ids[first:n_ids], pa.large_string()))
        end = int(self._starts[first])
        self._text = _written(self._text, end, text)
        self._starts, self._n_ids = _written(self._starts, first, starts + end), n_ids
        if 3 * n_ids > len(self._slots):
            self._slots, first = np.full(4 << n_ids.bit_length(), UNKNOWN, np.int32), 0
        homes = _homes(self._starts[first : n_ids + 1], self._text, len(self._slots))
        _insert(self._slots, homes, first)

    def find(self, rankings: Sequence[Sequence[str]]) -> list[list[int]]:
        lists = pa.array(rankings, _RANKINGS)
        starts, text = _laid_out(lists.values)
        homes = _homes(starts, text, len(self._slots))
        found = _find(self._slots, self._starts, self._text, homes, starts, text).tolist()
        return [found[start:end] for start, end in pairwise(lists.offsets.to_numpy().tolist())]


def _laid_out(ids: pa.Array) -> tuple[Ints, Bytes]:
    """The ids' offsets and bytes, copied since read-only arrays would compile the kernels twice."""
    _, starts, text = ids.buffers()
    offsets = np.frombuffer(starts, np.int64, len(ids) + 1)
    return offsets.copy(), np.frombuffer(text or b"", "B").copy()


def _written(array: NDArray[T], start: int, values: NDArray[T]) -> NDArray[T]:
    if (end := start + len(values)) > len(array):
        array = np.pad(array, (0, 2 * end - len(array)))
    array[start:end] = values
    return array


@kernel
def _homes(starts: Ints, text: Bytes, n_slots: int) -> Ints:
    homes = np.empty(len(starts) - 1, np.int64)
    for at in range(len(homes)):
        code = _FNV_START
        for place in range(starts[at], starts[at + 1]):
            code = (code ^ np.uint64(text[place])) * _FNV_PRIME
        homes[at] = np.int64(code * _GOLDEN >> np.uint64(32)) & (n_slots - 1)
    return homes


@kernel
def _insert(slots: Ints32, homes: Ints, first: int) -> None:
    for at in range(len(homes)):
        for probe in range(_MAX_PROBES):
            slot = (homes[at] + probe) & (len(slots) - 1)
            if slots[slot] == UNKNOWN:
                slots[slot] = first + at
                break


@kernel
def _find(
    slots: Ints32, known_starts: Ints, known: Bytes, homes: Ints, starts: Ints, text: Bytes
) -> Ints32:
    found = slots[homes]
    for at in range(len(homes)):
        if at + LOOKAHEAD < len(homes):
            prefetch(known_starts, max(found[at + LOOKAHEAD], 0))
            prefetch(known, known_starts[max(found[at + LOOKAHEAD // 2], 0)])
        start, length = starts[at], starts[at + 1] - starts[at]
        found[at] = UNKNOWN
        for probe in range(_MAX_PROBES):
            number = slots[(homes[at] + probe) & (len(slots) - 1)]
            if number == UNKNOWN:
                break
            other, n_same = known_starts[number], 0
            if known_starts[number + 1] - other == length:
                while n_same < length and known[other + n_same] == text[start + n_same]:
                    n_same += 1
                if n_same == length:
                    found[at] = number
                    break
    return found
