"""What a retrieval system logs, in columns: the rankings that it served, and feedback on them."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Self

import numpy as np
import pyarrow as pa

from stream_valuer.compute import kernel
from stream_valuer.model.arrays import Flags, Floats, Ints, Ints32, ranges, read_only, starts_of
from stream_valuer.model.records import Rejection

MAX_RANKING = 10_000  # documents
MAX_ID_LENGTH = 2_048  # characters, enough for a web address
MAX_RECORDS_PER_ID = 1_000  # queries, pages and feedback; impressions may be `MAX_RANKING` more
MAX_IGNORED_KINDS = 100  # clients choose the names; any more are counted as "other"
# The number of a null id. In a ranking it is an unknown document, in `judged` the whole answer.
NO_DOCUMENT = -1
_FEW = 256  # rows, which are not worth a kernel

TEXT = pa.large_string()
ID_LISTS = pa.large_list(TEXT)
_DTYPES = {pa.int8(): np.int8, pa.int64(): np.int64, pa.float64(): np.float64}


class Kind(IntEnum):
    """What a record is. The numbers are stored."""

    FEEDBACK = 0
    QUERY = 1  # has a whole ranking
    PAGE = 2  # `place` results came before it
    NUMBERED_PAGE = 3  # `place` is the page's number
    RANKED_ROW = 4  # one impression in a table; `place` is its rank
    RANKED_EVENT = 5  # the same as an event, which comes again whenever the result is seen again
    SCORED_ROW = 6  # one impression; `place` is minus its score
    SPAN = 7  # ranks nothing, but shows how a trace's spans nest; `place` is 1 for a retriever


class Timing(IntEnum):
    """Where a record's time comes from. The numbers are stored."""

    OWN = 0
    ARRIVAL = 1  # it came live and without a time
    READING = 2  # it lay in a file without a time, so the time says nothing about it


# Each column's type, and the value that a null or a missing column stands for.
COLUMNS: dict[str, tuple[pa.DataType, Any]] = {
    "message": (pa.int64(), 0),  # the index of the message that held the record
    "kind": (pa.int8(), Kind.FEEDBACK),
    "id": (TEXT, None),  # of the query
    "time": (pa.float64(), np.nan),  # seconds since the epoch
    "ranking": (ID_LISTS, None),
    "place": (pa.float64(), 0.0),
    "judged": (ID_LISTS, None),  # a query's relevant ids, or the one id that feedback is on
    "grades": (pa.large_list(pa.float64()), None),  # from 0 to 1, for each of `judged`
    "vote": (pa.float64(), np.nan),  # from -1 to 1, on the whole answer
    "text": (TEXT, None),
    "label": (TEXT, None),
    "span": (pa.int64(), 0),  # in a trace
    "parent": (pa.int64(), 0),
    # The engine adds these.
    "timing": (pa.int8(), Timing.OWN),
    "offset": (pa.int64(), 0),  # where the service's log took the record in
    "match": (pa.int8(), 0),  # a `Match`, as it was last counted
}


class Records:
    """Served queries and feedback, a row for each. A column that no record uses may be missing.

    Readers put ids in `ranking` and `judged`. The engine replaces those by document numbers.
    """

    def __init__(self, columns: dict[str, pa.Array]) -> None:
        self._columns, self._length = columns, len(next(iter(columns.values()), ()))
        self._numbers: dict[str, np.ndarray] = {}
        self._lists: dict[str, tuple[Ints, pa.Array]] = {}

    @classmethod
    def of(cls, **columns: Any) -> Self:
        """From arrays or lists. A column that is None is left out."""
        given = ((name, cells) for name, cells in columns.items() if cells is not None)
        return cls({name: _as_column(name, cells) for name, cells in given})

    @classmethod
    def concat(cls, parts: Iterable["Records"]) -> Self:
        """Always a copy, so that the result holds on to no larger array or mapped file."""
        parts = list(parts)
        parts = [each for each in parts if len(each)] or parts[-1:]
        kinds = {name: each.type for part in parts for name, each in part._columns.items()}

        def whole(name: str, kind: pa.DataType) -> pa.Array:
            return pa.concat_arrays(
                [
                    each._columns[name] if name in each else pa.nulls(len(each), kind)
                    for each in parts
                ]
            )

        return cls({name: whole(name, kind) for name, kind in kinds.items()})

    def __len__(self) -> int:
        return self._length

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def table(self) -> pa.Table:
        return pa.table(self._columns)

    def take(self, rows: Ints | Flags | slice) -> Self:
        if isinstance(rows, slice) or not len(rows):
            rows = rows if isinstance(rows, slice) else slice(0)
            return type(self)({name: each[rows] for name, each in self._columns.items()})
        if rows.dtype == bool:
            return self if rows.all() else self.take(np.flatnonzero(rows))
        if len(rows) == len(self) and np.array_equal(rows, np.arange(len(self))):
            return self
        at = rows.astype(np.int64, copy=False)
        return type(self)({name: take_rows(each, at) for name, each in self._columns.items()})

    def replace(self, **columns: Any) -> Self:
        """With these columns added or replaced. None removes a column."""
        return self.of(**(self._columns | columns))

    def column(self, name: str) -> pa.Array:
        return self._columns[name] if name in self else pa.nulls(len(self), COLUMNS[name][0])

    def numbers(self, name: str) -> np.ndarray:
        """A numeric column, read-only, with its default in place of nulls."""
        if name not in self._numbers:
            (kind, default), column = COLUMNS[name], self._columns.get(name)
            if column is None:
                numbers = np.full(len(self), default, _DTYPES[kind])
            else:
                numbers = (column.fill_null(default) if column.null_count else column).to_numpy()
            self._numbers[name] = read_only(numbers)
        return self._numbers[name]

    def lists(self, name: str) -> tuple[Ints, pa.Array]:
        """Where each row's list starts and, last, where all end; and the lists end to end."""
        if name not in self._lists:
            self._lists[name] = list_parts(self.column(name))
        return self._lists[name]

    def documents(self, name: str) -> tuple[Ints, Ints32]:
        """`lists`, for a column of document numbers."""
        starts, values = self.lists(name)
        return starts, read_only(values.to_numpy() if len(values) else np.zeros(0), np.int32)

    def numbered(self, name: str, number: Callable[[pa.Array], Ints32]) -> Self:
        """With the ids of `ranking` or `judged` replaced by their numbers."""
        starts, ids = self.lists(name)
        numbers = number(ids) if len(ids) else np.zeros(0, np.int32)
        return self.replace(**{name: as_lists(starts, numbers)})

    def timed(self, fallback: Floats | float, timing: Timing) -> Self:
        """With `fallback` as the time of each record that has none of its own."""
        is_missing = np.isnan(times := self.numbers("time"))
        if not is_missing.any():
            return self
        return self.replace(time=np.where(is_missing, fallback, times), timing=is_missing * timing)


@dataclass
class Usage:
    """Which keys of a log were read, for telling the user and for checking the flags."""

    fields: dict[str, set[str]] = field(default_factory=dict)  # the keys that gave each field
    keys: set[str] = field(default_factory=set)  # all that the log has
    flags: set[tuple[str, str]] = field(default_factory=set)  # the settings that had a use
    warnings: set[str] = field(default_factory=set)
    form: str = ""  # describes a log that has no keys
    unjudged_id: str | None = None  # of a query that the qrels lack

    def add(self, other: "Usage") -> None:
        for name, keys in other.fields.items():
            self.fields.setdefault(name, set()).update(keys)
        self.keys |= other.keys
        self.flags |= other.flags
        self.warnings |= other.warnings
        self.form, self.unjudged_id = self.form or other.form, self.unjudged_id or other.unjudged_id


@dataclass
class Traffic:
    """Some messages, decoded. A message may hold any number of records, which stay in order."""

    n_messages: int
    records: Records = field(default_factory=lambda: Records.of(message=[]))
    rejections: list[Rejection] = field(default_factory=list)
    ignored: Counter[str] = field(default_factory=Counter)  # by kind, such as "action view"
    place: Callable[[int], str] = lambda _: ""  # of a message, if the source is a file
    usage: Usage = field(default_factory=Usage)
    timing: Timing = Timing.ARRIVAL  # of the records that have no time

    @property
    def n_feedback(self) -> int:
        return int(np.count_nonzero(self.records.numbers("kind") == Kind.FEEDBACK))


def count_ignored(ignored: Counter[str], kind: str, count: int = 1) -> None:
    """Count ignored records, under a bounded number of names."""
    ignored[kind if kind in ignored or len(ignored) < MAX_IGNORED_KINDS else "other"] += count


def as_lists(starts: Ints, values: Any, is_null: Flags | None = None) -> pa.Array:
    mask = pa.array(is_null) if is_null is not None and is_null.any() else None
    return pa.LargeListArray.from_arrays(pa.array(starts, pa.int64()), values, mask=mask)


def list_parts(lists: pa.Array) -> tuple[Ints, pa.Array]:
    """The inverse of `as_lists`."""
    starts = lists.offsets.to_numpy().astype(np.int64) if len(lists) else np.zeros(1, np.int64)
    return read_only(starts - starts[0]), lists.values[starts[0] : starts[-1]]


def text_parts(texts: pa.Array) -> tuple[Ints, np.ndarray]:
    """Where each text starts and, last, where all end; and the bytes of the texts, end to end."""
    if not len(texts):
        return read_only(np.zeros(1, np.int64)), read_only(np.zeros(0, np.uint8))
    texts = texts if texts.type == pa.large_binary() else texts.cast(TEXT)
    _, offsets, content = texts.buffers()
    starts = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
    own = np.frombuffer(content or b"", np.uint8)[starts[0] : starts[-1]]
    return read_only(starts - starts[0] if starts[0] else starts), read_only(own)


def take_rows(array: pa.Array, rows: Ints) -> pa.Array:
    """As Arrow's `take`, which copies a list item by item. A row of -1 gives a null."""
    is_list = pa.types.is_large_list(array.type) or pa.types.is_list(array.type)
    if not is_list or len(rows) < _FEW or not len(array):
        return array.take(pa.array(rows, mask=rows < 0) if rows.min(initial=0) < 0 else rows)
    starts, items = list_parts(array)
    is_null = (rows < 0) | np.asarray(array.is_null())[rows]
    firsts, lengths = starts[rows], np.diff(starts)[rows] * ~is_null
    new_starts = starts_of(lengths)
    if ((firsts == new_starts[:-1]) | (lengths == 0)).all():
        taken = items[: new_starts[-1]]  # only empty lists come or go, so nothing is copied
    elif items.null_count or not (items.type == TEXT or items.type in (pa.int32(), pa.float64())):
        taken = items.take(ranges(firsts, lengths))
    elif items.type == TEXT:
        text_starts, content = text_parts(items)
        sizes = text_starts[firsts + lengths] - text_starts[firsts]
        content = gather(content, read_only(text_starts[firsts]), read_only(starts_of(sizes)))
        text_starts = starts_of(_gather_items(np.diff(text_starts), firsts, lengths))
        buffers = [None, pa.py_buffer(text_starts), pa.py_buffer(content)]
        taken = pa.Array.from_buffers(TEXT, len(text_starts) - 1, buffers)
    else:
        taken = _gather_items(items.to_numpy(), firsts, lengths)
    return as_lists(new_starts, taken, is_null)


@kernel
def gather(content: np.ndarray, firsts: Ints, starts: Ints) -> np.ndarray:
    """Ranges of bytes from `firsts` on, put end to end at `starts`."""
    gathered = np.empty(starts[-1], np.uint8)
    for row in range(len(firsts)):
        target, source = gathered[starts[row] :], content[firsts[row] :]
        for byte in range(starts[row + 1] - starts[row]):
            target[byte] = source[byte]
    return gathered


def _gather_items(items: np.ndarray, firsts: Ints, lengths: Ints) -> np.ndarray:
    content, starts = read_only(items.view(np.uint8)), starts_of(lengths * items.itemsize)
    return gather(content, read_only(firsts * items.itemsize), read_only(starts)).view(items.dtype)


def one_array(column: pa.ChunkedArray) -> pa.Array:
    """`combine_chunks` would copy even a single chunk."""
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def as_list(array: pa.Array) -> list[Any]:
    """As `to_pylist`, and far quicker. For text, or for numbers without nulls."""
    cells: list[Any] = array.to_numpy(zero_copy_only=False).tolist()
    return cells


def _as_column(name: str, cells: Any) -> pa.Array:
    if isinstance(cells, pa.Array):
        return cells
    return pa.array(cells, COLUMNS[name][0])
