"""Adapt the input topic's partitions to the interfaces through which the engine reads them."""

from collections.abc import Iterator
from dataclasses import dataclass

from stream_valuer.engine import InputPartition, OnRejected, TopicRecord
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.kafka.client.broker import Broker, Topic
from stream_valuer.kafka.client.reader import RangeReader
from stream_valuer.kafka.client.writer import Writer
from stream_valuer.kafka.input.records import forward_records, records_of
from stream_valuer.kafka.snapshots.replicas import Replicas
from stream_valuer.model.traffic import Records


class InputPartitions:
    """Makes the engine's `InputPartition`s, and forwards records between them. Thread-safe."""

    def __init__(self, replicas: Replicas, writer: Writer) -> None:
        self._replicas, self._writer = replicas, writer
        self._engine, self._topic = replicas.engine, replicas.topics.input

    @property
    def n_partitions(self) -> int:
        """The topic's original number of partitions, over which query ids are hashed.

        The number stays fixed, so that adding partitions never separates a query from its feedback.
        """
        known = self._engine.replication.partitions().values()
        counts = (p.window.n_partitions for p in known if p.window and p.origin == self._topic.id)
        return min(filter(None, counts), default=self._topic.n_partitions)

    def forward(self, records: Records) -> dict[int, RecordError]:
        return forward_records(self._writer, records, self.n_partitions)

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
    has_registry: bool

    def first_offset(self) -> int:
        return self.broker.first_offsets(self.topic, [self.number])[self.number]

    def read(self, start: int, end: int) -> Iterator[list[TopicRecord]]:
        for polled in self.reader.read(self.number, start, end):
            yield records_of(polled, has_registry=self.has_registry)

    def confirm(self) -> None:
        self.broker.confirm(self.topic)
