"""The matrix product that scores a block of queries, straight from the stored vectors.

This is step 1 of the method in `engine/vectors/exact.py`.

BLAS would need a centred copy of the corpus, and its rounding depends on the shape of the block.
Here documents are centred in the cache, a *panel* of 64 at a time, and a query's scores have the
same bits in any block and on any number of threads. A *tile* is one panel's scores for 12 queries.

On processors that can add while they multiply, two terms in three are *paired*, after Winograd
(1968): a0 x0 + a1 x1 = (x0 + a1)(x1 + a0) - x0 x1 - a0 a1. The last two products, the *excess*,
depend on the document or the query alone and are computed once. So a score takes a third fewer
multiplications.
"""

from collections.abc import Iterator

import numpy as np

from stream_valuer.compute import LINE_BYTES, LINE_FLOATS, kernel, n_cores, prefetch, share_out
from stream_valuer.model.arrays import Floats, Floats32, Ints32, Vectors
from stream_valuer.search.exact.scores import Columns, Probes, move
from stream_valuer.search.exact.simd import (
    SQUARE,
    SUBTOTAL_TERMS,
    TILE_DOCUMENTS,
    TILE_QUERIES,
    adds_beside_products,
    flush,
    multiply,
    transpose,
)

_LEAST_PANELS = 8  # fewer are not worth a call


def new_scores(n_queries: int, n_documents: int) -> Floats32:
    """Allocate the scores of a block of queries, padded to whole tiles."""
    # An odd number of cache lines for each query spreads a tile over the cache.
    width = _round_up(n_documents, TILE_DOCUMENTS) + LINE_FLOATS
    return _aligned(_round_up(n_queries, TILE_QUERIES) * width).reshape(-1, width)


def write_scores(columns: Columns, queries: Floats, scores: Floats32) -> Probes:
    """Fill `scores`, with the documents split among all cores. Return the prepared queries."""
    # Under `dot` a document with a low score may be of any length, so its excess could be large
    # enough to spoil the score.
    is_paired = adds_beside_products() and columns.frame.metric != "dot"
    probes = columns.probes(queries, subtotal_terms=SUBTOTAL_TERMS, is_paired=is_paired)
    dimension = queries.shape[1]
    paired = dimension - dimension % 3 if is_paired else 0
    # Two more entries in each line subtract the document's excess and the query's.
    padded = np.zeros((_round_up(len(queries), TILE_QUERIES), dimension + 3), np.float32)
    lines = padded[: len(queries)]
    lines[:, :-2], lines[:, -2] = probes.lines, -1
    lines[:, -1] = -np.vecdot(lines[:, 0:paired:3].astype(np.float64), lines[:, 1:paired:3])
    depth = _round_up(lines.shape[1], SQUARE)
    by_tile = padded.reshape(-1, TILE_QUERIES, lines.shape[1]).transpose(0, 2, 1).copy()

    def work(_: int, some: slice) -> None:
        _multiply_panels(
            by_tile,
            paired,
            (columns.vectors, columns.rows[some], columns.factors[some], columns.halves[some]),
            (columns.frame.center, columns.frame.scale),
            (_aligned(SQUARE * depth), _aligned(depth * TILE_DOCUMENTS)),
            scores.reshape(-1)[some.start :],
            scores.shape[1],
        )

    share_out(work, ([some] for some in _panel_slices(len(columns.rows))))
    return probes


def _panel_slices(n_documents: int) -> Iterator[slice]:
    """Cut the documents into ever smaller slices of whole panels, so the cores end together."""
    start = 0
    while start < n_documents:
        n_panels = max(_LEAST_PANELS, (n_documents - start) // (2 * n_cores() * TILE_DOCUMENTS))
        yield slice(start, start + n_panels * TILE_DOCUMENTS)
        start += n_panels * TILE_DOCUMENTS


def _round_up(number: int, step: int) -> int:
    return -(-number // step) * step


def _aligned(size: int) -> Floats32:
    """Zeros that start on a cache line, so that no vector straddles two."""
    room = np.zeros(size + LINE_FLOATS, np.float32)
    return room[-room.ctypes.data % LINE_BYTES // room.itemsize :][:size]


@kernel
def _multiply_panels(
    by_tile: Floats32,
    paired: int,
    documents: tuple[Vectors, Ints32, Floats, Floats32],
    frame: tuple[Floats, float],
    buffers: tuple[Floats32, Floats32],
    scores: Floats32,
    stride: int,
) -> None:
    vectors, rows, factors, halves = documents
    (center, scale), (moved, panel) = frame, buffers
    dimension, depth, n_terms = vectors.shape[1], len(moved) // SQUARE, by_tile.shape[1]
    n_ahead, lines = -(-TILE_DOCUMENTS // len(by_tile)), by_tile.reshape(-1)
    for first in range(0, len(rows), TILE_DOCUMENTS):
        for group in range(0, TILE_DOCUMENTS, SQUARE):
            for i in range(min(SQUARE, len(rows) - first - group)):
                place = first + group + i
                move(vectors[rows[place]], factors[place], center, scale, moved[i * depth :])
                moved[i * depth + dimension] = halves[place]
            for j in range(0, depth, SQUARE):
                transpose(moved[j:], depth, panel[j * TILE_DOCUMENTS + group :])
        _write_excess(panel.reshape(-1, TILE_DOCUMENTS), paired, dimension + 1)

        coming = first + TILE_DOCUMENTS
        end = min(coming + TILE_DOCUMENTS, len(rows))
        for query in range(0, len(by_tile) * TILE_QUERIES, TILE_QUERIES):
            # Prefetch the next panel's vectors, a few with each tile.
            for place in range(coming, min(coming + n_ahead, end)):
                for j in range(0, dimension, LINE_BYTES // vectors.itemsize):
                    prefetch(vectors, rows[place] * dimension + j)
            coming += n_ahead
            tile = scores[query * stride + first :]
            multiply(lines[query * n_terms :], n_terms, paired, panel, tile, stride)
    flush()


@kernel
def _write_excess(panel: Floats32, paired: int, line: int) -> None:
    """Write each document's excess to `panel[line]`, and ones to the following line."""
    excess = np.zeros(TILE_DOCUMENTS)
    for j in range(0, paired, 3):
        for i in range(TILE_DOCUMENTS):
            excess[i] += np.float64(panel[j, i]) * panel[j + 1, i]
    for i in range(TILE_DOCUMENTS):
        panel[line, i], panel[line + 1, i] = excess[i], 1
