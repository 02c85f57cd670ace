"""Records as release 1.1 read them, to recognise a file that it has counted.

That release read fewer keys. It left out a JSON record's `timestamp` or `trace_id`, for example.
"""

from collections.abc import Collection, Iterator
from itertools import combinations

from msgspec import structs

from stream_valuer.formats.traffic.native import (
    Feedback,
    NativeRecord,
    ServedQuery,
    as_native,
    encode_native,
)
from stream_valuer.model.traffic import Traffic
from stream_valuer.settings.served import TrafficSettings

_FEEDBACK_TIME = "feedback time"
# The fields that have more names now, each with what `Usage` calls it.
_NEWER_KEYS = {
    "id": "query id",
    "time": "time",
    "text": "text",
    "relevant": "relevant",
    _FEEDBACK_TIME: "time",
}
_UBI_KEYS = {"query_response_hit_ids", "query_response_object_ids", "doc_ids", "action_name"}


def unread_choices() -> Iterator[tuple[str, ...]]:
    """Each set of fields that release 1.1 may have missed in a file, the smallest first."""
    for size in range(len(_NEWER_KEYS) + 1):
        yield from combinations(_NEWER_KEYS, size)


def without(record: NativeRecord, unread: Collection[str]) -> NativeRecord:
    """A record without the `unread` fields, and without those that release 1.1 did not have."""
    if isinstance(record, ServedQuery):
        blanks = dict.fromkeys(name for name in unread if name != _FEEDBACK_TIME)
        return structs.replace(record, grade=None, vote=None, piece=None, **blanks)
    time = None if _FEEDBACK_TIME in unread else record.time
    return Feedback(record.query_id, record.document_id, record.grade, time)


def as_sent_by_format_2(batch: Traffic, settings: TrafficSettings) -> list[bytes]:
    """The messages that release 1.1 made of a batch. The first ones go into idempotency keys."""
    records, fields = as_native(batch.records), batch.usage.fields
    known = {"id", "query_id", "ranking", "document_id", "time", "text", "relevant"}
    known.update(*settings.paths.values())
    if not _UBI_KEYS.isdisjoint(batch.usage.keys):
        known |= {"timestamp", "user_query", *_UBI_KEYS}
    # It knew the usual names in tables. JSON with other names for these, it could not read at all.
    needed = fields.get("ranking", set()) | fields.get("document id", set())
    if ("table", "") in batch.usage.flags or known.isdisjoint(needed):
        return list(map(encode_native, records))
    unread = [
        each for each, role in _NEWER_KEYS.items() if known.isdisjoint(fields.get(role, known))
    ]
    return [encode_native(without(record, unread)) for record in records]
