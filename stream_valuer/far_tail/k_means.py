"""K-means whose result does not depend on the thread count."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from stream_valuer.arrays import Floats, Ints, Ints32
from stream_valuer.far_tail.rounded import Rounded, in_blocks
from stream_valuer.records import Progress

_ROUNDS = 5


def members_of(cells: Ints32) -> Iterator[tuple[int, Ints]]:
    """Each cell that occurs, and where."""
    places = cells.argsort(kind="stable")
    found, starts = np.unique(cells[places], return_index=True)
    return zip(found.tolist(), np.split(places, starts[1:]), strict=True)


def k_means(sample: Rounded, n_cells: int, progress: Progress) -> tuple[Floats, Ints]:
    """Centroids and sizes by Lloyd's algorithm, from the first rows. Empty cells are dropped."""
    centroids = sample.entries[:n_cells] * sample.units[:n_cells, None]
    cells = np.empty(len(sample.units), np.int32)

    def assign(rounded: Rounded, block: slice) -> None:
        cells[block] = sample.part(block).keys(rounded, rounded.squares).argmin(axis=1)

    for done in range(_ROUNDS):
        in_blocks(partial(assign, Rounded.of(centroids)), 0, len(cells))
        members = [places for _, places in members_of(cells)]
        centroids = np.array([sample.units[m] @ sample.entries[m] / len(m) for m in members])
        progress("Finding cells", done + 1, _ROUNDS)
    return centroids, np.array([len(places) for places in members])
