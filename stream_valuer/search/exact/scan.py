"""Find the true nearest documents by brute force, without keeping all the scores.

Float32 scores are computed a tile at a time, and each query keeps its lowest in a heap. Every row
that rounding leaves in doubt then goes to the `Shortlist`, which decides in float64.
"""

import numpy as np

from stream_valuer.compute import kernel
from stream_valuer.model.arrays import Floats, Floats32, Ints32, Vectors
from stream_valuer.search.exact.scores import Columns, Probes, widen
from stream_valuer.search.shortlist import Shortlist, replace_top
from stream_valuer.settings import Metric

_TILE_SCORES = 2**19
_GROUP = 64  # scores that are tested together, in a few vector instructions
_COPY_ENTRIES = 2**23  # the most floats in one temporary array


class Scanner:
    """A float32 copy of some rows, for repeated scans."""

    def __init__(self, vectors: Vectors, rows: Ints32, metric: Metric) -> None:
        self._rows = np.array(rows, dtype=np.int32)
        if len(rows):
            self._columns = Columns(vectors, rows, metric)
            self._matrix = self._columns.matrix()

    def fill(self, shortlist: Shortlist) -> None:
        """Offer every alive row that could enter the shortlist, on the calling thread."""
        if len(self._rows) == 0:
            return
        probes = self._columns.probes(shortlist.queries)
        n_queries, n = shortlist.keys.shape
        # A heap slightly larger than n nearly always holds every row that rounding leaves in doubt.
        size = min(n + n // 8 + 16, len(self._rows) + 1)
        found = np.full((n_queries, size), -1, dtype=np.int32)
        ceilings = _widened((shortlist.keys[:, 0] - probes.shifts) / probes.gains, probes.bounds)
        scores = np.repeat(ceilings[:, None], size, axis=1)

        width = min(max(_GROUP, _TILE_SCORES // n_queries // _GROUP * _GROUP), len(self._rows))
        buffer = np.empty(n_queries * width, dtype=np.float32)
        for first in range(0, len(self._rows), width):
            rows = self._rows[first : first + width]
            tile = buffer[: n_queries * len(rows)].reshape(n_queries, len(rows))
            np.matmul(probes.lines, self._matrix[:, first : first + width], out=tile)
            _sift(tile, rows, shortlist.corpus.places, scores, found)

        last = min(n, size) - 1
        nth = np.partition(scores, last, axis=1)[:, last].copy()
        limits = np.minimum(ceilings, _widened(_widened(nth, probes.bounds), probes.bounds))
        crowded = (found[:, 0] >= 0) & (scores[:, 0] <= limits)
        found[(scores > limits[:, None]) | crowded[:, None]] = -1
        shortlist.offer(found)
        self._offer_crowds(shortlist, probes, np.flatnonzero(crowded).tolist(), limits)

    def _offer_crowds(
        self, shortlist: Shortlist, probes: Probes, crowded: list[int], limits: Floats
    ) -> None:
        """Scan again for queries whose near-ties overflowed their heap, and offer every tie."""
        step = max(1, _COPY_ENTRIES // len(self._rows))
        for first in range(0, len(crowded), step):
            some = crowded[first : first + step]
            for q, scores in zip(some, probes.lines[some] @ self._matrix, strict=True):
                shortlist.offer(self._rows[None, scores <= limits[q]], q)


def scan_once(shortlist: Shortlist, rows: Ints32) -> None:
    """Offer the nearest of `rows`, without ever holding a copy of them all."""
    vectors, metric = shortlist.corpus.vectors, shortlist.corpus.metric
    step = max(1, _COPY_ENTRIES // vectors.shape[1])
    for first in range(0, len(rows), step):
        Scanner(vectors, rows[first : first + step], metric).fill(shortlist)


@kernel
def _widened(scores: Floats, bounds: Floats) -> Floats:
    result = np.empty(len(scores))
    for q in range(len(scores)):
        result[q] = widen(scores[q], bounds[q]) if scores[q] < np.inf else np.inf
    return result


@kernel
def _sift(tile: Floats32, rows: Ints32, place_of: Ints32, scores: Floats, found: Ints32) -> None:
    """Keep each query's lowest scores, and their rows, in that query's heap."""
    for q in range(len(tile)):
        line, heap, heap_rows = tile[q], scores[q], found[q]
        for first in range(0, len(rows), _GROUP):
            if first + _GROUP <= len(rows):
                worst = np.float32(heap[0])
                any_lower = False
                for j in range(_GROUP):
                    any_lower |= line[np.uint64(first + j)] <= worst
                if not any_lower:
                    continue
            for j in range(first, min(first + _GROUP, len(rows))):
                if line[j] < heap[0] and rows[j] < len(place_of) and place_of[rows[j]] >= 0:
                    replace_top(heap, heap_rows, len(heap), np.float64(line[j]), rows[j])
