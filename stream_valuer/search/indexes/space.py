"""The float32 space in which the approximate indexes work."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from stream_valuer.model.arrays import Floats, Floats32, Vectors
from stream_valuer.search.distances import CorpusVectors
from stream_valuer.search.frame import Frame, chunks, squares, unit_vectors
from stream_valuer.settings import Metric

_FILE = "space.npz"
_MAX_ENTRY = 2.0**24  # larger entries are clipped, so that no square overflows


@dataclass(frozen=True)
class Space:
    """A frame, and for `dot` an optional *lift* that turns the search into a Euclidean one.

    The lift adds one dimension, which brings every document to the same length and in which queries
    are 0. The nearest document is then the one with the largest product.
    """

    frame: Frame
    radius: float  # of the lifted documents; 0 without a lift

    @classmethod
    def create(cls, folder: Path, corpus: CorpusVectors, *, euclidean: bool) -> Self:
        """Fit a space to the corpus and save it."""
        frame = Frame.around(corpus.vectors, corpus.rows, corpus.metric)
        radius = 0.0
        if euclidean and corpus.metric == "dot":
            radius = 1e-3  # above 0, so that a corpus of equal vectors is lifted too
            for chunk in chunks(len(corpus), corpus.vectors.shape[1]):
                moved = _clipped(frame.documents(corpus.vectors[corpus.rows[chunk]]))
                radius = max(radius, math.sqrt(squares(moved).max()))
        np.savez(folder / _FILE, center=frame.center, scale=frame.scale, radius=radius)
        return cls(frame, radius)

    @classmethod
    def load(cls, folder: Path, metric: Metric) -> Self:
        with np.load(folder / _FILE) as saved:
            frame = Frame(metric, saved["center"], float(saved["scale"]))
            return cls(frame, float(saved["radius"]))

    @property
    def dimension(self) -> int:
        return len(self.frame.center) + (self.radius > 0)

    def documents(self, vectors: Vectors) -> Floats32:
        moved = _clipped(self.frame.documents(vectors))
        if self.radius:
            lift = np.sqrt(np.maximum(self.radius**2 - squares(moved), 0))
            moved = np.column_stack([moved, lift])
        return moved.astype(np.float32)

    def queries(self, vectors: Vectors) -> Floats32:
        moved = self.frame.queries(vectors)
        if self.frame.metric == "dot":
            moved = unit_vectors(moved)
        if self.radius:
            moved = np.column_stack([moved * self.radius, np.zeros(len(moved))])
        return _clipped(moved).astype(np.float32)


def _clipped(vectors: Floats) -> Floats:
    return vectors.clip(-_MAX_ENTRY, _MAX_ENTRY, out=vectors)
