"""Adapt the input topic's partitions to the interfaces through which the engine reads them."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from stream_valuer.engine import InputPartition, OnRejected, Places, TopicRecord
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.kafka.client.broker import Broker, Topic
from stream_valuer.kafka.client.reader import RangeReader
from stream_valuer.kafka.client.writer import Writer
from stream_valuer.kafka.input.records import (
    Forwarding,
    forward_records,
    records_of,
    split_source_name,
)
from stream_valuer.kafka.snapshots.replicas import Replicas
from stream_valuer.model.traffic import Records
from stream_valuer.store.entries import Partition

logger = logging.getLogger(__name__)


def n_hashed(topic: Topic, known: Iterable[Partition], n_claimed: int) -> int:
    """The topic's original number of partitions, over which query ids are hashed.

    The number stays fixed, so that adding partitions never separates a query from its feedback.
    """
    counts = (each.window.n_partitions for each in known if each.window and each.origin == topic.id)
    return min(filter(None, counts), default=n_claimed)


class InputPartitions:
    """Makes the engine's `InputPartition`s, and forwards records between them. Thread-safe."""

    def __init__(self, replicas: Replicas, writer: Writer, *, has_registry: bool = False) -> None:
        self._has_registry, self._warned_of = has_registry, set[str]()
        self._replicas, self._writer = replicas, writer
        self._engine, self._topic = replicas.engine, replicas.topics.input
        self._n_claimed = replicas.broker.persist(replicas.n_claimed_partitions)

    @property
    def n_partitions(self) -> int:
        return n_hashed(
            self._topic, self._engine.replication.partitions().values(), self._n_claimed
        )

    def forward(self, records: Records, places: Places) -> dict[int, RecordError]:
        return forward_records(self._writer, records, places, self.n_partitions)

    def records(self, number: int, polled: Sequence[Any]) -> list[TopicRecord]:
        """A partition's records, less those that other groups on the same topic have forwarded."""
        state = self._engine.replication.partitions().get(self._topic.partition_name(number))
        groups = {self._replicas.broker.settings.group, *(state.former_groups if state else ())}

        def is_ours(forwarding: Forwarding) -> bool:
            if forwarding.group not in groups and not forwarding.is_counted:
                self._warn_if_unread(forwarding)
            return forwarding.group in groups

        return records_of(polled, has_registry=self._has_registry, is_ours=is_ours)

    def _warn_if_unread(self, forwarding: Forwarding) -> None:
        topic = split_source_name(forwarding.source)[0]
        if topic not in (self._topic.name, *self._warned_of, *self._replicas.source_lag):
            self._warned_of.add(topic)
            logger.warning(
                "%s holds records that the group %s has forwarded from %s. They count only for "
                "that group. To count them here, pass that topic as --source.",
                *(self._topic.name, forwarding.group, topic),
            )

    def partition(self, number: int, on_rejected: OnRejected) -> InputPartition:
        name, add_documents = self._topic.partition_name(number), self._replicas.changes.change
        return InputPartition(
            name,
            number,
            self._topic.id,
            self.n_partitions,
            on_rejected,
            add_documents,
            self.forward,
        )


@dataclass(frozen=True)
class TopicHistory:
    """Reads old records of one partition, outside the consumer group."""

    broker: Broker
    topic: Topic
    number: int
    reader: RangeReader
    partitions: InputPartitions

    def first_offset(self) -> int:
        return self.broker.first_offsets(self.topic, [self.number])[self.number]

    def read(self, start: int, end: int) -> Iterator[list[TopicRecord]]:
        for polled in self.reader.read(self.number, start, end):
            yield self.partitions.records(self.number, polled)

    def confirm(self) -> None:
        self.broker.confirm(self.topic)
