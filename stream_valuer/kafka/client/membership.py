"""This worker's membership of a consumer group: assignments, polling and offsets."""

import time
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from typing import Any, TypeAlias

from kafka import ConsumerRebalanceListener, KafkaConsumer, OffsetAndMetadata, TopicPartition

from stream_valuer.kafka.client.broker import Broker, Topic
from stream_valuer.kafka.client.unpacking import unpack_whole_batches

_DEFAULTS = {
    "session_timeout_ms": 10_000,  # how long a dead worker's partitions wait
    "heartbeat_interval_ms": 1000,
    # Each batch has a fixed cost, so fetch large batches under load.
    "max_partition_fetch_bytes": 4 * 2**20,
    "fetch_min_bytes": 2**20,
    "fetch_max_wait_ms": 100,
}
_POLL_MS = 100
_JOIN_SECONDS = 2.0
_LEAVE_MS = 2000

# For each active partition: its new records, and the offset after them and any transaction markers.
Polled: TypeAlias = dict[int, tuple[list[Any], int]]


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    """A consumer in a group, which reads each partition from a position that its caller gives.

    A newly assigned partition stays paused until `read_from`, so the group's committed offsets are
    never used. Only one thread may use an instance. The `on_` callbacks run on the client's thread
    while that one thread is inside `poll`.
    """

    def __init__(
        self,
        broker: Broker,
        topic: Topic,
        hand_over: Callable[[float], None],
        group: str,
        max_records: int,
    ) -> None:
        """`hand_over` is called when partitions are taken away, with the seconds it may use."""
        self._broker, self._topic, self._hand_over = broker, topic, hand_over
        self.assigned: frozenset[int] | None = None  # None during a rebalance
        self.active: frozenset[int] = frozenset()  # assigned, and not paused
        self.has_kept_up = False  # set whenever a poll returns less than a full batch
        self.poll_in_hand: object | None = None  # identifies the running poll, to detect a hang
        with broker.doing("Read", topic.name), ExitStack() as stack:
            defaults = _DEFAULTS | {"max_poll_records": max_records}
            self._consumer = broker.client(KafkaConsumer, defaults, group_id=group)
            stack.callback(self.leave)
            unpack_whole_batches(self._consumer)
            self._consumer.subscribe([topic.name], listener=self)
            # Fetch the topic's metadata, without which a group leader would assign nothing.
            self._consumer.end_offsets([self._place(0)])
            stack.pop_all()

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        for place in assigned:
            self._consumer.pause(place)
            self._consumer.seek(place, 0)
        self.assigned = frozenset(place.partition for place in assigned)

    def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        # Without this, the client forgets a rebalance for added partitions if `poll` times out.
        self._consumer._coordinator.request_rejoin()
        self.assigned, self.active = None, frozenset()
        if revoked:
            # No heartbeat is sent during this callback, so allow half of the session timeout.
            self._hand_over(self._consumer.config["session_timeout_ms"] / 2000)

    def on_partitions_lost(self, lost: Collection[Any]) -> None:
        self.assigned, self.active = None, frozenset()
        self._hand_over(0)

    @property
    def paused(self) -> frozenset[int]:
        return (self.assigned or frozenset()) - self.active

    def read_from(self, number: int, position: int) -> None:
        self._consumer.seek(self._place(number), position)
        self._consumer.resume(self._place(number))
        self.active |= {number}

    def pause_all(self) -> None:
        self._consumer.pause(*map(self._place, self.active))
        self.active = frozenset()

    def poll(self) -> Polled:
        polled = self._poll(0 if self.paused else _POLL_MS)
        if sum(map(len, polled.values())) < self._consumer.config["max_poll_records"]:
            self.has_kept_up = True
        # The client restarts a join that completes between two polls, so poll without pauses.
        deadline = time.monotonic() + _JOIN_SECONDS
        while self.assigned is None and time.monotonic() < deadline:
            if self._broker.stopping.is_set():
                break
            self._poll(_POLL_MS // 2)
        return {
            place.partition: (polled.get(place, []), self._consumer.position(place, 0))
            for place in map(self._place, self.active)
        }

    def commit(self, positions: Mapping[int, int]) -> None:
        """Commit offsets for lag monitors. Workers never read them, so this does not wait."""
        offsets = {
            self._place(number): OffsetAndMetadata(position, "", -1)
            for number, position in positions.items()
        }
        self._consumer.commit_async(offsets)

    def leave(self) -> None:
        self._hand_over = lambda seconds: None
        self._consumer.close(autocommit=False, timeout_ms=_LEAVE_MS)

    def _poll(self, timeout_ms: int) -> dict[Any, list[Any]]:
        self.poll_in_hand = object()
        try:
            return dict(self._consumer.poll(timeout_ms))
        finally:
            self.poll_in_hand = None

    def _place(self, number: int) -> Any:
        return TopicPartition(self._topic.name, number)
