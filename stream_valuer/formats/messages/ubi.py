"""Queries and events of User Behavior Insights, as OpenSearch and Elasticsearch log them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from stream_valuer.formats.fields.cells import RecordError, is_missing, to_name
from stream_valuer.formats.json_records import parse_record
from stream_valuer.formats.messages.paths import follow
from stream_valuer.formats.traffic_checks import (
    IGNORED_ACTION,
    Outcome,
    collect,
    to_feedback,
    to_query,
)
from stream_valuer.model.traffic import Traffic
from stream_valuer.settings.served import TrafficSettings

RANKING_KEYS = ("query_response_hit_ids", "query_response_object_ids", "doc_ids")
OBJECT_ID = "event_attributes.object.object_id"
_BULK_ACTIONS = ("index", "create")


def decode_ubi(messages: Sequence[bytes | None], settings: TrafficSettings) -> Traffic:
    """Queries and events in any mix."""

    def read(message: bytes | None) -> Iterator[Outcome]:
        return (read_ubi(record, settings) for record in unwrap(parse_record(message)))

    return collect(messages, read)


def unwrap(record: dict[str, Any]) -> list[dict[str, Any]]:
    """The records in a search engine's dump: none in a bulk line, and many in a search's reply."""
    if len(record) == 1 and any(isinstance(record.get(key), dict) for key in _BULK_ACTIONS):
        return []
    if isinstance(source := record.get("_source"), dict):
        return [source]
    hits = follow(record, "hits.hits._source") if "query_id" not in record else None
    if isinstance(hits, list) and all(isinstance(hit, dict) for hit in hits):
        return hits
    return [record]


def is_ubi(record: Mapping[str, Any]) -> bool:
    """Whether a record is a query or an event, and not native."""
    keys = ("action_name", "user_query", *RANKING_KEYS)
    return any(key in record for key in keys) and not record.keys() & {"ranking", "document_id"}


def read_ubi(record: dict[str, Any], settings: TrafficSettings) -> Outcome:
    """One query or event. A click's own position is not read: it is often wrong."""
    query_id, time = record.get("query_id"), record.get("timestamp")
    if not is_missing(action := record.get("action_name")):
        name = to_name(action, "action_name")
        if name not in settings.grades:
            return IGNORED_ACTION + name
        if is_missing(query_id):
            return "feedback without a query id"
        return to_feedback(query_id, follow(record, OBJECT_ID), settings.grades[name], time)
    ranking = next((record[key] for key in RANKING_KEYS if record.get(key) is not None), None)
    if isinstance(ranking, str):
        ranking = [each.strip() for each in ranking.split(",")] if ranking else []
    if ranking is not None:
        return to_query(ranking, query_id, time, record.get("user_query"))
    if "user_query" in record:
        return "query without a ranking"
    detail = "the record is no UBI query or event: it has no user_query or action_name."
    raise RecordError("malformed", f"{detail} Check the source's format.")
