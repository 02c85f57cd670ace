"""The scores of a block of queries, straight from the stored vectors.

BLAS would need a centred copy of the corpus, and its rounding depends on the shape of the block.
Here documents are centred a panel at a time, in the cache, and a query's scores have the same
bits in any block and on any number of threads.
"""

import numpy as np

from stream_valuer.arrays import Floats, Floats32, Ints32, Vectors
from stream_valuer.compute import kernel, map_slices
from stream_valuer.prefetch import prefetch
from stream_valuer.search.exact.scores import Columns, move
from stream_valuer.search.exact.simd import (
    SQUARE,
    TILE_DOCUMENTS,
    TILE_QUERIES,
    multiply,
    transpose,
)

_LINE_BYTES, _LINE_FLOATS = 64, 16
_PANELS_WORTH_A_THREAD = 8


def new_scores(n_queries: int, n_documents: int) -> Floats32:
    """Room for a block's scores, in whole tiles."""
    # An odd number of cache lines for each query spreads a tile over the cache.
    width = _round_up(n_documents, TILE_DOCUMENTS) + _LINE_FLOATS
    return _aligned(_round_up(n_queries, TILE_QUERIES) * width).reshape(-1, width)


def write_scores(columns: Columns, lines: Floats32, scores: Floats32) -> None:
    """Multiply on all cores, each of which takes a run of the documents."""
    padded = np.zeros((_round_up(len(lines), TILE_QUERIES), lines.shape[1]), np.float32)
    padded[: len(lines)] = lines
    depth = _round_up(lines.shape[1], SQUARE)

    def work(panels: slice) -> None:
        part = slice(panels.start * TILE_DOCUMENTS, panels.stop * TILE_DOCUMENTS)
        _multiply_panels(
            padded,
            (columns.vectors, columns.rows[part], columns.factors[part], columns.halves[part]),
            (columns.frame.center, columns.frame.scale),
            (_aligned(SQUARE * depth), _aligned(depth * TILE_DOCUMENTS)),
            scores.reshape(-1)[part.start :],
            scores.shape[1],
        )

    n_panels = -(-len(columns.rows) // TILE_DOCUMENTS)
    map_slices(work, n_panels, min_items=_PANELS_WORTH_A_THREAD)


def _round_up(number: int, step: int) -> int:
    return -(-number // step) * step


def _aligned(size: int) -> Floats32:
    """Zeros that start on a cache line, so that no vector straddles two."""
    room = np.zeros(size + _LINE_FLOATS, np.float32)
    return room[-room.ctypes.data % _LINE_BYTES // room.itemsize :][:size]


@kernel
def _multiply_panels(
    lines: Floats32,
    documents: tuple[Vectors, Ints32, Floats, Floats32],
    frame: tuple[Floats, float],
    buffers: tuple[Floats32, Floats32],
    scores: Floats32,
    stride: int,
) -> None:
    vectors, rows, factors, halves = documents
    (center, scale), (moved, panel) = frame, buffers
    dimension, depth, flat_lines = vectors.shape[1], len(moved) // SQUARE, lines.reshape(-1)
    n_ahead = -(-TILE_DOCUMENTS * TILE_QUERIES // len(lines))
    for first in range(0, len(rows), TILE_DOCUMENTS):
        for group in range(0, TILE_DOCUMENTS, SQUARE):
            for i in range(min(SQUARE, len(rows) - first - group)):
                place = first + group + i
                move(vectors[rows[place]], factors[place], center, scale, moved[i * depth :])
                moved[i * depth + dimension] = halves[place]
            for j in range(0, depth, SQUARE):
                transpose(moved[j:], depth, panel[j * TILE_DOCUMENTS + group :])

        coming = first + TILE_DOCUMENTS
        end = min(coming + TILE_DOCUMENTS, len(rows))
        for query in range(0, len(lines), TILE_QUERIES):
            # The next panel's vectors, and this tile's scores, come from memory meanwhile.
            for place in range(coming, min(coming + n_ahead, end)):
                for j in range(0, dimension, _LINE_BYTES // vectors.itemsize):
                    prefetch(vectors, rows[place] * dimension + j)
            coming += n_ahead
            tile = scores[query * stride + first :]
            for i in range(TILE_QUERIES):
                for j in range(0, TILE_DOCUMENTS, _LINE_FLOATS):
                    prefetch(tile, i * stride + j)
            multiply(flat_lines[query * (dimension + 1) :], dimension + 1, panel, tile, stride)
