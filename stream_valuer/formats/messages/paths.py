"""JSON of any shape, whose fields the settings name by dotted paths."""

from collections.abc import Sequence
from typing import Any

from stream_valuer.formats.fields.cells import RecordError, is_missing, to_name
from stream_valuer.formats.json_records import parse_record
from stream_valuer.formats.traffic_checks import (
    IGNORED_ACTION,
    Outcome,
    collect,
    to_feedback,
    to_query,
)
from stream_valuer.model.traffic import Traffic
from stream_valuer.settings.served import TrafficSettings


def decode_by_paths(messages: Sequence[bytes | None], settings: TrafficSettings) -> Traffic:
    """A field without a path goes by its native name."""
    return collect(messages, lambda message: read_by_paths(parse_record(message), settings))


def read_by_paths(record: dict[str, Any], settings: TrafficSettings) -> list[Outcome]:
    """A record with a ranking is a query. One with a document, grade or action is feedback."""

    def get(name: str, *native: str) -> Any:
        found = (follow(record, path) for path in (*settings.paths.get(name, ()), *native))
        return next((cell for cell in found if cell is not None), None)

    time = get("time", "time")
    action = get("action")
    if (ranking := get("ranking", "ranking")) is not None:
        query_id, relevant = get("query_id", "id", "query_id"), get("relevant", "relevant")
        if isinstance(relevant, str | int) and not is_missing(relevant):
            relevant = [relevant]
        text, label = get("text", "text"), get("label", "label")
        return [to_query(ranking, query_id, time, text, relevant, label)]
    documents, grade = get("document_id", "document_id"), get("grade", "grade")
    if action is not None:
        name = to_name(action, "action")
        if name not in settings.grades:
            return [IGNORED_ACTION + name]
        grade = settings.grades[name] if grade is None else grade
    elif documents is None and grade is None:
        return ["no ranking, document or grade"]
    if (query_id := get("query_id", "query_id")) is None:
        return ["feedback without a query id"]
    if documents is None and action is not None and "document_id" in settings.paths:
        detail = "the event has no document. Correct --document-id-field, or add its path."
        raise RecordError("malformed", detail)
    listed = documents if isinstance(documents, list) else [documents]
    if None in listed and documents is not None:
        raise RecordError("malformed", "a document id is missing. Check --document-id-field.")
    return [to_feedback(query_id, document, grade, time) for document in listed]


def follow(cell: Any, path: str) -> Any:
    """What lies at a path, or None. A list on the way gives a list; a key may hold dots."""
    if isinstance(cell, list):
        return [follow(item, path) for item in cell]
    if not isinstance(cell, dict):
        return None
    if path in cell:
        return cell[path]
    key = path
    while key := key.rpartition(".")[0]:
        if key in cell:
            return follow(cell[key], path[len(key) + 1 :])
    return None
