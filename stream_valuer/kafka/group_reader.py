"""The loop that reads a topic in a consumer group: the input topic, or a source."""

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

from kafka import errors as kafka_errors

from stream_valuer.kafka.broker import Topic, UnavailableError
from stream_valuer.kafka.compaction import CompactionWatch
from stream_valuer.kafka.dead_letters import send_dead_letters
from stream_valuer.kafka.membership import Membership, Polled
from stream_valuer.kafka.replicas import Replicas
from stream_valuer.kafka.stalls import StallWatch
from stream_valuer.kafka.writer import Writer

logger = logging.getLogger(__name__)

_REPORT_SECONDS = 1.0


class GroupReader(ABC):
    """One thread calls `step`. A partition is paused until `_resume` has found its position."""

    def __init__(
        self, replicas: Replicas, topic: Topic, group: str, hand_over: Callable[[float], None]
    ) -> None:
        self._replicas, self._engine, self._broker = replicas, replicas.engine, replicas.broker
        self.topic = topic
        self._new_member = partial(Membership, self._broker, topic, hand_over, group)
        self._group = self._new_member()
        self._dead_letters = Writer(self._broker, replicas.topics.dead_letters)
        self._reject = partial(send_dead_letters, self._dead_letters, topic.name)
        self._compaction, self._stalls = CompactionWatch(self._broker, topic), StallWatch()
        self._reported_at = -_REPORT_SECONDS

    def step(self) -> None:
        """Take one poll's records, and work a little on any partition that is paused."""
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
            # The client may be past records that were not taken. Resuming seeks back.
            self._group.pause_all()
            self._stalls.reset()
            raise

    def close(self) -> None:
        self._group.leave()
        self._dead_letters.close()

    @abstractmethod
    def _take(self, polled: Polled) -> None: ...

    @abstractmethod
    def _resume(self) -> None: ...

    @abstractmethod
    def _report(self) -> tuple[Mapping[int, int], Mapping[int, int]]:
        """Tell the store the lag, and the group our positions. Returns those, and the ends."""

    def _poll(self) -> Polled:
        try:
            return self._group.poll()
        except kafka_errors.OffsetOutOfRangeError:
            # Resuming finds a gap, or the progress of a worker that has read on meanwhile.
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
        """Just before a stalled consumer leaves the group."""
