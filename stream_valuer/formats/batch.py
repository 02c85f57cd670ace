"""Unchecked records, stored by column. Every file, message and array is read into this form."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from stream_valuer.errors import InputError
from stream_valuer.formats.fields.cells import RecordError, is_missing, quote
from stream_valuer.model.arrays import Floats

T = TypeVar("T")

Field: TypeAlias = Literal[
    "id", "vector", "text", "label", "owner", "target", "relevant", "time", "delete"
]
Column: TypeAlias = list[Any] | NDArray[Any]

DOCUMENT_FIELDS: tuple[Field, ...] = ("id", "vector", "text", "label", "owner")
QUERY_FIELDS: tuple[Field, ...] = ("id", "vector", "text", "label", "relevant", "target", "time")
CHANGE_FIELDS: tuple[Field, ...] = (*DOCUMENT_FIELDS, "delete")

EXCERPT_LENGTH = 200
NO_CLICK = ()  # an empty table cell of relevant ids: the query had no click


@dataclass(frozen=True)
class Places:
    """Where the records of a batch are, such as lines 12 and 14 of a file."""

    prefix: str  # such as "queries.csv, line"
    numbers: Sequence[int | str]

    def __getitem__(self, row: int) -> str:
        return f"{self.prefix} {self.numbers[row]}" if self.prefix else str(self.numbers[row])


@dataclass
class RawBatch:
    """Records as their source gave them, and the first fault found in each."""

    places: Places
    columns: dict[Field, Column]
    faults: dict[int, RecordError] = field(default_factory=dict)
    originals: Sequence[bytes | None] = ()  # each record's bytes, if the source is text
    # Whether the originals are valid as messages: JSON with standard keys.
    are_messages: bool = False
    is_untyped: bool = False  # whether numbers and strings look alike, as in CSV
    # Guessed fields: no flag or usual name gave their columns.
    inferred: frozenset[Field] = frozenset()
    class_names: Sequence[str] = ()  # the names of the labels 0, 1, ..., if the source has them

    def __len__(self) -> int:
        return len(self.places.numbers)

    def take(self, rows: Sequence[int]) -> Self:
        """A batch of the given rows, with their places and faults."""

        def of(cells: Any) -> Any:
            return cells[list(rows)] if isinstance(cells, np.ndarray) else [cells[i] for i in rows]

        return replace(
            self,
            places=Places(self.places.prefix, of(self.places.numbers)),
            columns={name: of(column) for name, column in self.columns.items()},
            faults={new: self.faults[old] for new, old in enumerate(rows) if old in self.faults},
            originals=self.originals and of(self.originals),
        )

    def followed_by(self, other: Self) -> Self:
        """This batch and `other`, concatenated. Their places must have the same prefix."""
        columns: dict[Field, Column] = {}
        for name in self.columns | other.columns:
            first, second = self.columns.get(name), other.columns.get(name)
            arrays = [each for each in (first, second) if isinstance(each, np.ndarray)]
            if len(arrays) == 2 and len({(a.shape[1:], a.dtype) for a in arrays}) == 1:
                columns[name] = np.concatenate(arrays)
            else:
                columns[name] = self.cells(name) + other.cells(name)
        return replace(
            self,
            places=Places(self.places.prefix, [*self.places.numbers, *other.places.numbers]),
            columns=columns,
            faults=self.faults | {len(self) + row: fault for row, fault in other.faults.items()},
            originals=self.originals and other.originals and [*self.originals, *other.originals],
            are_messages=self.are_messages and other.are_messages,
        )

    def reject(self, row: int, fault: RecordError) -> None:
        """Note a fault, unless the record already has one."""
        self.faults.setdefault(row, fault.with_traceback(None))

    def raise_first_fault(self) -> None:
        """Raise `InputError` if any record is bad, for sources that must be accepted whole."""
        if self.faults:
            row = min(self.faults)
            raise InputError(f"{self.places[row]}: {self.faults[row]}")

    def cells(self, name: Field) -> list[Any]:
        """A column as a list; all None if the source has no such column."""
        column = self.columns.get(name)
        if column is None:
            return [None] * len(self)
        if isinstance(column, list):
            return column
        # `tolist` would turn nanosecond times into bare integers.
        as_arrays = name == "vector" or column.dtype.kind in "mM"
        return list(column) if as_arrays else column.tolist()

    def convert(self, name: Field, to_value: Callable[[Any], T]) -> list[T | None]:
        """Apply `to_value` to each cell of a column.

        A missing cell gives None. A bad cell gives None too, and its record is rejected.
        """
        values: list[T | None] = [None] * len(self)
        if name in self.columns:
            for row, cell in enumerate(self.cells(name)):
                if cell is not None and not is_missing(cell):
                    try:
                        values[row] = to_value(cell)
                    except RecordError as fault:
                        self.reject(row, fault)
        return values

    def strings(self, name: Field, to_value: Callable[[Any], str]) -> list[str | None]:
        """Like `convert`, for strings, with a fast path for a clean column of one type."""
        cells = self.cells(name)
        kinds = set(map(type, cells))
        with suppress(RecordError, UnicodeError):
            if kinds == {str} and all(cells):
                "".join(cells).encode()
                return list(cells)
            if kinds in ({int}, {float}, {bool}):
                is_plain = kinds == {int} and to_value(cells[0]) == str(cells[0])
                distinct = list(set(cells))
                known = dict(
                    zip(distinct, map(str if is_plain else to_value, distinct), strict=True)
                )
                return list(map(known.__getitem__, cells))
        return self.convert(name, to_value)

    def numbers(
        self,
        name: Field,
        to_value: Callable[[Any], float],
        all_at_once: Callable[[NDArray[Any]], Floats | None],
    ) -> Floats:
        """Like `convert`, for numbers, with NaN in place of None.

        `all_at_once` is the fast path. It converts a whole array, or returns None if the cells must
        be checked one by one.
        """
        column = self.columns.get(name)
        if column is None:
            return np.full(len(self), np.nan)
        if isinstance(column, list) and set(map(type, column)) == {float}:
            column = np.array(column)
        is_flat_array = isinstance(column, np.ndarray) and column.ndim == 1
        if is_flat_array and (values := all_at_once(np.asarray(column))) is not None:
            return values
        return np.array(self.convert(name, to_value), dtype=np.float64)

    def excerpt(self, row: int) -> str:
        """The start of a record, so that an operator can recognise the record in a rejection."""
        if self.originals:
            return (self.originals[row] or b"")[:EXCERPT_LENGTH].decode(errors="replace")
        cells = (f"{name}={quote(column[row])}" for name, column in self.columns.items())
        return ", ".join(cells)[:EXCERPT_LENGTH]


def rebatched(batches: Iterable[RawBatch], size: int) -> Iterator[RawBatch]:
    """Regroup records into batches of exactly `size`. Only the last batch may be smaller."""
    pending = None
    for batch in filter(None, batches):
        pending = pending.followed_by(batch) if pending else batch
        while len(pending) >= size:
            yield pending.take(range(size))
            pending = pending.take(range(size, len(pending)))
    if pending:
        yield pending
