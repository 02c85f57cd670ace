"""Parse dates as spreadsheets save them, using the whole column to order day and month."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import datetime

from stream_valuer.formats.batch import RawBatch
from stream_valuer.formats.fields.cells import RecordError, quote, to_time

logger = logging.getLogger(__name__)

_COUNTS_ANYWAY = (
    "This column was only guessed, so such queries count without a time, and need no second try. "
    "In later files, name it with --time-column to have them rejected."
)
_MONTHS = "january february march april may june july august september october november december"
_DATE = re.compile(
    r"(?:[a-z]{3,9}, )?(\d{4}|\d\d?|[a-z]{3,9})[-/. ] ?"
    r"(\d\d?|[a-z]{3,9})[-/., ] ?(\d{4}|\d\d?)"
    r"(?:(?:,| @| at)?[ t](\d\d?)(:\d\d(?::\d\d(?:\.\d+)?)?)"
    r"\s?([ap]m)? ?(z|utc|gmt|[+-]\d\d:?\d\d)?)?",
    re.ASCII,
)
_SHORT_DATE = re.compile(r"\d\d[-/.]\d\d?[-/.]\d\d(?!\d)")
_ISO = re.compile(r"\s*\d{4}[-/]\d\d[-/]\d\d(?! \d:|.*[ap]m)", re.IGNORECASE)


def spelt_date(cell: object, day_first: bool) -> datetime | None:
    """Parse a date that is not ISO 8601, given the order of day and month. None if that fails."""
    if not isinstance(cell, str) or len(cell) > 60:
        return None
    if _ISO.match(cell) or not (parts := _DATE.fullmatch(" ".join(cell.lower().split()))):
        return None
    first, second, year, hour, rest, half, zone = parts.groups()
    day, month = (first, second) if day_first else (second, first)
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, year
    if month.isalpha():
        numbers = (n for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(month))
        month = str(next(numbers, 0))
    if len(year) == 2:
        year = ("19" if year >= "90" else "20") + year
    hours = int(hour or 0) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    offset = zone if zone and zone[0] in "+-" else ""
    with suppress(ValueError):
        clock = f"{hours:02}{rest or ':00'}{offset}"
        return datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}T{clock}")
    return None


def settled_date(cell: object, is_day_first: Callable[[], bool | None]) -> object:
    """The moment that a cell spells, or else the cell. Asks only if it reads both ways."""
    day_first, month_first = spelt_date(cell, True), spelt_date(cell, False)
    if not (day_first and month_first and day_first != month_first):
        return day_first or month_first or cell
    if (order := is_day_first()) is None:
        raise _ambiguous(cell)
    return day_first if order else month_first


def shown_orders(cells: Iterable[object]) -> Iterator[bool]:
    """For each date that reads only one way, whether its day is first."""
    pairs = ((spelt_date(cell, True), spelt_date(cell, False)) for cell in cells)
    return (bool(first) for first, second in pairs if bool(first) != bool(second))


def with_dates(
    batches: Iterable[RawBatch], read_again: Callable[[], Iterable[RawBatch]] | None
) -> Iterator[RawBatch]:
    """Replace spreadsheet dates in each batch's time column by datetimes.

    An ambiguous date, such as 03/04/2025, takes the order of the column's unambiguous dates, and is
    rejected if they show no single order. The first ambiguous date triggers one extra pass over the
    file with `read_again`. A pipe cannot be read again, so only the batches so far decide.
    """
    orders: set[bool] = set()  # for each date that reads one way only, whether the day is first
    is_first = True

    def is_day_first() -> bool | None:
        nonlocal read_again
        if read_again:
            orders.update(*(shown_orders(_time_cells(each)) for each in read_again()))
            read_again = None
        return True in orders if len(orders) == 1 else None

    for batch in batches:
        cells = _time_cells(batch)
        rows = [
            n for n, cell in enumerate(cells) if spelt_date(cell, True) or spelt_date(cell, False)
        ]
        orders.update(shown_orders(cells[row] for row in rows))
        if rows and is_first:
            _warn_if_years_may_lead(batch, rows)
            is_first = False
        for row in rows:
            try:
                cells[row] = settled_date(cells[row], is_day_first)
            except RecordError as fault:
                batch.reject(row, fault.with_traceback(None))
        yield batch


def without_bad_guesses(batches: Iterable[RawBatch]) -> Iterator[RawBatch]:
    """Drop bad times from a guessed time column, so that a wrong guess rejects no query."""
    has_warned = False
    for batch in batches:
        if "time" in batch.inferred:
            batch.convert("time", to_time)
            for row in sorted(row for row, why in batch.faults.items() if why.reason == "bad_time"):
                fault, batch.columns["time"] = batch.faults.pop(row), batch.cells("time")
                batch.columns["time"][row] = None
                if not has_warned:
                    logger.warning("%s: %s %s", batch.places[row], fault, _COUNTS_ANYWAY)
                has_warned = True
        yield batch


def _time_cells(batch: RawBatch) -> list[object]:
    cells = batch.columns.get("time")
    return cells if isinstance(cells, list) else []


def _warn_if_years_may_lead(batch: RawBatch, rows: list[int]) -> None:
    cells = [str(batch.columns["time"][row]).strip() for row in rows]
    if all(map(_may_start_with_year, cells)):
        logger.warning(
            "%s: dates such as %s are read with the year last. If it comes first, write it in "
            "full in later files. Queries that have been counted keep their period.",
            batch.places[rows[0]],
            quote(cells[0]),
        )


def _may_start_with_year(cell: str) -> bool:
    try:
        to_time(spelt_date(f"20{cell}", day_first=False) or f"20{cell}")
    except RecordError:
        return False
    return bool(_SHORT_DATE.match(cell))


def _ambiguous(cell: object) -> RecordError:
    return RecordError(
        "bad_time",
        f"the time {quote(cell)} may have the day or the month first, and its column does not "
        "settle which. Write the year first, as in ISO 8601 (2025-03-31).",
    )
