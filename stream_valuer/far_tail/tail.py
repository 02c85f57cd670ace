"""The `far` tail for one state of the corpus: the cells order it, and the game shares it out."""

from stream_valuer.arrays import Floats, Ints32, Vectors
from stream_valuer.far_tail.cells import Cells
from stream_valuer.far_tail.estimate import FarCounts, add_far_tail
from stream_valuer.games.linear import coefficients
from stream_valuer.settings import Game

_BLOCK_QUERIES = 64  # their keys stay in the cache


class FarTail:
    """Turns `head` values into `far` ones. Threads may share it, each with outputs of its own."""

    def __init__(self, cells: Cells, labels: Ints32, rows: Ints32, game: Game) -> None:
        self._cells = cells
        c = coefficients(game, len(rows))
        self._counts = FarCounts.of(
            cells.cell_of_row, cells.prominence, cells.n_cells, labels, rows, c
        )

    @property
    def n_slots(self) -> int:
        """The length of `slots`. The same cells and rows always number them alike."""
        return self._counts.n_slots

    def add(
        self,
        query_vectors: Vectors,
        head_rows: Ints32,
        query_labels: Ints32,
        totals: Floats,
        slots: Floats,
    ) -> float:
        """Add the head's corrections to `totals`, and the far documents' shares to `slots`.

        `head_rows` has at least K distinct alive rows for each query, or all. A query with the
        label -1 is skipped. Returns the sum that the documents gain: 0, unless an analyst pays it.
        """
        gained = 0.0
        labelled = (query_labels >= 0).nonzero()[0]
        for start in range(0, len(labelled), _BLOCK_QUERIES):
            block = labelled[start : start + _BLOCK_QUERIES]
            keys, blurs = self._cells.keys(query_vectors[block])
            gained += add_far_tail(
                self._counts, keys, blurs, head_rows[block], query_labels[block], totals, slots
            )
        return gained

    def spread(self, slots: Floats, totals: Floats) -> None:
        """Add each alive row's share of `slots` to `totals`."""
        self._counts.spread(slots, totals)
