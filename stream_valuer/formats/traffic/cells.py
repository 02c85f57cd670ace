"""From a column of unchecked cells to ids, times or numbers.

One function says what each cell may be. Where a whole column is plainly sound, Arrow converts it
instead, to the same result and with no Python object for a cell.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum
from itertools import chain
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_valuer.formats.fields.cells import (
    RecordError,
    as_number,
    datetime_seconds,
    epoch_seconds,
    is_missing,
    is_plausible_time,
    quote,
    to_name,
    to_time,
)
from stream_valuer.formats.fields.names import plain
from stream_valuer.formats.fields.times import settled_date
from stream_valuer.formats.traffic import names
from stream_valuer.formats.traffic.raw import Cells, is_text
from stream_valuer.model.arrays import Flags, Floats
from stream_valuer.model.traffic import MAX_ID_LENGTH, MAX_RANKING, TEXT, text_parts

T = TypeVar("T")
Faults: TypeAlias = dict[int, RecordError]  # the first one of each row


class Form(IntEnum):
    """How a cell spells a number."""

    NUMBER = 0
    TRUTH = 1  # 1 or 0
    THUMB = 2  # 1 or -1
    UNREADABLE = 3


def to_id(cell: Any, what: str = "document id") -> str:
    """An id that is neither empty nor over the limit."""
    if is_missing(cell):
        raise RecordError(
            "malformed", f"a {what} is missing or empty. Log it, or correct its path."
        )
    name = to_name(cell, what)
    if len(name) > MAX_ID_LENGTH:
        detail = f"the {what} {quote(name)} is over {MAX_ID_LENGTH:,} characters. Shorten it."
        raise RecordError("too_large", detail)
    return name


def each_cell(cells: Cells, convert: Callable[[Any], T], faults: Faults) -> list[T | None]:
    """The converted cells, with None for a bad one."""
    converted: list[T | None] = []
    for row, cell in zip(cells.rows.tolist(), cells.objects(), strict=True):
        try:
            converted.append(convert(cell))
        except RecordError as fault:
            faults.setdefault(row, fault.with_traceback(None))
            converted.append(None)
    return converted


def as_arrow(cells: Cells) -> pa.Array | None:
    """The cells as an array, if they are in one or are all of one plain type."""
    if not isinstance(values := cells.values, list):
        return values
    with suppress(pa.ArrowException, OverflowError, UnicodeError):
        kinds = set(map(type, values))
        if kinds == {list}:
            kinds = set(map(type, chain.from_iterable(values)))
        if kinds in ({str}, {int}, {float}, set()):
            return pa.array(values)
    return None


def sound_ids(array: pa.Array) -> pa.Array | None:
    """The array as text, if `to_id` would take each cell as it stands."""
    if array.null_count or not (is_text(array.type) or pa.types.is_integer(array.type)):
        return None if len(array) else pa.array([], TEXT)
    lengths = np.diff(text_parts(ids := array.cast(TEXT))[0])
    return ids if lengths.min(initial=1) > 0 and lengths.max(initial=0) <= MAX_ID_LENGTH else None


def to_ids(cells: Cells, what: str, faults: Faults) -> pa.Array:
    if (array := as_arrow(cells)) is not None and (ids := sound_ids(array)) is not None:
        return ids
    return pa.array(each_cell(cells, lambda cell: to_id(cell, what), faults), TEXT)


def to_texts(cells: Cells, convert: Callable[[Any], str], faults: Faults) -> pa.Array:
    if (array := as_arrow(cells)) is not None and is_text(array.type):
        return array.cast(TEXT)
    return pa.array(each_cell(cells, convert, faults), TEXT)


def to_numbers(cells: Cells) -> tuple[Floats, np.ndarray]:
    """Each cell's number and `Form`. The number is NaN for a blank or unreadable cell."""
    array = as_arrow(cells)
    if array is not None and _is_numeric(array.type):
        numbers = array.cast(pa.float64(), safe=False).fill_null(np.nan).to_numpy()
        return numbers, np.full(len(array), Form.TRUTH * pa.types.is_boolean(array.type))
    which: Any = slice(None)
    if array is not None and is_text(array.type):
        encoded = array.fill_null("").dictionary_encode()
        cells, which = Cells(cells.rows, encoded.dictionary), encoded.indices.to_numpy()
    parsed = np.array([to_number(cell) for cell in cells.objects()]).reshape(-1, 2)[which]
    return parsed[:, 0], parsed[:, 1].astype(np.int64)


def to_number(cell: Any) -> tuple[float, Form]:
    if isinstance(cell, bool | np.bool_):
        return float(cell), Form.TRUTH
    if isinstance(cell, str):
        if (cell := cell.strip()).lower() in names.BLANKS:
            return math.nan, Form.NUMBER
        # No grade, vote, rank or score has thousands.
        cell = cell.replace(",", ".", 1).replace("\u2212", "-")
    if (number := math.nan if is_missing(cell) else as_number(cell)) is not None:
        return number, Form.NUMBER
    word = plain(cell) or cell[:1] if isinstance(cell, str) else ""
    for form, words in ((Form.TRUTH, names.TRUTH), (Form.THUMB, names.THUMBS)):
        if word in words:
            return words[word], form
    return math.nan, Form.UNREADABLE


def to_times(cells: Cells, is_day_first: Callable[[], bool | None], faults: Faults) -> Floats:
    """Seconds since the epoch. `is_day_first` is asked about dates that read both ways."""
    if (array := as_arrow(cells)) is not None:
        with suppress(pa.ArrowException):
            if np.all(is_plausible_time(seconds := _all_seconds(array))):
                return seconds

    def convert(cell: Any) -> float:
        if isinstance(cell, str) and cell.strip().lower() in names.BLANKS:
            return math.nan
        return to_time(settled_date(cell, is_day_first))

    return np.array(each_cell(cells, convert, faults), np.float64)


def _all_seconds(array: pa.Array) -> Floats:
    """Raises, or gives NaN, for what only `to_time` can judge."""
    if is_text(array.type):
        if pc.all(pc.match_substring_regex(array, r"^\d{9,}(\.\d+)?$")).as_py():
            array = array.cast(pa.float64())
        else:
            has_zone = pc.match_substring_regex(array[:1], r"(Z|:\d\d(\.\d+)?[+-][\d:]+)$")
            array = array.cast(pa.timestamp("us", "UTC" if pc.all(has_zone).as_py() else None))
    if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
        return np.asarray(datetime_seconds(array.to_numpy(zero_copy_only=False)))
    if _is_numeric(array.type):
        return np.asarray(epoch_seconds(array.cast(pa.float64(), safe=False).to_numpy(False)))
    return np.full(len(array), np.nan)


def _is_numeric(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind)
    )


def is_place(numbers: Floats) -> Flags:
    """Which numbers can be a rank, an offset or the number of a page."""
    return np.asarray((numbers >= 0) & (numbers <= MAX_RANKING) & (np.floor(numbers) == numbers))
