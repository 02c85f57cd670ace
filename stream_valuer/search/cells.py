"""A coarse map of the corpus: k-means cells, and how prominent each document is within its cell.

A *key* grows with the distance from a query: the squared distance, or under `dot` minus twice the
product, either less a constant for the query.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stream_valuer.arrays import Floats, Floats32, Ints, Ints32, Vectors
from stream_valuer.compute import kernel, map_slices, reassociating_kernel
from stream_valuer.errors import StoreError
from stream_valuer.records import Progress, no_progress
from stream_valuer.search.frame import Frame
from stream_valuer.settings import Metric

_FORMAT = 1
_STORED = ("centroids", "spreads", "reaches", "slopes", "cell_of_row", "prominence")

_MAX_CELLS = 2048  # bounds the cost of a query
_ROUNDS = 5
_TRAINING_ROWS_PER_CELL = 64
_TRAINING_ENTRIES = 2**27  # bounds the memory of the sample
_BLOCK_ROWS = 256
_STEP_ROWS = 2**16  # between reports of progress
_LENGTH = 3900  # rounding cannot stretch this past 2**12 in any allowed dimension

# A centroid's pull on a document is 1 at a rank of so many cells' documents, and ends at so many.
_NEAR_CELLS, _REACH_CELLS = 2, 20
_MAX_PULL = 2.0
_FLOOR = 2.0
_POWER = 0.7


class _Rounded(NamedTuple):
    """Vectors as whole numbers, each row times its unit.

    Rows are shorter than 2**12, so float32 holds every partial sum of their products exactly. No
    result then depends on the batch, the thread count or the BLAS library's order of summing.
    """

    entries: Floats32
    units: Floats
    squares: Floats

    @classmethod
    def of(cls, vectors: Floats) -> Self:
        n = len(vectors)
        rounded = cls(np.empty(vectors.shape, np.float32), np.empty(n), np.empty(n))
        _round(vectors, *rounded)
        return rounded

    def part(self, which: slice) -> Self:
        return type(self)(self.entries[which], self.units[which], self.squares[which])

    def keys(self, others: "_Rounded", offsets: Floats) -> Floats:
        """For each of these vectors, the others' offsets less twice the products."""
        keys = np.empty((len(self.units), len(offsets)))
        _to_keys(self.entries @ others.entries.T, self.units, others.units, offsets, keys)
        return keys


@dataclass(frozen=True)
class Cells:
    """Cells that never move, and a place in them for every row of the corpus."""

    frame: Frame
    centroids: Floats  # in the frame
    spreads: Floats  # the mean squared distance of a cell's documents from its centroid
    reaches: Floats  # with the centroid as a query, the key past which it pulls no document
    slopes: Floats  # how fast its pull grows below that key
    cell_of_row: Ints32
    # Grows with the pull of all centroids. Some documents lie near many queries, and some near few.
    prominence: Floats32

    @classmethod
    def fit(
        cls,
        vectors: Vectors,
        rows: Ints32,
        labels: Ints32,
        metric: Metric,
        progress: Progress = no_progress,
    ) -> Self:
        """Cluster `rows` into about 4 sqrt(N) cells, and place every row of `vectors`."""
        if len(rows) == 0:
            rows = np.arange(len(vectors), dtype=np.int32)
        frame = Frame.around(vectors, rows, metric)
        n_cells = min(len(rows), _MAX_CELLS, math.ceil(4 * math.sqrt(len(rows))))
        rows_per_cell = min(_TRAINING_ROWS_PER_CELL, _TRAINING_ENTRIES // n_cells // len(vectors.T))
        drawn = np.random.default_rng(0).permutation(rows)[: n_cells * rows_per_cell]
        sample = _sample(frame, vectors, drawn)
        centroids = _k_means(sample, n_cells, progress)
        reaches, slopes = _measure_reaches(frame, _Rounded.of(centroids), sample)
        del sample

        unknown = np.zeros(len(centroids))
        nowhere = np.empty(0, np.int32), np.empty(0, np.float32)
        empty = cls(frame, centroids, unknown, reaches, slopes, *nowhere)
        cell_of_row, prominence, gaps = empty._place(vectors, progress)
        sizes = np.bincount(cell_of_row[rows], minlength=len(centroids))
        spreads = np.bincount(cell_of_row[rows], gaps[rows], len(centroids)) / np.maximum(sizes, 1)
        return replace(empty, spreads=spreads, cell_of_row=cell_of_row, prominence=prominence)

    def grown(self, vectors: Vectors, labels: Ints32) -> Self:
        """The same cells, with the rows that were appended to `vectors` placed too."""
        if len(vectors) <= len(self.cell_of_row):
            return self
        cell_of_row, prominence, _ = self._place(vectors[len(self.cell_of_row) :], no_progress)
        return replace(
            self,
            cell_of_row=np.concatenate([self.cell_of_row, cell_of_row]),
            prominence=np.concatenate([self.prominence, prominence]),
        )

    @property
    def n_cells(self) -> int:
        return len(self.centroids)

    def orders(self, queries: Vectors) -> Ints:
        """For each query, the cells by their documents' mean key."""
        offsets = self._rounded.squares + self.spreads
        if self.frame.metric == "dot":
            offsets = np.zeros(self.n_cells)
        keys = _Rounded.of(self.frame.queries(queries)).keys(self._rounded, offsets)
        return keys.argsort(axis=1)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Everything but the metric, for storing."""
        return {
            "format": np.array([_FORMAT]),
            "center": self.frame.center,
            "scale": np.array([self.frame.scale]),
            **{name: getattr(self, name) for name in _STORED},
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray[Any]], metric: Metric) -> Self:
        """The cells that gave `arrays`."""
        if arrays["format"].item() != _FORMAT:
            raise StoreError(
                f"The store's cells have format {arrays['format'].item()}, but this release "
                f"reads format {_FORMAT}. Upgrade stream-valuer."
            )
        frame = Frame(metric, arrays["center"], arrays["scale"].item())
        return cls(frame, *(np.array(arrays[name]) for name in _STORED))

    @cached_property
    def _rounded(self) -> _Rounded:
        return _Rounded.of(self.centroids)

    def _place(self, vectors: Vectors, progress: Progress) -> tuple[Ints32, Floats32, Floats]:
        """Each vector's cell, its prominence, and its squared distance from the centroid."""
        n, centroids = len(vectors), self._rounded
        cells, pulls, gaps = np.empty(n, np.int32), np.empty(n), np.empty(n)
        reaches = self.reaches + centroids.squares  # `keys` below have these squares in them

        def place(start: int, part: slice) -> None:
            for block in _blocks(start + part.start, start + part.stop):
                documents = _Rounded.of(self.frame.documents(vectors[block]))
                keys = documents.keys(centroids, centroids.squares)
                cells[block] = keys.argmin(axis=1)
                gaps[block] = keys[np.arange(len(keys)), cells[block]] + documents.squares
                _pull(keys, _offsets(self.frame, documents), reaches, self.slopes, pulls[block])

        for start in range(0, n, _STEP_ROWS):
            n_rows = min(_STEP_ROWS, n - start)
            map_slices(partial(place, start), n_rows, min_items=_BLOCK_ROWS)
            progress("Placing documents in cells", start + n_rows, n)
        return cells, ((_FLOOR + pulls) ** _POWER).astype(np.float32), gaps


def _blocks(start: int, stop: int) -> list[slice]:
    return [slice(at, min(at + _BLOCK_ROWS, stop)) for at in range(start, stop, _BLOCK_ROWS)]


def _sample(frame: Frame, vectors: Vectors, rows: Ints32) -> _Rounded:
    n = len(rows)
    sample = _Rounded(np.empty((n, vectors.shape[1]), np.float32), np.empty(n), np.empty(n))
    for block in _blocks(0, n):
        _round(frame.documents(vectors[rows[block]]), *sample.part(block))
    return sample


def _k_means(sample: _Rounded, n_cells: int, progress: Progress) -> Floats:
    """Lloyd's algorithm from the first rows of a shuffled sample. Empty cells are dropped."""
    centroids = sample.entries[:n_cells] * sample.units[:n_cells, None]
    cells = np.empty(len(sample.units), np.int64)

    def assign(rounded: _Rounded, part: slice) -> None:
        for block in _blocks(part.start, part.stop):
            cells[block] = sample.part(block).keys(rounded, rounded.squares).argmin(axis=1)

    for done in range(_ROUNDS):
        map_slices(partial(assign, _Rounded.of(centroids)), len(cells), min_items=_BLOCK_ROWS)
        sizes = np.bincount(cells)
        members = np.split(cells.argsort(kind="stable"), sizes[sizes > 0].cumsum()[:-1])
        centroids = np.array([sample.units[m] @ sample.entries[m] / len(m) for m in members])
        progress("Finding cells", done + 1, _ROUNDS)
    return centroids


def _offsets(frame: Frame, documents: _Rounded) -> Floats:
    """The part of a document's key that is the same for every query in the frame."""
    if frame.metric != "dot":
        return documents.squares
    center = _Rounded.of(frame.center[None] * frame.scale)
    return documents.keys(center, np.zeros(1))[:, 0]


def _measure_reaches(frame: Frame, centroids: _Rounded, sample: _Rounded) -> tuple[Floats, Floats]:
    n_cells = len(centroids.units)
    sample = sample.part(slice(n_cells * _TRAINING_ROWS_PER_CELL // 4))
    n, offsets = len(sample.units), _offsets(frame, sample)
    ranks = [min(n - 1, n * cells // n_cells) for cells in (_NEAR_CELLS, _REACH_CELLS)]
    found = np.empty((n_cells, 2))

    def measure(part: slice) -> None:
        for block in _blocks(part.start, part.stop):
            keys = centroids.part(block).keys(sample, offsets)
            keys.partition(ranks[1], axis=1)
            found[block] = np.sort(keys[:, : ranks[1] + 1], axis=1)[:, ranks]

    map_slices(measure, n_cells, min_items=_BLOCK_ROWS)
    widths = found[:, 1] - found[:, 0]
    return found[:, 1].copy(), np.divide(1, widths, out=np.zeros(n_cells), where=widths > 0)


@reassociating_kernel
def _round(vectors: Floats, entries: Floats32, units: Floats, squares: Floats) -> None:
    for i in range(len(vectors)):
        square = whole_square = 0.0
        for j in range(vectors.shape[1]):
            square += vectors[i, j] * vectors[i, j]
        factor = _LENGTH / math.sqrt(square) if square > 0 else 1.0
        for j in range(vectors.shape[1]):
            whole = np.rint(vectors[i, j] * factor)
            entries[i, j] = whole
            whole_square += whole * whole
        units[i] = 1 / factor
        squares[i] = whole_square * units[i] * units[i]


@kernel
def _to_keys(
    products: Floats32, units: Floats, others: Floats, offsets: Floats, keys: Floats
) -> None:
    for i in range(len(units)):
        factor = 2 * units[i]
        for j in range(len(others)):
            keys[i, j] = offsets[j] - factor * others[j] * products[i, j]


@reassociating_kernel
def _pull(keys: Floats, offsets: Floats, reaches: Floats, slopes: Floats, pulls: Floats) -> None:
    for i in range(len(keys)):
        total, offset = 0.0, offsets[i]
        for j in range(len(reaches)):
            pull = (reaches[j] - keys[i, j] - offset) * slopes[j]
            pull = pull if pull > 0 else 0.0
            pull = pull if pull < _MAX_PULL else _MAX_PULL
            total += pull * pull
        pulls[i] = total
