"""The fields that say how good a result was: an event's action, a grade, and a vote."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_valuer.formats.fields.cells import RecordError, is_missing, quote, to_name, to_text
from stream_valuer.formats.fields.names import plain
from stream_valuer.formats.traffic import names
from stream_valuer.formats.traffic.cells import (
    Faults,
    Form,
    to_ids,
    to_number,
    to_numbers,
    to_texts,
)
from stream_valuer.formats.traffic.fields import Documents, Fields, QueryIds
from stream_valuer.formats.traffic.raw import KIND_LENGTH, Cells, is_list, is_text
from stream_valuer.model.arrays import Flags, Floats
from stream_valuer.model.ids import normal_ids
from stream_valuer.model.traffic import TEXT, count_ignored
from stream_valuer.settings.served import TrafficSettings

IGNORED_ACTION = "action "  # and then its name


class Actions:
    """What each record's action means. Only `--action` gives other actions than a click a grade."""

    def __init__(self, fields: Fields) -> None:
        self._fields, settings = fields, fields.settings
        self._by_key = {plain(name) or name: name for name in settings.grades}
        self.paths: list[str] = []  # that have given an action
        encoded = self._read().dictionary_encode()
        self._names = encoded.dictionary.to_pylist()
        self._codes = encoded.indices.fill_null(-1).to_numpy()
        used = filter(None, map(self._given, self._names))
        fields.raw.usage.flags.update(("action name", name) for name in used)

        self.has = self._codes >= 0
        self.grades = self._by_name(self._grade, np.nan)
        self.votes = self._by_name(self._vote, np.nan)
        self.is_impression = self._by_name(self._is_impression, False)
        self.is_interaction = self._by_name(names.is_interaction, False)
        self.is_judgment = self._by_name(names.is_judgment, False)
        is_chosen = bool(settings.action_field) or self._has_own_feedback
        if not is_chosen:  # then our own feedback may describe its click in other words
            is_own = fields.has(["query_id"]) & fields.has(["document_id"])
            self.grades[is_own & self._by_name(names.is_named_click, False)] = 1
        # Where the user chooses the events, a grade on any other event does not count.
        is_other = self.has & np.isnan(self.grades) & ~self.is_impression & is_chosen
        self.is_passed_over = is_other & (
            self.is_interaction | fields.has(fields.flagged("action"))
        )

    def _read(self) -> pa.Array:
        fields, pieces = self._fields, []
        wanted, usual = fields.everywhere(), fields.usual("action")
        surveyed = fields.free(fields.survey.action_paths(fields.raw)) if fields.survey else []
        # Of several keys, the one that names an action that we know is the one that is meant.
        for paths, suits in (
            (fields.flagged("action"), Cells.is_filled),
            (usual + fields.usual("action_weak"), self._are_known),
            (usual + surveyed, _are_texts),
        ):
            for path, cells in fields.take("action", paths, wanted, suits):
                texts = to_texts(cells, lambda cell: to_name(cell, "action"), fields.faults)
                pieces.append((cells.rows, texts))
                self.paths.append(path)
        return fields.spread(pieces, TEXT)

    def ignore(self, rows: Flags) -> None:
        """Count those records as ignored, under their actions' names."""
        codes = self._codes[rows & self.has & ~self._fields.is_ignored]
        for code, count in zip(*np.unique(codes, return_counts=True), strict=True):
            kind = (IGNORED_ACTION + self._names[code])[:KIND_LENGTH]
            count_ignored(self._fields.raw.ignored, kind, int(count))
        self._fields.is_ignored |= rows & self.has

    def _by_name(self, meaning: Callable[[str], Any], default: Any) -> np.ndarray:
        return np.asarray(np.array([*map(meaning, self._names), default])[self._codes])

    def _given(self, action: str) -> str | None:
        """The name under which `--action` lists it."""
        is_exact = action in self._fields.settings.grades
        return action if is_exact else self._by_key.get(plain(action) or action)

    def _grade(self, action: str) -> float:
        given = self._fields.settings.grades
        if (name := self._given(action)) is not None:
            return np.nan if (grade := given[name]) is None else grade
        return 1.0 if plain(action) in names.CLICKS and not self._has_own_feedback else np.nan

    def _vote(self, action: str) -> float:
        return np.nan if self._has_own_feedback else names.THUMBS.get(plain(action), np.nan)

    def _is_impression(self, action: str) -> bool:
        name = self._given(action)
        is_given = name is not None and self._fields.settings.grades[name] is None
        return is_given or plain(action) in names.IMPRESSIONS

    @property
    def _has_own_feedback(self) -> bool:
        return any(grade is not None for grade in self._fields.settings.grades.values())

    def _are_known(self, cells: Cells) -> Flags:
        is_known = _are_texts(cells)
        encoded = to_texts(cells.where(is_known), to_text, {}).fill_null("").dictionary_encode()
        words = encoded.dictionary.to_pylist()
        known = [self._given(each) is not None or names.is_known_action(each) for each in words]
        is_known[is_known] = np.array(known, bool)[encoded.indices.to_numpy()]
        return is_known


@dataclass
class Grades:
    """By record. A grade or vote is NaN where there is none."""

    grades: Floats
    votes: Floats
    has_key: Flags  # whether there is a key for either, so that a blank means "not judged"
    is_click: Flags  # whether the grade says only that something was clicked
    is_flagged: Flags


def read_grades(
    fields: Fields,
    actions: Actions,
    documents: Documents,
    ids: QueryIds,
    wanted: Flags,
    is_query: Flags,
) -> Grades:
    """Read each wanted record's own grade and vote, from the first key that it has."""
    found = Grades(fields.nothing(), fields.nothing(), *(fields.nowhere() for _ in range(3)))
    flagged, wanted = fields.flagged("grade"), wanted.copy()
    # On most events, a rating or a score is the product's or the retriever's, and is not read.
    is_plain = ~actions.has | (actions.is_judgment & np.isnan(actions.grades))
    on_document, on_answer = documents.has & ~is_query, ~documents.has & ~is_query
    vote_paths = fields.usual("vote", "vote_weak") if on_document.any() else []
    by_document = [path for path in vote_paths if _grades_documents(fields, ids, path)]
    # In a message, a query's own `rating` of 1 may be the worst of five.
    rated = _all if fields.survey or fields.settings.scale else _are_words
    for paths, among, suits in (
        (flagged, None, lambda cells: cells.is_filled() & ~_are_blank_lists(cells)),
        (flagged, None, lambda cells: ~_are_blank_lists(cells)),
        (fields.free(["grade"]), None, _all),
        (fields.free(fields.raw.named("grade")), ~is_query, _all),
        (fields.usual("click"), documents.has | ~is_query, _all),
        (fields.usual("grade"), is_plain & ~is_query, _all),
        (fields.usual("grade"), is_query, rated),
        (fields.usual("document_grade") + by_document, is_plain & on_document, _all),
        (fields.usual("score"), is_plain & on_answer, _all),
    ):
        for path, cells in fields.take("grade", paths, wanted, suits, among):
            found.is_flagged[cells.rows] = path in flagged
            take_grades(fields, found, path, cells, documents.has)
    _read_joined_clicks(fields, found, documents, wanted & on_document & is_plain)
    _read_votes(fields, found, documents, by_document)
    return found


def _grades_documents(fields: Fields, ids: QueryIds, path: str) -> bool:
    """Whether votes are on each row's document. A vote on an answer is alike in all its rows."""
    survey, cells = fields.survey, fields.raw.columns[path]
    if survey is None or ids.path is None or (to_numbers(cells)[1] == Form.UNREADABLE).any():
        return False
    return survey.varies_within_queries(fields.raw, ids.path, path)


def _read_joined_clicks(fields: Fields, found: Grades, documents: Documents, wanted: Flags) -> None:
    """Results that were joined with their clicks have a click's columns, or blanks there."""
    clicked = fields.usual("clicked_document")
    marks = fields.usual("click_mark")
    times = [
        each for each in fields.raw.usual("click_time") if each not in fields.flagged("ignore")
    ]
    has_own_document = fields.has(each for each in documents.paths if each not in clicked + marks)
    for paths, among in (
        (clicked, has_own_document),
        (times, None),
        (marks, has_own_document),
    ):
        for path, cells in fields.take("click", paths, wanted, _all, among):
            is_click = ~_are_blank(cells)
            if path in clicked:  # a join by query alone repeats it beside every result
                rows, shown = documents.one_by_one(cells.rows)
                given = to_ids(cells, "document id", {}).take(cells.rows.searchsorted(rows))
                is_same = pc.equal(normal_ids(shown), normal_ids(given)).fill_null(False)
                is_click &= np.isin(cells.rows, rows[~np.asarray(is_same)], invert=True)
            found.grades[cells.rows] = np.where(is_click, 1, np.nan)
            found.has_key[cells.rows] = True
            # Unlike `clicked`, these are as common in a table of nothing but clicks.
            found.is_click[cells.rows] = path in clicked or ~is_click


def _read_votes(fields: Fields, found: Grades, documents: Documents, as_grades: list[str]) -> None:
    wanted = np.isnan(found.votes)
    for paths, suits in (
        (fields.paths("vote"), Cells.is_filled),
        (fields.usual("vote_weak"), _are_thumbs),
    ):
        for each in paths:
            among = ~documents.has if each in as_grades else None
            for path, cells in fields.take("vote", [each], wanted, suits, among):
                is_scaled = path in fields.flagged("vote") and not fields.settings.grade_field
                if scale := fields.settings.scale if is_scaled else None:
                    fields.raw.usage.flags.add(("grade_scale", ""))
                found.votes[cells.rows] = to_votes(cells, fields.faults_at(path), scale)
    found.has_key |= fields.has(fields.paths("vote")) & ~documents.has


def take_grades(
    fields: Fields, found: Grades, path: str, cells: Cells, has_document: Flags
) -> None:
    """Convert some records' cells, and write them to `found`."""
    numbers, forms = to_numbers(cells)
    is_click = names.key_of(path) in names.USUAL["click"]
    if names.is_trace(path) and not fields.settings.scale:  # any click's time or place is a click
        is_click, is_brief = True, (numbers == 0) & ("dwell" in plain(path))
        numbers = np.where(_are_blank(cells), np.nan, ~is_brief)
        forms = np.full(len(numbers), Form.TRUTH)
    grades, is_bad = checked_grades(fields, path, numbers, forms, is_count=is_click)
    fields.reject_cells(
        cells,
        is_bad,
        partial(_bad_cell, path, fields.settings),
        "bad_label",
    )
    is_doubtful = on_other_scale(fields, path, numbers, forms, is_count=is_click)
    fields.reject(cells.rows[is_doubtful], other_scale(path, fields.settings), "bad_label")
    # A thumb on a whole answer is a vote, unless the user has called it a grade.
    is_vote = (forms == Form.THUMB) & ~has_document[cells.rows] & ~found.is_flagged[cells.rows]
    found.votes[cells.rows[is_vote]] = numbers[is_vote]
    found.grades[cells.rows] = np.where(is_vote, np.nan, grades)
    found.has_key[cells.rows], found.is_click[cells.rows] = True, is_click


def checked_grades(
    fields: Fields, path: str, numbers: Floats, forms: np.ndarray, *, is_count: bool = False
) -> tuple[Floats, Flags]:
    """Grades from 0 to 1, and which are bad. In a count of clicks, any more than one are one."""
    is_scaled = path in fields.flagged("grade") or names.key_of(path) not in names.USUAL["click"]
    scale = fields.settings.scale if is_scaled else None
    if scale and (~np.isnan(numbers) & (forms == Form.NUMBER)).any():
        fields.raw.usage.flags.add(("grade_scale", ""))
    grades = _scaled(numbers, forms, scale)
    grades = np.minimum(grades, 1) if is_count and not scale else grades
    return grades, (forms == Form.UNREADABLE) | (grades < 0) | (grades > 1)


def on_other_scale(
    fields: Fields, path: str, numbers: Floats, forms: np.ndarray, *, is_count: bool = False
) -> Flags:
    """The numbers that only seem to be on the scale, as a 1 does among ratings from 1 to 5."""
    is_number = ~np.isnan(numbers) & (forms == Form.NUMBER)
    if is_count or fields.survey is None or not is_number.any():
        return np.zeros(len(numbers), bool)
    is_off = fields.survey.is_off_scale(fields.raw, path, *fields.settings.scale or (0, 1))
    return np.asarray(is_number & is_off)


def other_scale(path: str, settings: TrafficSettings) -> str:
    low, high = settings.scale or (0, 1)
    return f"the grades in {path!r} do not all lie from {low:g} to {high:g}. {_advice(path)}"


def _scaled(numbers: Floats, forms: np.ndarray, scale: tuple[float, float] | None) -> Floats:
    """Grades from 0 to 1, or beyond for a number that is off the scale. A thumb down is 0."""
    low, high = scale or (0, 1)
    return np.where(forms == Form.NUMBER, (numbers - low) / (high - low), np.maximum(numbers, 0))


def to_grade(settings: TrafficSettings, cell: Any) -> float | None:
    """One grade in a map of relevant ids, or None if it is blank."""
    if cell is True:
        return 1.0
    number, form = to_number(cell)
    grade = float(_scaled(np.array(number), np.array(form), settings.scale))
    if form == Form.UNREADABLE or grade < 0 or grade > 1:
        raise RecordError("bad_label", bad_grade(quote(cell), settings))
    return None if np.isnan(grade) else grade


def bad_grade(which: str, settings: TrafficSettings, path: str | None = None) -> str:
    low, high = settings.scale or (0, 1)
    detail = f"the grade {which} is not a number from {low:g} to {high:g}, or true or false."
    return f"{detail} {_advice(path)}"


def _bad_cell(path: str, settings: TrafficSettings, cell: str) -> str:
    if not cell.lstrip("'\"").startswith("["):
        return bad_grade(f"{cell} in {path!r}", settings, path)
    return (
        f"{path!r} holds the list {cell}. If that has a grade for each result, pass --grade-field "
        f"{path}, and make it as long as the ranking. Otherwise pass --ignore-field {path}."
    )


def _advice(path: str | None) -> str:
    advice = "State the scale with --grade-scale, such as 1:5 or 0:3."
    if path is None:
        return advice
    return (
        f"{advice} For a vote on the whole answer use --vote-field {path}, for names of events "
        f"--action-field {path}, and for anything else --ignore-field {path}."
    )


def _are_blank_lists(cells: Cells) -> Flags:
    """Which cells are lists with nothing in them, as a path into hits without grades gives."""
    if not isinstance(cells.values, list) and not is_list(cells.values.type):
        return np.zeros(len(cells.rows), bool)
    lists = cells.objects()
    return np.array([type(each) is list and all(map(is_missing, each)) for each in lists], bool)


def to_votes(cells: Cells, faults: Faults, scale: tuple[float, float] | None = None) -> Floats:
    """From -1 to 1, or NaN for a blank. `scale` has the numbers that stand for those two."""
    (numbers, forms), (low, high) = to_numbers(cells), scale or (-1, 1)
    votes = np.where(forms == Form.TRUTH, 2 * numbers - 1, numbers)
    if scale:
        votes = np.where(forms == Form.NUMBER, 2 * (numbers - low) / (high - low) - 1, votes)
    is_bad = (forms == Form.UNREADABLE) | (np.abs(votes) > 1)
    bad, votes[is_bad] = cells.where(is_bad), np.nan
    for row, cell in zip(bad.rows.tolist(), bad.objects(), strict=True):
        detail = (
            f"the vote {quote(cell)} is not a number from {low:g} to {high:g}, true or false, or a "
            "word such as up or dislike. State its scale with --vote-field and --grade-scale."
        )
        faults.setdefault(row, RecordError("bad_label", detail))
    return votes


def _all(cells: Cells) -> Flags:
    return np.ones(len(cells.rows), bool)


def _are_texts(cells: Cells) -> Flags:
    if isinstance(cells.values, list):
        return np.array([isinstance(cell, str) and bool(cell) for cell in cells.values], bool)
    return cells.is_filled() & is_text(cells.values.type)


def _are_words(cells: Cells) -> Flags:
    return np.isin(to_numbers(cells)[1], [Form.TRUTH, Form.THUMB])


def _are_thumbs(cells: Cells) -> Flags:
    return np.asarray(to_numbers(cells)[1] == Form.THUMB)


def _are_blank(cells: Cells) -> Flags:
    is_blank, is_word = ~cells.is_filled(), _are_texts(cells)
    words = pc.utf8_lower(to_texts(cells.where(is_word), to_text, {}))
    is_blank[is_word] = np.asarray(pc.is_in(words, pa.array(sorted(names.BLANKS), TEXT)))
    return is_blank
