"""Decide what credit each record gives.

Credit is never given by default. A record with a document is a click only if nothing in it looks
like a grade or an action, or if that has been read and says so.
"""

from functools import partial

import numpy as np

from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.fields.names import listed
from stream_valuer.formats.traffic import names
from stream_valuer.formats.traffic.fields import Documents, Fields, QueryIds
from stream_valuer.formats.traffic.grades import Actions, Grades
from stream_valuer.model.arrays import Flags, Floats, Ints

NO_DOCUMENT_CLICK = "click on no document"
_NO_ID = (
    "the record has neither a ranking nor a query_id. A served query needs the first, and feedback "
    "the second. For other names, give --ranking-field and --query-id-field."
)


def decide_feedback(
    fields: Fields,
    actions: Actions,
    documents: Documents,
    ids: QueryIds,
    stated: Grades,
    is_query: Flags,
    is_impression: Flags,
) -> tuple[Floats, Floats]:
    """Each record's grade and vote, or NaN. A record that says nothing is ignored or rejected."""
    # 1. A stated grade or vote goes before that of the action.
    grades = np.where(np.isnan(stated.grades), actions.grades, stated.grades)
    votes = np.where(np.isnan(stated.votes) & ~documents.has, actions.votes, stated.votes)
    grades[actions.is_passed_over & ~is_query] = np.nan

    # 2. A click needs a document. Any other grade may be on the whole answer.
    is_lost = ~documents.has & ~np.isnan(grades) & (stated.is_click | actions.is_interaction)
    grades[is_lost] = np.nan
    fields.ignore(is_lost & ~is_query & np.isnan(votes), NO_DOCUMENT_CLICK)
    _check_whole_answers(
        fields,
        ~documents.has & ~fields.has(documents.paths) & ~is_query & ~np.isnan(grades),
        is_chosen=stated.is_flagged | actions.has,
    )

    # 3. A document with nothing beside it is a click, unless its log usually says more.
    is_silent = documents.has & np.isnan(grades) & ~actions.has & ~is_impression & ~stated.has_key
    is_unjudged = is_silent & _expects_judgment(fields) if is_silent.any() else is_silent
    _check_plain_clicks(fields, is_silent & ~is_unjudged)
    grades[is_silent & ~is_unjudged] = 1
    if documents.has.any():  # for `Notes`, as the first such key may come late in a file
        fields.raw.usage.flags.update(("judging key", path) for path in _judging_keys(fields))
        if (is_silent & ~is_unjudged).any():
            fields.raw.usage.flags.add(("plain clicks", ""))
    _warn_of_unread_clicks(fields, is_impression & ~actions.has & ~stated.has_key)
    grades[is_impression & (grades == 0)] = np.nan  # it says no more than the impression

    # 4. Set aside what is left. A bad grade stays an error, unless its event is passed over.
    is_idle = np.isnan(grades) & np.isnan(votes) & ~is_query & ~is_impression
    is_faulty = fields.is_faulty()
    actions.ignore(is_idle & ~(is_faulty & stated.has_key & ~actions.is_passed_over))
    is_idle &= ~is_faulty
    fields.ignore(is_idle & (stated.has_key | is_unjudged), "not judged")
    fields.ignore(is_idle & fields.has(fields.raw.named("userquery")), "query without a ranking")
    is_praise = _are_praise(fields, is_idle & ~fields.is_ignored & ids.has, documents)
    grades[is_praise] = 1
    _refuse_empty(fields, is_idle & ~is_praise, documents, ids)

    # 5. Feedback needs a query. An event stream holds much that follows no search.
    lacks_id = (is_impression | ~np.isnan(grades) | ~np.isnan(votes)) & ~ids.has & ~is_query
    is_event = actions.has | bool(fields.settings.query_id_field)
    fields.ignore(lacks_id & is_event & ~is_faulty, "feedback without a query id")
    fields.reject(lacks_id, _NO_ID)
    return grades, votes


def _expects_judgment(fields: Fields) -> Flags:
    """Which records are unjudged if they have no grade and no action.

    Exports leave a null out. So in a file, it is enough that other documents have such a key.
    """
    settings, survey = fields.settings, fields.survey
    if survey is None:
        return fields.has(fields.paths("action")) | bool(settings.grade_field)
    if any(
        survey.has_any(fields.raw, each) for each in settings.grade_field + settings.action_field
    ):
        return fields.everywhere()
    return np.full(len(fields.raw), bool(_judging_keys(fields)))


def _judging_keys(fields: Fields) -> list[str]:
    """The usual keys for a grade or an action that a file has beside its documents."""
    if fields.survey is None:
        return []
    beside = fields.free(fields.survey.paths_beside_documents(fields.raw, fields.settings))
    actions = fields.survey.action_paths(fields.raw)
    return [path for path in beside if names.judges_documents(path) or path in actions]


def _check_plain_clicks(fields: Fields, is_click: Flags) -> None:
    """Refuse those that have an unread key which looks like a grade or an action."""
    suspects = list(fields.unread(names.may_judge, is_click))
    if fields.survey and is_click.any():
        hidden = fields.free(fields.survey.hidden_judgments(fields.raw))
        suspects += [(path, np.flatnonzero(is_click & fields.has([path]))) for path in hidden]
    for path, rows in suspects:
        if names.key_of(path) in names.USUAL["score"]:
            other = f"the retriever's score for each result, pass --score-field {path}"
        else:
            other = f"the name of an event, pass --action-field {path}"
        fields.reject(
            rows,
            f"the record has {path!r}, so it may not be a click. If that is a grade, or says "
            f"whether it was clicked, pass --grade-field {path}. If it is {other}. If every record "
            f"is a click, pass --ignore-field {path}, or leave that key out.",
        )
    if fields.survey and (is_click := is_click & ~fields.is_faulty()).any():
        two_valued = fields.free(fields.survey.yes_or_no_paths(fields.raw))
        for path, _ in fields.unread(two_valued.__contains__, is_click):
            fields.raw.usage.warnings.add(
                f"every row counts as a click, though {path!r} says yes or no. If it says whether "
                f"the row was clicked, pass --grade-field {path}, and else --ignore-field {path}."
            )


def _warn_of_unread_clicks(fields: Fields, is_ungraded: Flags) -> None:
    for path, _ in fields.unread(names.may_judge, is_ungraded):
        if not names.has_role(path) and "score" not in path.lower():
            fields.raw.usage.warnings.add(
                f"{path!r} is not read. If it says whether a result was clicked, or how good it "
                f"was, pass --grade-field {path}, and else --ignore-field {path}."
            )


def _check_whole_answers(fields: Fields, is_whole: Flags, is_chosen: Flags) -> None:
    """A document under an unknown name must not turn its grade into that of the whole answer.

    Where the user chose the grade or an action gave it, only a key like a document's is suspect.
    """
    for strictly, among in ((True, is_chosen), (False, ~is_chosen)):
        looks = partial(names.may_name_document, strictly=strictly)
        for path, rows in fields.unread(looks, is_whole & among):
            fields.reject(
                rows,
                f"the record has {path!r}, but no document_id. If that names the document, "
                f"pass --document-id-field {path}. If the grade is for the whole answer, pass "
                f'--ignore-field {path}, or add "document_id": null.',
            )


def _are_praise(fields: Fields, wanted: Flags, documents: Documents) -> Flags:
    """Which records are our own shortest feedback, `{"query_id": ...}`: a good whole answer."""
    is_praise = wanted & fields.has(["query_id"]) & (not fields.raw.is_table)
    has_null = fields.has(["document_id"])
    for path, rows in fields.unread(lambda path: path not in ("time", "document_id"), is_praise):
        is_praise[rows] &= has_null[rows] & names.says_who_or_when(path)
    # Among clicks on documents, a null is a click that lost its document.
    is_null = is_praise & fields.has(documents.paths)
    if fields.survey and is_null.any() and fields.survey.has_any(fields.raw, "document_id"):
        is_praise &= ~is_null
    return is_praise


def _refuse_empty(fields: Fields, is_empty: Flags, documents: Documents, ids: QueryIds) -> None:
    """For records with no ranking, document, grade or action."""
    fields.ignore(is_empty & fields.has(documents.paths) & ids.has, NO_DOCUMENT_CLICK)
    if fields.settings.paths.keys() - {"ignore"}:  # flags pick our records out of a mixed log
        fields.ignore(is_empty, "no ranking, document or grade")
    for row in np.flatnonzero(is_empty & ~fields.is_ignored).tolist():
        columns = fields.raw.columns.items()
        keys = listed([path for path, cells in columns if _has_row(cells.rows, row)])
        detail = (
            f"the record has {keys}, but no ranking, document_id or grade. Name its fields with "
            "--ranking-field, --document-id-field, --grade-field or --vote-field."
        )
        fields.faults[row] = RecordError(
            "malformed", detail if ids.has[row] else f"{_NO_ID} It has {keys}."
        )


def _has_row(rows: Ints, row: int) -> bool:
    at = rows.searchsorted(row)
    return bool(at < len(rows) and rows[at] == row)
