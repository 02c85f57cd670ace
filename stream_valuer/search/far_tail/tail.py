"""The `far` tail as the engine uses it: `FarTails` gives the `FarTail` of any corpus version.

`FarTail.add` sums a batch's far shares per cell, in *slots*, which is much cheaper than per
document. `FarTail.spread` turns slots into documents' totals only when totals are needed. Slots
make sense only with the rows that were alive at the time, so both calls must use the same version.
"""

import threading

from stream_valuer.games.exact.linear import coefficients
from stream_valuer.model.arrays import Floats, Floats32, Ints32, Vectors
from stream_valuer.model.corpus import Corpus
from stream_valuer.search.far_tail.cells import Cells
from stream_valuer.search.far_tail.estimate import FarCounts, add_far_tail
from stream_valuer.settings import Game

_BLOCK_QUERIES = 64  # so many queries' keys stay in the cache

_KEPT_VERSIONS = 3


class FarTail:
    """Turns `head` values into `far` values, for one corpus version.

    Threads may share one, if each has its own `totals` and `slots`.
    """

    def __init__(self, cells: Cells, labels: Ints32, rows: Ints32, game: Game) -> None:
        self._cells = cells
        c = coefficients(game, len(rows))
        self._counts = FarCounts.of(
            cells.cell_of_row, cells.prominence, cells.n_cells, labels, rows, c
        )

    @property
    def n_slots(self) -> int:
        """The length of `slots`. The same cells and rows always give the same layout."""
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

        `head_rows` has, for each query, at least K distinct alive rows, or else all alive rows. A
        query with the label -1 is skipped. Returns what all documents gain together, which is 0
        unless the game has an analyst, who pays it.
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


class FarTails:
    """The far tails of all corpus versions, for one set of cells. Caches the last few used."""

    def __init__(self, cells: Cells, corpus: Corpus, vectors: Floats32, game: Game) -> None:
        self._game = game
        self._lock = threading.Lock()
        self._tails: dict[int, FarTail] = {}
        self._cells = cells
        self.follow(corpus, vectors)

    def follow(self, corpus: Corpus, vectors: Floats32) -> None:
        """Move on to a later corpus version, and place its new rows in cells."""
        with self._lock:
            self._cells = self._cells.grown(vectors)
            self._corpus = corpus

    def at(self, version: int) -> FarTail:
        with self._lock:
            tail = self._tails.pop(version, None)
            if tail is None:
                rows = self._corpus.rows_at(version)
                tail = FarTail(self._cells, self._corpus.label_of_row, rows, self._game)
            self._tails[version] = tail
            if len(self._tails) > _KEPT_VERSIONS:
                del self._tails[next(iter(self._tails))]
            return tail

    @property
    def cells(self) -> Cells:
        return self._cells

    @property
    def n_rows(self) -> int:
        return self._corpus.n_rows
