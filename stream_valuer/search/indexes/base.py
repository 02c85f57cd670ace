"""What a kind of index must provide."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from stream_valuer.model.arrays import Ints32, Vectors
from stream_valuer.model.records import Progress
from stream_valuer.search.distances import CorpusVectors
from stream_valuer.search.indexes.calibration import CalibrationSample
from stream_valuer.search.indexes.manifest import Parameters
from stream_valuer.search.shortlist import Shortlist
from stream_valuer.settings import IndexSettings


@dataclass(frozen=True)
class BuildJob:
    """The inputs for building one index."""

    corpus: CorpusVectors  # never empty
    sample: CalibrationSample  # for tuning; other queries check the result
    settings: IndexSettings
    progress: Progress
    notes: list[str] = field(default_factory=list)  # a back end adds what the user should know


class IndexBackend(ABC):
    """An index that proposes candidate rows, in any order: the shortlist ranks them."""

    @abstractmethod
    def __init__(self, folder: Path, corpus: CorpusVectors, parameters: Parameters) -> None:
        """Open the files that `build` wrote. Their checksums have been checked."""

    @classmethod
    @abstractmethod
    def build(cls, folder: Path, job: BuildJob) -> Parameters:
        """Write the index into an empty folder, and return its tuned parameters."""

    @abstractmethod
    def fill(self, shortlist: Shortlist, surplus: float = 1.0) -> None:
        """Offer candidates for each query, on the calling thread. Many threads may call at once.

        `surplus` multiplies the usual number of candidates, to make up for dead rows.
        """

    def extended(self, vectors: Vectors, rows: Ints32) -> tuple[Self, Ints32]:
        """Return an in-memory copy of the index with some of `rows` added, and the added rows.

        The other rows are scanned. Override this only if the index is so fast that scanning a few
        new rows would slow it down.
        """
        return self, rows[:0]
