"""The nearest documents of a corpus that may have changed since its index was built."""

import math
import threading
from functools import partial

import numpy as np

from stream_valuer.model.arrays import Ints32, Vectors
from stream_valuer.model.records import Ranking
from stream_valuer.search.distances import CorpusVectors, log_distances
from stream_valuer.search.exact.scan import Scanner, scan_once
from stream_valuer.search.indexes.index import Index
from stream_valuer.search.indexes.registry import TINY_CORPUS
from stream_valuer.search.shortlist import Shortlist, search
from stream_valuer.settings import Metric

_MIN_ALIVE_SHARE = 0.1  # an index with a smaller share of its rows alive is not worth searching
_RETRY_SURPLUS = 8


class Searcher:
    """Searches the rows that are alive in one corpus version. Immutable and thread-safe."""

    def __init__(self, index: Index, vectors: Vectors, rows: Ints32, metric: Metric) -> None:
        self._index = index
        self._corpus = CorpusVectors(vectors, rows, metric)
        n_kept = int(np.count_nonzero(self._corpus.places_of(index.rows) >= 0))
        self.changed_share = (len(index.rows) + len(rows) - 2 * n_kept) / max(1, len(index.rows))
        self._lock = threading.Lock()
        self._route: _Route | None = None

    def nearest(self, queries: Vectors, n: int, *, distances: bool) -> Ranking:
        """`min(n, len(rows))` rows per query, by float64 distance and then by corpus order."""
        corpus = self._corpus
        with self._lock:
            # Made on first use, so that many corpus changes in a row pay for only one route.
            route = self._route = self._route or _Route(self._index, corpus)
        rows, keys = search(corpus, queries, min(n, len(corpus)), route.fill)
        return Ranking(rows, log_distances(keys, corpus.metric) if distances else None)

    def measured(self, queries: Vectors, rows: Ints32) -> Ranking:
        """Rank the `rows` that an earlier search found, this time with their distances."""
        shortlist = Shortlist(self._corpus, queries, rows.shape[1])
        shortlist.offer(np.array(rows))
        return Ranking(shortlist.finish(), log_distances(shortlist.keys, self._corpus.metric))


class _Route:
    """Splits the alive rows into those that the index finds and those that must be scanned."""

    def __init__(self, index: Index, corpus: CorpusVectors) -> None:
        self._backend, covered = index.covering(corpus)
        self._indexed = covered[corpus.places_of(covered) >= 0]
        self._alive_share = len(self._indexed) / max(1, len(covered))
        if len(corpus) <= TINY_CORPUS or self._alive_share < _MIN_ALIVE_SHARE:
            self._indexed = covered[:0]
        self._scanner = Scanner(corpus.vectors, corpus.other_than(self._indexed), corpus.metric)

    def fill(self, shortlist: Shortlist) -> None:
        if len(self._indexed):
            self._fill_from_index(shortlist)
        # Last, so that only the rows that beat the index's results are measured.
        self._scanner.fill(shortlist)

    def _fill_from_index(self, shortlist: Shortlist) -> None:
        """Search the index. Queries left short by dead rows get a wider search, then a scan."""
        dead_share = 1 - self._alive_share
        # Enough for the dead rows that a query can expect, and three standard deviations more.
        surplus = (1 + 3 * math.sqrt(dead_share / shortlist.n)) / self._alive_share
        self._backend.fill(shortlist, surplus)
        wanted = min(shortlist.n, len(self._indexed))
        wider = partial(self._backend.fill, surplus=surplus * _RETRY_SURPLUS)
        shortlist.refill(shortlist.has_fewer(wanted), wider)
        shortlist.refill(shortlist.has_fewer(wanted), partial(scan_once, rows=self._indexed))
