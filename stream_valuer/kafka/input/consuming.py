"""Feeding the pipeline from the input topic, each partition from its stored position."""

import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from kafka import errors as kafka_errors

from stream_valuer.engine import InputPartition
from stream_valuer.errors import BrokerError
from stream_valuer.kafka.client.membership import Polled
from stream_valuer.kafka.client.reader import RangeReader, RecordsGoneError
from stream_valuer.kafka.input.gaps import find_gaps, gap_error
from stream_valuer.kafka.input.group_reader import GroupReader
from stream_valuer.kafka.input.partitions import InputPartitions, TopicHistory
from stream_valuer.kafka.snapshots.replicas import Replicas
from stream_valuer.store.entries import Lag

logger = logging.getLogger(__name__)

_STUCK_SECONDS = 15.0
_HUNG_CHECKS = 600
_HAND_OVER_SECONDS = 5.0


class Consumer(GroupReader):
    """Reads the input topic into the engine.

    One thread calls `step`. Any thread may call `problem` and `has_reached`.
    """

    def __init__(
        self,
        replicas: Replicas,
        publish_within: Callable[[float], None],
        partitions: InputPartitions,
    ) -> None:
        """`publish_within` requests snapshots, and waits up to the given seconds for them."""
        super().__init__(
            replicas, replicas.topics.input, replicas.broker.settings.group, self._hand_over
        )
        self._publish_within, self._partitions = publish_within, partitions
        self._reader = RangeReader(self._broker, self.topic)
        self._watched_poll: tuple[object, int] = (None, 0)  # a poll, and the checks it has lasted
        self._announced: frozenset[int] | None = None
        self._committed: dict[int, int] = {}
        self._advanced_at: float | None = None  # last time of progress or of an empty backlog

    def problem(self) -> str | None:
        if self._advanced_at is None:
            return f"The worker is joining the group {self._broker.settings.group}."
        if (idle := time.monotonic() - self._advanced_at) > _STUCK_SECONDS:
            cause = "its group is rebalancing" if self._group.assigned is None else "input waits"
            return f"The worker has taken nothing in for {idle:.0f} s, and {cause}."
        return None

    def check_not_hung(self) -> None:
        """Raise if one poll has lasted too many checks. A hung poll cannot be interrupted.

        Another thread calls this each time the broker answers, so an outage is not taken for a
        hang.
        """
        (watched, n_seen), poll = self._watched_poll, self._group.poll_in_hand
        self._watched_poll = poll, n_seen + 1 if poll is watched else 1
        if poll is not None and self._watched_poll[1] > _HUNG_CHECKS:
            raise BrokerError(
                f"Reading {self.topic.name} has stalled: Kafka's client has hung for minutes, "
                "although the broker answers. Nothing is lost: start the worker again."
            )

    @property
    def reading(self) -> list[str]:
        return [self.topic.partition_name(number) for number in self._group.active]

    def has_reached(self, ends: Mapping[int, int]) -> bool:
        """Whether each assigned partition is restored, and committed up to its offset in `ends`."""
        assigned, positions = self._group.assigned, self._positions()
        # A new partition that nobody has read yet may be about to be assigned to this worker.
        known = self._engine.replication.partitions()
        return (
            all(self.topic.partition_name(number) in known for number in ends if ends[number])
            and assigned == positions.keys()
            and all(position >= ends.get(number, 0) for number, position in positions.items())
        )

    def _report(self) -> tuple[Mapping[int, int], Mapping[int, int]]:
        name, stored = self.topic.partition_name, self._engine.replication.partitions()
        names = tuple(map(name, range(self._broker.confirm(self.topic))))
        ends = self._broker.end_offsets(self.topic, self._group.assigned or ())
        unread = {
            name(number): max(0, end - stored[name(number)].position)
            for number, end in sorted(ends.items())
            if name(number) in stored
        }
        self._engine.replication.report_lag(Lag(unread, names, dict(self._replicas.source_lag)))
        if self._group.assigned == self._group.active and not any(unread.values()):
            self._advanced_at = time.monotonic()
        if (positions := self._positions()) and positions != self._committed:
            self._group.commit(positions)
            self._committed = positions
        return positions, ends

    def _on_renewal(self) -> None:
        self._announced = None
        self._hand_over(_HAND_OVER_SECONDS)

    def close(self) -> None:
        with suppress(kafka_errors.KafkaError):
            if positions := self._positions():
                self._group.commit(positions)
        super().close()
        self._reader.close()

    def _positions(self) -> dict[int, int]:
        """The stored position of each active partition."""
        active, stored = self._group.active, self._engine.replication.partitions()
        return {number: stored[self.topic.partition_name(number)].position for number in active}

    def _hand_over(self, seconds: float) -> None:
        """Publish snapshots and release the partitions, so the next reader can start from here."""
        self._publish_within(seconds)
        self._replicas.release()

    def _on_truncation(self) -> None:
        self._broker.confirm(self.topic)
        cause = f"the broker has lost records of {self.topic.name} that were counted"
        raise gap_error(self._replicas, [cause]) from None

    def _take(self, polled: Polled) -> None:
        stored = self._positions()
        moved = {number: polled[number] for number in polled if polled[number][1] > stored[number]}
        if not moved:
            return
        # After fetching, check that the topic was not recreated, and apply waiting corpus changes.
        self._broker.confirm(self.topic)
        self._replicas.changes.catch_up()
        for number, (records, position) in moved.items():
            if len(records) < position - stored[number]:
                name = self.topic.partition_name(number)
                self._compaction.check_skipped(name, stored[number], position)
            self._commit(number, records, position)
            self._advanced_at = time.monotonic()

    def _commit(self, number: int, polled: list[Any], position: int) -> None:
        records = self._partitions.records(number, polled)
        self._engine.pipeline.take_records(self._partition(number), records, position)

    def _partition(self, number: int) -> InputPartition:
        return self._partitions.partition(number, partial(self._reject, number))

    def _read_again(self, number: int) -> bool:
        """Reread some of the records that a snapshot omits. Returns whether more remain."""
        history = TopicHistory(self._broker, self.topic, number, self._reader, self._partitions)
        try:
            return self._engine.pipeline.restore(self._partition(number), history)
        except RecordsGoneError:
            return True  # retention has just deleted more; the next step sees how much

    def _resume(self) -> None:
        paused, name = sorted(self._group.paused), self.topic.partition_name
        self._replicas.claim([name(number) for number in paused])
        if gaps := list(find_gaps(self._replicas, paused)):
            raise gap_error(self._replicas, [gap.cause for gap in gaps])
        stored = self._engine.replication.partitions()
        if new := [number for number in paused if name(number) not in stored]:
            for number, first in self._broker.first_offsets(self.topic, new).items():
                self._commit(number, [], first)
            self._publish_within(0)  # publish the start, so that later losses show as gaps
        for number in paused:
            if self._read_again(number):
                break  # poll between steps, to stay in the group
            self._group.read_from(
                number, self._engine.replication.partitions()[name(number)].position
            )
        if self._advanced_at is not None or not self._group.paused:
            self._advanced_at = time.monotonic()
        if not self._group.paused and self._group.active != self._announced:
            self._announced = self._group.active
            logger.info("Reading %s.", ", ".join(map(name, sorted(self._announced))))
