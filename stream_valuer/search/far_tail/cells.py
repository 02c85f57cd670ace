"""A coarse map of the corpus: k-means cells, and how prominent each document is within its cell.

The k-means is seeded and works on `Rounded` vectors, so the cells do not depend on the thread
count.

A *key* grows with the distance from a query. It is the squared distance, or under `dot` minus twice
the product, in both cases less a constant that depends only on the query.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stream_valuer.errors import StoreError
from stream_valuer.model.arrays import Floats, Floats32, Ints, Ints32, Vectors
from stream_valuer.model.records import Progress, no_progress
from stream_valuer.search.far_tail.prominence import Anchors, anchor, lowest_keys, place_rows, ratio
from stream_valuer.search.far_tail.rounded import Rounded, in_blocks, rounded_rows
from stream_valuer.search.frame import Frame, chunks, squares, unit_vectors
from stream_valuer.settings import Metric

_FORMAT = 1

_MAX_CELLS = 2048  # bounds the cost of a query
_TRAINING_ROWS_PER_CELL = 48
_TRAINING_ENTRIES = 2**27  # bounds the memory of the sample
_PROBE_ROWS_PER_CELL = 16
_MIDDLE = 20  # blur is measured up to this rank, in units of the mean cell size
_LEAST_BLUR = 1e-30
_DEVIATION_PER_ERROR = 1.25  # a normal standard deviation over the mean absolute error

_K_MEANS_ROUNDS = 5


class _Outlines(NamedTuple):
    """The summary of each cell from which its mean key for a query is estimated."""

    means: Floats
    spreads: Floats  # the mean squared distance from the mean
    blurs: Floats  # how far documents' keys stray from their cells', for a query near this cell


@dataclass(frozen=True)
class Cells:
    """A fixed set of cells, with the cell and the prominence of every row of the corpus."""

    frame: Frame
    anchors: Anchors
    outlines: _Outlines
    cell_of_row: Ints32
    prominence: Floats32  # by row; see `prominence.py`

    @classmethod
    def fit(
        cls,
        vectors: Vectors,
        rows: Ints32,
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
        centroids, sizes = _k_means(rounded_rows(frame, vectors, drawn), n_cells, progress)

        probed = drawn[: n_cells * _PROBE_ROWS_PER_CELL]
        probes = rounded_rows(frame, vectors, probed)
        anchors = anchor(frame, centroids, sizes, probes)
        cell_of_row, prominence = place_rows(frame, anchors, vectors, progress)

        means, spreads, residents = (
            centroids.copy(),
            np.zeros(len(sizes)),
            rows[: len(sizes)].copy(),
        )
        for cell, places in _members_of(cell_of_row[rows]):
            means[cell], spreads[cell] = _moments(frame, vectors, rows[places], centroids[cell])
            residents[cell] = rows[places[len(places) // 2]]
        blurs = _blurs(frame, vectors[residents], means, spreads, probes, cell_of_row[probed])
        return cls(frame, anchors, _Outlines(means, spreads, blurs), cell_of_row, prominence)

    def grown(self, vectors: Vectors) -> Self:
        """The same cells, with the rows that were appended to `vectors` placed too."""
        appended = vectors[len(self.cell_of_row) :]
        if len(appended) == 0:
            return self
        cell_of_row, prominence = place_rows(self.frame, self.anchors, appended, no_progress)
        return replace(
            self,
            cell_of_row=np.concatenate([self.cell_of_row, cell_of_row]),
            prominence=np.concatenate([self.prominence, prominence]),
        )

    @property
    def n_cells(self) -> int:
        return len(self.outlines.means)

    def keys(self, queries: Vectors) -> tuple[Floats, Floats]:
        """For each query, every cell's mean key, and the blur of the nearest cell."""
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
        """The inverse of `to_arrays`."""
        if arrays["format"].item() != _FORMAT:
            raise StoreError(
                f"The store's cells have format {arrays['format'].item()}, but this release "
                f"reads format {_FORMAT}. Upgrade stream-valuer."
            )
        return cls(
            Frame(metric, arrays["center"], arrays["scale"].item()),
            Anchors(*(arrays[name].copy() for name in Anchors._fields)),
            _Outlines(*(arrays[name].copy() for name in _Outlines._fields)),
            arrays["cell_of_row"],
            arrays["prominence"],
        )

    @cached_property
    def _means(self) -> Rounded:
        return Rounded.of(self.outlines.means)


def _k_means(sample: Rounded, n_cells: int, progress: Progress) -> tuple[Floats, Ints]:
    """Centroids and cell sizes by Lloyd's algorithm, started from the sample's first rows.

    Empty cells are dropped.
    """
    centroids = sample.entries[:n_cells] * sample.units[:n_cells, None]
    cells = np.empty(len(sample.units), np.int32)

    def assign(rounded: Rounded, block: slice) -> None:
        cells[block] = sample.sliced(block).keys(rounded, rounded.squares).argmin(axis=1)

    for done in range(_K_MEANS_ROUNDS):
        in_blocks(partial(assign, Rounded.of(centroids)), 0, len(cells))
        members = [places for _, places in _members_of(cells)]
        centroids = np.array([sample.units[m] @ sample.entries[m] / len(m) for m in members])
        progress("Finding cells", done + 1, _K_MEANS_ROUNDS)
    return centroids, np.array([len(places) for places in members])


def _members_of(cells: Ints32) -> Iterator[tuple[int, Ints]]:
    """Each cell that occurs in `cells`, with the indices at which it occurs."""
    places = cells.argsort(kind="stable")
    found, starts = np.unique(cells[places], return_index=True)
    return zip(found.tolist(), np.split(places, starts[1:]), strict=True)


def _moments(frame: Frame, vectors: Vectors, rows: Ints32, near: Floats) -> tuple[Floats, float]:
    """The mean of `rows`, and their mean squared distance from it.

    Sums are taken relative to `near`, a point close to the mean, to avoid cancellation.
    """
    shift, square = np.zeros(len(near)), 0.0
    for chunk in chunks(len(rows), len(near)):
        gaps = frame.documents(vectors[rows[chunk]]) - near
        shift += gaps.sum(axis=0) / len(rows)
        square += squares(gaps).sum() / len(rows)
    return near + shift, square - float(shift @ shift)


def _query_keys(frame: Frame, queries: Vectors, points: Rounded, spreads: Floats) -> Floats:
    moved = frame.queries(queries)
    if frame.metric == "dot":
        return Rounded.of(unit_vectors(moved)).keys(points, np.zeros(len(spreads)))
    return Rounded.of(moved).keys(points, points.squares + spreads)


def _blurs(
    frame: Frame, queries: Vectors, means: Floats, spreads: Floats, probes: Rounded, cells: Ints32
) -> Floats:
    """Each cell's blur: for a query in it, how far near `probes`' keys are from their cells'."""
    blurs, rounded = np.empty(len(means)), Rounded.of(means)

    def measure(block: slice) -> None:
        estimated = _query_keys(frame, queries[block], rounded, spreads)[:, cells]
        true = _query_keys(frame, queries[block], probes, np.zeros(len(cells)))
        lowest, estimated_rises = lowest_keys(estimated, len(means), _MIDDLE)
        errors = np.abs(true - estimated).mean(axis=1, where=estimated <= lowest[:, -1:])
        # The errors spread the true keys wider than the estimates, so convert to the latter's
        # scale.
        blurs[block] = (
            _DEVIATION_PER_ERROR
            * errors
            * np.sqrt(ratio(estimated_rises, lowest_keys(true, len(means), _MIDDLE)[1]))
        )

    in_blocks(measure, 0, len(means))
    return np.maximum(blurs, _LEAST_BLUR)
