"""Convert between Kafka messages and the engine's records, including our headers.

A worker forwards records in *bundles*, because the producer's cost per message is high. A bundle is
a message of JSON lines for one partition, with a header that lists when each line first arrived.
Another header carries a record's idempotency key.
"""

import re
from binascii import unhexlify
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import msgspec
import numpy as np

from stream_valuer.engine import (
    MAX_RECORDS_PER_KEY,
    IdempotencyKey,
    TopicRecord,
    partitions_of,
)
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.messages.schema_registry import SCHEMA_HEADER
from stream_valuer.formats.traffic.native import encode_records
from stream_valuer.kafka.client.writer import Message, Writer
from stream_valuer.model.arrays import starts_of
from stream_valuer.model.traffic import Records

_ARRIVALS_HEADER = "stream-valuer-arrivals"
HEADER = "stream-valuer-stamp"
_KEY_FORM = re.compile(rb"([0-9a-f]{32}):([0-9a-f]{32}):([0-9]{1,7})")
_BUNDLE_BYTES = 256 * 2**10
_BYTES_PER_TIME = 32

_decode_times = msgspec.json.Decoder(list[float]).decode


def records_of(polled: Sequence[Any], *, has_registry: bool) -> list[TopicRecord]:
    """Convert polled messages to records, splitting each bundle into its lines.

    With a registry, a schema id in a header is prefixed to the value, to give the usual framing.
    """
    records = []
    for each in polled:
        timestamp = (each.timestamp or 0) / 1000  # the oldest message format has none
        if not each.headers:
            records.append(TopicRecord(each.value, each.offset, timestamp))
            continue
        value, headers, key = each.value, dict(each.headers), _read_key(each.headers)
        if has_registry and value and (schema := headers.get(SCHEMA_HEADER)):
            value = schema + value
        times = _times_in(headers.get(_ARRIVALS_HEADER)) or [timestamp]
        lines = value.split(b"\n", len(times) - 1) if value and not key else [value]
        records += [
            TopicRecord(line, each.offset, time, key)
            for line, time in zip(lines, times, strict=False)
        ]
    return records


def arrivals_header(times: Sequence[float]) -> tuple[str, bytes]:
    return _ARRIVALS_HEADER, msgspec.json.encode(times)


def key_header(key: IdempotencyKey, at: int) -> tuple[str, bytes]:
    """The idempotency header for the record at index `key.index + at`."""
    return HEADER, f"{key.name.hex()}:{key.body.hex()}:{key.index + at}".encode()


def forward_records(writer: Writer, records: Records, n_partitions: int) -> dict[int, RecordError]:
    """Write timed records to the partitions of their ids. Returns the faults of those too large."""
    lines, limit = encode_records(records), writer.max_value_bytes - _BYTES_PER_TIME
    sizes = np.fromiter(map(len, lines), np.int64, len(lines))
    partitions = np.where(sizes <= limit, partitions_of(records, n_partitions), -1)
    times, size = records.numbers("time"), min(limit, _BUNDLE_BYTES)

    def bundles(number: int) -> Iterator[Message]:
        rows = np.flatnonzero(partitions == number)
        ends, start = starts_of(sizes[rows] + _BYTES_PER_TIME), 0
        while start < len(rows):
            end = max(int(ends.searchsorted(ends[start] + size, "right")) - 1, start + 1)
            value = b"\n".join(map(lines.__getitem__, rows[start:end].tolist()))
            yield Message(number, None, value, [arrivals_header(times[rows[start:end]].tolist())])
            start = end

    writer.write(each for number in range(n_partitions) for each in bundles(number))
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


# An idempotency key's header holds two 16-byte digests in hex, and the record's index.


def _read_key(headers: Iterable[tuple[str, bytes | None]]) -> IdempotencyKey | None:
    """The idempotency key in a record's headers. None if it is missing or malformed."""
    for name, value in headers:
        match = _KEY_FORM.fullmatch(value or b"") if name == HEADER else None
        if match and int(match[3]) < MAX_RECORDS_PER_KEY:
            return IdempotencyKey(unhexlify(match[1]), unhexlify(match[2]), int(match[3]))
    return None
