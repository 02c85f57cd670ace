"""Records that each show one result of a search, at a rank or with a score."""

from functools import partial

import numpy as np
import pyarrow.compute as pc

from stream_valuer.formats.traffic import names
from stream_valuer.formats.traffic.cells import is_place, to_numbers
from stream_valuer.formats.traffic.fields import Documents, Fields, QueryIds
from stream_valuer.formats.traffic.grades import Actions, Grades, take_grades
from stream_valuer.formats.traffic.queries import Layout, are_places
from stream_valuer.formats.traffic.raw import Cells
from stream_valuer.model.arrays import Flags
from stream_valuer.model.traffic import MAX_RANKING, Kind

_PAGE_STEP = 2**14  # more than any rank, so that a page's number and a rank make one order key


def read_impressions(
    fields: Fields,
    actions: Actions,
    documents: Documents,
    ids: QueryIds,
    grades: Grades,
    layout: Layout,
    is_query: Flags,
) -> Flags:
    """Which records are impressions. Their kinds and places are written to `layout`."""
    reader = _Impressions(fields, actions, documents, ids, grades, layout)
    is_single = np.asarray(pc.list_value_length(documents.lists).fill_null(0)) == 1
    wanted = is_single & ~is_query
    ranks, scores = fields.paths("rank") + documents.ranks, fields.paths("score")
    scores += fields.usual("distance")
    flagged = fields.flagged("rank") + fields.flagged("score")
    for path in dict.fromkeys(flagged + ranks + scores):
        if cells := fields.raw.cells(path):
            cells = cells.where(wanted[cells.rows] & cells.is_filled())
            wanted[cells.rows] = False
            reader.read(path, cells, is_rank=path in ranks)
    if documents.singles:
        fields.reject(
            fields.has(documents.singles) & ~reader.found & ~actions.has,
            f"{documents.singles[0]!r} holds one document and not a ranking. Name the rank of "
            "each row with --rank-field, or its score with --score-field.",
        )
    return reader.found


class _Impressions:
    def __init__(
        self,
        fields: Fields,
        actions: Actions,
        documents: Documents,
        ids: QueryIds,
        grades: Grades,
        layout: Layout,
    ) -> None:
        self._fields, self._actions, self._documents = fields, actions, documents
        self._grades, self._layout, self._id_path = grades, layout, ids.path
        self.found = fields.nowhere()

    def read(self, path: str, cells: Cells, *, is_rank: bool) -> None:
        """Take the impressions among the records that have a rank or a score at `path`."""
        fields, has_action = self._fields, self._actions.has
        cells = cells.where(self._are_shown(path, cells, is_rank))
        numbers = to_numbers(cells)[0]
        is_sound = is_place(numbers) if is_rank else np.isfinite(numbers)
        is_bad = ~is_sound & ~has_action[cells.rows]  # an event without a place is just ignored
        fields.reject_cells(cells, is_bad, partial(_bad_order, path, is_rank), "malformed")
        rows, numbers = cells.rows[is_sound], numbers[is_sound]
        if not len(rows):
            return
        fields.mark_read("rank" if is_rank else "score", path, rows)
        self.found[rows] = True
        self._layout.places[rows] = numbers if is_rank or names.is_distance(path) else -numbers
        ranked = np.where(has_action[rows], Kind.RANKED_EVENT, Kind.RANKED_ROW)
        self._layout.kinds[rows] = ranked if is_rank else Kind.SCORED_ROW
        if is_rank:
            is_ranked = fields.nowhere()
            is_ranked[rows] = True
            self._place_on_pages(path, is_ranked)

    def _are_shown(self, path: str, cells: Cells, is_rank: bool) -> Flags:
        """Which cells belong to impressions, and not to clicks or judgments that state a rank."""
        fields, actions, grades, rows = self._fields, self._actions, self._grades, cells.rows
        is_shown, is_plain_row = actions.is_impression[rows], ~actions.has[rows]
        if self._documents.singles or not fields.free([path]):  # the user has said so
            is_shown |= is_plain_row
        # Whoever logs whether a result was clicked logs all results. A grade tells less, as
        # judgments may list the rank that each result had.
        is_shown |= is_plain_row & grades.is_click[rows] & grades.has_key[rows]
        if (is_open := is_plain_row & ~is_shown).any():
            is_shown[is_open] = self._are_all_results(path, cells.where(is_open), is_rank)
        if (is_event := ~is_plain_row & ~is_shown).any() and is_rank:
            is_shown[is_event] = self._has_one_event_for_each_result(path)
        return np.asarray(is_shown)

    def _are_all_results(self, path: str, cells: Cells, is_rank: bool) -> bool:
        """Ask the whole file, since nothing in these rows says whether they were clicked."""
        fields, rows = self._fields, cells.rows
        if fields.survey is None or self._id_path is None:
            return False
        found = fields.survey.rows(fields.raw, self._id_path, path, is_rank=is_rank)
        ungraded = cells.where(~self._grades.has_key[rows])
        if found == "feedback" and not is_rank:  # the "scores" are all 0 or 1
            fields.mark_read("grade", path, ungraded.rows)
            take_grades(fields, self._grades, path, ungraded, self._documents.has)
        elif found == "feedback":
            for score in fields.usual("score"):  # beside a rank, it is the retriever's
                fields.mark_read("", score, rows)
        elif found == "unclear" and is_rank:
            fields.reject(
                ungraded.rows,
                "the rows may be all results or only the clicked ones. If they are all results, "
                f"pass --rank-field {path}. If they are clicks, pass --ignore-field {path}.",
            )
        return found == "impressions"

    def _has_one_event_for_each_result(self, path: str) -> bool:
        """Whether a result that was clicked has its click in place of its impression."""
        survey, raw = self._fields.survey, self._fields.raw
        if survey is None or self._id_path is None:
            return False
        return (
            any(survey.has_unclicked(raw, each) for each in self._actions.paths)
            and not survey.has_repeats(raw, self._id_path, path)
            and survey.rows(raw, self._id_path, path, is_rank=True) == "impressions"
        )

    def _place_on_pages(self, path: str, wanted: Flags) -> None:
        """Where ranks start again on each page, the offset or the page's number goes first."""
        fields, kinds, places = self._fields, self._layout.kinds, self._layout.places
        offsets = [] if fields.raw.named("partition") else fields.usual("offset")  # not Kafka's
        pages = fields.usual("page") if fields.survey else []
        sessions = fields.usual("query_id_weak")
        sessions = [each for each in sessions if each != self._id_path]
        if fields.survey and self._id_path and (offsets or pages or sessions):
            if not fields.survey.has_repeats(fields.raw, self._id_path, path):
                offsets = pages = []  # then they say where a chunk lies in its document
            elif sessions and not (offsets or pages or self._actions.paths or fields.paths("time")):
                fields.raw.usage.warnings.add(
                    "a query id has the same rank more than once, and counts as one search. If "
                    f"each session is a search, pass --query-id-field {sessions[0]}."
                )
        for _, cells in fields.take(
            "offset", fields.flagged("offset") + offsets, wanted, are_places
        ):
            numbers, rows = to_numbers(cells)[0], cells.rows
            is_on_page = places[rows] <= numbers  # a higher rank already includes the offset
            places[rows] = np.minimum(places[rows] + numbers * is_on_page, MAX_RANKING)
        for _, cells in fields.take("page", pages, wanted, are_places):
            kinds[cells.rows] = Kind.SCORED_ROW
            places[cells.rows] += to_numbers(cells)[0] * _PAGE_STEP


def _bad_order(path: str, is_rank: bool, cell: str) -> str:
    if not is_rank:
        return f"the score {cell} in {path!r} is not a number. Correct it."
    return (
        f"the rank {cell} in {path!r} is not a whole number from 0 to {MAX_RANKING:,}. "
        f"If it is a score, pass --score-field {path}."
    )
