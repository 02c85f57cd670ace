"""Rejected records, copied to a topic with their reason in headers."""

from stream_valuer.engine.ingest.topic_records import TopicRecord
from stream_valuer.kafka.broker import RecordRefusedError
from stream_valuer.kafka.writer import Message, Writer
from stream_valuer.records import Rejection

_DETAIL_BYTES = 1024
_HEADERS_BYTES = 2 * _DETAIL_BYTES


def send_dead_letters(
    writer: Writer, topic: str, partition: int, rejected: list[tuple[TopicRecord, Rejection]]
) -> None:
    try:
        limit = max(0, writer.max_value_bytes - _HEADERS_BYTES)
        writer.write(_letters(topic, partition, rejected, limit))
    except RecordRefusedError:
        # The topic's limit is hidden from us, or has been lowered. The offset finds the value.
        writer.close()
        for letter in _letters(topic, partition, rejected, 0):
            writer.write([letter])


def _letters(
    topic: str, partition: int, rejected: list[tuple[TopicRecord, Rejection]], limit: int
) -> list[Message]:
    letters = []
    for record, rejection in rejected:
        headers = {
            "reason": rejection.reason,
            "detail": rejection.detail.encode(errors="replace")[:_DETAIL_BYTES].decode(
                errors="ignore"
            ),
            "topic": topic,
            "partition": partition,
            "offset": record.offset,
        }
        value = record.value
        if value is not None and len(value) > limit:
            headers["truncated-from"], value = len(value), value[:limit]
        key = f"{topic}-{partition}:{record.offset}".encode()
        encoded = [(name, str(text).encode()) for name, text in headers.items()]
        letters.append(Message(0, key, value, encoded))
    return letters
