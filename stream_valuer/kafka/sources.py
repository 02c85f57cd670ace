"""Reading a `--source` topic as it is, and forwarding its records to the input topic.

A record may be forwarded twice, which changes nothing: the join knows a served record again, and a
query with a vector carries an idempotency key. How far each partition has been forwarded is kept in
the stores and their snapshots, because Kafka forgets a group's offsets after some idle days.
"""

import logging
import time
from bisect import bisect_left
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from kafka import errors as kafka_errors

from stream_valuer.engine.ingest.served import rejection_of
from stream_valuer.engine.ingest.topic_records import TopicRecord, report_rejected
from stream_valuer.engine.state.idempotency import IdempotencyKey, digest
from stream_valuer.errors import BrokerError
from stream_valuer.formats.messages import TrafficDecoder
from stream_valuer.kafka.broker import Topic, UnavailableError
from stream_valuer.kafka.compaction import CompactionWatch
from stream_valuer.kafka.dead_letters import send_dead_letters
from stream_valuer.kafka.gaps import gap_error
from stream_valuer.kafka.key_header import key_header
from stream_valuer.kafka.membership import Membership
from stream_valuer.kafka.records import arrivals_header, records_of, too_large
from stream_valuer.kafka.replicas import Replicas
from stream_valuer.kafka.served_input import ServedInput
from stream_valuer.kafka.stalls import StallWatch
from stream_valuer.kafka.topics import open_source
from stream_valuer.kafka.writer import Message, Writer
from stream_valuer.records import Rejection
from stream_valuer.traffic import ServedQuery

logger = logging.getLogger(__name__)

_REPORT_SECONDS = 1.0
_RECORDS_PER_KEY = 4096


class RegistryDownError(UnavailableError):
    """The reader waits for the schema registry, as it would for the broker."""


@dataclass(frozen=True)
class SourceTopic:
    name: str
    decoder: TrafficDecoder | None  # None for queries with vectors, which are forwarded as they are


def source_name(topic: Topic, number: int) -> str:
    """A recreated topic has other names, and so is read from its start."""
    return f"{topic.partition_name(number)}@{topic.id}"


def _made_id(source: str, message: TopicRecord, n_before: int) -> str:
    """For a query without one. It is the same when the message is read again, or sent again."""
    if key := message.key:
        return f"{key.name.hex()}:{key.index}:{n_before}"
    return f"{source}:{message.offset}:{n_before}"


class SourceReader:
    """One thread calls `step`."""

    def __init__(
        self,
        replicas: Replicas,
        source: SourceTopic,
        writer: Writer,
        served: ServedInput,
        hand_over: Callable[[float], None],
        *,
        has_registry: bool,
    ) -> None:
        self._replicas, self._engine, self._broker = replicas, replicas.engine, replicas.broker
        self._decoder, self._writer, self._served = source.decoder, writer, served
        self._has_registry = has_registry
        self.topic = open_source(self._broker, source.name)
        group = f"{self._broker.settings.group}.sources"
        self._new_member = partial(Membership, self._broker, self.topic, hand_over, group)
        self._group = self._new_member()
        self._dead_letters = Writer(self._broker, replicas.topics.dead_letters)
        self._compaction, self._stalls = CompactionWatch(self._broker, self.topic), StallWatch()
        self._positions: dict[int, int] = {}
        self._reported_at = -_REPORT_SECONDS

    def step(self) -> None:
        try:
            with self._broker.doing("Read", self.topic.name):
                for number, (polled, position) in self._poll().items():
                    if position > self._positions[number]:
                        self._forward(number, polled, position)
                if self._group.paused:
                    self._resume()
                if time.monotonic() - self._reported_at >= _REPORT_SECONDS:
                    self._report()
        except UnavailableError:
            self._group.pause_all()
            self._stalls.reset()
            raise

    def ends(self) -> dict[str, int]:
        """Of the partitions that hold anything."""
        numbers = range(self._broker.confirm(self.topic))
        firsts, ends = (
            self._broker.first_offsets(self.topic, numbers),
            self._broker.end_offsets(self.topic, numbers),
        )
        return {source_name(self.topic, n): end for n, end in ends.items() if end > firsts[n]}

    def close(self) -> None:
        self._group.leave()
        self._dead_letters.close()

    def _poll(self) -> dict[int, tuple[list[Any], int]]:
        try:
            return self._group.poll()
        except (kafka_errors.OffsetOutOfRangeError, kafka_errors.LogTruncationError):
            self._group.pause_all()  # resuming finds the gap
            return {}

    def _forward(self, number: int, polled: Sequence[Any], position: int) -> None:
        self._broker.confirm(self.topic)
        name = source_name(self.topic, number)
        records, ignored = records_of(polled, has_registry=self._has_registry), {}
        if self._decoder is None:
            rejections = self._copy(name, records)
        else:
            with self._engine.observer.timed("decode"):
                traffic = self._decoder([record.value for record in records])
            keeps_text = self._engine.manifest.settings.keep_query_text
            for at, (record, index) in enumerate(zip(traffic.records, traffic.kept, strict=True)):
                if type(record) is ServedQuery:
                    record.text = record.text if keeps_text else None
                    if record.id is None:
                        record.id = _made_id(
                            name, records[index], at - bisect_left(traffic.kept, index)
                        )
            times = [records[index].timestamp for index in traffic.kept]
            faults, ignored = self._served.forward(traffic.records, times), dict(traffic.ignored)
            rejections = traffic.rejections + [
                rejection_of(traffic.kept[at], traffic.records[at], faults[at]) for at in faults
            ]
        placed = report_rejected(
            self.topic.partition_name(number),
            [(records[each.index], each) for each in rejections],
            partial(send_dead_letters, self._dead_letters, self.topic.name, number),
        )
        with self._engine.observer.timed("commit"):
            self._engine.note_source(name, position, placed, ignored)
        self._positions[number] = position

    def _copy(self, name: str, records: Sequence[TopicRecord]) -> list[Rejection]:
        messages, rejections, n_partitions = [], [], self._served.n_partitions
        for at, record in enumerate(records):
            if (n_bytes := len(record.value or b"")) > self._writer.max_value_bytes:
                rejections.append(Rejection(at, "too_large", str(too_large(n_bytes, self._writer))))
                continue
            run, index = divmod(record.offset, _RECORDS_PER_KEY)
            made = digest(f"{name}:{run}".encode())
            key = record.key or IdempotencyKey(made, made, index)
            headers = [key_header(key, 0), arrivals_header([record.timestamp])]
            messages.append(
                Message(int.from_bytes(key.name[:8]) % n_partitions, None, record.value, headers)
            )
        self._writer.write(messages)
        return rejections

    def _resume(self) -> None:
        self._replicas.follow()  # for what the last reader has forwarded
        paused, known = sorted(self._group.paused), self._engine.replication.source_positions()
        firsts = self._broker.first_offsets(self.topic, paused)
        ends = self._broker.end_offsets(self.topic, paused, committed=False)
        for number in paused:
            name, first = source_name(self.topic, number), firsts[number]
            where, position = self.topic.partition_name(number), known.get(name, first)
            if position < first:
                cause = f"retention has deleted offsets {position} to {first - 1} of {where}"
                raise gap_error(self._replicas, [f"{cause} before they were forwarded"])
            if position > ends[number]:
                raise BrokerError(
                    f"{where} had been read to offset {position}, and now ends at {ends[number]}: "
                    "the broker has lost records. Give the producers and --source a new topic."
                )
            if name not in known:  # from now on, the group can tell a gap from a first start
                self._engine.note_source(name, position, [], {})
            self._positions[number] = position
            self._group.read_from(number, position)

    def _report(self) -> None:
        self._reported_at = time.monotonic()
        self._compaction.check()
        positions = {number: self._positions[number] for number in self._group.active}
        ends, name = self._broker.end_offsets(self.topic, positions), self.topic.partition_name
        lag = {name(number): max(0, ends[number] - at) for number, at in positions.items()}
        self._replicas.source_lag[self.topic.name] = sum(lag.values())
        if positions:
            self._group.commit(positions)
        waiting = {name(number): at for number, at in positions.items() if at < ends[number]}
        is_busy, self._group.has_kept_up = not self._group.has_kept_up, False
        if stalled := self._stalls.check(waiting, is_busy=is_busy):
            logger.warning("Reading has stalled in %s. Using a new consumer.", ", ".join(stalled))
            old, self._group = self._group, self._new_member()
            with suppress(kafka_errors.KafkaError):
                old.leave()
