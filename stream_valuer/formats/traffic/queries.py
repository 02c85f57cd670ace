"""The fields of a record that has a ranking: its order, its page, and its own judgments."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.fields.names import plain
from stream_valuer.formats.traffic import names
from stream_valuer.formats.traffic.cells import Form, each_cell, is_place, to_numbers
from stream_valuer.formats.traffic.fields import Fields
from stream_valuer.formats.traffic.grades import bad_grade, scaled, to_grade
from stream_valuer.formats.traffic.lists import (
    in_stated_order,
    is_printed_list,
    keys_of_hits,
    parsed,
    separator_of,
    sound_lists,
    to_id_lists,
    to_judgments,
    to_ranking,
)
from stream_valuer.formats.traffic.raw import Cells, is_list, is_text
from stream_valuer.model.arrays import Flags, Floats, Ints, list_of_items, ranges, starts_of
from stream_valuer.model.limits import MAX_RELEVANT
from stream_valuer.model.traffic import ID_LISTS, MAX_RANKING, TEXT, Kind, as_lists, list_parts


@dataclass
class Judgments:
    """Grades that queries give to documents themselves, in any order."""

    rows: list[Ints] = field(default_factory=list)
    ids: list[pa.Array] = field(default_factory=list)
    grades: list[Floats] = field(default_factory=list)

    def add(self, rows: Ints, ids: pa.Array, grades: Floats) -> None:
        self.rows.append(rows)
        self.ids.append(ids)
        self.grades.append(grades)

    def columns(self, is_judged: Flags) -> dict[str, pa.Array]:
        """A list for each record. It is null unless the record has judgments or `is_judged`."""
        if not self.rows:
            return {}
        rows = np.concatenate(self.rows)
        order, counts = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=len(is_judged))
        lists = partial(as_lists, starts_of(counts), is_null=~is_judged & (counts == 0))
        return {
            "judged": lists(pa.concat_arrays(self.ids).take(order)),
            "grades": lists(np.concatenate(self.grades)[order]),
        }


class Rankings:
    """Reads the rankings of a batch, from one or more keys."""

    def __init__(self, fields: Fields) -> None:
        self._fields, self._raw = fields, fields.raw
        self._pieces: list[tuple[Ints, pa.Array]] = []
        self.rows_by_path: dict[str, Ints] = {}
        self.has = fields.nowhere()
        self.n_before = np.zeros(len(fields.raw))  # results, as the hits' ranks show
        self.judgments, self.is_judged = Judgments(), fields.nowhere()

    def read(
        self, paths: list[str], wanted: Flags, suits: Callable[[Cells], Flags] = Cells.is_filled
    ) -> None:
        for path, cells in self._fields.take("ranking", paths, wanted & ~self.has, suits):
            self.has[cells.rows], self.rows_by_path[path] = True, cells.rows
            is_ours = self._fields.has([f"{names.PIECE}.kind"])[cells.rows]
            for has_gaps in {*is_ours.tolist()}:
                some = cells.where(is_ours == has_gaps)
                convert = partial(self._to_ranking, path, has_gaps)
                rankings = to_id_lists(some, convert, self._fields.faults)
                self._read_hits_grades(path, some.rows, rankings)
                self._pieces.append((some.rows, self._in_order(path, some.rows, rankings)))

    def add_empty(self, rows: Flags) -> None:
        self.has |= rows
        if len(which := np.flatnonzero(rows)):
            self._pieces.append((which, pa.array([[]] * len(which), ID_LISTS)))

    def column(self) -> pa.Array:
        return self._fields.spread(self._pieces, ID_LISTS)

    def read_relevant(self, rankings: pa.Array) -> None:
        """The ids that each query lists as relevant."""
        fields, wanted = self._fields, self.has & ~self.is_judged
        for path, cells in chain(
            fields.take("relevant", fields.paths("relevant"), wanted),
            fields.take("relevant", fields.usual("click"), wanted, _lists_of_ids),
        ):
            self.is_judged[cells.rows] = True
            if (lists := sound_lists(cells, MAX_RELEVANT)) is not None:
                starts, ids = list_parts(lists)
                self.judgments.add(cells.rows[list_of_items(starts)], ids, np.ones(len(ids)))
                continue
            paired = zip(cells.objects(), rankings.take(cells.rows).to_pylist(), strict=True)
            convert = partial(self._to_relevant, path)
            found = each_cell(Cells(cells.rows, list(paired)), convert, fields.faults)
            maps = [each or {} for each in found]
            self.judgments.add(
                np.repeat(cells.rows, [len(each) for each in maps]),
                pa.array([key for each in maps for key in each], TEXT),
                np.array([grade for each in maps for grade in each.values()], np.float64),
            )

    def _to_ranking(self, path: str, has_gaps: bool, cell: Any) -> list[str | None]:
        if self._raw.is_table and isinstance(cell, int | float):
            cell = [cell]
        return to_ranking(parsed(cell, partial(self._separator, path)), has_gaps=has_gaps)

    def _to_relevant(self, path: str, pair: tuple[Any, list[str]]) -> dict[str, float]:
        cell, ranking = pair

        def separator(text: str) -> str:
            if text.strip() in ranking:
                return ""
            # Ids that hold a comma or a space are best told by what parts the rankings.
            marks = (self._separator(each, text) for each in self._text_paths)
            return next(
                (each for each in marks if each and each in text), self._separator(path, text)
            )

        return to_judgments(parsed(cell, separator), partial(to_grade, self._fields.settings))

    @cached_property
    def _text_paths(self) -> list[str]:
        return [path for path in self.rows_by_path if self._fields.survey and self._is_text(path)]

    def _is_text(self, path: str) -> bool:
        cells = self._raw.cells(path)
        return cells is not None and any(
            isinstance(cell, str) and not is_printed_list(cell)
            for cell in Cells(cells.rows, cells.values[:100]).objects()
        )

    def _separator(self, path: str, text: str) -> str:
        survey = self._fields.survey
        return survey.separator(self._raw, path) if survey else separator_of([text])

    def _in_order(self, path: str, rows: Ints, rankings: pa.Array) -> pa.Array:
        """By the ranks or scores of the hits, where those are stated and differ from the list."""
        fields, wanted = self._fields, self._fields.nowhere()
        wanted[rows], starts, changed = True, list_parts(rankings)[0], dict[int, list[Any]]()
        by_score = fields.flagged("score")
        for each in (*fields.flagged("rank"), *by_score, *self._siblings(path, "rank")):
            at, numbers, _ = self._beside(each, wanted, rows, starts)
            lists = starts_of(np.diff(starts)[at])
            of, places = list_of_items(lists), ranges(np.zeros_like(at), np.diff(lists))
            if each in by_score:
                is_bad, is_other = np.isnan(numbers), np.ones(len(numbers), bool)
            else:
                is_bad = ~is_place(numbers)
                is_other = numbers - places != np.minimum(numbers[lists[of]], 1)
            is_sound = np.bincount(of, is_bad, len(at)) == 0
            if each in fields.flagged("rank"):
                detail = f"{each!r} must hold whole numbers from 0 to {MAX_RANKING:,}."
                fields.reject(rows[at[~is_sound]], f"{detail} For scores, use --score-field.")
            if is_sound.any():
                wanted[rows[at[is_sound]]] = False
                fields.mark_read("score" if each in by_score else "rank", each, rows[at[is_sound]])
            for n in np.flatnonzero(is_sound & (np.bincount(of, is_other, len(at)) > 0)).tolist():
                ranks = numbers[lists[n] : lists[n + 1]]
                if each in by_score:
                    ranks = np.argsort(np.argsort(-ranks, kind="stable")).astype(np.float64)
                found = in_stated_order(rankings[at[n]].as_py(), ranks.tolist())
                changed[int(at[n])], self.n_before[rows[at[n]]] = found
        if not changed:
            return rankings
        sources = np.arange(len(rankings))
        sources[list(changed)] = len(rankings) + np.arange(len(changed))
        return pa.concat_arrays([rankings, pa.array(changed.values(), ID_LISTS)]).take(sources)

    def _read_hits_grades(self, path: str, rows: Ints, rankings: pa.Array) -> None:
        """Grades that stand in the hits, or in a list that is as long as the ranking."""
        fields, wanted = self._fields, self._fields.nowhere()
        wanted[rows], (starts, ids) = True, list_parts(rankings)
        flagged = fields.flagged("grade")
        beside = [*self._siblings(path, "click", "document_grade"), *fields.usual("click")]
        for each in dict.fromkeys(
            [*flagged, *beside, *self._siblings(path, "grade", only="grade")]
        ):
            at, numbers, forms = self._beside(each, wanted, rows, starts)
            items, of = ranges(starts[at], np.diff(starts)[at]), np.repeat(at, np.diff(starts)[at])
            grades = scaled(numbers, forms, fields.settings)
            is_bad = (forms == Form.UNREADABLE) | (grades < 0) | (grades > 1)
            if each in flagged:
                fields.reject(
                    rows[of[is_bad]], bad_grade(f"in {each!r}", fields.settings), "bad_label"
                )
            # Under a usual name, other numbers than grades are the ids of what was clicked.
            is_read = np.isin(of, of[is_bad], invert=True)
            if each not in flagged:
                is_read &= np.isin(of, of[~np.isnan(numbers)])
            if is_read.any():
                wanted[rows[of[is_read]]], self.is_judged[rows[of[is_read]]] = False, True
                fields.mark_read("grade", each, rows[of[is_read]])
                kept = is_read & (grades > 0)
                self.judgments.add(rows[of[kept]], ids.take(items[kept]), grades[kept])

    def _beside(
        self, path: str, wanted: Flags, rows: Ints, starts: Ints
    ) -> tuple[Ints, Floats, np.ndarray]:
        """The rankings that have as long a list at `path`, and those lists' numbers and forms."""
        cells = self._raw.cells(path) or Cells(rows[:0], [])
        cells = cells.where(wanted[cells.rows] & cells.is_filled())
        if isinstance(cells.values, list) or not is_list(cells.values.type):
            lists = [_as_list(cell) for cell in cells.objects()]
            lengths = np.array([len(each) for each in lists], np.int64)
            items: Any = [item for each in lists for item in each]
        else:
            own_starts, items = list_parts(cells.values)
            lengths = np.diff(own_starts)
        at = rows.searchsorted(cells.rows)
        fits = (lengths == np.diff(starts)[at]) & (lengths > 0)
        return at[fits], *to_numbers(
            Cells(np.repeat(at, lengths), items).where(np.repeat(fits, lengths))
        )

    def _siblings(self, path: str, *roles: str, only: str | None = None) -> list[str]:
        """The paths to the usual keys of the hits whose ids are at `path`."""
        column = self._raw.column_of(path) or path
        steps, found = path[len(column) + 1 :].split(".") if path != column else [], []
        wanted = [only] if only else [key for role in roles for key in names.USUAL[role]]
        for depth in range(max(len(steps), 1)):
            inner = ".".join(steps[:depth])
            keys = self._keys_of_hits(column, inner)
            start = ".".join(filter(None, (column, inner)))
            found += [f"{start}.{key}" for name in wanted for key in keys if plain(key) == name]
        return self._fields.free(found)

    @cached_property
    def _keys_of_hits(self) -> Callable[[str, str], list[str]]:
        return cache(lambda column, inner: keys_of_hits(self._raw.columns[column], inner))


def read_pages(fields: Fields, rankings: Rankings, has_id: Flags) -> tuple[np.ndarray, Floats]:
    """Each record's `Kind`, if it has a ranking, and the place of a page."""
    kinds, places = np.full(len(fields.raw), Kind.QUERY, np.int8), np.zeros(len(fields.raw))
    wanted = rankings.has.copy()
    # OpenSearch logs the request as JSON text, and a dump of a topic has Kafka's offsets.
    offsets = [*fields.paths("offset"), *(f"{path}.from" for path in fields.raw.named("query"))]
    is_dump = fields.has(fields.raw.named("partition")) & ~fields.has(fields.flagged("offset"))
    for kind, paths, among in (
        (Kind.PAGE, offsets, wanted & ~is_dump),
        (Kind.NUMBERED_PAGE, fields.usual("page"), wanted & has_id & (rankings.n_before == 0)),
    ):
        name, among = "offset" if kind == Kind.PAGE else "page", among & (kinds == Kind.QUERY)
        for path, cells in fields.take(name, paths, among, _numbers):
            numbers = to_numbers(cells)[0]
            fields.reject_cells(cells, ~is_place(numbers), partial(_bad_page, path), "malformed")
            kinds[cells.rows], places[cells.rows] = kind, numbers
    # Ranks that go on from an earlier page are absolute, and so already hold the offset.
    is_later = rankings.n_before > 0
    places[is_later] = (
        rankings.n_before[is_later] + np.where(rankings.n_before < places, places, 0)[is_later]
    )
    kinds[is_later] = Kind.PAGE
    return kinds, places


def lists_only(cells: Cells) -> Flags:
    """Which cells are lists, or print one."""
    if not isinstance(cells.values, list) and not is_text(cells.values.type):
        return cells.is_filled() & bool(cells.values.type.num_fields)
    return np.array(
        [
            isinstance(cell, list | dict) or (isinstance(cell, str) and is_printed_list(cell))
            for cell in cells.objects()
        ],
        bool,
    )


def _lists_of_ids(cells: Cells) -> Flags:
    """Which cells under a name such as `clicked` hold ids, and not a count or a truth value."""
    return np.asarray(cells.is_filled() & (to_numbers(cells)[1] == Form.UNREADABLE))


def _numbers(cells: Cells) -> Flags:
    numbers, forms = to_numbers(cells)
    return np.asarray(~np.isnan(numbers) & (forms == Form.NUMBER))


def _as_list(cell: Any) -> list[Any]:
    with suppress(RecordError):
        if isinstance(found := parsed(cell, lambda text: separator_of([text])), list):
            is_lone = isinstance(cell, str) and len(found) == 1 and not is_printed_list(cell)
            return [] if is_lone else found
    return []


def _bad_page(path: str, cell: str) -> str:
    return (
        f"{path!r} must be a whole number from 0 to {MAX_RANKING:,}, not {cell}. If it is not "
        f"about paging, pass --ignore-field {path}."
    )
