"""The far tail across corpus versions.

A batch's far shares are kept per cell, and mean nothing without the rows that were alive at the
time. They are spread over those rows only when somebody needs totals.
"""

import threading

from stream_valuer.arrays import Floats32
from stream_valuer.corpus import Corpus
from stream_valuer.far_tail.cells import Cells
from stream_valuer.far_tail.estimate import FarCounts
from stream_valuer.far_tail.tail import FarTail
from stream_valuer.settings import Game
from stream_valuer.store.tally import RunningTally, Tally

_KEPT_VERSIONS = 3


class FarTails:
    """The far tail of any corpus version, for one set of cells."""

    def __init__(self, cells: Cells, corpus: Corpus, vectors: Floats32, game: Game) -> None:
        self._game = game
        self._lock = threading.Lock()
        self._tails: dict[int, FarTail] = {}
        self._cells = cells
        self.follow(corpus, vectors)

    def follow(self, corpus: Corpus, vectors: Floats32) -> None:
        """Take in the rows of a later version."""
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


def spread_far_shares(tally: RunningTally, tail: FarTail | FarCounts, n_rows: int) -> None:
    """Turn the tally's shares by cell into totals by row."""
    tail.spread(tally.column("far", tail.n_slots), tally.column("documents", n_rows))
    del tally.columns["far"]


class LiveTally:
    """A sum of live contributions, with the far shares of one corpus version still unspread."""

    def __init__(self) -> None:
        self._tally = RunningTally()
        self._version = 0
        self.sums = self._tally.sums

    def add(self, contribution: Tally | RunningTally, version: int, tails: FarTails | None) -> None:
        if "far" in contribution.columns and version != self._version:
            self.spread(tails)
            self._version = version
        self._tally.add(contribution)

    def spread(self, tails: FarTails | None) -> RunningTally:
        """The sum itself, with a total for each row."""
        if "far" in self._tally.columns:
            assert tails is not None
            spread_far_shares(self._tally, tails.at(self._version), tails.n_rows)
        return self._tally
