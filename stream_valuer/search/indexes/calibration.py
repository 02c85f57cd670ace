"""Measure an index's recall against brute force, and tune the index to reach a target.

An index's *effort* is the parameter that trades speed for recall: `search_k` for Annoy, `probes`
and `fetch` for faiss. Sample queries get their true neighbours by brute force. Half of the sample
finds the least effort whose mean recall, less two standard errors, meets the target. The other half
gives the reported recall.

If there are too few real queries, documents *stand in* for them. Each stand-in is left out of its
own results, and the target is raised, such as from 0.95 to 0.98.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Self, TypeAlias

import numpy as np

from stream_valuer.compute import map_slices
from stream_valuer.model.arrays import Floats, Ints32, Vectors
from stream_valuer.search.distances import CorpusVectors
from stream_valuer.search.exact.scan import scan_once
from stream_valuer.search.shortlist import Fill, Shortlist, search

_N_QUERIES = 600  # half tune the index, half check it
_MIN_QUERIES = 100
_MAX_NEIGHBORS = 600_000  # of all the sample's queries together
# Stand-ins may have only this share of the allowed misses, because real queries lie further from
# the corpus and miss more.
_STAND_IN_MARGIN = 0.4
_RESOLUTION = 1.12
_PLATEAU = 0.002

Recall: TypeAlias = Callable[[int], float]


@dataclass(frozen=True)
class CalibrationSample:
    """Queries whose true neighbours are known."""

    corpus: CorpusVectors
    queries: Vectors
    own_rows: Ints32  # the row that a stand-in was copied from; -1 for a real query
    neighbors: Ints32
    reach: Floats  # the key of each query's last neighbour

    @classmethod
    def draw(cls, corpus: CorpusVectors, n: int, real_queries: Vectors | None) -> Self:
        """Take real queries if there are enough of them, and else let documents stand in."""
        random = np.random.default_rng(0)
        n = min(n, len(corpus))
        size = min(_N_QUERIES, max(_MIN_QUERIES, _MAX_NEIGHBORS // n))
        real = corpus.vectors[:0] if real_queries is None else real_queries
        real = real[random.permutation(len(real))[:size]]
        n_copies = 0 if len(real) >= _MIN_QUERIES else size - len(real)
        copied = random.permutation(corpus.rows)[:n_copies]
        queries = np.concatenate([real, corpus.vectors[copied]])
        own_rows = np.full(len(queries), -1, dtype=np.int32)
        if n < len(corpus):
            own_rows[len(real) :] = copied
        rows, keys = _without_own(corpus, queries, own_rows, n, lambda s: scan_once(s, corpus.rows))
        return cls(corpus, queries, own_rows, rows, keys[:, -1])

    @property
    def n(self) -> int:
        return int(self.neighbors.shape[1])

    def halves(self) -> tuple[Self, Self]:
        """Split into two disjoint samples. A sample of one query gives that query to both."""
        first, second = (
            replace(
                self,
                queries=self.queries[start::2],
                own_rows=self.own_rows[start::2],
                neighbors=self.neighbors[start::2],
                reach=self.reach[start::2],
            )
            for start in (0, min(1, len(self.queries) - 1))
        )
        return first, second

    @property
    def has_stand_ins(self) -> bool:
        return bool((self.own_rows >= 0).any())

    def aim(self, target: float) -> float:
        """The recall to reach on this sample, if real queries are to reach `target`."""
        return 1 - (1 - target) * _STAND_IN_MARGIN if self.has_stand_ins else target

    def recalls(self, fill: Fill) -> Floats:
        """Each query's recall. A document that ties with the last true neighbour is a hit."""
        _, keys = _without_own(self.corpus, self.queries, self.own_rows, self.n, fill)
        recalls: Floats = (keys <= self.reach[:, None]).mean(axis=1)
        return recalls

    def assured_recall(self, fill: Fill) -> float:
        """The mean recall less two standard errors."""
        recalls = self.recalls(fill)
        return float(recalls.mean() - 2 * recalls.std() / math.sqrt(len(recalls)))

    def rate(self, fill: Fill) -> float:
        """Queries a second on all cores. Uses processor time, which other work disturbs least."""

        def seconds(some: slice) -> float:
            started = time.thread_time()
            shortlist = Shortlist(self.corpus, self.queries[some], self.n)
            fill(shortlist)
            shortlist.finish()
            return time.thread_time() - started

        best = min(max(map_slices(seconds, len(self.queries))) for _ in range(2))
        return len(self.queries) / max(best, 1e-9)


def least_effort(recall: Recall, aim: float, least: int, most: int) -> int:
    """About the least effort whose recall reaches `aim`.

    If even `most` falls short, returns the least effort that does nearly as well as `most`.
    """
    recall = cache(recall)
    low = high = min(least, most)
    while recall(high) < aim and high < most:
        low, high = high, min(2 * high, most)
    if recall(high) < aim:
        return least_effort(recall, recall(high) - _PLATEAU, least, most)
    while high > max(low + 1, low * _RESOLUTION):
        middle = max(low + 1, math.isqrt(low * high))
        low, high = (low, middle) if recall(middle) >= aim else (middle, high)
    return high


def _without_own(
    corpus: CorpusVectors, queries: Vectors, own_rows: Ints32, n: int, fill: Fill
) -> tuple[Ints32, Floats]:
    """The `n` nearest rows that `fill` finds, and their keys, without a query's own row."""
    if (own_rows < 0).all():
        return search(corpus, queries, n, fill)
    rows, keys = search(corpus, queries, n + 1, fill)
    kept = np.argsort(rows == own_rows[:, None], axis=1, kind="stable")[:, :n]
    return np.take_along_axis(rows, kept, axis=1), np.take_along_axis(keys, kept, axis=1)
