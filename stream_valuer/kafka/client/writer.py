"""Writing to one topic, with every acknowledgement checked."""

import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from kafka import KafkaProducer
from kafka import errors as kafka_errors

from stream_valuer.kafka.client.broker import Broker, Topic, UnavailableError

_ENVELOPE_BYTES = 1024  # room for a batch's framing, a key and our headers
_BATCH_BYTES = 256 * 2**10
_WINDOW_BYTES = 8 * 2**20
_WAIT_SECONDS = 0.2
_CLOSE_SECONDS = 0.5
# Errors after which a producer is unusable, but a new producer can carry on.
_PRODUCER_BROKEN = (
    kafka_errors.IllegalStateError,
    kafka_errors.InvalidProducerEpochError,
    kafka_errors.OutOfOrderSequenceNumberError,
    kafka_errors.UnknownProducerIdError,
)


class _Producer(KafkaProducer):  # type: ignore[misc]
    def flush(self, timeout: float | None = None) -> None:
        """Do nothing.

        `close` flushes first, and a timeout there would leave the producer running.
        """


class Message(NamedTuple):
    partition: int
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes]] = ()


class Writer:
    """Writes to one topic.

    Thread-safe. After an error, any of the messages may have been written.
    """

    def __init__(self, broker: Broker, topic: Topic) -> None:
        self.broker, self.topic = broker, topic
        self._lock = threading.Lock()
        self._producer: Any = None

    @property
    def max_value_bytes(self) -> int:
        return self.topic.max_message_bytes - _ENVELOPE_BYTES

    def n_partitions(self) -> int:
        producer = self.producer()
        with self.using(producer):
            return len(producer.partitions_for(self.topic.name))

    def write(self, messages: Iterable[Message]) -> int:
        """Write messages and wait for all acknowledgements. Returns the offset after the last."""
        pipeline = Pipeline(self)
        pipeline.send(messages)
        return pipeline.finish()

    def producer(self) -> Any:
        with self._lock, self.broker.doing("Write", self.topic.name):
            if self._producer is None:
                self.broker.describe(self.topic.name)  # fails quickly while the broker is down
                batch_bytes = min(_BATCH_BYTES, self.max_value_bytes)
                self._producer = self.broker.client(
                    _Producer,
                    {"batch_size": batch_bytes, "linger_ms": 2, "max_block_ms": 3000},
                    max_request_size=self.topic.max_message_bytes,
                )
            return self._producer

    @contextmanager
    def using(self, producer: Any) -> Iterator[None]:
        """Translate a producer's errors, and discard the producer after a transient failure.

        Otherwise messages would pile up in the producer, and could be sent much later.
        """
        try:
            with self.broker.doing("Write", self.topic.name):
                try:
                    yield
                except _PRODUCER_BROKEN as error:
                    raise self.broker.unavailable(self.broker.quote(error)) from None
        except UnavailableError:
            self._discard(producer)
            raise

    def close(self) -> None:
        self._discard(self._producer)

    def _discard(self, producer: Any) -> None:
        with self._lock:
            if producer is None or producer is not self._producer:
                return
            self._producer = None
        producer.close(timeout=_CLOSE_SECONDS)


class Pipeline:
    """Sends messages without waiting for each one, with a cap on the bytes in flight.

    Not thread-safe.
    """

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._producer = writer.producer()
        self._waiting: deque[tuple[Any, int]] = deque()
        self._n_bytes = self._end = 0

    def send(self, messages: Iterable[Message]) -> None:
        send, topic = self._producer.send, self._writer.topic.name
        with self._writer.using(self._producer):
            for partition, key, value, headers in messages:
                size = len(value or b"") + _ENVELOPE_BYTES
                self._waiting.append((send(topic, value, key, list(headers), partition), size))
                self._n_bytes += size
                while self._n_bytes > _WINDOW_BYTES:
                    self._await_oldest()

    def finish(self) -> int:
        """Wait for every acknowledgement. Returns the offset after the last message."""
        with self._writer.using(self._producer):
            while self._waiting:
                self._await_oldest()
        return self._end

    def _await_oldest(self) -> None:
        (future, size), since = self._waiting[0], time.monotonic()
        while not future.is_done:
            self._writer.broker.check_patience(since, "acknowledgement")
            with suppress(kafka_errors.KafkaTimeoutError):
                future.get(_WAIT_SECONDS)
        self._end = future.get().offset + 1
        self._waiting.popleft()
        self._n_bytes -= size
