"""From unchecked cells to served queries and feedback, the same for every source."""

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import Any, TypeAlias, TypeVar

import numpy as np

from stream_valuer.formats.batch import EXCERPT_LENGTH
from stream_valuer.formats.fields import cells
from stream_valuer.formats.fields.cells import RecordError, is_missing, quote
from stream_valuer.model.records import Rejection
from stream_valuer.model.traffic import (
    MAX_ID_LENGTH,
    MAX_RANKING,
    Feedback,
    ServedQuery,
    Traffic,
    TrafficRecord,
    count_ignored,
)

T = TypeVar("T")

# What becomes of one part of a message. A string names the kind of a record that is not ours.
Outcome: TypeAlias = TrafficRecord | RecordError | str

IGNORED_ACTION = "action "  # and then its name
_KIND_LENGTH = 80


def collect(
    messages: Sequence[T],
    read: Callable[[T], Iterable[Outcome]],
    place: Callable[[int], str] = lambda _: "",
) -> Traffic:
    """Sort the outcomes of messages. What `read` raises rejects the rest of its message."""
    traffic = Traffic(len(messages), place=place)
    records, kept = traffic.records, traffic.kept

    def reject(index: int, fault: RecordError) -> None:
        message = messages[index]
        start = (message if isinstance(message, bytes) else repr(message).encode())[:EXCERPT_LENGTH]
        excerpt = "" if message is None else start.decode(errors="replace")
        traffic.rejections.append(Rejection(index, fault.reason, str(fault), place(index), excerpt))

    for index, message in enumerate(messages):
        try:
            for outcome in read(message):
                if isinstance(outcome, str):
                    count_ignored(traffic.ignored, outcome[:_KIND_LENGTH])
                elif isinstance(outcome, RecordError):
                    reject(index, outcome)
                else:
                    records.append(outcome)
                    kept.append(index)
        except RecordError as fault:
            reject(index, fault)
    return traffic


def to_query(
    ranking: Any,
    query_id: Any = None,
    time: Any = None,
    text: Any = None,
    relevant: Any = None,
    label: Any = None,
) -> ServedQuery:
    """A served query from cells, of which all but the ranking may be missing."""
    if not (is_missing(relevant) or is_missing(label)):
        raise RecordError("bad_label", "the query has both relevant ids and a label. Keep one.")
    return ServedQuery(
        to_ranking(ranking),
        None if is_missing(query_id) else to_id(query_id, "query id"),
        None if is_missing(time) else cells.to_time(time),
        None if is_missing(text) else str(text),
        None if is_missing(relevant) else cells.to_relevant(relevant),
        None if is_missing(label) else cells.to_class(label),
    )


def to_feedback(query_id: Any, document_id: Any, grade: Any, time: Any) -> Feedback:
    """Feedback from cells, of which all but the query's id may be missing."""
    # A grade of NaN is a failed measurement, and must not pass for the default of 1.
    number = 1.0 if grade is None or grade == "" else cells.as_number(grade)
    if number is None or not 0 <= number <= 1:
        detail = f"the grade {quote(grade)} is not a number from 0 to 1. Scale the grades."
        raise RecordError("bad_label", detail)
    return Feedback(
        to_id(query_id, "query id"),
        None if document_id is None else to_id(document_id),
        number,
        None if is_missing(time) else cells.to_time(time),
    )


def to_id(cell: Any, what: str = "document id") -> str:
    """An id that is neither empty nor over the limit."""
    if is_missing(cell):
        raise RecordError("malformed", f"a {what} is missing or empty. Log it.")
    name = cells.to_name(cell, what)
    if len(name) > MAX_ID_LENGTH:
        detail = f"the {what} {quote(name)} is over {MAX_ID_LENGTH:,} characters. Shorten it."
        raise RecordError("too_large", detail)
    return name


def to_ranking(cell: Any) -> list[str]:
    """A list of ids that is within the limit."""
    if hasattr(cell, "__array__"):
        cell = np.asarray(cell).tolist()
    if not isinstance(cell, Iterable) or isinstance(cell, str | bytes | Mapping | Set):
        detail = f"the ranking must be a list of ids, best first, not {quote(cell)}."
        raise RecordError("malformed", detail)
    ids = list(cell)
    if len(ids) > MAX_RANKING:
        detail = f"the ranking has over {MAX_RANKING:,} documents. Keep the first of them."
        raise RecordError("too_large", detail)
    kinds = set(map(type, ids))
    if kinds == {int}:
        ids, kinds = list(map(str, ids)), {str}
    if kinds == {str} and all(ids) and max(map(len, ids)) <= MAX_ID_LENGTH:
        return ids
    if dict in kinds:
        detail = "the ranking holds objects. Give the path to their ids with --ranking-field."
        raise RecordError("malformed", detail)
    return list(map(to_id, ids))
