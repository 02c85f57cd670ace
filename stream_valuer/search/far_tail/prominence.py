"""Find each document's cell and its *prominence*: how often it is likely to lie near a query.

The cells' centroids stand in for queries. A centroid *pulls* on the documents near it, the more
strongly the nearer they are. A document's prominence grows with the sum of its squared pulls.
"""

from typing import NamedTuple

import numpy as np

from stream_valuer.compute import reassociating_kernel
from stream_valuer.model.arrays import Floats, Floats32, Ints, Ints32, Vectors
from stream_valuer.model.records import Progress
from stream_valuer.search.far_tail.rounded import Rounded, in_blocks
from stream_valuer.search.frame import Frame, squares

_STEP_ROWS = 2**16  # between reports of progress

# Two ranks, in units of the mean cell size. A centroid's pull on a document is 1 at rank `_NEAR`,
# and falls to 0 at rank `_REACH`.
_NEAR, _REACH = 2, 60
_MAX_PULL = 1.5
_BASE_PULL = 0.2  # added to each document's summed pull, whose mean is 1


class Anchors(NamedTuple):
    """The centroids, with what is needed to compute each one's pull on a document."""

    centroids: Floats
    reaches: Floats  # the key at which the pull ends
    slopes: Floats  # how fast the pull grows below that key
    strengths: Floats  # in proportion to the cell's size


def anchor(frame: Frame, centroids: Floats, sizes: Ints, probes: Rounded) -> Anchors:
    """Fit each centroid's pull to its keys for `probes`, a sample of the documents."""
    n_cells, offsets = len(sizes), _offsets(frame, probes)
    reaches, slopes, pulls = np.empty((3, n_cells))

    def measure(block: slice) -> None:
        lowest, rises = lowest_keys(
            Rounded.of(centroids[block]).keys(probes, offsets), n_cells, _REACH
        )
        reaches[block], slopes[block] = lowest[:, -1], ratio(np.ones(len(rises)), rises)
        pulls[block] = squares(
            np.minimum((lowest[:, -1:] - lowest) * slopes[block, None], _MAX_PULL)
        )

    in_blocks(measure, 0, n_cells)
    return Anchors(
        centroids, reaches, slopes, sizes * len(offsets) / max(1.0, float(pulls @ sizes))
    )


def place_rows(
    frame: Frame, anchors: Anchors, vectors: Vectors, progress: Progress
) -> tuple[Ints32, Floats32]:
    """Each vector's cell and prominence."""
    n, centroids = len(vectors), Rounded.of(anchors.centroids)
    cells, pulls = np.empty(n, np.int32), np.empty(n)
    anchors = anchors._replace(reaches=anchors.reaches + centroids.squares)  # as in `keys` below

    def place(block: slice) -> None:
        documents = Rounded.of(frame.documents(vectors[block]))
        keys = documents.keys(centroids, centroids.squares)
        cells[block] = keys.argmin(axis=1)
        _pull(anchors, keys, _offsets(frame, documents), pulls[block])

    for start in range(0, n, _STEP_ROWS):
        stop = min(start + _STEP_ROWS, n)
        in_blocks(place, start, stop)
        progress("Placing documents in cells", stop, n)
    return cells, np.sqrt(_BASE_PULL + pulls).astype(np.float32)


def lowest_keys(keys: Floats, n_cells: int, reach: int) -> tuple[Floats, Floats]:
    """Each line's lowest keys in order, up to rank `reach`, and their rise from rank `_NEAR`.

    Both ranks are in units of the mean cell size.
    """
    n = keys.shape[1]
    near, last = (min(n - 1, n * rank // n_cells) for rank in (_NEAR, reach))
    lowest = np.sort(np.partition(keys, last, axis=1)[:, : last + 1], axis=1)
    return lowest, lowest[:, last] - lowest[:, near]


def ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.zeros(len(above)), where=below > 0)


def _offsets(frame: Frame, documents: Rounded) -> Floats:
    """The term of each document's key that does not depend on which centroid is the query."""
    if frame.metric != "dot":
        return documents.squares
    return documents.keys(Rounded.of(frame.center[None] * frame.scale), np.zeros(1))[:, 0]


@reassociating_kernel
def _pull(anchors: Anchors, keys: Floats, offsets: Floats, pulls: Floats) -> None:
    _, reaches, slopes, strengths = anchors
    for i in range(len(keys)):
        total, offset = 0.0, offsets[i]
        for j in range(len(reaches)):
            pull = (reaches[j] - keys[i, j] - offset) * slopes[j]
            pull = pull if pull > 0 else 0.0
            pull = pull if pull < _MAX_PULL else _MAX_PULL
            total += strengths[j] * pull * pull
        pulls[i] = total
