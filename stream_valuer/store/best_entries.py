"""Finding each row's largest gains and largest losses, among entries that come a part at a time."""

import numpy as np
from numpy.typing import NDArray

from stream_valuer.arrays import Flags, Floats32, Ints32
from stream_valuer.compute import kernel


class BestEntries:
    """Offer the latest part first. Of equal values, the later entry is kept."""

    def __init__(self, n_of_each_sign: int) -> None:
        self._place_of_row = np.zeros(0, np.int32)  # from 1, in the order in which rows were met
        self._n_rows = 0
        self._sizes = np.zeros((0, 2, n_of_each_sign), np.float32)  # descending
        self._holders = np.zeros((0, 2, n_of_each_sign), np.int32)  # from 1, the latest entry first
        self._ends = [0]

    def offer(self, rows: NDArray[np.integer], values: Floats32) -> None:
        n_possible = max(int(rows.max(initial=0)) + 1, len(self._place_of_row))
        self._place_of_row.resize(n_possible, refcheck=False)
        room = max(min(n_possible, self._n_rows + len(rows)), len(self._sizes))
        for table in (self._sizes, self._holders):
            table.resize((room, *table.shape[1:]), refcheck=False)
        rows, values = rows[::-1].astype(np.int32), values[::-1].astype(np.float32)
        first, places = self._ends[-1] + 1, self._place_of_row
        self._n_rows = _offer(rows, values, first, places, self._n_rows, self._sizes, self._holders)
        self._ends.append(self._ends[-1] + len(rows))

    def kept(self) -> list[Flags]:
        """For each part, the oldest first, which of its entries are among the best."""
        is_kept, n_entries = np.zeros(self._ends[-1] + 1, bool), self._ends[-1]
        is_kept[self._holders[: self._n_rows]] = True
        return np.split(is_kept[:0:-1], [n_entries - end for end in self._ends[-2:0:-1]])


@kernel
def _offer(
    rows: Ints32,
    values: Floats32,
    first: int,
    place_of_row: Ints32,
    n_rows: int,
    sizes: Floats32,
    holders: Ints32,
) -> int:
    """Returns how many rows have been met."""
    for entry in range(len(rows)):
        if not place_of_row[rows[entry]]:
            n_rows += 1
            place_of_row[rows[entry]] = n_rows
        row, sign, size = place_of_row[rows[entry]] - 1, int(values[entry] < 0), abs(values[entry])
        at = sizes.shape[2]
        while at and size > sizes[row, sign, at - 1]:
            if at < sizes.shape[2]:
                sizes[row, sign, at] = sizes[row, sign, at - 1]
                holders[row, sign, at] = holders[row, sign, at - 1]
            at -= 1
        if at < sizes.shape[2]:
            sizes[row, sign, at], holders[row, sign, at] = size, first + entry
    return n_rows
