"""The full exact ranking: a float32 product, a radix sort, and a float64 re-sort of the head."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from stream_valuer.arrays import Floats, Floats32, Ints32, Vectors
from stream_valuer.compute import kernel, map_slices, n_cores
from stream_valuer.records import Ranking
from stream_valuer.search.distances import CorpusVectors, log_distances
from stream_valuer.search.exact.scores import Columns, Probes, widen
from stream_valuer.search.exact.sorting import sort_rows
from stream_valuer.search.shortlist import even_blocks, offer_rows, sort_heap
from stream_valuer.settings import Metric

T = TypeVar("T")

EXACT_RANKS = 256
_MEMORY_BYTES = 1_200_000_000  # for the blocks and buffers of all threads together
_BUFFER_BYTES = 32  # per thread and document, beside the block
# The product reads the whole copy once per block, so small blocks are slow. Past a good size,
# a larger block gains less than its fresh memory costs, unless that is little.
_MIN_BLOCK, _GOOD_BLOCK, _MAX_BLOCK = 32, 256, 512
_CHEAP_BYTES = 2**27
_HANDFUL_RANKS = 2**17  # what `consume` gets at once stays in the second-level cache
_SPARE_SHARE = 0.125  # of the copy, for rows that come and go


@dataclass(frozen=True)
class _PreparedRows:
    """Where one call's rows are in the copy."""

    corpus: CorpusVectors
    copy: Columns
    matrix: Floats32
    columns: Ints32  # by place


class Ranker:
    """Ranks a whole corpus for each query.

    The first `exact_ranks` ranks, and never fewer than 256, follow float64 distances. Further out,
    float32 rounding may swap near-ties.
    """

    def __init__(self, vectors: Vectors, metric: Metric, *, exact_ranks: int = EXACT_RANKS) -> None:
        self._vectors = vectors
        self._metric: Metric = metric
        self._exact_ranks = max(exact_ranks, EXACT_RANKS)
        self._lock = threading.Lock()
        self._copy: Columns | None = None
        self._copied_rows = np.empty(0, dtype=np.int32)

    def grow(self, vectors: Vectors) -> None:
        """Take the same array with more rows. They are copied when they are first ranked."""
        self._vectors = vectors

    def rank(
        self,
        queries: Vectors,
        rows: Ints32,
        *,
        distances: bool,
        start: Callable[[], T],
        consume: Callable[[T, slice, Ranking], None],
    ) -> list[T]:
        """Rank `rows` for every query on all cores, and return each thread's state.

        A thread calls `start` once, then `consume` with that state, a few queries' positions and
        their ranking, whose arrays it reuses. An exception stops all threads and propagates.
        """
        if len(queries) == 0 or len(rows) == 0:
            state = start()
            if len(queries):
                shape = (len(queries), 0)
                nothing = Ranking(np.empty(shape, np.int32), np.empty(shape) if distances else None)
                consume(state, slice(0, len(queries)), nothing)
            return [state]
        layout = self._layout(rows)
        n_threads, block_size = _share_memory(layout.matrix.shape, len(queries))
        failed = threading.Event()

        def work(part: slice) -> T:
            try:
                state = start()
                blocks = even_blocks(part, block_size)
                sorter = _Sorter(layout, blocks[0].stop - part.start, self._exact_ranks, distances)
                for block in blocks:
                    for some in sorter.load(queries[block]):
                        if failed.is_set():
                            return state
                        which = slice(block.start + some.start, block.start + some.stop)
                        consume(state, which, sorter.ranking(some))
                return state
            except BaseException:
                failed.set()
                raise

        return map_slices(work, len(queries), max_threads=n_threads)

    def _layout(self, rows: Ints32) -> _PreparedRows:
        """Bring the copy up to date. It is made anew once too many rows have come or gone."""
        corpus = CorpusVectors(self._vectors, rows, self._metric)
        vectors, rows = corpus.vectors, corpus.rows
        n_spare = int(len(rows) * _SPARE_SHARE)
        with self._lock:
            new = corpus.other_than(self._copied_rows)
            n_gone = len(self._copied_rows) + len(new) - len(rows)
            if self._copy is not None and n_gone <= n_spare and self._copy.append(vectors, new):
                self._copied_rows = np.concatenate([self._copied_rows, new])
            else:
                self._copy = None  # so that two copies are never in memory together
                self._copy = Columns(vectors, rows, self._metric, n_spare)
                self._copied_rows = rows
            copied = corpus.places_of(self._copied_rows)
            columns = np.empty(len(rows), dtype=np.int32)
            columns[copied[copied >= 0]] = np.flatnonzero(copied >= 0)
            return _PreparedRows(corpus, self._copy, self._copy.matrix[:, : len(copied)], columns)


def _share_memory(shape: tuple[int, ...], n_queries: int) -> tuple[int, int]:
    """How many threads run, and how many queries each multiplies at once."""
    dimension, n_columns = shape
    per_query, per_thread = 4 * n_columns + 32 * dimension, _BUFFER_BYTES * n_columns
    affordable = _MEMORY_BYTES // (_MIN_BLOCK * per_query + per_thread)
    n_threads = max(1, min(n_cores(), n_queries, affordable))
    block_size = (_MEMORY_BYTES // n_threads - per_thread) // per_query
    useful = min(max(_GOOD_BLOCK, _CHEAP_BYTES // per_query), _MAX_BLOCK)
    return n_threads, max(1, min(block_size, useful))


class _Sorter:
    """One thread's buffers, and the block of queries that it is ranking."""

    _queries: Floats
    _probes: Probes

    def __init__(
        self, layout: _PreparedRows, block_size: int, exact_ranks: int, distances: bool
    ) -> None:
        n_rows = len(layout.corpus)
        self._layout = layout
        self._exact_ranks = min(exact_ranks, n_rows)
        self._handful = max(1, min(block_size, _HANDFUL_RANKS // n_rows))
        self._scores = np.empty((block_size, layout.matrix.shape[1]), dtype=np.float32)
        self._scratch = (np.empty(self._scores.shape[1], np.int32), np.empty(n_rows, np.uint64))
        self._rows = np.empty((self._handful, n_rows), dtype=np.int32)
        self._keys = np.empty((self._handful, n_rows if distances else 0))

    def load(self, queries: Vectors) -> list[slice]:
        """Score a block, and return the handfuls to ask `ranking` for."""
        n_queries = len(queries)
        self._queries = np.array(queries, dtype=np.float64, order="C")
        self._probes = self._layout.copy.probes(self._queries)
        np.matmul(self._probes.lines, self._layout.matrix, out=self._scores[:n_queries])
        return even_blocks(slice(0, n_queries), self._handful)

    def ranking(self, some: slice) -> Ranking:
        corpus, probes = self._layout.corpus, self._probes
        rows, keys = self._rows[: some.stop - some.start], self._keys[: some.stop - some.start]
        _rank(
            self._queries[some],
            self._scores[some],
            (probes.gains[some], probes.shifts[some], probes.offsets[some], probes.bounds[some]),
            (corpus.vectors, corpus.rows, corpus.places, corpus.metric_code),
            self._layout.columns,
            self._exact_ranks,
            self._scratch,
            rows,
            keys,
        )
        return Ranking(rows, log_distances(keys, corpus.metric) if keys.size else None)


@kernel
def _rank(
    queries: Floats,
    scores: Floats32,
    probes: tuple[Floats, Floats, Floats32, Floats],
    corpus: tuple[Vectors, Ints32, Ints32, int],
    columns: Ints32,
    exact_ranks: int,
    scratch: tuple[Ints32, NDArray[np.uint64]],
    ranked: Ints32,
    keys: Floats,
) -> None:
    gains, shifts, offsets, bounds = probes
    vectors, rows, place_of, metric_code = corpus
    doubtful = scratch[0]  # free once the rows are sorted
    for q in range(len(queries)):
        order, line = ranked[q], scores[q]
        sort_rows(line, offsets[q], columns, rows, scratch, order)

        n_doubtful = _find_doubtful(
            line, order, place_of, columns, bounds[q], exact_ranks, keys.size > 0, doubtful
        )
        ranks = doubtful[:n_doubtful]
        measured, places = np.full(n_doubtful, np.inf), np.full(n_doubtful, -1, dtype=np.int32)
        offer_rows(queries[q], order[ranks], vectors, place_of, metric_code, measured, places)
        sort_heap(measured, places)
        for i in range(n_doubtful):
            order[ranks[i]] = rows[places[i]]

        for i in range(keys.shape[1]):
            if i < n_doubtful:
                keys[q, i] = measured[i]
            else:
                key = line[columns[place_of[order[i]]]] * gains[q] + shifts[q]
                keys[q, i] = max(key, measured[n_doubtful - 1])


@kernel
def _find_doubtful(
    scores: Floats32,
    order: Ints32,
    place_of: Ints32,
    columns: Ints32,
    bound: Floats,
    exact_ranks: int,
    whole_head: bool,
    doubtful: Ints32,
) -> int:
    """List the ranks that need float64: near-ties in the head, and rivals for its last place.

    A true score is within one widening, so a rival's computed one is within two. Past a larger
    gap the order is certain, and sorting the listed ranks moves no row across it.
    """
    count, limit = 0, -np.inf
    for rank in range(len(order)):
        score = np.float64(scores[columns[place_of[order[rank]]]])
        is_tied = score <= limit
        if rank >= exact_ranks and not is_tied:
            break
        if is_tied and (count == 0 or doubtful[count - 1] != rank - 1):
            doubtful[count] = rank - 1
            count += 1
        if is_tied or whole_head:
            doubtful[count] = rank
            count += 1
        if rank < exact_ranks:
            limit = widen(widen(score, bound), bound)
    return count
