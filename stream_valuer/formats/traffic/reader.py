"""The steps from a batch of cells to queries, impressions and feedback.

Each step works on whole columns. An array has an entry for each record unless it says otherwise.
"""

from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from stream_valuer.formats.fields.cells import to_class
from stream_valuer.formats.traffic import names
from stream_valuer.formats.traffic.cells import is_place, to_numbers, to_texts, to_times
from stream_valuer.formats.traffic.feedback import decide_feedback
from stream_valuer.formats.traffic.fields import Documents, Fields
from stream_valuer.formats.traffic.grades import Actions, read_grades
from stream_valuer.formats.traffic.impressions import read_impressions
from stream_valuer.formats.traffic.queries import Layout, Rankings, read_pages
from stream_valuer.formats.traffic.raw import RawLog
from stream_valuer.formats.traffic.subjects import read_query_ids, read_results
from stream_valuer.formats.traffic.survey import Survey
from stream_valuer.model.arrays import Flags, Floats, Ints
from stream_valuer.model.records import Rejection
from stream_valuer.model.traffic import TEXT, Kind, Records, Timing, Traffic, as_lists
from stream_valuer.settings.served import TrafficSettings

_Part: TypeAlias = tuple[Ints, Records]  # records of one kind, and the rows that they come from


def read_traffic(raw: RawLog, settings: TrafficSettings, survey: Survey | None = None) -> Traffic:
    """`survey` is given for a file. Without it, each record is read by itself."""
    fields = Fields(raw, settings, survey)
    with np.errstate(all="ignore"):  # a cell may hold any number, and a bad one is rejected
        records = _read_records(fields) if len(raw) else Records.of(message=[])
    faults = raw.faults + [
        (int(raw.messages[row]), fault)
        for row, fault in sorted(fields.faults.items())
        if not fields.is_ignored[row]
    ]
    rejections = [
        Rejection(index, fault.reason, str(fault), raw.place(index), raw.excerpt(index))
        for index, fault in sorted(faults, key=lambda each: each[0])
    ]
    if raw.is_table:
        raw.usage.flags.add(("table", ""))
    timing = Timing.READING if survey else Timing.ARRIVAL
    return Traffic(raw.n_messages, records, rejections, raw.ignored, raw.place, raw.usage, timing)


def _read_records(fields: Fields) -> Records:
    # 1. Find what each record has. Its action comes first, as it tells a click from a search.
    actions = Actions(fields)
    rankings, documents = read_results(fields, actions)
    ranking = rankings.column()
    rankings.read_relevant(ranking)
    labels = _read_labels(fields, rankings)
    ids = read_query_ids(fields, actions, rankings, documents, has_label=labels.is_valid())
    stated = read_grades(fields, actions, documents, ids, ~rankings.has_graded_hits, rankings.has)

    # 2. Decide what each record is. A query or an impression may be feedback as well.
    layout = read_pages(fields, rankings, ids.has)
    is_impression = read_impressions(fields, actions, documents, ids, stated, layout, rankings.has)
    grades, votes = decide_feedback(
        fields, actions, documents, ids, stated, rankings.has, is_impression
    )
    has_feedback, grades = ~np.isnan(grades) | ~np.isnan(votes), np.nan_to_num(grades)

    # 3. Read the fields that decide nothing.
    times = _read_times(fields, is_impression)
    shared = Records.of(message=fields.raw.messages, id=ids.column, time=times)
    if not np.isnan(votes).all():
        shared = shared.replace(vote=votes)
    of_queries = {"text": _read_texts(fields, rankings), "label": labels}
    of_queries |= _read_pieces(fields, layout) | {"kind": layout.kinds, "place": layout.places}

    # 4. Make the columns, for the records that are neither bad nor ignored.
    is_good = ~fields.is_ignored & ~fields.is_faulty()
    is_query = is_good & rankings.has
    rows, judged = documents.one_by_one(np.flatnonzero(is_query & (grades > 0)))
    if len(rows):
        rankings.judgments.add(rows, judged, grades[rows])
    of_queries = {name: column for name, column in of_queries.items() if _is_used(column)}
    of_queries |= rankings.judgments.columns(rankings.is_judged)
    impressions = shared.replace(
        ranking=documents.lists, kind=layout.kinds, place=layout.places, vote=None
    )
    return _in_order_of_rows(
        _part(shared.replace(ranking=ranking, **of_queries), is_query),
        _part(impressions, is_good & is_impression),
        _feedback(shared, documents, grades, is_good & has_feedback & ~rankings.has),
    )


def _read_times(fields: Fields, is_impression: Flags) -> Floats:
    times, wanted, survey = fields.nothing(), ~fields.is_ignored, fields.survey
    for paths, among in (
        (fields.paths("time"), None),
        (fields.usual("click_time"), ~is_impression),  # it does not say when a result was shown
    ):
        for path, cells in fields.take("time", paths, wanted, among=among):
            is_day_first = (
                partial(survey.is_day_first, fields.raw, path) if survey else lambda: None
            )
            times[cells.rows] = to_times(cells, is_day_first, fields.faults_at(path))
    return times


def _read_texts(fields: Fields, rankings: Rankings) -> pa.Array:
    taken = fields.take("text", fields.paths("text"), rankings.has.copy())
    pieces = [(cells.rows, to_texts(cells, str, fields.faults)) for _, cells in taken]
    return fields.spread(pieces, TEXT)


def _read_labels(fields: Fields, rankings: Rankings) -> pa.Array:
    pieces = []
    for path, cells in fields.take("label", fields.paths("label"), rankings.has.copy()):
        pieces.append((cells.rows, to_texts(cells, to_class, fields.faults)))
        fields.reject(
            cells.rows[rankings.is_judged[cells.rows]],
            "the query has both relevant ids and a label. Keep one, or pass "
            f"--ignore-field {path}.",
            "bad_label",
        )
    return fields.spread(pieces, TEXT)


def _read_pieces(fields: Fields, layout: Layout) -> dict[str, Any]:
    """Read what `native.py` writes for a part of a query into `layout`. Returns span columns."""
    spans = {}
    for key in ("kind", "place", "span", "parent"):
        if not (cells := fields.raw.cells(f"{names.PIECE}.{key}")):
            continue
        fields.raw.usage.keys.discard(f"{names.PIECE}.{key}")
        cells = cells.where(cells.is_filled())
        numbers = to_numbers(cells)[0]
        if key == "kind":
            is_sound = np.isin(numbers, list(Kind)[1:])
            layout.kinds[cells.rows[is_sound]] = numbers[is_sound]
        elif key == "place":
            is_scored = layout.kinds[cells.rows] == Kind.SCORED_ROW
            is_sound = is_place(numbers) | (is_scored & np.isfinite(numbers))
            layout.places[cells.rows] = numbers
        else:
            is_sound, spans[key] = np.abs(numbers) < 2**53, np.zeros(len(fields.raw), np.int64)
            spans[key][cells.rows[is_sound]] = numbers[is_sound]
        fields.reject(cells.rows[~is_sound], f"the key {names.PIECE} is reserved. Rename it.")
    layout.places[layout.kinds == Kind.QUERY] = 0
    return spans


def _part(records: Records, is_kept: Flags) -> _Part:
    return np.flatnonzero(is_kept), records.take(is_kept)


def _feedback(shared: Records, documents: Documents, grades: Floats, is_kept: Flags) -> _Part:
    """One record for each document that an event is on."""
    rows, judged = documents.one_by_one(np.flatnonzero(is_kept))
    lists = partial(as_lists, np.arange(len(rows) + 1))
    return rows, shared.take(rows).replace(judged=lists(judged), grades=lists(grades[rows]))


def _in_order_of_rows(*parts: _Part) -> Records:
    filled = [(rows, records) for rows, records in parts if len(rows)]
    if len(filled) < 2:
        return filled[0][1] if filled else Records.of(message=[])
    order = np.argsort(np.concatenate([rows for rows, _ in filled]), kind="stable")
    return Records.concat(records for _, records in filled).take(order)


def _is_used(column: Any) -> bool:
    return bool(column.any() if isinstance(column, np.ndarray) else column.null_count < len(column))
