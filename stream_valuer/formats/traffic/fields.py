"""Finding each field's cells in a batch: by flag, and else by usual name."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from stream_valuer.formats.fields.cells import RecordError, quote
from stream_valuer.formats.traffic import names
from stream_valuer.formats.traffic.cells import Faults
from stream_valuer.formats.traffic.raw import KIND_LENGTH, Cells, RawLog, spelt
from stream_valuer.formats.traffic.survey import Survey
from stream_valuer.model.arrays import Flags, Floats, Ints, list_of_items
from stream_valuer.model.records import Reason
from stream_valuer.model.traffic import ID_LISTS, count_ignored, list_parts, take_rows
from stream_valuer.settings.served import TrafficSettings

# A flag for one of these may lead into the hits of a ranking, whose key keeps its usual meaning.
_WITHIN_HITS = ("rank", "score", "grade", "ignore")


@dataclass(frozen=True)
class Documents:
    """The documents that each record is about, apart from any ranking."""

    lists: pa.Array
    has: Flags
    paths: list[str]  # that may hold them
    singles: list[str]  # paths that were flagged as the ranking, and hold one document
    ranks: list[str]  # paths that are named like a ranking, and hold the document's rank

    def one_by_one(self, rows: Ints) -> tuple[Ints, pa.Array]:
        """A row for each document of these records, and one with a null for each that has none."""
        starts, ids = list_parts(self.lists.take(rows).fill_null(pa.scalar([None], ID_LISTS)))
        return rows[list_of_items(starts)], ids


@dataclass(frozen=True)
class QueryIds:
    column: pa.Array
    has: Flags
    path: str | None  # where the records that have a document keep it


class Fields:
    """One batch being read. It keeps what has been read, and which records are bad or not ours."""

    def __init__(self, raw: RawLog, settings: TrafficSettings, survey: Survey | None) -> None:
        self.raw, self.settings, self.survey = raw, settings, survey
        self.faults: Faults = {}
        self.is_ignored = self.nowhere()
        self._is_read: dict[str, Flags] = {}
        self._flagged: dict[str, list[str]] = {}
        for name, paths in settings.paths.items():
            found = {path: raw.resolve(path) for path in paths}
            if name == "ignore":
                found = {path: each + self._below(path) for path, each in found.items()}
            self._flagged[name] = [path for each in found.values() for path in each]
            raw.usage.flags.update((name, path) for path in paths if found[path])
        raw.usage.keys.update(raw.columns)

        # A key that a flag names or leads into has no other meaning, even where it is blank.
        self._claimed = {path for paths in self._flagged.values() for path in paths}
        self._starts: set[tuple[str, ...]] = set()
        for name, paths in settings.paths.items():
            for steps in (spelt(each) for path in paths for each in raw.within_envelopes(path)):
                least = len(steps) if name in _WITHIN_HITS else 1
                self._starts.update(steps[:n] for n in range(least, len(steps) + 1))

    def nowhere(self) -> Flags:
        return np.zeros(len(self.raw), bool)

    def everywhere(self) -> Flags:
        return np.ones(len(self.raw), bool)

    def is_faulty(self) -> Flags:
        found = self.nowhere()
        found[list(self.faults)] = True
        return found

    def is_guess(self, path: str) -> bool:
        """Whether a key of a message is neither our own nor flagged, and so may mean anything."""
        return self.survey is None and path not in names.OWN and path not in self._claimed

    def faults_at(self, path: str) -> Faults:
        """Where to report bad cells. Messages may have extra keys, so a wrong guess is no fault."""
        return {} if self.is_guess(path) else self.faults

    def nothing(self) -> Floats:
        return np.full(len(self.raw), np.nan)

    def flagged(self, name: str) -> list[str]:
        return self._flagged.get(name, [])

    def usual(self, *roles: str) -> list[str]:
        return self.free(path for role in roles for path in self.raw.usual(role))

    def free(self, paths: Iterable[str]) -> list[str]:
        """Those that no flag names."""
        return [
            path for path in paths if path not in self._claimed and spelt(path) not in self._starts
        ]

    def paths(self, name: str) -> list[str]:
        return self.flagged(name) + self.usual(name)

    def take(
        self,
        name: str,
        paths: Iterable[str],
        wanted: Flags,
        suits: Callable[[Cells], Flags] = Cells.is_filled,
        among: Flags | None = None,
    ) -> Iterator[tuple[str, Cells]]:
        """For each wanted record `among` some, the first cell at `paths` that suits.

        The records that are taken are cleared in `wanted`, so that a later call gets the rest.
        """
        for path in paths:
            if wanted.any() and (cells := self.raw.cells(path)):
                cells = cells.where((wanted if among is None else wanted & among)[cells.rows])
                if len((cells := cells.where(suits(cells))).rows):
                    wanted[cells.rows] = False
                    self.mark_read(name, path, cells.rows)
                    yield path, cells

    def mark_read(self, name: str, path: str, rows: Ints) -> None:
        self.raw.usage.fields.setdefault(name, set()).add(path)
        self._is_read.setdefault(self.raw.column_of(path) or path, self.nowhere())[rows] = True

    def has(self, paths: Iterable[str]) -> Flags:
        """Which records have any of these keys, if only with a null."""
        found = self.nowhere()
        for cells in filter(None, map(self.raw.cells, paths)):
            found[cells.rows] = True
        return found

    def unread(self, looks: Callable[[str], bool], wanted: Flags) -> Iterator[tuple[str, Ints]]:
        """The keys that look a certain way, each with the wanted records that have it unread."""
        for path, cells in self.raw.columns.items() if wanted.any() else ():
            if path not in self.flagged("ignore") and looks(path):
                rows = cells.rows[wanted[cells.rows]]
                if path in self._is_read:
                    rows = rows[~self._is_read[path][rows]]
                if len(rows):
                    yield path, rows

    def reject(self, rows: Ints | Flags, detail: str, reason: Reason = "malformed") -> None:
        fault = RecordError(reason, detail)
        for row in (np.flatnonzero(rows) if rows.dtype == bool else rows).tolist():
            self.faults.setdefault(row, fault)

    def reject_cells(
        self, cells: Cells, is_bad: Flags, detail: Callable[[str], str], reason: Reason
    ) -> None:
        """`detail` is given the quoted cell."""
        bad = cells.where(is_bad)
        for row, cell in zip(bad.rows.tolist(), bad.objects(), strict=True):
            self.faults.setdefault(row, RecordError(reason, detail(quote(cell))))

    def ignore(self, rows: Flags, kind: str) -> None:
        """Count records as not ours. Whatever else is wrong with them no longer matters."""
        if count := int(np.count_nonzero(rows & ~self.is_ignored)):
            count_ignored(self.raw.ignored, kind[:KIND_LENGTH], count)
            self.is_ignored |= rows

    def spread(self, pieces: list[tuple[Ints, Any]], kind: pa.DataType) -> pa.Array:
        """One column from the values of some rows each. The other rows are null."""
        if len(pieces) == 1 and len(pieces[0][0]) == len(self.raw):
            return pieces[0][1]
        if not pieces:
            return pa.nulls(len(self.raw), kind)
        rows, sources = np.concatenate([rows for rows, _ in pieces]), np.full(len(self.raw), -1)
        sources[rows] = np.arange(len(rows))
        arrays = [values for _, values in pieces]
        return take_rows(pa.concat_arrays(arrays) if arrays[1:] else arrays[0], sources)

    def _below(self, path: str) -> list[str]:
        return [column for column in self.raw.columns if column.startswith(f"{path}.")]
