"""Documents, queries and changes from files, in bounded memory. "-" is standard input."""

import base64
import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stream_valuer.errors import InputError
from stream_valuer.formats import cells
from stream_valuer.formats.batch import Field, RawBatch
from stream_valuer.formats.cells import RecordError
from stream_valuer.formats.checks import CorpusChecker, check_changes, check_queries, is_empty
from stream_valuer.formats.files.columns import ColumnFinder
from stream_valuer.formats.files.registry import read_batches
from stream_valuer.formats.files.source import name_of
from stream_valuer.formats.printed import parse_relevant
from stream_valuer.formats.vectors import to_vector
from stream_valuer.limits import MAX_MESSAGE_BYTES
from stream_valuer.records import Change, Decoded, Documents, Schema
from stream_valuer.settings import FileSettings, Task

CHUNK_SIZE = 2048  # documents or changes


def read_documents(path: Path, schema: Schema, settings: FileSettings) -> Iterator[Documents]:
    """A corpus in chunks. The first bad document raises."""
    checker = CorpusChecker(schema)
    measurements = _MeasurementDetector(name_of(path))
    for batch in read_batches(path, ColumnFinder("documents", settings, schema.task), CHUNK_SIZE):
        documents = checker.check(batch)
        if batch.is_untyped and schema.task == "classification" and documents.labels:
            measurements.see(documents.labels)
        yield documents
    if checker.n_documents == 0:
        raise InputError(f"{name_of(path)} holds no documents. Give a corpus of at least one.")
    measurements.conclude()


def read_queries(
    path: Path, schema: Schema, settings: FileSettings, batch_size: int = 1024
) -> Iterator[Decoded]:
    """Queries and rejections, exactly `batch_size` records at a time but for the last."""
    for batch in _query_batches(path, settings, schema.task, batch_size):
        decoded = check_queries(batch, schema)
        if schema.dimension is None and len(decoded.queries):
            schema = replace(schema, dimension=decoded.queries.vectors.shape[1])
        yield decoded


def read_messages(
    path: Path, settings: FileSettings, batch_size: int = 1024
) -> Iterator[list[bytes]]:
    """Each record as a query message of one line. Bad ones too, for the service to record."""
    for batch in _query_batches(path, settings, None, batch_size):
        columns = {name: batch.cells(name) for name in batch.columns}
        yield [
            _original(batch, row)
            if batch.are_messages or row in batch.faults
            else _message({name: column[row] for name, column in columns.items()})
            for row in range(len(batch))
        ]


def read_changes(path: Path, schema: Schema, settings: FileSettings) -> Iterator[list[Change]]:
    """Changes in chunks. An empty cell keeps what is there. The first bad row raises."""
    n_rows = n_changes = 0
    for batch in read_batches(path, ColumnFinder("changes", settings, schema.task), CHUNK_SIZE):
        changes = [change for change in check_changes(batch, schema) if not is_empty(change)]
        n_rows += len(batch)
        n_changes += len(changes)
        if changes:
            yield changes
    if n_rows and not n_changes:
        raise InputError(
            f"{name_of(path)} changes nothing. "
            "Beside each id, give a vector, text, label or owner, or set delete to true."
        )


class _MeasurementDetector:
    """A text table cannot say whether 0.51 is a class or a number, but its labels together can."""

    _ENOUGH_LABELS = 20_000

    def __init__(self, name: str) -> None:
        self._name = name
        self._labels: list[str] = []
        self._is_decided = False

    def see(self, labels: list[str]) -> None:
        if not self._is_decided:
            self._labels += labels
            if len(self._labels) >= self._ENOUGH_LABELS:
                self.conclude()

    def conclude(self) -> None:
        labels, self._labels, self._is_decided = self._labels, [], True
        distinct = set(labels)
        if 2 * len(distinct) <= len(labels) or not all(map(_is_canonical_number, distinct)):
            return
        if fractions := [label for label in labels if float(label.replace(",", ".")) % 1]:
            raise InputError(
                f"{self._name}: the labels look like measurements ({', '.join(fractions[:3])}), "
                "not classes. Use --task regression, or put a letter before each class."
            )


def _is_canonical_number(label: str) -> bool:
    """Whether a program would print a number so. It would not print 007 or 1.10."""
    text = label.replace(",", ".").lower()
    number = cells.as_number(text)
    if number is None or not np.isfinite(number):
        return False
    return text in (repr(number), f"{number:.0f}", f"{number:.17g}", f"{number:.18e}")


def _query_batches(
    path: Path, settings: FileSettings, task: Task | None, batch_size: int
) -> Iterator[RawBatch]:
    batch = None
    for batch in read_batches(path, ColumnFinder("queries", settings, task), batch_size):
        _parse_relevant_cells(batch)
        yield batch
    if batch is None:
        raise InputError(f"{name_of(path)} holds no queries. Check what wrote it.")


def _parse_relevant_cells(batch: RawBatch) -> None:
    """In a table, one cell may hold a printed list or a lone id."""
    if "relevant" not in batch.columns or batch.are_messages:
        return
    parsed = batch.cells("relevant")
    for row, cell in enumerate(parsed):
        try:
            if isinstance(cell, str) and cell:
                parsed[row] = parse_relevant(cell)
            elif isinstance(cell, int | float) and not isinstance(cell, bool):
                parsed[row] = None if cells.is_missing(cell) else [cell]
        except RecordError as fault:
            batch.reject(row, fault)
    batch.columns["relevant"] = parsed


def _original(batch: RawBatch, row: int) -> bytes:
    original = batch.originals[row] if batch.originals else None
    if not original or len(original) > MAX_MESSAGE_BYTES:  # which no broker or server would take
        original = batch.excerpt(row).encode() or b"null"
    return original.replace(b"\n", b" ").replace(b"\r", b" ")


def _message(record: dict[Field, Any]) -> bytes:
    message = {}
    for name, cell in record.items():
        if not cells.is_missing(cell):
            message[name] = cell
            with suppress(RecordError):
                message[name] = _TO_JSON[name](cell)
    # Unlike msgspec, Python's encoder can spell out infinity and broken text.
    return json.dumps(message, separators=(",", ":"), default=_stand_in, skipkeys=True).encode()


def _stand_in(cell: object) -> object:
    """For a cell that JSON has no type for: its number, or a form that the service refuses."""
    number = cells.as_number(cell)
    return {"unreadable": cells.quote(cell)} if number is None else number


def _to_base64(cell: Any) -> str:
    with np.errstate(all="ignore"):  # what overflows is rejected as infinite
        return base64.b64encode(to_vector(cell).astype("<f4").tobytes()).decode()


_TO_JSON: dict[Field, Callable[[Any], Any]] = {
    "id": cells.to_name,
    "vector": _to_base64,
    "text": cells.to_text,
    "label": cells.to_class,
    "relevant": cells.to_relevant,
    "target": cells.to_target,
    "time": cells.to_time,
}
