"""The fields of a record that has a ranking: its order, its page, and its own judgments."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.fields.names import plain
from stream_valuer.formats.traffic import names
from stream_valuer.formats.traffic.cells import Form, each_cell, is_place, to_numbers
from stream_valuer.formats.traffic.fields import Fields
from stream_valuer.formats.traffic.grades import (
    bad_grade,
    checked_grades,
    on_other_scale,
    other_scale,
    to_grade,
)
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

    def add_maps(self, rows: Ints, maps: list[dict[str, float]]) -> None:
        self.add(
            np.repeat(rows, [len(each) for each in maps]),
            pa.array([key for each in maps for key in each], TEXT),
            np.array([grade for each in maps for grade in each.values()], np.float64),
        )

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


class Layout(NamedTuple):
    """Each record's `Kind`, if it ranks anything, and the place that goes with that kind."""

    kinds: np.ndarray
    places: Floats


class _Beside(NamedTuple):
    """A number for each hit of some rankings, such as its rank or whether it was clicked."""

    lists: Ints  # which of the rankings have such numbers
    starts: Ints  # where the numbers of each of those start and, last, where all end
    numbers: Floats
    forms: np.ndarray

    def any(self, is_true: Flags) -> Flags:
        """For each of `lists`, whether any of its numbers is marked."""
        return np.bincount(list_of_items(self.starts), is_true, len(self.lists)) > 0


class Rankings:
    """Reads the rankings of a batch, from one or more keys."""

    def __init__(self, fields: Fields) -> None:
        self._fields, self._raw = fields, fields.raw
        self._keys_of_hits = cache(lambda key, inner: keys_of_hits(fields.raw.columns[key], inner))
        self._pieces: list[tuple[Ints, pa.Array]] = []
        self.rows_by_path: dict[str, Ints] = {}
        self.has = fields.nowhere()
        self.n_before = np.zeros(len(fields.raw))  # how many results earlier pages held
        self.judgments, self.is_judged = Judgments(), fields.nowhere()
        self.has_graded_hits = fields.nowhere()

    def read(
        self, paths: list[str], wanted: Flags, suits: Callable[[Cells], Flags] = Cells.is_filled
    ) -> None:
        for path, cells in self._fields.take("ranking", paths, wanted & ~self.has, suits):
            self.has[cells.rows], self.rows_by_path[path] = True, cells.rows
            # Only our own encoding may have a null, for a place that no page fills.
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
        clicks, has_label = fields.usual("click"), fields.has(fields.paths("label"))
        for each in fields.paths("relevant") + clicks:
            suits = _lists_of_ids if each in clicks else Cells.is_filled
            among = ~has_label if fields.is_guess(each) else None
            for path, cells in fields.take("relevant", [each], wanted, suits, among):
                self._add_relevant(path, cells, rankings)

    def _add_relevant(self, path: str, cells: Cells, rankings: pa.Array) -> None:
        if (lists := sound_lists(cells, MAX_RELEVANT)) is not None:
            starts, ids = list_parts(lists)
            self.is_judged[cells.rows] = True
            self.judgments.add(cells.rows[list_of_items(starts)], ids, np.ones(len(ids)))
            return
        pairs = list(zip(cells.objects(), rankings.take(cells.rows).to_pylist(), strict=True))
        convert, faults = partial(self._to_relevant, path), self._fields.faults_at(path)
        maps = each_cell(Cells(cells.rows, pairs), convert, faults)
        self.is_judged[cells.rows] = [each is not None for each in maps]
        self.judgments.add_maps(cells.rows, [each or {} for each in maps])

    def _to_ranking(self, path: str, has_gaps: bool, cell: Any) -> list[str | None]:
        if self._raw.is_table and isinstance(cell, int | float):
            cell = [cell]
        return to_ranking(parsed(cell, partial(self._separator, path)), has_gaps=has_gaps)

    def _to_relevant(self, path: str, pair: tuple[Any, list[str]]) -> dict[str, float]:
        cell, ranking = pair

        def separator(text: str) -> str:
            if text.strip() in ranking:
                return ""
            # An id may hold a comma or a space, so first try the separator that the rankings use.
            marks = (self._separator(each, text) for each in self._text_paths)
            return next(
                (each for each in marks if each and each in text), self._separator(path, text)
            )

        return to_judgments(parsed(cell, separator), self._to_grade)

    def _to_grade(self, cell: Any) -> float | None:
        if self._fields.settings.scale and not isinstance(cell, bool):
            self._raw.usage.flags.add(("grade_scale", ""))
        return to_grade(self._fields.settings, cell)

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
        """The rankings in the order of their hits' stated ranks, or of flagged scores."""
        fields, starts = self._fields, list_parts(rankings)[0]
        wanted, scores = np.ones(len(rows), bool), fields.flagged("score")
        stated = self._siblings(path, *names.USUAL["rank"]) + fields.usual("ranks")
        changed: dict[int, list[Any]] = {}
        for each in (*fields.flagged("rank"), *scores, *stated):
            found, is_score = self._beside(each, rows, starts, wanted), each in scores
            is_bad = found.any(np.isnan(found.numbers) if is_score else ~is_place(found.numbers))
            if each in fields.flagged("rank"):
                detail = f"{each!r} must hold whole numbers from 0 to {MAX_RANKING:,}."
                fields.reject(rows[found.lists[is_bad]], f"{detail} For scores, use --score-field.")
            if len(sound := found.lists[~is_bad]):
                wanted[sound] = False
                fields.mark_read("score" if is_score else "rank", each, rows[sound])
            for n in np.flatnonzero(~is_bad & (is_score | ~_counts_up(found))).tolist():
                at, ranks = (
                    int(found.lists[n]),
                    found.numbers[found.starts[n] : found.starts[n + 1]],
                )
                if is_score:
                    keys = ranks if names.is_distance(each) else -ranks
                    ranks = np.argsort(np.argsort(keys, kind="stable")).astype(np.float64)
                ordered = in_stated_order(rankings[at].as_py(), ranks.tolist())
                changed[at], self.n_before[rows[at]] = ordered
        if not changed:
            return rankings
        sources = np.arange(len(rankings))
        sources[list(changed)] = len(rankings) + np.arange(len(changed))
        return pa.concat_arrays([rankings, pa.array(changed.values(), ID_LISTS)]).take(sources)

    def _read_hits_grades(self, path: str, rows: Ints, rankings: pa.Array) -> None:
        """Grades that stand in the hits, or in a list that is as long as the ranking."""
        fields, (starts, ids) = self._fields, list_parts(rankings)
        wanted, flagged = np.ones(len(rows), bool), fields.flagged("grade")
        within = self._siblings(path, *names.HIT_GRADES)
        for each in dict.fromkeys([*flagged, *within, *fields.usual("click")]):
            found = self._beside(each, rows, starts, wanted)
            if not len(found.lists):
                continue
            grades, is_bad = checked_grades(fields, each, found.numbers, found.forms)
            is_read = np.ones(len(found.lists), bool)
            if each not in flagged + within:  # a list with a 0 in it holds click counts
                is_count = found.any(grades == 0)[list_of_items(found.starts)] & (grades > 1)
                grades[is_count], is_bad[is_count] = 1, False
            if each not in flagged:
                # A `label` may be a title, and `clicks` may list the ids of what was clicked.
                is_other = found.forms == Form.UNREADABLE if each in within else is_bad
                is_read = found.any(~np.isnan(grades)) & ~found.any(is_other)
            own_rows = rows[found.lists]
            if each in flagged + within:
                detail = bad_grade(f"in {each!r}", fields.settings, each)
                fields.reject(own_rows[is_read & found.any(is_bad)], detail, "bad_label")
                is_doubtful = found.any(on_other_scale(fields, each, found.numbers, found.forms))
                detail = other_scale(each, fields.settings)
                fields.reject(own_rows[is_read & is_doubtful], detail, "bad_label")
            if is_read.any():
                wanted[found.lists[is_read]] = False
                self.is_judged[own_rows[is_read]] = self.has_graded_hits[own_rows[is_read]] = True
                fields.mark_read("grade", each, own_rows[is_read])
                of, hits = (
                    list_of_items(found.starts),
                    ranges(starts[found.lists], np.diff(found.starts)),
                )
                is_kept = is_read[of] & (grades > 0)
                self.judgments.add(own_rows[of[is_kept]], ids.take(hits[is_kept]), grades[is_kept])

    def _beside(self, path: str, rows: Ints, starts: Ints, wanted: Flags) -> _Beside:
        """The lists at `path` that are as long as their ranking, for the wanted ones of `rows`."""
        cells, is_wanted = self._raw.cells(path) or Cells(rows[:0], []), self._fields.nowhere()
        is_wanted[rows[wanted]] = True
        cells = cells.where(is_wanted[cells.rows] & cells.is_filled())
        if isinstance(cells.values, list) or not is_list(cells.values.type):
            lists = [_as_list(cell) for cell in cells.objects()]
            lengths = np.array([len(each) for each in lists], np.int64)
            items: Any = [item for each in lists for item in each]
        else:
            own_starts, items = list_parts(cells.values)
            lengths = np.diff(own_starts)
        at = rows.searchsorted(cells.rows)
        fits = (lengths == np.diff(starts)[at]) & (lengths > 0)
        kept = Cells(np.repeat(at, lengths), items).where(np.repeat(fits, lengths))
        return _Beside(at[fits], starts_of(lengths[fits]), *to_numbers(kept))

    def _siblings(self, path: str, *wanted: str) -> list[str]:
        """The paths to the `wanted` keys of the hits whose ids are at `path`."""
        column = self._raw.column_of(path) or path
        steps, found = path[len(column) + 1 :].split(".") if path != column else [], []
        for depth in range(max(len(steps), 1)):
            inner = ".".join(steps[:depth])
            keys = self._keys_of_hits(column, inner)
            start = ".".join(filter(None, (column, inner)))
            found += [f"{start}.{key}" for name in wanted for key in keys if plain(key) == name]
        return self._fields.free(found)


def read_pages(fields: Fields, rankings: Rankings, has_id: Flags) -> Layout:
    """Which rankings are pages of a longer one, and where each starts."""
    raw, wanted = fields.raw, rankings.has.copy()
    kinds, places = np.full(len(raw), Kind.QUERY, np.int8), np.zeros(len(raw))
    # In a dump of a topic, `offset` is the message's offset and says nothing about pages.
    is_dump = fields.has(raw.named("partition"))
    requests = [f"{path}.from" for path in raw.named("query")]  # OpenSearch logs them as JSON text
    for kind, paths, among in (
        (Kind.PAGE, fields.flagged("offset"), None),
        (Kind.PAGE, fields.usual("offset") + requests, ~is_dump),
        (Kind.PAGE, fields.usual("offset_weak"), has_id),
        (Kind.NUMBERED_PAGE, fields.usual("page"), has_id & (rankings.n_before == 0)),
    ):
        name = "offset" if kind == Kind.PAGE else "page"
        for each in paths:
            is_weak = fields.is_guess(each) or each in fields.usual("offset_weak")
            suits = are_places if is_weak else _numbers
            for path, cells in fields.take(name, [each], wanted, suits, among):
                numbers = to_numbers(cells)[0]
                detail = partial(_bad_page, path)
                fields.reject_cells(cells, ~is_place(numbers), detail, "malformed")
                kinds[cells.rows], places[cells.rows] = kind, numbers
    # Hits ranked 11 to 20 already include an offset of 10. Add the stated offset only if it is
    # greater than what the ranks show, since the ranks must then count from the page's start.
    rows = np.flatnonzero(rankings.n_before)
    n_before = rankings.n_before[rows]
    kinds[rows], places[rows] = Kind.PAGE, n_before + places[rows] * (n_before < places[rows])
    return Layout(kinds, places)


def are_places(cells: Cells) -> Flags:
    numbers, forms = to_numbers(cells)
    return np.asarray(is_place(numbers) & (forms == Form.NUMBER))


def _counts_up(ranks: _Beside) -> Flags:
    """Which lists are 0, 1, 2 and so on, or 1, 2, 3, and so leave their ranking as it is."""
    firsts = ranks.starts[list_of_items(ranks.starts)]
    expected = np.arange(len(firsts)) - firsts + np.minimum(ranks.numbers[firsts], 1)
    return ~ranks.any(ranks.numbers != expected)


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
