"""Decide what each record of a log is: a query, an impression, feedback, or not ours.

Credit is never given by default. A record with a document is a click only if nothing in it looks
like a grade or an action, or if that has been read and says so.
"""

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_valuer.formats.fields.cells import RecordError, to_class
from stream_valuer.formats.fields.names import listed, plain
from stream_valuer.formats.traffic import names
from stream_valuer.formats.traffic.cells import (
    Faults,
    as_arrow,
    is_place,
    sound_ids,
    to_id,
    to_ids,
    to_numbers,
    to_texts,
    to_times,
)
from stream_valuer.formats.traffic.fields import Fields
from stream_valuer.formats.traffic.grades import Actions, read_grades, take_grades
from stream_valuer.formats.traffic.lists import parsed, separator_of, to_id_lists
from stream_valuer.formats.traffic.queries import Rankings, lists_only, read_pages
from stream_valuer.formats.traffic.raw import Cells, RawLog
from stream_valuer.formats.traffic.survey import Survey
from stream_valuer.model.arrays import Flags, Floats, Ints, list_of_items
from stream_valuer.model.ids import normal_ids
from stream_valuer.model.records import Rejection
from stream_valuer.model.traffic import (
    ID_LISTS,
    MAX_RANKING,
    TEXT,
    Kind,
    Records,
    Timing,
    Traffic,
    as_lists,
    list_parts,
)
from stream_valuer.settings.served import TrafficSettings

NO_DOCUMENT_CLICK = "click on no document"


def read_traffic(raw: RawLog, settings: TrafficSettings, survey: Survey | None = None) -> Traffic:
    """`survey` is given for a file. Without it, each record is read by itself."""
    fields = Fields(raw, settings, survey)
    with np.errstate(all="ignore"):  # a cell may hold any number, and a bad one is rejected
        records = _Reader(fields).read() if len(raw) else Records.of(message=[])
    faults = raw.faults + [
        (int(raw.messages[row]), fault)
        for row, fault in sorted(fields.faults.items())
        if not fields.is_ignored[row]
    ]
    rejections = [
        Rejection(index, fault.reason, str(fault), raw.place(index), raw.excerpt(index))
        for index, fault in sorted(faults, key=lambda each: each[0])
    ]
    timing = Timing.READING if survey else Timing.ARRIVAL
    return Traffic(raw.n_messages, records, rejections, raw.ignored, raw.place, raw.usage, timing)


class _Reader:
    """Each attribute that is an array has an entry for each record."""

    def __init__(self, fields: Fields) -> None:
        self._fields, self._raw, self._survey = fields, fields.raw, fields.survey
        self._actions, self._rankings = Actions(fields), Rankings(fields)
        self._id_paths: list[str] = []
        self._rank_paths = fields.paths("rank")

    def read(self) -> Records:
        fields, actions, rankings = self._fields, self._actions, self._rankings
        self._read_rankings_and_documents()
        ranking = rankings.column()
        rankings.read_relevant(ranking)
        labels = self._read_labels()
        ids = self._read_ids()
        is_event = ~np.isnan(actions.grades) | actions.is_interaction | actions.is_impression
        self._grades = read_grades(
            fields, ~self._has_hits_grades, self._has_document, rankings.has, is_event
        )
        kinds, places = read_pages(fields, rankings, self._has_id)
        is_impression = self._read_impressions(kinds, places)
        grades, votes = self._decide_feedback(is_impression)
        has_feedback = ~np.isnan(grades) | ~np.isnan(votes)
        self._check_ids(is_impression, has_feedback)

        columns = {"message": self._raw.messages, "id": ids, "time": self._read_times()}
        queries = {"kind": kinds, "place": places, "text": self._read_texts(), "label": labels}
        queries |= self._read_pieces(kinds, places)
        is_good = ~fields.is_ignored
        is_good[list(fields.faults)] = False
        grades, shared = np.nan_to_num(grades), Records.of(**columns)
        if not np.isnan(votes).all():
            shared = shared.replace(vote=votes)
        parts = [
            self._queries(shared, ranking, queries, grades, is_good & rankings.has, has_feedback),
            self._impressions(shared, kinds, places, is_good & is_impression),
            self._feedback(shared, grades, is_good & has_feedback & ~rankings.has),
        ]
        if len(parts := [(rows, part) for rows, part in parts if len(rows)]) < 2:
            return parts[0][1] if parts else Records.of(message=[])
        order = np.argsort(np.concatenate([rows for rows, _ in parts]), kind="stable")
        return Records.concat(part for _, part in parts).take(order)

    # What a record has.

    def _read_rankings_and_documents(self) -> None:
        fields, actions, rankings = self._fields, self._actions, self._rankings
        may_rank = ~actions.is_interaction | actions.is_impression
        ranking_paths, flagged = fields.paths("ranking"), fields.flagged("document_id")
        usual = fields.usual("document_id")
        # One row for each impression may name its document, or its rank, as the ranking.
        self._one_by_one = [path for path in fields.flagged("ranking") if self._holds_one(path)]
        ranks = [path for path in fields.usual("ranking") if self._is_rank(path, flagged + usual)]
        self._rank_paths += ranks
        lists = [path for path in ranking_paths if path not in self._one_by_one + ranks]
        # Where queries and their clicks list documents under one key, only the action tells which.
        is_shared = fields.has(set(lists) & {*flagged, *usual})
        rankings.read(lists, may_rank & ~(is_shared & ~np.isnan(actions.grades)))
        self._id_comes_first = fields.nowhere()
        for path, rows in rankings.rows_by_path.items():
            self._id_comes_first[rows] = plain(path) == "ranking" or path in fields.flagged(
                "ranking"
            )

        pieces, self._has_document = [], fields.nowhere()
        own = [path for path in flagged + usual if path == "document_id" or path in flagged]
        for paths, wanted in (
            (self._one_by_one + flagged + usual, ~rankings.has),
            ([path for path in own if path not in lists], rankings.has.copy()),
        ):
            for path, cells in fields.take("document id", paths, wanted):
                self._has_document[cells.rows] = True
                pieces.append((cells.rows, _to_documents(path, cells, fields.faults)))
        self._documents = fields.spread(pieces, ID_LISTS)
        self._document_paths = flagged + usual

        rankings.read(fields.usual("ranking_weak"), may_rank & ~self._has_document, lists_only)
        others = flagged + usual + fields.paths("grade") + fields.paths("vote")
        # In a table of queries, a blank ranking is a search that found nothing.
        is_blank = fields.has(lists) & ~rankings.has & ~actions.has & self._raw.is_table
        rankings.add_empty(is_blank & ~fields.has(path for path in others if path not in lists))
        self._has_hits_grades = rankings.is_judged.copy()

    def _holds_one(self, path: str) -> bool:
        """Whether a key that was named as the ranking holds the one document of an impression."""
        cells, fields = self._raw.cells(path), self._fields
        if cells is None or self._survey is None or lists_only(cells).any():
            return False
        is_singular = names.key_of(path) in names.USUAL["hit_id"] + names.USUAL["document_id"]
        has_order = self._rank_paths or fields.paths("score")
        return (
            bool(is_singular or has_order) and not self._survey.separator(self._raw, path).strip()
        )

    def _is_rank(self, path: str, document_paths: list[str]) -> bool:
        cells = self._raw.columns[path]
        if not (self._raw.is_table and document_paths and plain(path) == "ranking"):
            return False
        return bool(is_place(to_numbers(cells)[0]).all())

    def _read_ids(self) -> pa.Array:
        fields, rankings = self._fields, self._rankings
        own = fields.free(self._raw.named("id"))
        wanted, pieces = ~fields.nowhere(), []
        everywhere = wanted.copy()
        for paths, among in (
            (fields.flagged("query_id"), everywhere),
            (own, self._id_comes_first),
            (fields.usual("query_id"), everywhere),
            (own, rankings.has),
            # A session holds many queries, so it names one only where the join needs a name.
            (fields.usual("query_id_weak"), ~rankings.is_judged),
            (fields.free(self._raw.named("query")), ~rankings.has & (self._survey is not None)),
        ):
            for path, cells in fields.take("query id", paths, wanted & among):
                wanted[cells.rows] = False
                pieces.append((cells.rows, to_ids(cells, "query id", fields.faults)))
                if self._has_document[cells.rows].any():
                    self._id_paths.append(path)
        self._has_id = ~wanted
        return normal_ids(fields.spread(pieces, TEXT))

    def _read_times(self) -> Floats:
        fields, times = self._fields, self._fields.nothing()
        paths = fields.paths("time") + fields.usual("click_time")
        for path, cells in fields.take("time", paths, ~fields.is_ignored):
            is_day_first = (
                partial(self._survey.is_day_first, self._raw, path) if self._survey else None
            )
            times[cells.rows] = to_times(cells, is_day_first or (lambda: None), fields.faults)
        return times

    def _read_texts(self) -> pa.Array:
        fields = self._fields
        taken = fields.take("text", fields.paths("text"), self._rankings.has.copy())
        pieces = [(cells.rows, to_texts(cells, str, fields.faults)) for _, cells in taken]
        return fields.spread(pieces, TEXT)

    def _read_labels(self) -> pa.Array:
        fields, rankings, pieces = self._fields, self._rankings, []
        for _, cells in fields.take("label", fields.paths("label"), rankings.has.copy()):
            pieces.append((cells.rows, to_texts(cells, to_class, fields.faults)))
            detail = "the query has both relevant ids and a label. Keep one."
            fields.reject(cells.rows[rankings.is_judged[cells.rows]], detail, "bad_label")
        return fields.spread(pieces, TEXT)

    def _read_pieces(self, kinds: np.ndarray, places: Floats) -> dict[str, Any]:
        """What `native.py` writes for a record that is only part of a query."""
        fields, spans = self._fields, {}
        for key in ("kind", "place", "span", "parent"):
            if not (cells := self._raw.cells(f"{names.PIECE}.{key}")):
                continue
            self._raw.usage.keys.discard(f"{names.PIECE}.{key}")
            cells = cells.where(cells.is_filled())
            numbers = to_numbers(cells)[0]
            if key == "kind":
                is_sound = np.isin(numbers, list(Kind)[1:])
                kinds[cells.rows[is_sound]] = numbers[is_sound]
            elif key == "place":
                is_scored = kinds[cells.rows] == Kind.SCORED_ROW
                is_sound = is_place(numbers) | (is_scored & np.isfinite(numbers))
                places[cells.rows] = numbers
            else:
                is_sound, spans[key] = np.abs(numbers) < 2**53, np.zeros(len(kinds), np.int64)
                spans[key][cells.rows[is_sound]] = numbers[is_sound]
            fields.reject(cells.rows[~is_sound], f"the key {names.PIECE} is reserved. Rename it.")
        places[kinds == Kind.QUERY] = 0
        return spans

    # What a record is.

    def _read_impressions(self, kinds: np.ndarray, places: Floats) -> Flags:
        """The records that show one result at a rank or with a score. Sets their kind and place."""
        fields, actions, grades = self._fields, self._actions, self._grades
        is_single = np.asarray(pc.list_value_length(self._documents).fill_null(0)) == 1
        wanted = is_single & ~self._rankings.has & (~actions.has | actions.is_impression)
        is_impression, by_score = fields.nowhere(), fields.paths("score") + fields.usual("distance")
        for path in sorted(
            self._rank_paths + by_score, key=lambda each: each in fields.free([each])
        ):
            if not (cells := self._raw.cells(path)):
                continue
            is_rank = path in self._rank_paths
            cells = cells.where(wanted[cells.rows] & cells.is_filled())
            # A grade on a row does not tell: judgments may list the rank that each result had.
            is_plain = actions.is_impression | grades.is_click & grades.has_key
            if fields.free([path]) and not self._one_by_one and not is_plain[cells.rows].all():
                is_list = self._are_impressions(path, cells.where(~is_plain[cells.rows]), is_rank)
                wanted[cells.rows] = False
                cells = cells.where(is_plain[cells.rows] | is_list)
            numbers, _ = to_numbers(cells)
            is_sound = is_place(numbers) if is_rank else np.isfinite(numbers)
            fields.reject_cells(
                cells,
                ~is_sound & ~actions.has[cells.rows],
                partial(_bad_order, path, is_rank),
                "malformed",
            )
            if len(rows := cells.rows[is_sound]):
                fields.mark_read("rank" if is_rank else "score", path, rows)
                wanted[rows], is_impression[rows] = False, True
                is_lower_better = is_rank or path in fields.usual("distance")
                places[rows] = numbers[is_sound] * (1 if is_lower_better else -1)
                ranked = np.where(actions.has[rows], Kind.RANKED_EVENT, Kind.RANKED_ROW)
                kinds[rows] = ranked if is_rank else Kind.SCORED_ROW
        self._place_on_pages(is_impression & (kinds != Kind.SCORED_ROW), kinds, places)
        if self._one_by_one:
            fields.reject(
                fields.has(self._one_by_one) & ~is_impression & ~actions.has,
                f"{self._one_by_one[0]!r} holds one document and not a ranking. Name the rank of "
                "each row with --rank-field, or its score with --score-field.",
            )
        return is_impression

    def _are_impressions(self, path: str, cells: Cells, is_rank: bool) -> bool:
        """For rows with a document and a rank or score, and nothing that says if it was clicked."""
        fields, grades, rows = self._fields, self._grades, cells.rows
        if self._survey is None or not self._id_paths:
            return False
        if is_rank:
            fields.mark_read("", path, rows)  # a click's own position is often wrong
        found = self._survey.rows(self._raw, self._id_paths[0], path, is_rank=is_rank)
        ungraded = cells.where(~grades.has_key[rows])
        if found == "feedback" and not is_rank:
            fields.mark_read("grade", path, ungraded.rows)
            take_grades(fields, grades, path, ungraded, self._has_document)
        elif found == "unclear" and is_rank:
            fields.reject(
                ungraded.rows,
                "the rows may be all results or only the clicked ones. If they are all results, "
                f"pass --rank-field {path}. If they are clicks, pass --ignore-field {path}.",
            )
        elif found == "feedback":
            for score in fields.usual("score"):  # beside a rank, it is the retriever's
                fields.mark_read("", score, rows)
        return found == "impressions"

    def _place_on_pages(self, is_ranked: Flags, kinds: np.ndarray, places: Floats) -> None:
        """A rank may start again on each page, so the offset or the page's number goes first."""
        fields, wanted = self._fields, is_ranked.copy()
        offsets = (
            fields.flagged("offset") if self._raw.named("partition") else fields.paths("offset")
        )
        for name, paths in (
            ("offset", offsets),
            ("page", fields.usual("page") if self._survey else []),
        ):
            for _, cells in fields.take(name, paths, wanted, lambda c: is_place(to_numbers(c)[0])):
                numbers, rows = to_numbers(cells)[0], cells.rows
                if name == "offset":
                    places[rows] += numbers * (places[rows] <= numbers)
                    np.minimum(places, MAX_RANKING, out=places, where=is_ranked)
                else:
                    kinds[rows], places[rows] = Kind.SCORED_ROW, numbers * 2**14 + places[rows]

    def _decide_feedback(self, is_impression: Flags) -> tuple[Floats, Floats]:
        """Each record's grade and vote. One that has neither, and ranks nothing, is set aside."""
        fields, actions, found = self._fields, self._actions, self._grades
        has_document, is_query = self._has_document, self._rankings.has
        is_named = fields.has(fields.flagged("action")) | actions.is_interaction
        is_other = actions.has & np.isnan(actions.grades) & ~actions.is_impression & is_named
        grades = np.where(np.isnan(found.grades), actions.grades, found.grades)
        votes = np.where(np.isnan(found.votes) & ~has_document, actions.votes, found.votes)
        grades[is_other & ~is_query] = np.nan

        # Clicks and the like are on a document. Any other grade may be on the whole answer.
        is_lost = ~has_document & ~np.isnan(grades) & (found.is_click | actions.is_interaction)
        grades[is_lost] = np.nan
        fields.ignore(is_lost & ~is_query & np.isnan(votes), NO_DOCUMENT_CLICK)
        is_silent = np.isnan(grades) & ~actions.has & ~is_impression & ~found.has_key
        is_unjudged = is_silent & self._lacks_grade_key()
        is_click = is_silent & ~is_unjudged & has_document
        for path, rows in fields.unread(names.may_judge, is_click):
            fields.reject(rows, _unread_grade(path))
        grades[is_click] = 1
        grades[is_impression & (grades == 0)] = np.nan  # it says no more than the impression
        self._check_whole_answers(~has_document & ~is_query & ~np.isnan(grades))

        is_idle = np.isnan(grades) & np.isnan(votes) & ~is_query & ~is_impression
        is_faulty = np.isin(np.arange(len(grades)), list(fields.faults))
        actions.ignore(is_idle & ~(is_faulty & found.has_key & ~is_other))
        is_idle &= ~fields.is_ignored & ~is_faulty
        fields.ignore(is_idle & (found.has_key | (is_unjudged & has_document)), "not judged")
        grades[self._bare_feedback(is_idle & ~fields.is_ignored)] = 1
        return grades, votes

    def _lacks_grade_key(self) -> Flags:
        """Exports leave a null out, so a record may be unjudged by lacking its file's grade."""
        if self._survey is None:
            return ~self._fields.nowhere() & bool(self._fields.settings.grade_field)
        keys = (*names.USUAL["click"], *names.USUAL["grade"][1:], *names.USUAL["click_time"])
        paths = self._fields.free(self._survey.paths(self._raw))
        has_key = any(names.key_of(path) in keys and self._is_of_documents(path) for path in paths)
        flagged = self._fields.flagged("grade") or self._survey.paths(self._raw) & {
            *self._fields.settings.grade_field
        }
        return ~self._fields.nowhere() & bool(has_key or flagged)

    def _is_of_documents(self, path: str) -> bool:
        """Whether a key stands on records with a document, as far as this batch shows."""
        cells = self._raw.cells(path)
        return cells is None or bool(self._has_document[cells.rows].any())

    def _check_whole_answers(self, is_whole: Flags) -> None:
        """A document under an unknown name must not turn its grade into that of the answer."""
        fields = self._fields
        is_whole = is_whole & ~fields.has(self._document_paths)
        is_told = self._grades.is_flagged | self._actions.has
        for strictly, among in ((True, is_told), (False, ~is_told)):
            looks = partial(names.may_name_document, strictly=strictly)
            for path, rows in fields.unread(looks, is_whole & among):
                fields.reject(
                    rows,
                    f"the record has {path!r}, but no document_id. If that names the document, "
                    f"pass --document-id-field {path}. If the grade is for the whole answer, pass "
                    f'--ignore-field {path}, or add "document_id": null.',
                )

    def _bare_feedback(self, is_idle: Flags) -> Flags:
        """Of the records with no ranking, document, grade or action: those that praise an answer.

        That is what `{"query_id": ...}` means by itself. The others are ignored or rejected.
        """
        fields, has_key = self._fields, self._fields.has(self._document_paths)
        fields.ignore(is_idle & fields.has(self._raw.named("userquery")), "query without a ranking")
        is_idle = is_idle & ~fields.is_ignored
        is_bare = is_idle & self._has_id & fields.has(["query_id"]) & (not self._raw.is_table)
        for _, rows in fields.unread(lambda path: path not in ("time", "document_id"), is_idle):
            is_bare[rows] = False
        if self._survey and (is_bare & has_key).any():
            is_bare &= ~(has_key & self._survey.has_any(self._raw, "document_id"))
        fields.ignore(is_idle & ~is_bare & has_key & self._has_id, NO_DOCUMENT_CLICK)
        is_idle &= ~is_bare & ~fields.is_ignored
        if fields.settings.paths.keys() - {"ignore"}:
            fields.ignore(is_idle, "no ranking, document or grade")
        for row in np.flatnonzero(is_idle & ~fields.is_ignored).tolist():
            fields.faults.setdefault(row, self._nothing_found(row))
        return is_bare

    def _nothing_found(self, row: int) -> RecordError:
        keys = [path for path, cells in self._raw.columns.items() if _has_row(cells.rows, row)]
        if not self._has_id[row]:
            return RecordError("malformed", f"{_NO_ID} It has {listed(keys)}.")
        return RecordError(
            "malformed",
            f"the record has {listed(keys)}, but no ranking, document_id or grade. Name its fields "
            "with --ranking-field, --document-id-field or --grade-field.",
        )

    def _check_ids(self, is_impression: Flags, has_feedback: Flags) -> None:
        fields = self._fields
        lacks_id = (is_impression | has_feedback) & ~self._has_id & ~self._rankings.has
        # An event stream holds much that follows no search.
        is_event = self._actions.has | bool(fields.settings.query_id_field)
        fields.ignore(lacks_id & is_event, "feedback without a query id")
        fields.reject(lacks_id, _NO_ID)

    # The columns. Each of these returns the rows that it has read, and their records.

    def _queries(
        self,
        shared: Records,
        ranking: pa.Array,
        columns: dict[str, Any],
        grades: Floats,
        is_query: Flags,
        has_feedback: Flags,
    ) -> tuple[Ints, Records]:
        judgments = self._rankings.judgments
        if len(rows := np.flatnonzero(is_query & has_feedback & (grades > 0))):
            rows, ids = self._judged(rows)
            judgments.add(rows, ids, grades[rows])
        columns = {name: each for name, each in columns.items() if _is_used(each)}
        judged = judgments.columns(self._rankings.is_judged)
        records = shared.replace(ranking=ranking, **columns, **judged)
        return np.flatnonzero(is_query), records.take(is_query)

    def _impressions(
        self, shared: Records, kinds: np.ndarray, places: Floats, is_impression: Flags
    ) -> tuple[Ints, Records]:
        records = shared.replace(ranking=self._documents, kind=kinds, place=places, vote=None)
        return np.flatnonzero(is_impression), records.take(is_impression)

    def _feedback(
        self, shared: Records, grades: Floats, is_feedback: Flags
    ) -> tuple[Ints, Records]:
        rows, ids = self._judged(np.flatnonzero(is_feedback))
        lists = partial(as_lists, np.arange(len(rows) + 1))
        return rows, shared.take(rows).replace(judged=lists(ids), grades=lists(grades[rows]))

    def _judged(self, rows: Ints) -> tuple[Ints, pa.Array]:
        """A row for each document of these records, and one with a null for each that has none."""
        whole = pa.scalar([None], ID_LISTS)
        starts, ids = list_parts(self._documents.take(rows).fill_null(whole))
        return rows[list_of_items(starts)], ids


_NO_ID = (
    "the record has neither a ranking nor a query_id. A served query needs the first, and feedback "
    "the second. For other names, give --ranking-field and --query-id-field."
)


def _to_documents(path: str, cells: Cells, faults: Faults) -> pa.Array:
    """A list of ids for each cell, since one event may be on several documents."""
    is_plural, array = plain(path).endswith("s"), as_arrow(cells)
    if not is_plural and array is not None and (ids := sound_ids(array)) is not None:
        return as_lists(np.arange(len(ids) + 1), ids)

    def convert(cell: Any) -> list[str]:
        if isinstance(cell, str) and is_plural:
            cell = parsed(cell, lambda text: separator_of([text]).strip())
        return [to_id(each) for each in (cell if isinstance(cell, list) else [cell])]

    return to_id_lists(cells, convert, faults)


def _is_used(column: Any) -> bool:
    return bool(column.any() if isinstance(column, np.ndarray) else column.null_count < len(column))


def _has_row(rows: Ints, row: int) -> bool:
    at = rows.searchsorted(row)
    return bool(at < len(rows) and rows[at] == row)


def _bad_order(path: str, is_rank: bool, cell: str) -> str:
    if not is_rank:
        return f"the score {cell} in {path!r} is not a number. Correct it."
    return (
        f"the rank {cell} in {path!r} is not a whole number from 0 to {MAX_RANKING:,}. "
        f"If it is a score, pass --score-field {path}."
    )


def _unread_grade(path: str) -> str:
    if names.key_of(path) in names.USUAL["score"]:
        more = f"the retriever's score for each result, pass --score-field {path}"
    else:
        more = f"the name of an event, pass --action-field {path}"
    return (
        f"the record has {path!r}, so it may not be a click. If that is a grade, or says whether "
        f"it was clicked, pass --grade-field {path}. If it is {more}. If every record is a click, "
        f"pass --ignore-field {path}, or leave that key out."
    )
