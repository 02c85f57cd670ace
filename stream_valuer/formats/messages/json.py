"""Queries and changes as JSON messages, from Kafka or HTTP."""

import codecs
from collections.abc import Sequence
from itertools import accumulate, islice

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import CHANGE_FIELDS, QUERY_FIELDS, Field, Places, RawBatch
from stream_valuer.formats.checks import check_changes, check_queries, refuse_empty_changes
from stream_valuer.formats.fields.cells import RecordError, quote, to_name
from stream_valuer.formats.json_records import count_relevant, parse_record, split_records
from stream_valuer.formats.text import BLOCK_BYTES
from stream_valuer.model.limits import (
    MAX_BODY_BYTES,
    MAX_BODY_RECORDS,
    MAX_BODY_RELEVANT,
    MAX_RELEVANT,
)
from stream_valuer.model.records import Change, Decoded, Schema


def decode_queries(messages: Sequence[bytes | None], schema: Schema) -> Decoded:
    """Split messages into queries and rejections. Raises only if the embedder is broken."""
    return check_queries(_parse(messages, QUERY_FIELDS), schema, with_places=False)


def split_body(body: bytes) -> list[bytes]:
    """The messages in an HTTP body: one JSON object, an array of them, or JSON Lines."""
    if len(body) > MAX_BODY_BYTES:
        raise InputError(f"The body is over {MAX_BODY_BYTES >> 20} MiB. Send it in parts.")
    body = body.removeprefix(codecs.BOM_UTF8).strip()
    if not body:
        raise InputError("The body is empty. Send a JSON object, an array or JSON Lines.")
    blocks = (body[start : start + BLOCK_BYTES] for start in range(0, len(body), BLOCK_BYTES))
    unit, records = split_records(blocks, "The body")
    if unit == "line" and max(body.count(b"\n"), body.count(b"\r")) > 2 * MAX_BODY_RECORDS:
        raise InputError(f"The body has over {2 * MAX_BODY_RECORDS:,} lines. Send it in parts.")
    messages = [message for _, message in islice(records, MAX_BODY_RECORDS + 1)]
    if len(messages) > MAX_BODY_RECORDS:
        raise InputError(f"The body has over {MAX_BODY_RECORDS:,} records. Send it in parts.")
    if len(body) > 2 * MAX_BODY_RELEVANT and any(
        total > MAX_BODY_RELEVANT for total in accumulate(map(count_relevant, messages))
    ):
        raise InputError(
            f"The body has over {MAX_BODY_RELEVANT:,} relevant ids. Send it in parts, "
            f"with at most {MAX_RELEVANT:,} in a query."
        )
    return messages


def decode_change(document_id: str, body: bytes, schema: Schema) -> Change:
    """The change to one document that a JSON object describes."""
    batch = _parse([body], ("id", "vector", "text", "label", "owner"), strict=True)
    batch.places = Places("Document", [quote(document_id)])
    if batch.strings("id", to_name)[0] not in (None, document_id):
        batch.reject(0, RecordError("malformed", "the body has another id. Leave that out."))
    batch.columns["id"] = [document_id]
    return refuse_empty_changes(check_changes(batch, schema), batch.places)[0]


def decode_changes(messages: Sequence[bytes | None], schema: Schema) -> list[Change]:
    """The changes in messages that each have an `id`, and perhaps `"delete": true`."""
    batch = _parse(messages, CHANGE_FIELDS, strict=True)
    return refuse_empty_changes(check_changes(batch, schema), batch.places)


def _parse(
    messages: Sequence[bytes | None], fields: Sequence[Field], *, strict: bool = False
) -> RawBatch:
    """Parse JSON messages into a batch with the given fields.

    `strict` rejects unknown keys, because a change with a misspelt key would be half applied.
    """
    batch = RawBatch(Places("Record", range(1, len(messages) + 1)), {}, originals=messages)
    records = []
    for row, message in enumerate(messages):
        try:
            records.append(parse_record(message))
        except RecordError as fault:
            batch.reject(row, fault)
            records.append({})
    keys = set().union(*records)
    for row, record in enumerate(records if strict else ()):
        for key in record.keys() - set(fields):
            problem = f"there is no field {quote(key)}. Use {', '.join(fields)}."
            batch.reject(row, RecordError("malformed", problem))
    for name in fields:
        if name in keys:
            batch.columns[name] = [record.get(name) for record in records]
    return batch
