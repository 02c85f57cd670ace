"""Served queries and feedback in our own JSON form."""

from collections.abc import Sequence
from itertools import takewhile
from time import time as now
from typing import Annotated, Any, cast

import msgspec
from msgspec import Meta

from stream_valuer.formats.fields.cells import RecordError, quote, to_relevant, to_time
from stream_valuer.formats.json_records import parse_record
from stream_valuer.formats.traffic_checks import collect, to_feedback, to_query
from stream_valuer.model.limits import EARLIEST_TIME, MAX_MESSAGE_BYTES
from stream_valuer.model.traffic import (
    MAX_ID_LENGTH,
    MAX_RANKING,
    Feedback,
    ServedQuery,
    Traffic,
    TrafficRecord,
)

_Id = Annotated[str, Meta(min_length=1, max_length=MAX_ID_LENGTH)]
_Grade = Annotated[float, Meta(ge=0, le=1)]


class _UsualMessage(msgspec.Struct, gc=False):
    """Either record as it is usually written, which msgspec checks as it parses."""

    ranking: Annotated[list[_Id], Meta(max_length=MAX_RANKING)] | None = None
    id: _Id | None = None
    time: float | str | None = None
    text: str | None = None
    relevant: list[_Id] | dict[_Id, _Grade] | None = None
    label: _Id | None = None
    query_id: _Id | None = None
    document_id: _Id | None = None
    grade: _Grade = 1.0


_decode = msgspec.json.Decoder(_UsualMessage).decode
_encode = msgspec.json.Encoder().encode


def decode_native(messages: Sequence[bytes | None]) -> Traffic:
    """Queries and feedback in any mix."""
    return all_usual(messages) or collect(
        messages, lambda each: (read_usual(each) or read_native(parse_record(each)),)
    )


def all_usual(messages: Sequence[bytes | None]) -> Traffic | None:
    """The quickest way, if `read_usual` takes every message."""
    records = list(takewhile(bool, map(read_usual, messages)))
    if len(records) < len(messages):
        return None
    return Traffic(len(messages), cast("list[TrafficRecord]", records), list(range(len(records))))


def encode_native(record: TrafficRecord) -> bytes:
    """The message, of one line, that decodes to `record`."""
    return _encode(record)


def read_usual(message: bytes | None) -> TrafficRecord | None:
    """The quick way. None leaves the message to `read_native`, which can say what is wrong."""
    if not message or len(message) > MAX_MESSAGE_BYTES:
        return None
    try:
        found = _decode(message)
        time = found.time
        if time is not None and not (type(time) is float and EARLIEST_TIME <= time <= now()):
            time = to_time(time)
    except (msgspec.DecodeError, UnicodeError, RecursionError, RecordError):
        return None
    if found.ranking is None:
        if found.query_id and found.document_id:
            return Feedback(found.query_id, found.document_id, found.grade, time)
        return None
    if found.document_id or (found.label and found.relevant is not None):
        return None
    relevant = None if found.relevant is None else to_relevant(found.relevant)
    query_id = found.id or found.query_id
    return ServedQuery(found.ranking, query_id, time, found.text or None, relevant, found.label)


def read_native(record: dict[str, Any]) -> TrafficRecord:
    """One parsed object."""
    get = record.get
    if get("ranking") is not None:
        if get("document_id") is not None:
            detail = "the query has a document_id. List it as relevant, or send feedback apart."
            raise RecordError("malformed", detail)
        query_id = get("query_id") if get("id") is None else get("id")
        return to_query(
            get("ranking"), query_id, get("time"), get("text"), get("relevant"), get("label")
        )
    if get("query_id") is None:
        raise RecordError(
            "malformed",
            "the record has neither a ranking nor a query_id. A served query needs the first, and "
            "feedback the second. For other names, give --ranking-field and --query-id-field.",
        )
    # A document under another name would silently turn a click into praise for the whole answer.
    others = [key for key in record if key not in Feedback.__struct_fields__]
    if others and "document_id" not in record:
        raise RecordError(
            "malformed",
            f"the record has {quote(others)}, but no ranking or document_id. Name its fields with "
            '--ranking-field or --document-id-field, or judge a whole answer with "document_id": '
            "null.",
        )
    return to_feedback(get("query_id"), get("document_id"), get("grade"), get("time"))
