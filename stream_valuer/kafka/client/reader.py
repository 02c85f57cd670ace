"""Reading a range of one partition, outside the consumer group."""

import time
from collections.abc import Iterator
from typing import Any

from kafka import KafkaConsumer, TopicPartition
from kafka import errors as kafka_errors

from stream_valuer.errors import BrokerError
from stream_valuer.kafka.client.broker import Broker, Topic, UnavailableError

_POLL_MS = 200


class RecordsGoneError(BrokerError):
    """The requested offsets have been deleted from the partition."""


class RangeReader:
    """Reads ranges of offsets with a consumer of its own. Not thread-safe."""

    def __init__(self, broker: Broker, topic: Topic) -> None:
        self._broker, self._topic = broker, topic
        self._consumer: Any = None

    def read(self, partition: int, start: int, end: int) -> Iterator[list[Any]]:
        """The committed records from `start` up to `end`, in non-empty batches."""
        if start >= end:
            return
        place = TopicPartition(self._topic.name, partition)
        with self._broker.doing("Read", self._topic.name):
            if self._consumer is None:
                self._consumer = self._broker.client(
                    KafkaConsumer,
                    {"max_partition_fetch_bytes": 4 * 2**20},
                    group_instance_id=None,
                    # A fetch that waits at the end of one range would delay the next range.
                    fetch_min_bytes=1,
                    fetch_max_wait_ms=10,
                )
            self._consumer.assign([place])
            self._consumer.seek(place, start)
        position, moved_at = start, time.monotonic()
        while position < end:
            try:
                self._broker.check_patience(moved_at, f"records from {self._topic.name}")
            except UnavailableError:
                self.close()  # the client itself may have stalled, so replace it
                raise
            records, reached = self._poll(place, position)
            if wanted := [record for record in records if record.offset < end]:
                yield wanted
            if reached > position:
                position, moved_at = reached, time.monotonic()

    def close(self) -> None:
        if self._consumer is not None:
            self._consumer.close(autocommit=False, timeout_ms=_POLL_MS)
            self._consumer = None

    def _poll(self, place: Any, position: int) -> tuple[list[Any], int]:
        with self._broker.doing("Read", self._topic.name):
            try:
                records = self._consumer.poll(_POLL_MS, max_records=2048).get(place, [])
                return records, self._consumer.position(place, _POLL_MS) or position
            except (kafka_errors.OffsetOutOfRangeError, kafka_errors.LogTruncationError):
                raise RecordsGoneError(
                    f"Records of {self._topic.partition_name(place.partition)} from offset "
                    f"{position} on have been deleted. Delete the whole topic, then start the "
                    "workers that have kept their stores first: they fill it again."
                ) from None
