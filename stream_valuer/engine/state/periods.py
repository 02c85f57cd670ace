"""Periods, named by the start of their ISO 8601 time: `2026-03`, `2026-03-14`, `2026-03-14T09`."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Self

import numpy as np

from stream_valuer.errors import InputError
from stream_valuer.model.arrays import Floats, Ints
from stream_valuer.settings import PeriodLength

_UNITS = {"hour": "datetime64[h]", "day": "datetime64[D]", "month": "datetime64[M]"}
_MONTH_LENGTH = len("2026-03")


def group_by_period(times: Floats, length: PeriodLength) -> Iterator[tuple[str, Ints]]:
    """Each period that occurs, with the indices of its times."""
    periods = times.astype(np.int64).astype("datetime64[s]").astype(_UNITS[length])
    for period in np.unique(periods):
        yield str(period), np.flatnonzero(periods == period)


def month_of(period: str) -> str:
    return period[:_MONTH_LENGTH]


def kept_as(period: str, stored: Iterable[str]) -> str:
    """The period under which totals are stored: the month, once that month is rolled up."""
    return month_of(period) if month_of(period) in stored else period


def month_to_roll_up(stored: Iterable[str], keep: int, now: float) -> str | None:
    """The oldest month to merge into one period, if there are more than `keep` hours or days.

    The newest month is never rolled up. Future periods are ignored, so that a query with a wrong
    date causes no merge.
    """
    present = str(np.datetime64(int(now), "s"))
    short = sorted(period for period in stored if month_of(period) != period <= present)
    if len(short) > keep and month_of(short[0]) != month_of(short[-1]):
        return month_of(short[0])
    return None


@dataclass(frozen=True)
class Span:
    """The time from `since` up to, and not including, `until`."""

    since: np.datetime64 | None = None
    until: np.datetime64 | None = None

    @classmethod
    def parse(cls, since: object, until: object) -> Self:
        start, end = _instant("since", since), _instant("until", until)
        if start is not None and end is not None and start >= end:
            raise InputError(
                f"until ({until}) must be later than since ({since}). The span ends where until "
                "begins: March is since 2026-03 until 2026-04."
            )
        return cls(start, end)

    @property
    def is_all_time(self) -> bool:
        return self.since is None and self.until is None

    def covers(self, period: str) -> bool:
        """Whether the period lies inside the span. Raises `InputError` if only partly inside."""
        start = np.datetime64(period)
        end = start + 1  # in the unit that the name is written in
        for name, edge in (("since", self.since), ("until", self.until)):
            if edge is not None and start < edge < end:
                raise InputError(
                    f"{name} falls inside {period}, whose totals are kept as one. "
                    f"Use {start} or {end}."
                )
        return bool(
            (self.since is None or self.since <= start)
            and (self.until is None or end <= self.until)
        )

    def edges(self) -> tuple[str | None, str | None]:
        since, until = (None if edge is None else f"{edge}Z" for edge in (self.since, self.until))
        return since, until


ALL_TIME = Span()


def _instant(name: str, edge: object) -> np.datetime64 | None:
    if edge is None:
        return None
    text = str(edge)  # dates, times and epoch seconds all print as they parse
    try:
        if re.fullmatch(r"[0-9]{4}(-[0-9]{2})?", text):
            moment = datetime.fromisoformat(f"{text}-01-01"[: len("2026-03-14")])
        elif re.fullmatch(r"[0-9]{9,11}(\.0*)?", text):
            moment = datetime.fromtimestamp(float(text), UTC)
        else:
            moment = datetime.fromisoformat(text)
        if moment.tzinfo is not None:
            moment = moment.astimezone(UTC).replace(tzinfo=None)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{name} must be a month, a day or a time, such as 2026-03 or 2026-03-14, not {text!r}."
        ) from error
    return np.datetime64(moment, "s")
