"""The loop that reads the input topic or a source in a consumer group.

The loop also detects a stalled consumer and replaces it, and copies rejected records to the
dead-letter topic.
"""

import logging
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

from kafka import errors as kafka_errors

from stream_valuer.engine import TopicRecord
from stream_valuer.errors import BrokerError
from stream_valuer.kafka.client.broker import (
    RecordRefusedError,
    Topic,
    TopicLostError,
    UnavailableError,
)
from stream_valuer.kafka.client.membership import Membership, Polled
from stream_valuer.kafka.client.topics import CompactionWatch
from stream_valuer.kafka.client.writer import Message, Writer
from stream_valuer.kafka.input.gaps import gap_error
from stream_valuer.kafka.snapshots.replicas import Replicas
from stream_valuer.model.records import Rejection

logger = logging.getLogger(__name__)

_REPORT_SECONDS = 1.0
_STALL_CHECKS = 30
# While every poll is full, a partition may just be waiting behind others, so a check counts less.
_BUSY_WEIGHT = 1 / 20
_MAX_RENEWALS = 3
_DETAIL_BYTES = 1024
_HEADERS_BYTES = 2 * _DETAIL_BYTES


class GroupReader(ABC):
    """Reads one topic in a consumer group.

    Subclasses say where to start and what to do with records.

    One thread calls `step`. A newly assigned partition stays paused until `_resume` has found its
    position.
    """

    _max_records = 4096  # in one poll

    def __init__(
        self, replicas: Replicas, topic: Topic, group: str, hand_over: Callable[[float], None]
    ) -> None:
        self._replicas, self._engine, self._broker = replicas, replicas.engine, replicas.broker
        self.topic = topic
        self._new_member = partial(
            Membership, self._broker, topic, hand_over, group, self._max_records
        )
        self._group = self._new_member()
        self._dead_letters = Writer(self._broker, replicas.topics.dead_letters)
        self._reject = partial(_send_dead_letters, self._dead_letters, topic.name)
        self._compaction, self._stalls = CompactionWatch(self._broker, topic), StallWatch()
        self._reported_at = -_REPORT_SECONDS

    def step(self) -> None:
        """Process one poll's records, and take a bounded step to resume paused partitions."""
        try:
            with self._broker.doing("Read", self.topic.name):
                self._take(self._poll())
                if self._group.paused:
                    self._resume()
                if time.monotonic() - self._reported_at >= _REPORT_SECONDS:
                    self._reported_at = time.monotonic()
                    self._compaction.check()
                    self._check_stalls(*self._report())
        except UnavailableError:
            # The client may have moved past unprocessed records. Resuming seeks back to them.
            self._group.pause_all()
            self._stalls.reset()
            raise
        except TopicLostError as error:
            if error.topic != self.topic:
                raise
            cause = f"the topic {self.topic.name} was {error.how}"
            is_source = self.topic != self._replicas.topics.input
            raise gap_error(self._replicas, [cause], of_source=is_source) from None

    def close(self) -> None:
        self._group.leave()
        self._dead_letters.close()

    @abstractmethod
    def _take(self, polled: Polled) -> None: ...

    @abstractmethod
    def _resume(self) -> None: ...

    @abstractmethod
    def _report(self) -> tuple[Mapping[int, int], Mapping[int, int]]:
        """Report lag to the store and commit offsets. Returns the positions and the end offsets."""

    def _poll(self) -> Polled:
        try:
            return self._group.poll()
        except kafka_errors.OffsetOutOfRangeError:
            # Resuming will find either a gap, or that another worker has read further meanwhile.
            self._group.pause_all()
        except kafka_errors.LogTruncationError:
            self._on_truncation()
        return {}

    def _on_truncation(self) -> None:
        self._group.pause_all()

    def _check_stalls(self, positions: Mapping[int, int], ends: Mapping[int, int]) -> None:
        name = self.topic.partition_name
        waiting = {name(number): at for number, at in positions.items() if at < ends[number]}
        is_busy, self._group.has_kept_up = not self._group.has_kept_up, False
        if stalled := self._stalls.check(waiting, is_busy=is_busy):
            logger.warning(
                "Reading has stalled: input waits in %s, and nothing comes in. "
                "Joining the group again with a new consumer.",
                ", ".join(stalled),
            )
            # The new consumer joins at its first poll.
            old, self._group = self._group, self._new_member()
            self._on_renewal()
            with suppress(kafka_errors.KafkaError):
                old.leave()

    def _on_renewal(self) -> None:  # noqa: B027
        """Hook that runs just before a stalled consumer leaves the group."""


class StallWatch:
    """Tells a stalled client from one that is busy, rebalancing or cut off from its broker.

    A stall is measured in checks, not in seconds. A check happens at most once a second, between
    two batches, and only when the broker has just answered. Not thread-safe.
    """

    def __init__(self) -> None:
        # Both are keyed by (partition, position), so that any progress restarts the count.
        self._checks: dict[tuple[str, int], float] = {}
        self._renewals = Counter[tuple[str, int]]()

    def check(self, waiting: Mapping[str, int], *, is_busy: bool) -> list[str]:
        """Which partitions need a new consumer. Raises once new consumers have not helped.

        `waiting` has the position of each partition that is being read and has unread input.
        """
        weight = _BUSY_WEIGHT if is_busy else 1
        self._checks = {place: self._checks.get(place, 0) + weight for place in waiting.items()}
        stalled = [place for place, checks in self._checks.items() if checks >= _STALL_CHECKS]
        for name, position in stalled:
            if self._renewals[name, position] == _MAX_RENEWALS:
                raise BrokerError(
                    f"Reading {name} has stalled at offset {position}, and {_MAX_RENEWALS} new "
                    "consumers got no further. What has been counted is kept. Check the broker's "
                    "log, quotas and --kafka-option, then start the worker again."
                )
        if stalled:
            self._renewals.update(stalled)
            self.reset()
        return [f"{name} at offset {position}" for name, position in stalled]

    def reset(self) -> None:
        self._checks = {}


def _send_dead_letters(
    writer: Writer, topic: str, partition: int, rejected: list[tuple[TopicRecord, Rejection]]
) -> None:
    """Copy rejected records to the dead-letter topic, with the reason in headers."""
    try:
        limit = max(0, writer.max_value_bytes - _HEADERS_BYTES)
        writer.write(_letters(topic, partition, rejected, limit))
    except RecordRefusedError:
        # The topic's size limit is unknown to us, or was lowered. Send empty values: the offset in
        # the headers still leads to the original.
        writer.close()
        for letter in _letters(topic, partition, rejected, 0):
            writer.write([letter])


def _letters(
    topic: str, partition: int, rejected: list[tuple[TopicRecord, Rejection]], limit: int
) -> list[Message]:
    """One letter for each message, with its first fault, however many of its records are bad."""
    # By identity, since the lines of a bundle are messages that share an offset.
    faults: dict[int, list[tuple[TopicRecord, Rejection]]] = {}
    for pair in rejected:
        faults.setdefault(id(pair[0]), []).append(pair)
    letters = []
    for (record, rejection), *others in faults.values():
        headers = {
            "reason": rejection.reason,
            "detail": rejection.detail.encode(errors="replace")[:_DETAIL_BYTES].decode(
                errors="ignore"
            ),
            "topic": topic,
            "partition": partition,
            "offset": record.offset,
            **({"rejected-records": 1 + len(others)} if others else {}),
        }
        value = record.value
        if value is not None and len(value) > limit:
            headers["truncated-from"], value = len(value), value[:limit]
        key = f"{topic}-{partition}:{record.offset}".encode()
        encoded = [(name, str(text).encode()) for name, text in headers.items()]
        letters.append(Message(0, key, value, encoded))
    return letters
