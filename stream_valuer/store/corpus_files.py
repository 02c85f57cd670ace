"""The corpus on disk: a table of the first documents, and a growing file of every row's vector."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np
import pyarrow as pa

from stream_valuer.errors import StoreError
from stream_valuer.files import checksum
from stream_valuer.model.arrays import Floats32
from stream_valuer.model.corpus import Corpus
from stream_valuer.model.records import Documents, Progress
from stream_valuer.model.served_corpus import ServedCorpus
from stream_valuer.store.manifest import RESTORE_ADVICE, StoreLayout, StoreManifest

_COLUMNS = pa.schema([(name, pa.large_string()) for name in ("id", "label", "owner", "text")])


@dataclass(frozen=True)
class WrittenCorpus:
    n_documents: int
    dimension: int
    embedded: bool
    fingerprint: str


def write_corpus(
    layout: StoreLayout, chunks: Iterable[Documents], progress: Progress
) -> WrittenCorpus:
    """Write corpus version 0. Its vectors are never all in memory."""
    tables, dimension, embedded, n_documents = [], 0, False, 0
    names, content = hashlib.sha256(), hashlib.sha256()
    with layout.vectors.open("wb") as file:
        for chunk in chunks:
            vectors = np.ascontiguousarray(chunk.vectors, "<f4")
            file.write(vectors.reshape(-1).data)
            nothing = [None] * len(chunk)
            labels, owners = chunk.labels or nothing, chunk.owners or nothing
            tables.append(pa.table([chunk.ids, labels, owners, chunk.texts or nothing], _COLUMNS))
            names.update(_lines(zip(chunk.ids, labels, owners, strict=True)))
            # Embeddings differ in their last digits between processors, so hash the texts.
            content.update(
                _lines(chunk.texts or ()) if chunk.embedded else vectors.reshape(-1).data
            )
            dimension, embedded = vectors.shape[1], chunk.embedded
            n_documents += len(chunk)
            progress("Reading documents", n_documents, None)
    with pa.ipc.new_file(layout.documents, _COLUMNS) as writer:
        table = pa.concat_tables([_COLUMNS.empty_table(), *tables])
        writer.write_batch(pa.record_batch([each.combine_chunks() for each in table], _COLUMNS))
    fingerprint = hashlib.sha256(names.digest() + content.digest()).hexdigest()[:32]
    return WrittenCorpus(n_documents, dimension, embedded, fingerprint)


def read_corpus(layout: StoreLayout, manifest: StoreManifest) -> Corpus:
    """Read corpus version 0. The texts stay on disk, memory-mapped."""
    _check(layout.documents, None, manifest.documents_checksum)
    table = pa.ipc.open_file(pa.memory_map(str(layout.documents))).get_batch(0)
    ids, labels, owners, texts = (
        column if column.null_count < len(column) else None for column in table.columns
    )
    corpus = Corpus.first(
        [] if ids is None else ids.to_pylist(),
        None if labels is None else labels.to_pylist(),
        None if owners is None else owners.to_pylist(),
        texts,
    )
    return ServedCorpus.of(corpus, manifest.served.owner_of) if manifest.served else corpus


class VectorFile:
    """Little-endian float32 vectors, row after row.

    A new row's *source* is its vector, or the number of an earlier row with the same vector.
    """

    def __init__(self, layout: StoreLayout, manifest: StoreManifest) -> None:
        self._path = layout.vectors
        self._manifest = manifest
        self._row_bytes = 4 * manifest.dimension

    def check(self, sources: Sequence[Floats32 | int]) -> None:
        """Check version 0 against its checksum, and later rows against the log of changes."""
        n_first = self._manifest.n_documents
        _check(self._path, n_first * self._row_bytes, self._manifest.vectors_checksum)
        if not self._row_bytes:
            return
        vectors = self.mapped(n_first + len(sources))
        for vector, source in zip(vectors[n_first:], sources, strict=True):
            if vector.tobytes() != _bytes_of(source, vectors):
                raise StoreError(f"{self._path} differs from the log of changes. {RESTORE_ADVICE}")

    def check_size(self, n_rows: int) -> None:
        check_size(self._path, n_rows * self._row_bytes)

    def mapped(self, n_rows: int) -> Floats32:
        self.check_size(n_rows)
        shape = (n_rows, self._manifest.dimension)
        if not self._row_bytes:  # a served store's rows have no vectors
            return np.zeros(shape, np.float32)
        return np.asarray(np.memmap(self._path, "<f4", "r", shape=shape))

    def write(self, first_row: int, sources: Sequence[Floats32 | int]) -> None:
        """Write new rows and sync them. Rows that a crash left uncommitted are overwritten."""
        if not self._row_bytes:
            return
        earlier = self.mapped(first_row)
        with self._path.open("r+b") as file:
            file.seek(first_row * self._row_bytes)
            for source in sources:
                file.write(_bytes_of(source, earlier))
            file.flush()
            os.fsync(file.fileno())


def check_size(path: Path, n_bytes: int) -> None:
    """Raise if a file is too short. Reading past the end of a mapped file kills the process."""
    if not path.is_file() or path.stat().st_size < n_bytes:
        raise StoreError(f"{path} is missing or cut short. {RESTORE_ADVICE}")


def _bytes_of(source: Floats32 | int, vectors: Floats32) -> bytes:
    return (vectors[source] if isinstance(source, int) else source).astype("<f4").tobytes()


def _lines(items: Iterable[object]) -> bytes:
    return msgspec.json.Encoder().encode_lines(items)


def _check(path: Path, n_bytes: int | None, expected: int) -> None:
    if not path.is_file() or checksum(path, n_bytes) != expected:
        raise StoreError(f"{path} is missing or damaged. {RESTORE_ADVICE}")
