"""Convert between Kafka messages and the engine's records, including our headers.

A worker forwards records in *bundles*, because the producer's cost per message is high. A bundle is
a message of JSON lines for one partition, with a header that lists when each line first arrived.
A second header names the group that forwarded it, and the place that each line came from. A third
carries a record's idempotency key.
"""

import re
from binascii import unhexlify
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import repeat, zip_longest
from typing import Any

import msgspec
import numpy as np

from stream_valuer.engine import (
    MAX_RECORDS_PER_KEY,
    IdempotencyKey,
    Places,
    TopicRecord,
    partitions_of,
)
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.messages.lines import encode_lines
from stream_valuer.formats.messages.schema_registry import SCHEMA_HEADER
from stream_valuer.kafka.client.broker import Topic
from stream_valuer.kafka.client.writer import Message, Writer
from stream_valuer.model.arrays import starts_of
from stream_valuer.model.traffic import Records, text_parts
from stream_valuer.store.entries import Place

_ARRIVALS_HEADER = "stream-valuer-arrivals"
_PLACES_HEADER = "stream-valuer-places"
HEADER = "stream-valuer-stamp"
_KEY_FORM = re.compile(rb"([0-9a-f]{32}):([0-9a-f]{32}):([0-9]{1,7})")
_BUNDLE_BYTES = 256 * 2**10
_PAIR_BYTES = 16
_BYTES_PER_LINE = 48  # in the headers: its time and its place


class Forwarding(msgspec.Struct, frozen=True):
    """The header that says who forwarded a message, and from where. It is MessagePack."""

    group: str
    source: str
    pairs: bytes  # little-endian int64
    complete_to: Place | None = None
    is_counted: bool = False

    def places(self) -> Places:
        pairs = np.frombuffer(self.pairs, "<i8").reshape(-1, 2)
        return Places(self.source, pairs, self.complete_to, self.is_counted)


_decode_times = msgspec.json.Decoder(list[float]).decode
_decode_forwarding = msgspec.msgpack.Decoder(Forwarding).decode


def records_of(
    polled: Sequence[Any],
    *,
    has_registry: bool,
    is_ours: Callable[[Forwarding], bool] = lambda _: True,
) -> list[TopicRecord]:
    """Convert polled messages to records, splitting each bundle into its lines.

    With a registry, a schema id in a header is prefixed to the value, to give the usual framing.
    A forwarded message is left out unless it `is_ours`.
    """
    records = []
    for each in polled:
        timestamp = (each.timestamp or 0) / 1000  # the oldest message format has none
        if not each.headers:
            records.append(TopicRecord(each.value, each.offset, timestamp))
            continue
        value, headers, key = each.value, dict(each.headers), _read_key(each.headers)
        forwarding = _forwarding_in(headers.get(_PLACES_HEADER))
        if forwarding and not is_ours(forwarding):
            continue
        if has_registry and value and (schema := headers.get(SCHEMA_HEADER)):
            value = schema + value
        times = _times_in(headers.get(_ARRIVALS_HEADER)) or [timestamp]
        lines = value.split(b"\n", len(times) - 1) if value and not key else [value]
        is_placed = forwarding and len(forwarding.pairs) == _PAIR_BYTES * len(lines)
        places = forwarding.places() if forwarding and is_placed else None
        records.append(TopicRecord(lines[0], each.offset, times[0], key, places))
        records += map(TopicRecord, lines[1:], repeat(each.offset), times[1:])
    return records


def source_name(topic: Topic, number: int) -> str:
    """A source partition's name. It holds the topic's id, since a recreated topic starts anew."""
    return f"{topic.partition_name(number)}@{topic.id}"


def split_source_name(name: str) -> tuple[str, str]:
    """The topic's name and id."""
    partition, _, topic_id = name.partition("@")
    return partition.rpartition("-")[0], topic_id


def places_header(group: str, places: Places) -> tuple[str, bytes]:
    pairs = places.pairs.astype("<i8", copy=False).tobytes()
    forwarding = Forwarding(group, places.source, pairs, places.complete_to, places.is_counted)
    return _PLACES_HEADER, msgspec.msgpack.encode(forwarding)


def arrivals_header(times: Sequence[float]) -> tuple[str, bytes]:
    return _ARRIVALS_HEADER, msgspec.json.encode(times)


def key_header(key: IdempotencyKey, at: int) -> tuple[str, bytes]:
    """The idempotency header for the record at index `key.index + at`."""
    return HEADER, f"{key.name.hex()}:{key.body.hex()}:{key.index + at}".encode()


def forward_records(
    writer: Writer, records: Records, places: Places, n_partitions: int
) -> dict[int, RecordError]:
    """Write timed records to the partitions of their ids. Returns the faults of those too large."""
    lines, limit = encode_lines(records), writer.max_value_bytes - _BYTES_PER_LINE
    sizes = np.diff(text_parts(lines)[0])
    partitions = np.where(sizes <= limit, partitions_of(records, n_partitions), -1)
    times, size = records.numbers("time"), min(limit, _BUNDLE_BYTES)
    group = writer.broker.settings.group

    def bundles(number: int) -> Iterator[Message]:
        rows = np.flatnonzero(partitions == number)
        ends, start = starts_of(sizes[rows] + _BYTES_PER_LINE), 0
        while start < len(rows):
            end = max(int(ends.searchsorted(ends[start] + size, "right")) - 1, start + 1)
            some, start = rows[start:end], end
            value = text_parts(lines.take(some))[1][:-1].tobytes()
            headers = [
                arrivals_header(times[some].tolist()),
                places_header(group, places.take(some)),
            ]
            yield Message(number, None, value, headers)

    # A partition's next bundle waits until its last one is acknowledged. Otherwise one could fail
    # and a later one arrive, and the partition would drop the first as a repeat when it is retried.
    for one_each in zip_longest(*map(bundles, range(n_partitions))):
        writer.write(filter(None, one_each))
    return {
        row: too_large(int(sizes[row]), writer) for row in np.flatnonzero(partitions < 0).tolist()
    }


def too_large(n_bytes: int, writer: Writer) -> RecordError:
    return RecordError(
        "too_large",
        f"the record has {n_bytes:,} bytes, more than the topic {writer.topic.name} takes. "
        "Raise its max.message.bytes.",
    )


def _times_in(header: bytes | None) -> list[float]:
    """The arrival times in a bundle's header. Empty if the header is missing or malformed."""
    try:
        return _decode_times(header) if header else []
    except (msgspec.MsgspecError, UnicodeError):
        return []


def _forwarding_in(header: bytes | None) -> Forwarding | None:
    try:
        return _decode_forwarding(header) if header else None
    except (msgspec.MsgspecError, UnicodeError, RecursionError):
        return None


# An idempotency key's header holds two 16-byte digests in hex, and the record's index.


def _read_key(headers: Iterable[tuple[str, bytes | None]]) -> IdempotencyKey | None:
    """The idempotency key in a record's headers. None if it is missing or malformed."""
    for name, value in headers:
        match = _KEY_FORM.fullmatch(value or b"") if name == HEADER else None
        if match and int(match[3]) < MAX_RECORDS_PER_KEY:
            return IdempotencyKey(unhexlify(match[1]), unhexlify(match[2]), int(match[3]))
    return None
