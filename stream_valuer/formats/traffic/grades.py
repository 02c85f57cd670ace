"""The fields that say how good a result was: an event's action, a grade, and a vote."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from stream_valuer.formats.fields.cells import RecordError, quote, to_name
from stream_valuer.formats.fields.names import plain
from stream_valuer.formats.traffic import names
from stream_valuer.formats.traffic.cells import Faults, Form, to_number, to_numbers, to_texts
from stream_valuer.formats.traffic.fields import Fields
from stream_valuer.formats.traffic.raw import KIND_LENGTH, Cells, is_list, is_text
from stream_valuer.model.arrays import Flags, Floats
from stream_valuer.model.traffic import TEXT, count_ignored
from stream_valuer.settings.served import TrafficSettings

IGNORED_ACTION = "action "  # and then its name


class Actions:
    """What each record's action means. Only `--action` gives other actions than a click a grade."""

    def __init__(self, fields: Fields) -> None:
        self._fields, settings = fields, fields.settings
        self._by_key = {plain(name) or name: name for name in settings.grades}
        wanted, pieces = ~fields.nowhere(), []
        surveyed = fields.free(fields.survey.action_paths(fields.raw)) if fields.survey else []
        usual = fields.usual("action")
        # Of several keys, the one that names an action that we know is the one that is meant.
        for paths, suits in (
            (fields.flagged("action"), Cells.is_filled),
            (usual + fields.usual("action_weak"), self._are_known),
            (usual + surveyed, _are_texts),
        ):
            for _, cells in fields.take("action", paths, wanted, suits):
                texts = to_texts(cells, lambda cell: to_name(cell, "action"), fields.faults)
                pieces.append((cells.rows, texts))
        encoded = fields.spread(pieces, TEXT).dictionary_encode()
        self._names, self._codes = (
            encoded.dictionary.to_pylist(),
            encoded.indices.fill_null(-1).to_numpy(),
        )
        self.has = ~wanted
        self.grades = self._by_name(self._grade, np.nan)
        self.votes = self._by_name(self._vote, np.nan)
        self.is_impression = self._by_name(self._is_impression, False)
        self.is_interaction = self._by_name(names.is_interaction, False)
        used = filter(None, map(self._given, self._names))
        fields.raw.usage.flags.update(("action name", name) for name in used)

    def ignore(self, rows: Flags) -> None:
        """Count those records as ignored, under their actions' names."""
        codes = self._codes[rows & self.has & ~self._fields.is_ignored]
        for code, count in zip(*np.unique(codes[codes >= 0], return_counts=True), strict=True):
            kind = (IGNORED_ACTION + self._names[code])[:KIND_LENGTH]
            count_ignored(self._fields.raw.ignored, kind, int(count))
        self._fields.is_ignored |= rows & (self._codes >= 0)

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
        encoded = to_texts(cells.where(is_known), str, {}).dictionary_encode()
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
    fields: Fields, wanted: Flags, has_document: Flags, is_query: Flags, has_action: Flags
) -> Grades:
    """Read each wanted record's own grade and vote. Of the usual keys, the first that is there."""
    found = Grades(fields.nothing(), fields.nothing(), *(fields.nowhere() for _ in range(3)))
    flagged, clicks, plain_rows = fields.flagged("grade"), fields.usual("click"), ~has_action
    wanted, is_feedback = wanted.copy(), has_document | ~is_query
    # A rating or a score on a click event is the product's or the retriever's, and is not read.
    for paths, among, suits in (
        (flagged, wanted, lambda cells: cells.is_filled() & ~lists_among(cells)),
        (flagged, wanted, lambda cells: ~lists_among(cells)),
        (fields.free(fields.raw.named("grade")), wanted, _all),
        (clicks, is_feedback, _all),
        (fields.usual("grade"), plain_rows, _all),
        (fields.usual("document_grade"), plain_rows & has_document & ~is_query, _all),
        (fields.usual("score"), plain_rows & ~has_document & ~is_query, _all),
    ):
        for path, cells in fields.take("grade", paths, wanted & among, suits):
            wanted[cells.rows], found.is_flagged[cells.rows] = False, path in flagged
            take_grades(fields, found, path, cells, has_document)
    for _, cells in fields.take(
        "click time", fields.usual("click_time"), wanted & has_document & plain_rows, _all
    ):
        found.grades[cells.rows] = np.where(_are_blank(cells), np.nan, 1)
        found.has_key[cells.rows] = found.is_click[cells.rows] = True

    wanted = np.isnan(found.votes)
    for path, cells in chain(
        fields.take("vote", fields.paths("vote"), wanted),
        fields.take("vote", fields.usual("vote_weak"), wanted, _are_thumbs),
    ):
        is_scaled = path in fields.flagged("vote") and not fields.settings.grade_field
        if scale := fields.settings.scale if is_scaled else None:
            fields.raw.usage.flags.add(("grade_scale", ""))
        found.votes[cells.rows] = to_votes(cells, fields.faults, scale)
    found.has_key |= fields.has(fields.paths("vote")) & ~has_document
    return found


def take_grades(
    fields: Fields, found: Grades, path: str, cells: Cells, has_document: Flags
) -> None:
    numbers, forms = to_numbers(cells)
    is_click = names.key_of(path) in names.USUAL["click"]
    grades = scaled(numbers, forms, fields.settings, is_click=is_click)
    if fields.settings.scale and (~np.isnan(numbers) & (forms == Form.NUMBER)).any():
        fields.raw.usage.flags.add(("grade_scale", ""))
    fields.reject_cells(
        cells,
        (forms == Form.UNREADABLE) | (grades < 0) | (grades > 1),
        lambda cell: bad_grade(f"{cell} in {path!r}", fields.settings, path),
        "bad_label",
    )
    # A thumb on a whole answer is a vote, unless the user has called it a grade.
    is_vote = (forms == Form.THUMB) & ~has_document[cells.rows] & ~found.is_flagged[cells.rows]
    found.votes[cells.rows[is_vote]] = numbers[is_vote]
    found.grades[cells.rows] = np.where(is_vote, np.nan, grades)
    found.has_key[cells.rows], found.is_click[cells.rows] = True, is_click


def scaled(
    numbers: Floats, forms: np.ndarray, settings: TrafficSettings, *, is_click: bool = False
) -> Floats:
    """Grades from 0 to 1, or beyond for a number that is off the scale."""
    if settings.scale:
        low, high = settings.scale
        return np.where(
            forms == Form.NUMBER, (numbers - low) / (high - low), np.maximum(numbers, 0)
        )
    grades = np.where(forms == Form.THUMB, np.maximum(numbers, 0), numbers)
    return np.minimum(grades, 1) if is_click else grades


def to_grade(settings: TrafficSettings, cell: Any) -> float | None:
    """One grade in a map of relevant ids, or None if it is blank."""
    number, form = to_number(cell)
    grade = float(scaled(np.array(number), np.array(form), settings))
    if form == Form.UNREADABLE or grade < 0 or grade > 1:
        raise RecordError("bad_label", bad_grade(quote(cell), settings))
    return None if np.isnan(grade) else grade


def bad_grade(which: str, settings: TrafficSettings, path: str | None = None) -> str:
    low, high = settings.scale or (0, 1)
    detail = (
        f"the grade {which} is not a number from {low:g} to {high:g}, or true or false. "
        "State its scale with --grade-scale, such as 1:5 or 0:3."
    )
    if path is None:
        return detail
    return (
        f"{detail} For a vote on the whole answer use --vote-field {path}, for names of events "
        f"--action-field {path}, and for anything else --ignore-field {path}."
    )


def lists_among(cells: Cells) -> Flags:
    if isinstance(cells.values, list):
        return np.array([isinstance(cell, list) for cell in cells.values], bool)
    return np.full(len(cells.rows), is_list(cells.values.type))


def to_votes(cells: Cells, faults: Faults, scale: tuple[float, float] | None = None) -> Floats:
    """From -1 to 1, or NaN for a blank. `scale` has the numbers that stand for those two."""
    (numbers, forms), (low, high) = to_numbers(cells), scale or (-1, 1)
    votes = np.where(forms == Form.TRUTH, 2 * numbers - 1, numbers)
    if scale:
        votes = np.where(forms == Form.NUMBER, 2 * (numbers - low) / (high - low) - 1, votes)
    bad = cells.where((forms == Form.UNREADABLE) | (np.abs(votes) > 1))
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


def _are_thumbs(cells: Cells) -> Flags:
    return np.asarray(to_numbers(cells)[1] == Form.THUMB)


def _are_blank(cells: Cells) -> Flags:
    is_word = [isinstance(cell, str) and cell.lower() in names.BLANKS for cell in cells.objects()]
    return np.asarray(~cells.is_filled() | np.array(is_word, bool))
