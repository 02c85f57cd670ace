"""A batch of unchecked log records, as cells by dotted path. Every format is brought to this."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache, partial
from itertools import compress
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_valuer.formats.batch import EXCERPT_LENGTH
from stream_valuer.formats.fields.cells import RecordError, is_missing, quote
from stream_valuer.formats.fields.names import plain
from stream_valuer.formats.fields.paths import as_json, nested_cell
from stream_valuer.formats.traffic import names
from stream_valuer.model.arrays import Flags, Ints
from stream_valuer.model.traffic import TEXT, Usage, as_lists, count_ignored, list_parts, take_rows

Values: TypeAlias = pa.Array | list[Any]
# What a message turns out to hold: a record, a fault, or the kind of a record that is not ours.
Outcome: TypeAlias = dict[str, Any] | RecordError | str

_MAX_DEPTH = 6
KIND_LENGTH = 80


class Cells(NamedTuple):
    """The records that have a key, and what each holds there, which may be null."""

    rows: Ints
    values: Values

    def where(self, is_kept: Flags) -> "Cells":
        if is_kept.all():
            return self
        if isinstance(self.values, list):
            return Cells(self.rows[is_kept], list(compress(self.values, is_kept.tolist())))
        return Cells(self.rows[is_kept], take_rows(self.values, np.flatnonzero(is_kept)))

    def objects(self) -> list[Any]:
        return self.values if isinstance(self.values, list) else _to_objects(self.values)

    def is_filled(self) -> Flags:
        values = self.values
        if isinstance(values, list):
            return ~np.fromiter(map(is_missing, values), bool, len(values))
        if is_text(values.type):
            return np.asarray(pc.binary_length(values).fill_null(0)) > 0
        return ~np.asarray(values.is_null(nan_is_null=True))


@dataclass
class RawLog:
    """`columns` has the leaves of nested objects. Lists and JSON text are entered on demand."""

    n_messages: int
    messages: Ints  # for each record, the index of its message
    columns: dict[str, Cells]
    is_table: bool = False  # whether every record has every key, blank where it has nothing to say
    faults: list[tuple[int, RecordError]] = field(default_factory=list)  # by message
    ignored: Counter[str] = field(default_factory=Counter)
    usage: Usage = field(default_factory=Usage)
    envelopes: set[str] = field(default_factory=set)  # the paths at which records were wrapped
    place: Callable[[int], str] = lambda _: ""
    originals: Sequence[bytes | None] = ()
    _entered: dict[str, Cells | None] = field(default_factory=dict)

    @classmethod
    def of_objects(
        cls, outcomes: Iterable[tuple[int, Outcome]], n_messages: int, flags: Sequence[str]
    ) -> Self:
        """From what each message holds. `flags` are the paths that the user has named."""
        raw, messages = cls(n_messages, np.zeros(0, np.int64), {}), list[int]()
        leaves = _Leaves(flags)
        for index, outcome in outcomes:
            if isinstance(outcome, dict):
                leaves.add(outcome, len(messages))
                messages.append(index)
            elif isinstance(outcome, str):
                count_ignored(raw.ignored, outcome[:KIND_LENGTH])
            else:
                raw.faults.append((index, outcome))
        raw.messages, raw.columns = np.array(messages, np.int64), leaves.columns()
        return raw

    @classmethod
    def of_table(cls, columns: Mapping[str, Values], n_rows: int, flags: Sequence[str]) -> Self:
        rows, leaves = np.arange(n_rows), _Leaves(flags)
        found = dict(_table_leaves(columns.items(), rows, leaves))
        return cls(n_rows, rows, found | leaves.columns(), is_table=True)

    def __len__(self) -> int:
        return len(self.messages)

    def usual(self, role: str) -> list[str]:
        """The paths that have a usual name for that role, the preferred one first."""
        return [path for key in names.USUAL[role] for path in self._by_key.get(key, ())]

    def named(self, key: str) -> list[str]:
        return self._by_key.get(key, [])

    def resolve(self, path: str) -> list[str]:
        """A path that the user has given, in each way that this batch spells it."""
        found = []
        for steps in (each.split(".") for each in self.within_envelopes(path)):
            for depth in range(len(steps), 0, -1):
                start = ".".join(steps[:depth])
                columns = self._by_spelling.get(spelt(start), [])
                for column in sorted(columns, key=start.__ne__):
                    if self.cells(each := ".".join([column, *steps[depth:]])):
                        found.append(each)
        # Messages may each spell a key their own way, but two columns of a table are two fields.
        return found[:1] if self.is_table else list(dict.fromkeys(found))

    def within_envelopes(self, path: str) -> list[str]:
        """A path as it was given, and without any envelope that it starts with."""
        starts = (f"{each}." for each in sorted(self.envelopes))
        return [path, *(path.removeprefix(each) for each in starts if path.startswith(each))]

    def cells(self, path: str) -> Cells | None:
        """What lies at a path that starts with one of `columns`."""
        if "." not in path:
            return self.columns.get(path)
        if path not in self._entered:
            # One record may hold an object where another holds a list of them, or JSON text.
            starts = (path[:at] for at, char in enumerate(path) if char == ".")
            outer = [each for each in starts if each in self.columns]
            found = [_enter(self.columns[each], path[len(each) + 1 :]) for each in outer]
            self._entered[path] = _merged(list(filter(None, [self.columns.get(path), *found])))
        return self._entered[path]

    def column_of(self, path: str) -> str | None:
        """The column that a path leads into."""
        while path and path not in self.columns:
            path = path.rpartition(".")[0]
        return path or None

    def excerpt(self, message: int) -> str:
        if self.originals:
            return (self.originals[message] or b"")[:EXCERPT_LENGTH].decode(errors="replace")
        rows = np.flatnonzero(self.messages == message)[:1]
        own = {path: each.where(np.isin(each.rows, rows)) for path, each in self.columns.items()}
        shown = (f"{path}={quote(cell)}" for path, each in own.items() for cell in each.objects())
        return ", ".join(shown)[:EXCERPT_LENGTH]

    @cached_property
    def _by_key(self) -> dict[str, list[str]]:
        by_key = defaultdict(list)
        for path in sorted(
            self.columns, key=lambda each: (each.count("."), each.lower() != each, each)
        ):
            by_key[names.key_of(path)].append(path)
        return dict(by_key)

    @cached_property
    def _by_spelling(self) -> dict[tuple[str, ...], list[str]]:
        by_spelling = defaultdict(list)
        for path in sorted(self.columns):
            by_spelling[spelt(path)].append(path)
        return dict(by_spelling)


def follow(cell: Any, path: str) -> Any:
    """`nested_cell` for logs, whose keys may be spelt in any way."""
    return nested_cell(cell, path, loosely=True)


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind))


class _Leaves:
    """Gathers the leaves of nested objects into columns."""

    def __init__(self, flags: Sequence[str]) -> None:
        self._found: dict[str, tuple[list[int], list[Any]]] = defaultdict(lambda: ([], []))
        self.is_nested = cache(partial(_is_nested, {spelt(flag) for flag in flags}))
        self.is_wrapper = cache(lambda path: plain(path) in {*names.WRAPPERS, "queryattributes"})

    def add(self, record: Mapping[Any, Any], row: int, above: str = "", depth: int = 0) -> None:
        for key, cell in record.items():
            path = f"{above}{key}"
            if type(cell) is str and cell[:1] == "{" and self.is_wrapper(path):
                cell = as_json(cell)
            if type(cell) is dict and depth < _MAX_DEPTH and self.is_nested(path):
                self.add(cell, row, f"{path}.", depth + 1)
            elif (found := self._found[path])[0][-1:] != [row]:  # `a.b` may be there in two ways
                found[0].append(row)
                found[1].append(cell)

    def columns(self) -> dict[str, Cells]:
        return {
            path: Cells(np.array(rows, np.int64), cells)
            for path, (rows, cells) in self._found.items()
        }


def _is_nested(flags: set[tuple[str, ...]], path: str) -> bool:
    steps = spelt(path)
    if any(flag[: len(steps)] == steps != flag for flag in flags):
        return True
    return steps not in flags and not names.holds_map(path)


def _table_leaves(
    columns: Iterable[tuple[str, Values]], rows: Ints, leaves: _Leaves
) -> Iterator[tuple[str, Cells]]:
    for path, values in columns:
        if not isinstance(values, list):
            values = _decoded(values)
            if pa.types.is_struct(values.type) and leaves.is_nested(path):
                inner = (f"{path}.{each.name}" for each in values.type)
                yield from _table_leaves(zip(inner, values.flatten(), strict=True), rows, leaves)
                continue
        is_flat = not isinstance(values, list) and not (
            pa.types.is_map(values.type) or is_text(values.type)
        )
        if is_flat or not leaves.is_wrapper(path):
            yield path, Cells(rows, values)
            continue
        for row, cell in enumerate(Cells(rows, values).objects()):
            leaves.add({path: cell}, row)


def _decoded(array: pa.Array) -> pa.Array:
    """Without the encodings that Arrow's functions do not all take."""
    if pa.types.is_dictionary(array.type):
        is_view = array.type.value_type == pa.string_view()  # Arrow cannot decode those
        return pa.array(array.to_pylist()) if is_view else array.dictionary_decode()
    return array.cast(TEXT) if array.type == pa.string_view() else array


def _to_objects(array: pa.Array) -> list[Any]:
    if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
        return list(array.to_numpy(zero_copy_only=False))
    try:
        cells: list[Any] = array.to_pylist()
    except (OverflowError, ValueError):  # a nested time that Python cannot hold
        return [str(array.type)] * len(array)
    if pa.types.is_map(array.type) and not array.type.key_type.num_fields:
        return [cell if cell is None else dict(cell) for cell in cells]
    return cells


def _merged(parts: list[Cells]) -> Cells | None:
    """For each record, its cell in the first part that has one."""
    if len(parts) < 2:
        return parts[0] if parts else None
    rows, firsts = np.unique(np.concatenate([each.rows for each in parts]), return_index=True)
    values = [cell for each in parts for cell in each.objects()]
    return Cells(rows, [values[at] for at in firsts.tolist()])


def _enter(cells: Cells, path: str) -> Cells | None:
    """The cells at a path within a column, for the records that have any."""
    values = cells.values
    if not isinstance(values, list) and is_list(values.type):
        starts, items = list_parts(values)
        with suppress(pa.ArrowException):  # the path may need more than Arrow can follow
            if not (inner := pc.struct_field(items, path.split("."))).type.num_fields:
                return Cells(cells.rows, as_lists(starts, inner)).where(cells.is_filled())
    elif not isinstance(values, list) and is_text(values.type):
        is_json = pc.match_substring_regex(values, r"^\s*[\[{]").fill_null(False)
        cells = cells.where(np.asarray(is_json))
    found = Cells(cells.rows, [follow(cell, path) for cell in cells.objects()])
    found = found.where(np.array([cell is not None for cell in found.values], bool))
    return found if len(found.rows) else None


@lru_cache(maxsize=4096)
def spelt(path: str) -> tuple[str, ...]:
    """A path's steps, in the form in which two spellings are equal."""
    return tuple(map(plain, path.split(".")))
