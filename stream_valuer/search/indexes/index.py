"""An index on disk: building it atomically, and opening it with every file checked."""

import threading
from pathlib import Path

import crc32c
import numpy as np

from stream_valuer.errors import InputError, StoreError
from stream_valuer.files import atomic_path
from stream_valuer.model.arrays import Ints32, Vectors
from stream_valuer.model.records import Progress, no_progress
from stream_valuer.search.distances import CorpusVectors
from stream_valuer.search.indexes.base import IndexBackend
from stream_valuer.search.indexes.building import Builder
from stream_valuer.search.indexes.manifest import (
    IndexReport,
    check_files,
    damaged,
    read_manifest,
    write_manifest,
)
from stream_valuer.search.indexes.registry import BACKENDS
from stream_valuer.settings import IndexSettings, Metric

_ROWS = "rows.npy"
_CHECKED_ROWS = 64
# New rows are offered to the back end in batches of at least `_MIN_BATCH` rows and `_BATCH_SHARE`
# of the index, until the offered rows come to `_GROWTH_SHARE` of the index.
_MIN_BATCH, _BATCH_SHARE, _GROWTH_SHARE = 256, 0.005, 0.25


class Index:
    """An open index. `rows` are those that were alive when it was built. Thread-safe."""

    def __init__(self, report: IndexReport, corpus: CorpusVectors, backend: IndexBackend) -> None:
        self.report = report
        self.rows = corpus.rows
        self._extended = backend
        self._offered = self._covered = corpus.rows
        self._lock = threading.Lock()

    def covering(self, corpus: CorpusVectors) -> tuple[IndexBackend, Ints32]:
        """The back end to search for a later corpus, and the rows that it holds, dead or alive.

        If the corpus has enough new rows, the back end is first extended with them.
        """
        with self._lock:
            room = int((1 + _GROWTH_SHARE) * len(self.rows)) - len(self._offered)
            batch = corpus.other_than(self._offered)[:room]
            if len(batch) >= max(_MIN_BATCH, _BATCH_SHARE * len(self.rows)):
                self._extended, taken = self._extended.extended(corpus.vectors, batch)
                self._offered = np.concatenate([self._offered, batch])
                self._covered = np.concatenate([self._covered, taken])
            return self._extended, self._covered


def build_index(
    folder: Path,
    vectors: Vectors,
    rows: Ints32,
    metric: Metric,
    n_neighbors: int,
    settings: IndexSettings,
    *,
    sample_queries: Vectors | None = None,
    progress: Progress = no_progress,
) -> IndexReport:
    """Write an index of `rows`, tuned to find `n_neighbors`, as a new folder.

    The folder appears whole or not at all. An exception from `progress` cancels the build.
    """
    if sample_queries is not None and sample_queries.shape[1:] != vectors.shape[1:]:
        raise InputError(
            f"The sample queries have shape {sample_queries.shape}, but documents have "
            f"{vectors.shape[1]} dimensions. Embed both with the same model."
        )
    corpus = CorpusVectors(vectors, rows, metric)
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(folder) as partial:
            partial.mkdir()
            if len(corpus):
                builder = Builder.prepare(corpus, n_neighbors, sample_queries, settings, progress)
                report = builder.build(partial)
            else:
                report = IndexReport("flat", 1.0, 0, notes=["The corpus has no documents."])
            np.save(partial / _ROWS, corpus.rows)
            write_manifest(partial, report, metric, _vectors_checksum(vectors, corpus.rows))
    except OSError as error:
        raise StoreError(
            f"Cannot write the index to {folder}: {error.strerror or error}. The folder must be "
            "new, in a writable place with free space."
        ) from error
    return report


def open_index(folder: Path, vectors: Vectors) -> Index:
    """Open an index over the vectors that it was built from, which may have grown since."""
    manifest = read_manifest(folder)
    check_files(folder, manifest)
    report, rows = manifest.report, np.load(folder / _ROWS)
    if (
        rows.max(initial=-1) >= len(vectors)
        or _vectors_checksum(vectors, rows) != manifest.vectors_checksum
    ):
        raise damaged(folder, "it was built from other vectors")
    if report.kind not in BACKENDS:
        raise damaged(folder, f"this version has no index of the kind {report.kind!r}")
    corpus = CorpusVectors(vectors, rows, manifest.metric)
    try:
        backend = BACKENDS[report.kind](folder, corpus, report.parameters)
    except (OSError, RuntimeError) as error:
        raise damaged(folder, f"{report.kind} cannot load it ({error})") from error
    return Index(report, corpus, backend)


def _vectors_checksum(vectors: Vectors, rows: Ints32) -> int:
    some = rows[:: len(rows) // _CHECKED_ROWS + 1]
    return crc32c.crc32c(vectors[some].astype("<f4").tobytes())
