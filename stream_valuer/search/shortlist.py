"""Collect each query's nearest documents from the candidates that an index or a scan offers.

Candidates are compared by float64 distance, and ties by corpus order.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from stream_valuer.compute import kernel, map_slices
from stream_valuer.model.arrays import Flags, Floats, Ints32, Vectors
from stream_valuer.search.distances import CorpusVectors, measure

_MIN_SLICE = 4  # fewer queries are not worth a thread
_MAX_BLOCK, _BLOCK_ENTRIES = 512, 2**20


class Shortlist:
    """For each query, a heap of `n` keys and places with the worst on top.

    An empty slot has an infinite key and place -1.
    """

    def __init__(self, corpus: CorpusVectors, queries: Vectors, n: int) -> None:
        self.corpus = corpus
        self.queries = np.array(queries, dtype=np.float64, order="C")
        self.n = n
        self.keys = np.full((len(queries), n), np.inf)
        self.places = np.full((len(queries), n), -1, dtype=np.int32)

    def offer(self, candidates: Ints32, first_query: int = 0) -> None:
        """Consider one line of candidate rows for each query, from `first_query` on.

        Entries of -1 and dead rows are skipped. A query must not be offered the same row twice.
        """
        which = slice(first_query, first_query + len(candidates))
        corpus = self.corpus
        _offer(
            self.queries[which],
            np.ascontiguousarray(candidates, dtype=np.int32),
            corpus.vectors,
            corpus.places,
            corpus.metric_code,
            self.keys[which],
            self.places[which],
        )

    def has_fewer(self, wanted: int) -> Flags:
        """Which queries have fewer than `wanted` documents so far."""
        short: Flags = (self.places >= 0).sum(axis=1) < wanted
        return short

    def refill(self, which: Flags, fill: "Fill") -> None:
        """Discard the results of the queries flagged in `which`, and search again with `fill`."""
        if which.any():
            again = Shortlist(self.corpus, self.queries[which], self.n)
            fill(again)
            self.keys[which], self.places[which] = again.keys, again.places

    def finish(self) -> Ints32:
        """Sort `keys` and `places`, and return the rows from the nearest on, padded with -1."""
        _sort_heaps(self.keys, self.places)
        return np.where(self.places < 0, np.int32(-1), self.corpus.rows[self.places])


Fill: TypeAlias = Callable[[Shortlist], None]


def search(corpus: CorpusVectors, queries: Vectors, n: int, fill: Fill) -> tuple[Ints32, Floats]:
    """Fill shortlists for the queries on all cores, and return their rows and keys in order."""
    rows, keys = np.full((len(queries), n), -1, dtype=np.int32), np.full((len(queries), n), np.inf)
    if rows.size == 0 or len(corpus) == 0:
        return rows, keys
    block_size = max(1, min(_MAX_BLOCK, _BLOCK_ENTRIES // (n + queries.shape[1])))

    def work(span: slice) -> None:
        for block in even_blocks(span, block_size):
            shortlist = Shortlist(corpus, queries[block], n)
            fill(shortlist)
            rows[block], keys[block] = shortlist.finish(), shortlist.keys

    map_slices(work, len(queries), min_items=_MIN_SLICE)
    return rows, keys


def even_blocks(span: slice, max_size: int) -> list[slice]:
    """Cut a slice into the fewest blocks of up to `max_size`, of about one size, largest first."""
    n_blocks = -((span.start - span.stop) // max_size)
    size = -((span.start - span.stop) // n_blocks)
    firsts = range(span.start, span.stop, size)
    return [slice(first, min(first + size, span.stop)) for first in firsts]


@kernel
def replace_top(keys: Floats, places: Ints32, size: int, key: float, place: int) -> None:
    """Drop the worst entry of a heap of `size` entries and add a new one."""
    parent = 0
    while 2 * parent + 1 < size:
        left, right = 2 * parent + 1, min(2 * parent + 2, size - 1)
        # `|` and `&` avoid a branch, which would be mispredicted half of the time.
        tied = keys[right] == keys[left]
        child = left + int((keys[right] > keys[left]) | (tied & (places[right] > places[left])))
        if keys[child] < key or (keys[child] == key and places[child] <= place):
            break
        keys[parent], places[parent] = keys[child], places[child]
        parent = child
    keys[parent], places[parent] = key, place


@kernel
def sort_heap(keys: Floats, places: Ints32) -> None:
    """Turn a heap into a list that starts with its best entry."""
    for last in range(len(keys) - 1, 0, -1):
        key, place = keys[last], places[last]
        keys[last], places[last] = keys[0], places[0]
        replace_top(keys, places, last, key, place)


@kernel
def offer_rows(
    query: Floats,
    rows: Ints32,
    vectors: Vectors,
    place_of: Ints32,
    metric_code: int,
    keys: Floats,
    places: Ints32,
) -> None:
    """Measure alive `rows` against one query, and keep the nearest in its heap."""
    measured = np.empty(len(rows))
    measure(query, vectors, rows, metric_code, measured)
    for i in range(len(rows)):
        key, place = measured[i], place_of[rows[i]]
        if key < keys[0] or (key == keys[0] and place < places[0]):
            replace_top(keys, places, len(keys), key, place)


@kernel
def _offer(
    queries: Floats,
    candidates: Ints32,
    vectors: Vectors,
    place_of: Ints32,
    metric_code: int,
    keys: Floats,
    places: Ints32,
) -> None:
    alive = np.empty(candidates.shape[1], dtype=np.int32)
    for q in range(len(queries)):
        n_alive = 0
        for row in candidates[q]:
            if 0 <= row < len(place_of) and place_of[row] >= 0:
                alive[n_alive] = row
                n_alive += 1
        offer_rows(queries[q], alive[:n_alive], vectors, place_of, metric_code, keys[q], places[q])


@kernel
def _sort_heaps(keys: Floats, places: Ints32) -> None:
    for q in range(len(keys)):
        sort_heap(keys[q], places[q])
