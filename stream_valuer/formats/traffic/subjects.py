"""What each record is about: a ranking or single documents, and which query."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_valuer.formats.fields.names import plain
from stream_valuer.formats.traffic import names
from stream_valuer.formats.traffic.cells import (
    Faults,
    as_arrow,
    is_place,
    sound_ids,
    to_id,
    to_ids,
    to_numbers,
)
from stream_valuer.formats.traffic.fields import Documents, Fields, QueryIds
from stream_valuer.formats.traffic.grades import Actions
from stream_valuer.formats.traffic.lists import id_within, parsed, separator_of, to_id_lists
from stream_valuer.formats.traffic.queries import Rankings, lists_only
from stream_valuer.formats.traffic.raw import Cells, is_list
from stream_valuer.model.arrays import Flags
from stream_valuer.model.ids import normal_ids
from stream_valuer.model.traffic import ID_LISTS, TEXT, as_lists


def read_results(fields: Fields, actions: Actions) -> tuple[Rankings, Documents]:
    """Each record's ranking, and the documents that it is about. Most have only one of the two."""
    document_paths = fields.paths("document_id")
    # A table with a row for each impression may call its document, or its rank, the ranking.
    singles = [path for path in fields.flagged("ranking") if _holds_one_document(fields, path)]
    ranks = [path for path in fields.usual("ranking") if document_paths and _is_rank(fields, path)]
    lists = [path for path in fields.paths("ranking") if path not in singles + ranks]

    rankings, may_rank = Rankings(fields), _may_rank(fields, actions, document_paths)
    # Where queries and their clicks list documents under one key, only the action tells which.
    is_click = fields.has(set(lists) & set(document_paths)) & ~np.isnan(actions.grades)
    chosen = [path for path in lists if path == "ranking" or path in fields.flagged("ranking")]
    rankings.read(chosen, may_rank & ~is_click)
    may_guess = may_rank & ~_are_own_feedback(fields)
    rankings.read([path for path in lists if path not in chosen], may_guess & ~is_click)
    documents, has = _read_documents(fields, singles + document_paths, lists, rankings, ~may_rank)
    rankings.read(fields.usual("ranking_weak"), may_guess & ~has, lists_only)

    if fields.raw.is_table:  # where a blank ranking is a search that found nothing
        of_feedback = {*document_paths, *fields.paths("grade"), *fields.paths("vote")} - {*lists}
        is_blank = fields.has(lists) & ~rankings.has & ~actions.has
        if (is_empty := is_blank & ~fields.has(of_feedback)).any():
            rankings.add_empty(is_empty)
            _warn_of_stray_lines(fields, is_empty)
    return rankings, Documents(documents, has, document_paths, singles, ranks)


def read_query_ids(
    fields: Fields, actions: Actions, rankings: Rankings, documents: Documents, has_label: pa.Array
) -> QueryIds:
    """Each record's query id, from the first key that has one."""
    raw, own = fields.raw, fields.free(fields.raw.named("id"))
    is_native = fields.nowhere()
    for path, rows in rankings.rows_by_path.items():
        is_native[rows] = plain(path) == "ranking" or path in fields.flagged("ranking")
    is_click = actions.is_interaction & documents.has & ~rankings.has

    wanted, pieces, paths_of_rows = fields.everywhere(), [], []
    for paths, among in (
        (fields.flagged("query_id"), None),
        (own, is_native),
        (fields.usual("query_id"), None),
        (own, rankings.has),  # on any other record, `id` is the event's own
        (fields.free(raw.named("ranking")), is_click),  # as Metarank refers to one
        # A session or a run holds many queries, so it names one only where the join needs a name.
        (fields.usual("query_id_weak"), ~rankings.is_judged & ~np.asarray(has_label)),
        (fields.free(raw.named("query")) if fields.survey else [], ~rankings.has),
    ):
        for path, cells in fields.take("query id", paths, wanted, among=among):
            pieces.append((cells.rows, to_ids(cells, "query id", fields.faults_at(path))))
            if documents.has[cells.rows].any():
                paths_of_rows.append(path)
    column = normal_ids(fields.spread(pieces, TEXT))
    return QueryIds(column, np.asarray(column.is_valid()), next(iter(paths_of_rows), None))


def _may_rank(fields: Fields, actions: Actions, document_paths: list[str]) -> Flags:
    """A click may repeat the ranking that it was made in, and is no query for that.

    But our own query, with a list under `ranking` and no document, is one whatever its action.
    """
    may_rank, cells = ~actions.is_interaction | actions.is_impression, fields.raw.cells("ranking")
    if cells and fields.free(["ranking"]) and not fields.settings.action_field:
        cells = cells.where((~may_rank & ~fields.has(document_paths))[cells.rows])
        may_rank[cells.rows] = lists_only(cells)
    return np.asarray(may_rank)


def _are_own_feedback(fields: Fields) -> Flags:
    """Feedback in our own form stays feedback, even if an extra key lists the results."""
    has_keys = fields.has(["query_id"]) & fields.has(["document_id"])
    is_filled = fields.nowhere()
    for cells in filter(None, map(fields.raw.cells, ("document_id", "grade"))):
        is_filled[cells.rows] |= cells.is_filled()
    return np.asarray(has_keys & is_filled)


def _read_documents(
    fields: Fields, paths: list[str], lists: list[str], rankings: Rankings, is_interaction: Flags
) -> tuple[pa.Array, Flags]:
    """A list of ids for each record, and which records have one. `lists` hold the rankings."""
    explicit = fields.flagged("document_id") + fields.free(["document_id"])
    # On a query, another usual name for a document counts only as what a grade or a click is for.
    singular = [path for path in paths if names.key_of(path) in names.USUAL["hit_id"]]
    judging = fields.flagged("grade") + fields.usual("click") + fields.raw.named("grade")
    wanted, pieces = fields.everywhere(), []
    for some, among, suits in (
        (paths, ~rankings.has, Cells.is_filled),
        ([path for path in explicit if path not in lists], rankings.has, Cells.is_filled),
        (singular, rankings.has & fields.has(judging), Cells.is_filled),
        (fields.usual("items"), ~rankings.has & is_interaction, _lists_of_one),
    ):
        for path, cells in fields.take("document id", some, wanted, suits, among):
            pieces.append((cells.rows, _to_documents(path, cells, fields.faults)))
    return fields.spread(pieces, ID_LISTS), ~wanted


def _warn_of_stray_lines(fields: Fields, is_empty: Flags) -> None:
    """A total or a note under a table looks like a search with only an id."""
    n_filled = np.zeros(len(fields.raw), np.int64)
    for cells in fields.raw.columns.values():
        n_filled[cells.rows] += cells.is_filled()
    if len(fields.raw.columns) > 2 and (is_empty & (n_filled <= 1)).any():
        fields.raw.usage.warnings.add(
            "a row with a single cell counts as a search that found nothing. If it is a note or a "
            "total, remove it."
        )


def _holds_one_document(fields: Fields, path: str) -> bool:
    cells = fields.raw.cells(path)
    if cells is None or fields.survey is None or lists_only(cells).any():
        return False
    is_singular = names.key_of(path) in names.USUAL["hit_id"] + names.USUAL["document_id"]
    has_order = bool(fields.paths("rank") or fields.paths("score"))
    return (is_singular or has_order) and not fields.survey.separator(fields.raw, path).strip()


def _is_rank(fields: Fields, path: str) -> bool:
    if not (fields.raw.is_table and plain(path) == "ranking"):
        return False
    return bool(is_place(to_numbers(fields.raw.columns[path])[0]).all())


def _lists_of_one(cells: Cells) -> Flags:
    """An event that lists several items may list all that were shown."""
    if isinstance(cells.values, list):
        return np.array([type(cell) is list and len(cell) == 1 for cell in cells.values], bool)
    if not is_list(cells.values.type):
        return np.zeros(len(cells.rows), bool)
    return np.asarray(pc.equal(pc.list_value_length(cells.values), 1).fill_null(False))


def _to_documents(path: str, cells: Cells, faults: Faults) -> pa.Array:
    """A list of ids for each cell, since one event may be on several documents."""
    is_plural, array = plain(path).endswith("s"), as_arrow(cells)
    if not is_plural and array is not None and (ids := sound_ids(array)) is not None:
        return as_lists(np.arange(len(ids) + 1), ids)

    def convert(cell: Any) -> list[str]:
        if isinstance(cell, str) and is_plural:
            cell = parsed(cell, lambda text: separator_of([text]).strip())
        items = cell if isinstance(cell, list) else [cell]
        return [to_id(id_within(item, "--document-id-field")) for item in items]

    return to_id_lists(cells, convert, faults)
