"""The nearest documents of a corpus that may have changed since its index was built."""

import math
import threading
from functools import partial

import numpy as np

from stream_valuer.arrays import Ints32, Vectors
from stream_valuer.records import Ranking
from stream_valuer.search.distances import Roster, log_distances
from stream_valuer.search.index import Index
from stream_valuer.search.scan import Scanner, scan_once
from stream_valuer.search.shortlist import Shortlist, search
from stream_valuer.settings import Metric

TINY_CORPUS = 1000  # up to here a scan is exact and no slower than any index
_MIN_ALIVE_SHARE = 0.1  # an index with fewer rows alive is not worth searching
_RETRY_SURPLUS = 8


class Searcher:
    """Searches the rows that are alive at one moment. Immutable and thread-safe."""

    def __init__(self, index: Index, vectors: Vectors, rows: Ints32, metric: Metric) -> None:
        self._backend = index.backend
        self._corpus = Roster(vectors, rows, metric)
        places = self._corpus.places_of(index.rows)
        self._indexed = index.rows[places >= 0]
        is_new = np.ones(len(rows), dtype=np.bool_)
        is_new[places[places >= 0]] = False
        self._unindexed = self._corpus.rows[is_new]
        n_dead = len(index.rows) - len(self._indexed)
        self.changed_share = (n_dead + len(self._unindexed)) / max(1, len(index.rows))
        self._alive_share = len(self._indexed) / max(1, len(index.rows))
        if len(rows) <= TINY_CORPUS or self._alive_share < _MIN_ALIVE_SHARE:
            self._indexed, self._unindexed = index.rows[:0], self._corpus.rows
        self._lock = threading.Lock()
        self._scanner: Scanner | None = None

    def nearest(self, queries: Vectors, n: int, *, distances: bool) -> Ranking:
        """`min(n, len(rows))` rows per query, by float64 distance and then by corpus order."""
        corpus = self._corpus
        rows, keys = search(corpus, queries, min(n, len(corpus)), self._fill)
        return Ranking(rows, log_distances(keys, corpus.metric) if distances else None)

    def _fill(self, shortlist: Shortlist) -> None:
        if len(self._indexed):
            self._fill_from_index(shortlist)
        # Last, so that only the rows that beat the index's results are measured.
        self._unindexed_scanner().fill(shortlist)

    def _fill_from_index(self, shortlist: Shortlist) -> None:
        """Search the index; where dead rows crowd the results out, search wider, and then scan."""
        dead_share = 1 - self._alive_share
        surplus = (1 + 4 * math.sqrt(dead_share / shortlist.n)) / self._alive_share
        self._backend.fill(shortlist, surplus)
        wanted = min(shortlist.n, len(self._indexed))
        wider = partial(self._backend.fill, surplus=surplus * _RETRY_SURPLUS)
        shortlist.refill(shortlist.has_fewer(wanted), wider)
        shortlist.refill(shortlist.has_fewer(wanted), partial(scan_once, rows=self._indexed))

    def _unindexed_scanner(self) -> Scanner:
        # Made on first use: a run of corpus changes then pays for it once.
        with self._lock:
            if self._scanner is None:
                corpus = self._corpus
                self._scanner = Scanner(corpus.vectors, self._unindexed, corpus.metric)
            return self._scanner
