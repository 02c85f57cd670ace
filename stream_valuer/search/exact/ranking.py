"""Score a whole corpus for each query on all cores, and rank it in full if need be.

`Ranker.score` drives step 1 of the method in `engine/vectors/exact.py`, and hands the scores to the
later steps.
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from stream_valuer.compute import kernel, n_cores, share_out
from stream_valuer.model.arrays import Floats, Ints32, Vectors
from stream_valuer.model.records import Ranking
from stream_valuer.search.distances import CorpusVectors, log_distances, measure
from stream_valuer.search.exact.ordering import (
    EXACT_RANKS,
    NO_PLACE,
    ScoredQueries,
    Workspace,
    n_players,
    new_workspace,
    put_in_order,
)
from stream_valuer.search.exact.product import new_scores, write_scores
from stream_valuer.search.exact.scores import Columns, widen
from stream_valuer.search.exact.simd import TILE_QUERIES
from stream_valuer.search.shortlist import even_blocks
from stream_valuer.settings import Metric

T = TypeVar("T")

# The product reads the whole corpus once per block, so small blocks are slow. Past a good size,
# a larger block gains less than its fresh memory costs.
_BLOCK_BYTES = 1_200_000_000
_GOOD_BLOCK, _BLOCK_PER_CORE = 384, 32
_RANKS_PER_CALL = 2**20  # queries times documents in one call of `consume`


class Ranker:
    """Scores or ranks a whole corpus for each query.

    The first `exact_ranks` ranks, and never fewer than 256, follow float64 distances. Further out,
    float32 rounding may swap near-ties. Float64 also decides whether a document is within `radius`.
    """

    def __init__(
        self,
        vectors: Vectors,
        metric: Metric,
        *,
        exact_ranks: int = EXACT_RANKS,
        radius: float | None = None,
    ) -> None:
        self._vectors, self._radius = vectors, radius
        self._metric: Metric = metric
        self._exact_ranks = max(exact_ranks, EXACT_RANKS)
        self._columns: Columns | None = None

    def grow(self, vectors: Vectors) -> None:
        """Switch to a longer array of vectors, whose earlier rows are unchanged."""
        self._vectors = vectors

    def columns(self, rows: Ints32) -> Columns:
        """The `Columns` of `rows`. The latest are cached, as making them reads every vector."""
        columns = self._columns
        if columns is None or not np.array_equal(columns.rows, rows):
            columns = self._columns = Columns(self._vectors, rows, self._metric)
        return columns

    def rank(
        self,
        queries: Vectors,
        rows: Ints32,
        *,
        distances: bool,
        start: Callable[[], T],
        consume: Callable[[T, slice, Ranking], None],
    ) -> list[T]:
        """Like `score`, but `consume` gets the ranking of all `rows`."""
        if len(rows) == 0:
            state, shape = start(), (len(queries), 0)
            nothing = Ranking(np.empty(shape, np.int32), np.empty(shape) if distances else None)
            consume(state, slice(0, len(queries)), nothing)
            return [state]

        def rank(state: T, which: slice, scored: ScoredQueries, space: Workspace) -> None:
            consume(state, which, rank_in_full(scored, space, self._metric, self._radius))

        return self.score(queries, rows, distances=distances, start=start, consume=rank)

    def score(
        self,
        queries: Vectors,
        rows: Ints32,
        *,
        distances: bool,
        start: Callable[[], T],
        consume: Callable[[T, slice, ScoredQueries, Workspace], None],
        exact_ranks: int = 0,
        left_out: Ints32 | None = None,
        queries_per_call: int = 1,
    ) -> list[T]:
        """Score `rows`, which must not be empty, for every query, and pass the scores to `consume`.

        `start` makes a *state*, such as a set of totals, and all the states are returned. Each call
        of `consume` gets a state that no other thread is using, the positions of a few queries,
        their scores and a workspace. It must not keep those arrays, which are reused. Each state
        sees the same queries every time, so results are reproducible. An exception stops all cores
        and propagates.

        `left_out` names, for each query, one of `rows` that takes no part. A call of `consume` gets
        fewer queries as the corpus grows, but its limit never falls below `queries_per_call`.
        """
        # With a state to spare, a core that is ahead always finds work.
        n_states = max(1, min(n_cores() + (n_cores() > 1), len(queries)))
        states = [start() for _ in range(n_states)]
        if len(queries) == 0:
            return states
        corpus, columns = CorpusVectors(self._vectors, rows, self._metric), self.columns(rows)
        absent = _places_left_out(corpus, left_out, len(queries))
        exact_ranks = max(exact_ranks, self._exact_ranks)
        whole = corpus.vectors, corpus.rows, corpus.places, corpus.metric_code, exact_ranks
        blocks = even_blocks(slice(0, len(queries)), _block_size(len(rows)))
        scores = new_scores(blocks[0].stop, len(rows))
        spaces = [new_workspace(len(rows)) for _ in range(min(n_cores(), n_states))]
        queries_per_call = max(queries_per_call, _RANKS_PER_CALL // len(rows))

        def score_block(block: slice) -> None:
            asked = np.array(queries[block], dtype=np.float64, order="C")
            probes = write_scores(columns, asked, scores)
            by_query = (asked, scores, absent[block], probes.gains, probes.shifts)

            def work(core: int, step: tuple[T, slice]) -> None:
                state, some = step
                own = [each[some] for each in (*by_query, probes.offsets, probes.bounds)]
                which = slice(block.start + some.start, block.start + some.stop)
                consume(state, which, ScoredQueries._make([*own, *whole, distances]), spaces[core])

            edges = [len(asked) * i // n_states for i in range(n_states + 1)]
            jobs = [
                [
                    (state, some)
                    for some in _shrinking_slices(edges[i], edges[i + 1], queries_per_call)
                ]
                for i, state in enumerate(states)
            ]
            share_out(work, jobs)

        for block in blocks:
            score_block(block)
        return states


def rank_in_full(
    scored: ScoredQueries, space: Workspace, metric: Metric, radius: float | None
) -> Ranking:
    """Rank all documents for each query, except the query's left-out row."""
    shape = len(scored.queries), len(scored.rows) - int(scored.left_out[0] != NO_PLACE)
    rows, keys = np.empty(shape, np.int32), np.empty(shape if scored.distances else (shape[0], 0))
    _rank(scored, space, rows, keys)
    if radius is not None:
        _measure_near(scored, radius * radius if metric == "euclidean" else radius, rows, keys)
    return Ranking(rows, log_distances(keys, metric) if scored.distances else None)


def _block_size(n_documents: int) -> int:
    """Queries per block. All cores share one block, so it need not shrink with more cores."""
    useful = max(_GOOD_BLOCK, _BLOCK_PER_CORE * n_cores())
    size = max(n_cores(), min(useful, _BLOCK_BYTES // (4 * n_documents)))
    return -(-size // TILE_QUERIES) * TILE_QUERIES


def _shrinking_slices(first: int, last: int, most: int) -> Iterator[slice]:
    """Cut a range into ever smaller slices, so that the cores finish together.

    Each slice is half of what is left, but at least an eighth of the range and at most `most`.
    """
    least = math.ceil((last - first) / 8)
    while first < last:
        size = min(max((last - first) // 2, least), most, last - first)
        yield slice(first, first + size)
        first += size


def _places_left_out(corpus: CorpusVectors, rows: Ints32 | None, n_queries: int) -> Ints32:
    if rows is None:
        return np.full(n_queries, NO_PLACE, np.int32)
    if len(rows) != n_queries or (rows < 0).any() or (corpus.places_of(rows) < 0).any():
        raise ValueError("Each query must leave out one row of the corpus.")
    return corpus.places_of(rows)


@kernel
def _rank(scored: ScoredQueries, space: Workspace, ranked: Ints32, keys: Floats) -> None:
    rows, places, order = scored.rows, space.places, space.order
    for q in range(len(ranked)):
        n = n_players(scored, q)
        skipped = n if scored.left_out[q] == NO_PLACE else scored.left_out[q]
        for i in range(n):
            places[i] = i + (i >= skipped)
        measured = put_in_order(scored, q, space, n, n)
        for i in range(n):
            ranked[q, i] = rows[np.uint32(order[i] + (order[i] >= skipped))]
        for i in range(keys.shape[1]):
            if i < len(measured):
                keys[q, i] = measured[i]
            else:
                key = space.scores[np.uint32(order[i])] * scored.gains[q] + scored.shifts[q]
                keys[q, i] = max(key, measured[-1])


@kernel
def _measure_near(scored: ScoredQueries, edge: float, ranked: Ints32, keys: Floats) -> None:
    """Recompute in float64 the keys that rounding may have moved across `edge`."""
    for q in range(len(keys)):
        score = (edge - scored.shifts[q]) / scored.gains[q]
        error = (widen(score, scored.bounds[q]) - score) * scored.gains[q]
        ranks = np.flatnonzero(np.abs(keys[q] - edge) <= 2 * error)
        measured = np.empty(len(ranks))
        measure(scored.queries[q], scored.vectors, ranked[q][ranks], scored.metric_code, measured)
        for i in range(len(ranks)):
            keys[q, ranks[i]] = measured[i]
