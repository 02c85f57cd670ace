"""The start of a file as it would be read, for a person to check."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import CHANGE_FIELDS, QUERY_FIELDS, RawBatch
from stream_valuer.formats.checks import CorpusChecker, check_changes, check_queries
from stream_valuer.formats.files.columns import ColumnFinder, Role
from stream_valuer.formats.files.reading import name_classes, query_batches
from stream_valuer.formats.files.registry import read_batches
from stream_valuer.formats.files.source import name_of
from stream_valuer.model.arrays import Floats32, Vectors
from stream_valuer.model.records import Schema
from stream_valuer.settings import FileSettings, Task


@dataclass(frozen=True)
class Preview:
    fields: list[str]  # the fields that the file has
    records: list[dict[str, Any]]  # the valid records, formatted for display
    faults: list[str]
    n_records: int

    @property
    def is_usable(self) -> bool:
        return bool(self.records)


def preview(path: Path, role: Role, settings: FileSettings, task: Task) -> Preview:
    """The first batch, checked as a command would check it. No text is embedded."""
    finder = ColumnFinder(role, settings, task)
    read = query_batches if role == "queries" else read_batches
    with closing(read(path, finder, finder.sample_size)) as batches:
        batch = next(batches, None)
    if batch is None:
        raise InputError(f"{name_of(path)} holds no records. Check what wrote it.")
    has_vectors = "vector" in batch.columns
    schema = Schema("euclidean", task, embed=None if has_vectors else _no_embedding)
    columns = _checked(name_classes(batch), role, schema)
    shown = set(batch.columns)
    if task == "regression" and role == "queries":
        shown = shown - {"label"} | {"target"}
    fields = [name for name in dict.fromkeys(QUERY_FIELDS + CHANGE_FIELDS) if name in shown]
    records: list[dict[str, Any]] = [
        {name: _in_words(name, columns[name][row]) for name in fields if len(columns[name])}
        for row in range(len(batch) - len(batch.faults))
    ]
    faults = [f"{batch.places[row]}: {fault}" for row, fault in sorted(batch.faults.items())]
    return Preview(list(fields), records, faults, len(batch))


def _checked(batch: RawBatch, role: Role, schema: Schema) -> dict[str, Any]:
    if role == "changes":
        changes = check_changes(batch, schema, lambda _: None)
        return {name: [getattr(change, name) for change in changes] for name in CHANGE_FIELDS}
    if role == "queries":
        found = vars(check_queries(batch, schema).queries)
    else:
        found = vars(CorpusChecker(schema, on_faults=lambda _: None).check(batch))
    return {name.removesuffix("s"): [] if cells is None else cells for name, cells in found.items()}


def _no_embedding(texts: Sequence[str]) -> Floats32:
    return np.ones((len(texts), 1), np.float32)


def _in_words(name: str, cell: Any) -> str | None:
    if cell is None or (name in ("time", "target") and np.isnan(cell)):
        return None
    if name == "vector":
        return _brief(cell)
    if name == "time":
        return datetime.fromtimestamp(cell, UTC).isoformat().replace("+00:00", "Z")
    return str(cell)[:60]


def _brief(vector: Vectors) -> str:
    numbers = ", ".join(f"{number:.4g}" for number in vector[:3])
    return f"[{numbers}, ...] ({len(vector):,})" if len(vector) > 3 else f"[{numbers}]"
