"""Finding each field's cells in a batch: by flag, and else by usual name."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from stream_valuer.formats.fields.cells import RecordError, quote
from stream_valuer.formats.traffic.cells import Faults
from stream_valuer.formats.traffic.raw import KIND_LENGTH, Cells, RawLog
from stream_valuer.formats.traffic.survey import Survey
from stream_valuer.model.arrays import Flags, Floats, Ints
from stream_valuer.model.records import Reason
from stream_valuer.model.traffic import count_ignored, take_rows
from stream_valuer.settings.served import TrafficSettings


class Fields:
    """One batch being read. It keeps what has been read, and which records are bad or not ours."""

    def __init__(self, raw: RawLog, settings: TrafficSettings, survey: Survey | None) -> None:
        self.raw, self.settings, self.survey = raw, settings, survey
        self.faults: Faults = {}
        self.is_ignored = self.nowhere()
        self._flagged: dict[str, list[str]] = {}
        for name, paths in settings.paths.items():
            found = {path: raw.resolve(path) for path in paths}
            self._flagged[name] = [each for each in found.values() if each]
            used = (
                path for path in paths if found[path] or (name == "ignore" and self._below([path]))
            )
            raw.usage.flags.update((name, path) for path in used)
        self._hidden = {*self.flagged("ignore"), *self._below(settings.ignore_field)}
        # A key that a flag names has no other meaning.
        named = [path for paths in self._flagged.values() for path in paths]
        self._claimed = self._hidden.union(named, filter(None, map(raw.column_of, named)))
        self._is_read: dict[str, Flags] = {}
        raw.usage.keys.update(raw.columns)

    def nowhere(self) -> Flags:
        return np.zeros(len(self.raw), bool)

    def nothing(self) -> Floats:
        return np.full(len(self.raw), np.nan)

    def flagged(self, name: str) -> list[str]:
        return self._flagged.get(name, [])

    def usual(self, *roles: str) -> list[str]:
        return self.free(path for role in roles for path in self.raw.usual(role))

    def free(self, paths: Iterable[str]) -> list[str]:
        """Those that no flag names."""
        return [path for path in paths if path not in self._claimed]

    def paths(self, name: str) -> list[str]:
        return self.flagged(name) + self.usual(name)

    def take(
        self,
        name: str,
        paths: Iterable[str],
        wanted: Flags,
        suits: Callable[[Cells], Flags] = Cells.is_filled,
    ) -> Iterator[tuple[str, Cells]]:
        """For each wanted record, the first cell at `paths` that suits. `wanted` keeps the rest."""
        for path in paths:
            if wanted.any() and (cells := self.raw.cells(path)):
                cells = cells.where(wanted[cells.rows])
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
            if path not in self._hidden and looks(path):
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

    def _below(self, paths: Iterable[str]) -> list[str]:
        starts = tuple(f"{path}." for path in paths)
        return [column for column in self.raw.columns if column.startswith(starts)]
