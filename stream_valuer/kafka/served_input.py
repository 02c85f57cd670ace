"""What reading the input topic takes in a served store, beyond what it takes in any."""

import logging
from collections.abc import Sequence

from stream_valuer.engine.ingest.served_topic import InputPartition
from stream_valuer.engine.ingest.topic_records import OnRejected
from stream_valuer.formats.cells import RecordError
from stream_valuer.kafka.reader import RangeReader, RecordsGoneError
from stream_valuer.kafka.records import Bundler, records_of
from stream_valuer.kafka.replicas import Replicas
from stream_valuer.kafka.writer import Writer
from stream_valuer.traffic import TrafficRecord

logger = logging.getLogger(__name__)

_STEP_RECORDS = 65_536


class ServedInput:
    """Safe to share between threads."""

    def __init__(self, replicas: Replicas, writer: Writer, *, has_registry: bool) -> None:
        self._replicas, self._writer, self._has_registry = replicas, writer, has_registry
        self._engine, self._topic = replicas.engine, replicas.topics.input

    @property
    def n_partitions(self) -> int:
        """As many as the topic had at first, so that more never part a query from its feedback."""
        known = self._engine.replication.partitions().values()
        counts = (p.window.n_partitions for p in known if p.window and p.origin == self._topic.id)
        return min(filter(None, counts), default=self._topic.n_partitions)

    def forward(
        self, records: Sequence[TrafficRecord], times: Sequence[float]
    ) -> dict[int, RecordError]:
        bundler = Bundler(self._writer, self.n_partitions)
        faults = bundler.add(records, times)
        bundler.write()
        return faults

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

    def rebuild_some(self, reader: RangeReader, number: int) -> bool:
        """Read again what another worker had joined. Returns whether more is left."""
        broker, served = self._replicas.broker, self._engine.served_topic
        partition = self.partition(number, lambda _: None)
        self._engine.replication.seal_missing(partition.name, "")  # they are final, and ours now
        start, end = served.position_to_rebuild(partition.name)
        if start >= end:
            return False
        if start < (first := min(end, broker.first_offsets(self._topic, [number])[number])):
            logger.warning(
                "Retention has deleted offsets %d to %d of %s, so feedback for those queries will "
                "be unmatched. Keep the topic for more than twice --feedback-window.",
                *(start, first - 1, partition.name),
            )
        records, reached = [], end
        try:
            for polled in reader.read(number, max(start, first), end):
                records += records_of(polled, has_registry=self._has_registry)
                if len(records) >= _STEP_RECORDS:
                    reached = polled[-1].offset + 1
                    break
        except RecordsGoneError:
            return True  # retention has just moved on; the next step sees how far
        broker.confirm(self._topic)  # the same offsets of a recreated topic would be other records
        served.rebuild(partition, records, reached)
        return reached < end
