"""A worker's whole connection to Kafka, as the service sees it."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial

from stream_valuer.engine import Engine, IdempotencyKey
from stream_valuer.errors import BrokerError, StreamValuerError
from stream_valuer.kafka.client.broker import UnavailableError
from stream_valuer.kafka.client.writer import Writer
from stream_valuer.kafka.input.consuming import Consumer
from stream_valuer.kafka.input.partitions import InputPartitions
from stream_valuer.kafka.input.readings import check_sources, register_sources
from stream_valuer.kafka.input.sending import Router
from stream_valuer.kafka.input.sources import (
    RegistryDownError,
    SourceReader,
    SourceTopic,
    source_ends,
)
from stream_valuer.kafka.snapshots.replicas import Replicas
from stream_valuer.model.records import Change
from stream_valuer.settings import KafkaSettings

logger = logging.getLogger(__name__)

_FOLLOW_SECONDS = 0.5
_RETRY_SECONDS = 0.5
_TICK_SECONDS = 0.05
_REFETCH_SECONDS = 3.0


class KafkaLink:
    """Owns a worker's Kafka readers and writers, and the loops that drive them.

    Call `start`, run each of `jobs` on a thread, and call `close` once they have returned.
    """

    def __init__(
        self,
        engine: Engine,
        settings: KafkaSettings,
        sources: Sequence[SourceTopic] = (),
        *,
        has_registry: bool = False,
    ) -> None:
        self._engine, self._settings = engine, settings
        self._sources, self._has_registry = sources, has_registry
        self._readings = {source.name: source.reading for source in sources}
        self._source_readers: list[SourceReader] = []
        self._stack = ExitStack()
        self._is_open = False
        self._troubles: dict[str, str] = {}  # each job's transient error, until it recovers
        self._failure: str | None = None
        self._publishing = threading.Condition()
        self._n_asked, self._n_published = 1, 0  # publish at once: the store may be ahead
        self._published_at = time.monotonic()

    def start(self) -> None:
        """Connect, check that the worker agrees with its group, and adopt snapshots."""
        with ExitStack() as stack:
            replicas = self._replicas = Replicas(self._engine, self._settings)
            stack.callback(replicas.close)
            self._writer = Writer(replicas.broker, replicas.topics.input)
            stack.callback(self._writer.close)
            self._router = Router(self._writer)
            persist, framed = replicas.broker.persist, {"has_registry": self._has_registry}
            partitions = InputPartitions(replicas, self._writer, **framed)
            self._consumer = persist(lambda: Consumer(replicas, self._publish_within, partitions))
            stack.callback(self._consumer.close)
            for source in self._sources:
                reader = persist(
                    partial(
                        SourceReader,
                        replicas,
                        source,
                        self._writer,
                        partitions,
                        self._publish_within,
                        **framed,
                    )
                )
                stack.callback(reader.close)
                self._source_readers.append(reader)
            persist(lambda: register_sources(replicas, self._readings))
            stack.callback(self._publish_last)  # runs before leaving the group, for the next reader
            self._stack, self._is_open = stack.pop_all(), True

    def jobs(self) -> dict[str, Callable[[threading.Event], None]]:
        """The loops to run, by name.

        Each retries transient errors, and ends when its event is set.
        """
        steps: dict[str, tuple[Callable[[], None], float]] = {
            "kafka-consume": (lambda: self._consumer.step(), 0.0),
            "kafka-follow": (self._follow, _FOLLOW_SECONDS),
            "kafka-publish": (self._publish_if_due, 0.0),
        }
        for reader in self._source_readers:
            steps[f"kafka-source-{reader.topic.name}"] = reader.step, 0.0
        if seconds := self._engine.pipeline.expire_every:
            steps["kafka-expire"] = self._expire_join, seconds
        return {name: partial(self._run, name, *step) for name, step in steps.items()}

    def close(self) -> None:
        """Publish the last snapshots and leave the group. Takes seconds if the broker is down."""
        if self._is_open:
            self._is_open = False
            self._replicas.broker.stopping.set()
            self._stack.close()

    def problem(self) -> str | None:
        """Why the worker is not ready, if it is not."""
        if not self._is_open:
            return "The worker is not connected to Kafka."
        return self._failure or min([*self._troubles.values()], default=self._consumer.problem())

    def forward(self, messages: Sequence[bytes], key: IdempotencyKey | None) -> None:
        """Put queries on the input topic, and return once all are acknowledged."""
        self._check_open()
        if self._troubles:  # check the broker first, since a producer takes long to give up
            self._replicas.broker.describe(self._settings.topic)
        try:
            self._writer.write(self._router.route(messages, key))
        except UnavailableError as error:
            raise BrokerError(
                f"{error} Some of the queries may have been written. Send them again: with an "
                "Idempotency-Key, each counts once."
            ) from None

    def change(self, changes: Sequence[Change]) -> int:
        """Change the corpus for the whole group. Returns how many changes altered anything."""
        self._check_open()
        return self._replicas.changes.change(changes)

    def wait_until_caught_up(self, timeout: float) -> None:
        """Wait until this worker's partitions hold every query that is in the topic now."""
        self._check_open()
        deadline, broker = time.monotonic() + timeout, self._replicas.broker
        for trouble in self._waits():
            if self._failure or broker.stopping.is_set() or time.monotonic() > deadline:
                cause = trouble or self.problem() or "Try again once its lag has fallen."
                raise BrokerError(
                    f"The worker has not caught up with {self._settings.topic}. {cause}"
                )
            time.sleep(_RETRY_SECONDS if trouble else _TICK_SECONDS)

    def publish_soon(self) -> None:
        self._publish_within(0)

    def _waits(self) -> Iterator[str | None]:
        """Until this worker has caught up, yield None or the text of a transient error."""
        while True:
            try:
                for is_reached in self._stages(of_all_workers=False):
                    while not is_reached():
                        yield None
                return
            except UnavailableError as error:
                yield str(error)

    def _stages(self, *, of_all_workers: bool) -> Iterator[Callable[[], bool]]:
        """Yield a test for each stage of input: the sources, then each pass over the input topic.

        A test is true once everything that has arrived has passed its stage. Wait for each test
        before taking the next, which reads its end offsets only then.
        """
        broker, topic = self._replicas.broker, self._replicas.topics.input
        # The group may have gained sources since this worker started.
        listed = self._replicas.read_source_list() if of_all_workers else None
        for name in listed.readings if listed else self._readings:
            yield partial(self._has_group_reached, source_ends(broker, name))
        for _ in range(self._engine.pipeline.input_passes):
            ends = broker.end_offsets(topic, range(broker.confirm(topic)))
            named = {topic.partition_name(number): end for number, end in ends.items()}
            yield (
                partial(self._has_group_reached, named)
                if of_all_workers
                else partial(self._consumer.has_reached, ends)
            )

    def _has_group_reached(self, ends: Mapping[str, int]) -> bool:
        replication = self._engine.replication
        positions = {name: each.position for name, each in replication.partitions().items()}
        positions |= replication.source_positions()
        return all(positions.get(name, 0) >= end for name, end in ends.items())

    def _expire_join(self) -> None:
        """Expire join state once the group has caught up, so unread feedback still matches."""
        started = time.monotonic()  # the wall clock may be corrected during the wait
        for is_reached in self._stages(of_all_workers=True):
            while not is_reached():
                if self._replicas.broker.stopping.wait(_FOLLOW_SECONDS):
                    return
        self._engine.pipeline.expire(
            time.time() - (time.monotonic() - started), self._consumer.reading
        )

    def _check_open(self) -> None:
        if not self._is_open:
            raise BrokerError("The worker is not connected to Kafka. Try again in a moment.")

    def _run(self, job: str, step: Callable[[], None], pause: float, stop: threading.Event) -> None:
        self._replicas.broker.stopping = stop
        awaited, doubtful_until = "Kafka", 0.0
        while not stop.is_set():
            try:
                step()
            except UnavailableError as error:
                if not self._troubles and not stop.is_set():
                    logger.warning("%s Trying again until it is back.", error)
                self._troubles[job] = str(error)
                stop.wait(_RETRY_SECONDS)
                awaited = "Kafka"
                if isinstance(error, RegistryDownError):
                    # Steps succeed until the records that need the registry are fetched again, so
                    # early successes do not show that it is back.
                    awaited = "The schema registry"
                    doubtful_until = time.monotonic() + _REFETCH_SECONDS
            except BaseException as error:
                self._failure = self._failure or f"The job {job} has stopped: {error}"
                raise
            else:
                was_troubled = time.monotonic() >= doubtful_until and job in self._troubles
                if was_troubled and self._troubles.pop(job) and not self._troubles:
                    logger.info("%s is back.", awaited)
                stop.wait(pause)

    def _follow(self) -> None:
        self._replicas.follow()
        check_sources(self._replicas, self._readings)
        self._consumer.check_not_hung()

    def _publish_within(self, seconds: float) -> None:
        with self._publishing:
            ticket = self._n_asked = self._n_asked + 1
            self._publishing.notify_all()
            if not self._replicas.broker.stopping.is_set():
                self._publishing.wait_for(lambda: self._n_published >= ticket, seconds)

    def _publish_if_due(self) -> None:
        with self._publishing:
            is_asked = self._publishing.wait_for(
                lambda: self._n_asked > self._n_published, 2 * _TICK_SECONDS
            )
            ticket = self._n_asked
        if is_asked or time.monotonic() - self._published_at >= self._settings.publish_every:
            self._replicas.publish()
            self._published_at = time.monotonic()
            with self._publishing:
                self._n_published = ticket
                self._publishing.notify_all()

    def _publish_last(self) -> None:
        try:
            self._replicas.publish()
        except StreamValuerError as error:
            logger.warning("The last snapshots were not published; the store has them. %s", error)
