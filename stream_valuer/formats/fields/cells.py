"""Check and convert one cell: an id, label, number, time or list of relevant documents.

Each `to_*` function takes a cell that is not missing, from any source, and returns the cell's
canonical form or raises `RecordError`.
"""

import re
import reprlib
import time
from collections.abc import Mapping, Sized
from contextlib import suppress
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np

from stream_valuer.errors import InputError
from stream_valuer.model.arrays import Flags, Floats
from stream_valuer.model.limits import EARLIEST_TIME, MAX_MAGNITUDE, MAX_RELEVANT, MAX_SECONDS_AHEAD
from stream_valuer.model.records import Reason

NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.ASCII | re.IGNORECASE
)
_REALS = (int, float, Decimal, np.integer, np.floating)
_LARGEST_EXACT_FLOAT = 2**53
# Epoch times from here on are milliseconds. As seconds this number is the year 5138, and as
# milliseconds 1973, so no valid time is ambiguous. The same holds for each finer unit.
_FIRST_MILLISECOND = 1e11
_YES = ("true", "t", "yes", "y", "x", "1", "1.0")
_NO = ("false", "f", "no", "n", "0", "0.0")

_brief = reprlib.Repr()
_brief.maxstring = _brief.maxother = 60
_brief.maxlevel = 2


class RecordError(InputError):
    """Why one record is bad, and the remedy. The caller adds the record's place to the message."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason: Reason = reason


def quote(cell: object) -> str:
    """A short, printable form of a cell for a message."""
    if isinstance(cell, date | np.datetime64):
        return str(cell)
    return _brief.repr(cell.item() if isinstance(cell, np.generic) else cell)


def is_missing(cell: Any) -> bool:
    """Whether a cell is null, empty, NaN, or pandas' NA or NaT."""
    if cell is None:
        return True
    if isinstance(cell, str | bytes):
        return not cell
    if isinstance(cell, float | np.floating | np.datetime64):
        return bool(cell != cell)
    return type(cell).__name__ in ("NAType", "NaTType")


def to_text(cell: object, what: str = "text", reason: Reason = "malformed") -> str:
    """A string that can be written as UTF-8."""
    try:
        if isinstance(cell, bytes):
            return cell.decode()
        if isinstance(cell, str):
            cell.encode()
            return str.__str__(cell)
    except UnicodeError:
        detail = f"the {what} {quote(cell)} is not valid Unicode. Save it as UTF-8."
        raise RecordError(reason, detail) from None
    raise RecordError(reason, f"the {what} must be a string, not {quote(cell)}.")


def to_name(cell: object, what: str = "id", reason: Reason = "malformed") -> str:
    """An id, owner or class as text, so that 3, 3.0 and "3" are the same."""
    if isinstance(cell, str | bytes):
        return to_text(cell, what, reason)
    if isinstance(cell, bool | np.bool_):
        return "true" if cell else "false"
    if isinstance(cell, int | np.integer | Decimal | UUID):
        return str(cell)
    if not isinstance(cell, float | np.floating):
        detail = f"the {what} must be one string or whole number, not {quote(cell)}."
        raise RecordError(reason, detail)
    if abs(float(cell)) <= _LARGEST_EXACT_FLOAT and cell.is_integer():
        return str(int(cell))
    detail = f"the {what} {cell} is not an exact whole number. Write it as a string."
    raise RecordError(reason, detail)


def to_class(cell: object) -> str:
    """A class label."""
    if isinstance(cell, float | np.floating | Decimal) and 0 < float(cell) % 1 < 1:
        raise RecordError(
            "bad_label",
            f"the label {cell} is a fraction, not a class. "
            "Use --task regression for measurements, or write classes as strings.",
        )
    return to_name(cell, "label", "bad_label")


def to_target(cell: object) -> float:
    """The numeric target of a document or query in regression."""
    number = as_number(cell)
    if number is None:
        raise RecordError(
            "bad_label",
            f"regression needs a number, not {quote(cell)}. "
            "Correct it, or use --task classification for classes.",
        )
    if not abs(number) <= MAX_MAGNITUDE:
        detail = f"regression needs a finite number within ±{MAX_MAGNITUDE:g}, not {quote(cell)}."
        raise RecordError("not_finite", detail)
    return number


def to_relevant(cell: object) -> dict[str, float]:
    """Document ids, each with its grade."""
    if isinstance(cell, np.ndarray):
        cell = cell.tolist()
    if isinstance(cell, Sized) and not isinstance(cell, str):
        check_relevant_count(len(cell))
    if isinstance(cell, Mapping):
        return {_to_relevant_id(key): _to_grade(grade) for key, grade in cell.items()}
    if isinstance(cell, list | tuple | set | frozenset | range):
        return dict.fromkeys(map(_to_relevant_id, cell), 1.0)
    detail = f"relevant must be a list of ids or a map from id to grade, not {quote(cell)}."
    raise RecordError("bad_label", detail)


def check_relevant_count(n_ids: int) -> None:
    if n_ids > MAX_RELEVANT:
        detail = f"relevant has over {MAX_RELEVANT:,} ids. Keep the best, or give a label instead."
        raise RecordError("too_large", detail)


def to_time(cell: object) -> float:
    """Seconds since the epoch."""
    seconds = _as_seconds(cell)
    if seconds is None:
        raise RecordError(
            "bad_time",
            f"the time {quote(cell)} cannot be read. "
            "Write ISO 8601 (2025-03-31T14:05:00Z), or epoch seconds or milliseconds.",
        )
    if not is_plausible_time(seconds):
        raise RecordError(
            "bad_time",
            f"the time {quote(cell)} is before 1990 or more than a year ahead. "
            "Check the clock, and that epoch times are in seconds or milliseconds.",
        )
    return seconds


def to_flag(cell: object) -> bool:
    """A yes-or-no cell, such as a change's `delete`, as a bool."""
    word = str(cell).strip().lower()
    if word not in _YES + _NO:
        raise RecordError("malformed", f"delete must be true or false, not {quote(cell)}.")
    return word in _YES


def as_number(cell: object) -> float | None:
    """The cell as a number, parsed if it is a string. None if it is not a number."""
    if isinstance(cell, str):
        return float(cell) if NUMBER.fullmatch(cell.strip(" ")) else None
    if isinstance(cell, bool | np.timedelta64) or not isinstance(cell, _REALS):
        return None
    try:
        return float(cell)
    except OverflowError:
        return np.inf


def epoch_seconds(numbers: Any) -> Any:
    """Seconds, from epoch seconds, milliseconds, microseconds or nanoseconds."""
    return numbers / 1000.0 ** sum(numbers >= _FIRST_MILLISECOND * 1000**step for step in range(3))


def datetime_seconds(moments: Any) -> Any:
    """Epoch seconds from `numpy.datetime64` values; NaN for NaT."""
    return (moments.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def is_plausible_time(seconds: float | Floats) -> bool | Flags:
    """Whether times lie within the limits."""
    return (seconds >= EARLIEST_TIME) & (seconds <= time.time() + MAX_SECONDS_AHEAD)


def _as_seconds(cell: object) -> float | None:
    if isinstance(cell, str):
        cell = _as_datetime(cell) or cell
    if isinstance(cell, np.datetime64):
        return float(datetime_seconds(cell))
    if isinstance(cell, datetime):
        return (cell if cell.tzinfo else cell.replace(tzinfo=UTC)).timestamp()
    if isinstance(cell, date):
        return datetime(cell.year, cell.month, cell.day, tzinfo=UTC).timestamp()
    number = as_number(cell)
    return number and float(epoch_seconds(number))


def _as_datetime(text: str) -> datetime | None:
    text = text.strip().upper().removesuffix(" UTC").replace("/", "-")
    # `fromisoformat` would read the first digits of some epoch times as a date.
    if text[:9].isdigit() and len(text) > len("YYYYMMDD"):
        return None
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    return None


def _to_relevant_id(cell: object) -> str:
    if is_missing(cell):
        raise RecordError("bad_label", "relevant holds an empty id. Remove it.")
    return to_name(cell, "relevant id", "bad_label")


def _to_grade(cell: object) -> float:
    grade = as_number(cell)
    if grade is None or not 0 <= grade <= 1:
        detail = f"the grade {quote(cell)} is not a number from 0 to 1. Scale the grades."
        raise RecordError("bad_label", detail)
    return grade
