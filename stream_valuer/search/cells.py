"""A coarse map of the corpus: k-means cells, and how prominent each document is within its cell.

A *key* grows with the distance from a query: the squared distance, or under `dot` minus twice the
product, either less a constant for the query.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stream_valuer.arrays import Floats, Floats32, Ints, Ints32, Vectors
from stream_valuer.compute import kernel, map_slices, reassociating_kernel
from stream_valuer.errors import StoreError
from stream_valuer.records import Progress, no_progress
from stream_valuer.search.frame import Frame, chunks, squares, unit_vectors
from stream_valuer.settings import Metric

_FORMAT = 1

_MAX_CELLS = 2048  # bounds the cost of a query
_ROUNDS = 5
_TRAINING_ROWS_PER_CELL = 48
_TRAINING_ENTRIES = 2**27  # bounds the memory of the sample
_PROBE_ROWS_PER_CELL = 16
_BLOCK_ROWS = 256
_STEP_ROWS = 2**16  # between reports of progress
_LENGTH = 3900  # rounding cannot stretch this past 2**12 in any allowed dimension

# Ranks, in mean sizes of a cell. A centroid's pull on a document is 1 at the near rank and ends
# at its reach. Blur is measured up to the middle rank.
_NEAR, _MIDDLE, _REACH = 2, 20, 60
_MAX_PULL = 1.5
_BASE_PULL = 0.2  # the mean document's is 1
_LEAST_BLUR = 1e-30
_DEVIATION_PER_ERROR = 1.25  # a normal standard deviation over the mean absolute error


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


class _Anchors(NamedTuple):
    """The centroids, which place a row. They also stand in for queries, and so *pull* on it."""

    centroids: Floats
    reaches: Floats  # the key at which the pull ends
    slopes: Floats  # how fast it grows below that key
    strengths: Floats  # in proportion to the cell's size


class _Outlines(NamedTuple):
    """What a query sees of the cells."""

    means: Floats
    spreads: Floats  # the mean squared distance from the mean
    blurs: Floats  # for queries near the cell


@dataclass(frozen=True)
class Cells:
    """Cells that never move, and a place in them for every row of the corpus."""

    frame: Frame
    anchors: _Anchors
    outlines: _Outlines
    cell_of_row: Ints32
    prominence: Floats32  # grows with the pull: a cell's documents lie near more or fewer queries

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
        n_drawn = min(n_cells * _TRAINING_ROWS_PER_CELL, _TRAINING_ENTRIES // vectors.shape[1])
        drawn = np.random.default_rng(0).permutation(rows)[:n_drawn]
        centroids, sizes = _k_means(_sample(frame, vectors, drawn), n_cells, progress)

        probed = drawn[: n_cells * _PROBE_ROWS_PER_CELL]
        probes = _sample(frame, vectors, probed)
        anchors = _anchor(frame, centroids, sizes, probes)
        cell_of_row, prominence = _place(frame, anchors, vectors, progress)

        means, spreads, residents = (
            centroids.copy(),
            np.zeros(len(sizes)),
            rows[: len(sizes)].copy(),
        )
        for cell, places in _members(cell_of_row[rows]):
            means[cell], spreads[cell] = _moments(frame, vectors, rows[places], centroids[cell])
            residents[cell] = rows[places[len(places) // 2]]
        blurs = _blurs(frame, vectors[residents], means, spreads, probes, cell_of_row[probed])
        return cls(frame, anchors, _Outlines(means, spreads, blurs), cell_of_row, prominence)

    def grown(self, vectors: Vectors, labels: Ints32) -> Self:
        """The same cells, with the rows that were appended to `vectors` placed too."""
        appended = vectors[len(self.cell_of_row) :]
        if len(appended) == 0:
            return self
        cell_of_row, prominence = _place(self.frame, self.anchors, appended, no_progress)
        return replace(
            self,
            cell_of_row=np.concatenate([self.cell_of_row, cell_of_row]),
            prominence=np.concatenate([self.prominence, prominence]),
        )

    @property
    def n_cells(self) -> int:
        return len(self.outlines.means)

    def keys(self, queries: Vectors) -> tuple[Floats, Floats]:
        """For each query, every cell's mean key, and the gap that leaves an order in doubt."""
        keys = _query_keys(self.frame, queries, self._means, self.outlines.spreads)
        return keys, self.outlines.blurs[keys.argmin(axis=1)]

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Everything but the metric, for storing."""
        return {
            "format": np.array([_FORMAT]),
            "center": self.frame.center,
            "scale": np.array([self.frame.scale]),
            "cell_of_row": self.cell_of_row,
            "prominence": self.prominence,
            **self.anchors._asdict(),
            **self.outlines._asdict(),
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray[Any]], metric: Metric) -> Self:
        """The cells that gave `arrays`."""
        if arrays["format"].item() != _FORMAT:
            raise StoreError(
                f"The store's cells have format {arrays['format'].item()}, but this release "
                f"reads format {_FORMAT}. Upgrade stream-valuer."
            )
        return cls(
            Frame(metric, arrays["center"], arrays["scale"].item()),
            _Anchors(*(arrays[name].copy() for name in _Anchors._fields)),
            _Outlines(*(arrays[name].copy() for name in _Outlines._fields)),
            arrays["cell_of_row"],
            arrays["prominence"],
        )

    @cached_property
    def _means(self) -> _Rounded:
        return _Rounded.of(self.outlines.means)


def _in_blocks(work: Callable[[slice], None], start: int, stop: int) -> None:
    """Call `work` for each block of a range, on all cores."""
    blocks = [slice(at, min(at + _BLOCK_ROWS, stop)) for at in range(start, stop, _BLOCK_ROWS)]
    map_slices(lambda part: list(map(work, blocks[part])), len(blocks))


def _sample(frame: Frame, vectors: Vectors, rows: Ints32) -> _Rounded:
    n = len(rows)
    sample = _Rounded(np.empty((n, vectors.shape[1]), np.float32), np.empty(n), np.empty(n))
    _in_blocks(lambda part: _round(frame.documents(vectors[rows[part]]), *sample.part(part)), 0, n)
    return sample


def _members(cells: Ints32) -> Iterator[tuple[int, Ints]]:
    """Each cell that occurs, and where."""
    places = cells.argsort(kind="stable")
    found, starts = np.unique(cells[places], return_index=True)
    return zip(found.tolist(), np.split(places, starts[1:]), strict=True)


def _k_means(sample: _Rounded, n_cells: int, progress: Progress) -> tuple[Floats, Ints]:
    """Centroids and sizes by Lloyd's algorithm, from the first rows. Empty cells are dropped."""
    centroids = sample.entries[:n_cells] * sample.units[:n_cells, None]
    cells = np.empty(len(sample.units), np.int32)

    def assign(rounded: _Rounded, block: slice) -> None:
        cells[block] = sample.part(block).keys(rounded, rounded.squares).argmin(axis=1)

    for done in range(_ROUNDS):
        _in_blocks(partial(assign, _Rounded.of(centroids)), 0, len(cells))
        members = [places for _, places in _members(cells)]
        centroids = np.array([sample.units[m] @ sample.entries[m] / len(m) for m in members])
        progress("Finding cells", done + 1, _ROUNDS)
    return centroids, np.array([len(places) for places in members])


def _moments(frame: Frame, vectors: Vectors, rows: Ints32, near: Floats) -> tuple[Floats, float]:
    """The mean of `rows`, which lies by `near`, and their mean squared distance from it."""
    shift, square = np.zeros(len(near)), 0.0
    for chunk in chunks(len(rows), len(near)):
        gaps = frame.documents(vectors[rows[chunk]]) - near
        shift += gaps.sum(axis=0) / len(rows)
        square += squares(gaps).sum() / len(rows)
    return near + shift, square - float(shift @ shift)


def _query_keys(frame: Frame, queries: Vectors, points: _Rounded, spreads: Floats) -> Floats:
    moved = frame.queries(queries)
    if frame.metric == "dot":
        return _Rounded.of(unit_vectors(moved)).keys(points, np.zeros(len(spreads)))
    return _Rounded.of(moved).keys(points, points.squares + spreads)


def _offsets(frame: Frame, documents: _Rounded) -> Floats:
    """The part of a document's key that is the same with any centroid as the query."""
    if frame.metric != "dot":
        return documents.squares
    return documents.keys(_Rounded.of(frame.center[None] * frame.scale), np.zeros(1))[:, 0]


def _lowest(keys: Floats, n_cells: int, reach: int) -> tuple[Floats, Floats]:
    """Each row's keys in order up to the rank `reach`, and their rise from the near rank on."""
    n = keys.shape[1]
    near, last = (min(n - 1, n * rank // n_cells) for rank in (_NEAR, reach))
    lowest = np.sort(np.partition(keys, last, axis=1)[:, : last + 1], axis=1)
    return lowest, lowest[:, last] - lowest[:, near]


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.zeros(len(above)), where=below > 0)


def _anchor(frame: Frame, centroids: Floats, sizes: Ints, probes: _Rounded) -> _Anchors:
    n_cells, offsets = len(sizes), _offsets(frame, probes)
    reaches, slopes, pulls = np.empty((3, n_cells))

    def measure(block: slice) -> None:
        lowest, rises = _lowest(
            _Rounded.of(centroids[block]).keys(probes, offsets), n_cells, _REACH
        )
        reaches[block], slopes[block] = lowest[:, -1], _ratio(np.ones(len(rises)), rises)
        pulls[block] = squares(
            np.minimum((lowest[:, -1:] - lowest) * slopes[block, None], _MAX_PULL)
        )

    _in_blocks(measure, 0, n_cells)
    return _Anchors(
        centroids, reaches, slopes, sizes * len(offsets) / max(1.0, float(pulls @ sizes))
    )


def _place(
    frame: Frame, anchors: _Anchors, vectors: Vectors, progress: Progress
) -> tuple[Ints32, Floats32]:
    """Each vector's cell and prominence."""
    n, centroids = len(vectors), _Rounded.of(anchors.centroids)
    cells, pulls = np.empty(n, np.int32), np.empty(n)
    anchors = anchors._replace(reaches=anchors.reaches + centroids.squares)  # as in `keys` below

    def place(block: slice) -> None:
        documents = _Rounded.of(frame.documents(vectors[block]))
        keys = documents.keys(centroids, centroids.squares)
        cells[block] = keys.argmin(axis=1)
        _pull(anchors, keys, _offsets(frame, documents), pulls[block])

    for start in range(0, n, _STEP_ROWS):
        stop = min(start + _STEP_ROWS, n)
        _in_blocks(place, start, stop)
        progress("Placing documents in cells", stop, n)
    return cells, np.sqrt(_BASE_PULL + pulls).astype(np.float32)


def _blurs(
    frame: Frame, queries: Vectors, means: Floats, spreads: Floats, probes: _Rounded, cells: Ints32
) -> Floats:
    """For a query from each cell, how far the keys of near `probes` stray from their cells'."""
    blurs, rounded = np.empty(len(means)), _Rounded.of(means)

    def measure(block: slice) -> None:
        estimated = _query_keys(frame, queries[block], rounded, spreads)[:, cells]
        true = _query_keys(frame, queries[block], probes, np.zeros(len(cells)))
        lowest, estimated_rises = _lowest(estimated, len(means), _MIDDLE)
        errors = np.abs(true - estimated).mean(axis=1, where=estimated <= lowest[:, -1:])
        # Errors stretch the true keys apart, and blur is on the scale of the estimates.
        blurs[block] = (
            _DEVIATION_PER_ERROR
            * errors
            * np.sqrt(_ratio(estimated_rises, _lowest(true, len(means), _MIDDLE)[1]))
        )

    _in_blocks(measure, 0, len(means))
    return np.maximum(blurs, _LEAST_BLUR)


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
def _pull(anchors: _Anchors, keys: Floats, offsets: Floats, pulls: Floats) -> None:
    _, reaches, slopes, strengths = anchors
    for i in range(len(keys)):
        total, offset = 0.0, offsets[i]
        for j in range(len(reaches)):
            pull = (reaches[j] - keys[i, j] - offset) * slopes[j]
            pull = pull if pull > 0 else 0.0
            pull = pull if pull < _MAX_PULL else _MAX_PULL
            total += strengths[j] * pull * pull
        pulls[i] = total
