"""Putting queries on the input topic: from a file, or forwarded from HTTP."""

import itertools
import random
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Self

from stream_valuer.engine import MAX_RECORDS_PER_KEY, IdempotencyKey, KeyedBatches
from stream_valuer.errors import InputError, count
from stream_valuer.kafka.client.broker import Broker
from stream_valuer.kafka.client.topics import open_input
from stream_valuer.kafka.client.writer import Message, Pipeline, Writer
from stream_valuer.kafka.input.records import key_header
from stream_valuer.settings import KafkaSettings

_BATCH_RECORDS = 512  # consecutive records per partition, so that workers get full batches


class Router:
    """Chooses each query's partition. Thread-safe."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._round_robin = itertools.count(random.randrange(2**16))

    def route(self, messages: Sequence[bytes], key: IdempotencyKey | None) -> Iterator[Message]:
        """Assign partitions to messages. Raises before the first yield if any cannot be sent.

        An empty message only holds its index under the key, and is left out.
        """
        self._check(messages, key)
        n_partitions = self._writer.n_partitions()
        if key is not None:
            # Keys are remembered per partition, so a retry must go to the original's partition.
            partition = int.from_bytes(key.name[:8]) % n_partitions
            for at, message in enumerate(messages):
                if message:
                    yield Message(partition, None, message, [key_header(key, at)])
            return
        for start in range(0, len(messages), _BATCH_RECORDS):
            partition = next(self._round_robin) % n_partitions
            for message in filter(None, messages[start : start + _BATCH_RECORDS]):
                yield Message(partition, None, message)

    def _check(self, messages: Sequence[bytes], key: IdempotencyKey | None) -> None:
        limit = self._writer.max_value_bytes
        for number, message in enumerate(messages, 1):
            if len(message) > limit:
                raise InputError(
                    f"Record {number} of {len(messages)} has {len(message):,} bytes, and the topic "
                    f"{self._writer.topic.name} takes {limit:,}. Send its vector in base64, or "
                    "raise the topic's max.message.bytes. None of these records was sent."
                )
        if key is not None and key.index + len(messages) > MAX_RECORDS_PER_KEY:
            raise InputError(f"One idempotency key covers at most {MAX_RECORDS_PER_KEY:,} records.")


class Sender:
    """Sends without waiting. Leaving the `with` block waits for all acknowledgements."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            broker = Broker(self._settings)
            stack.callback(broker.close)
            writer = Writer(broker, broker.persist(lambda: open_input(broker, "Write")))
            stack.callback(writer.close)
            self._router, self._pipeline = Router(writer), Pipeline(writer)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._stack:
            # After bad input, still deliver the records that came before it.
            if kind is None or issubclass(kind, InputError):
                self._pipeline.finish()

    def send(self, messages: Sequence[bytes], key: IdempotencyKey | None = None) -> None:
        self._pipeline.send(self._router.route(messages, key))


def send_to_kafka(batches: KeyedBatches, settings: KafkaSettings) -> str:
    """Put a file on the input topic. Returns a sentence that says what was sent."""
    with batches.advising(), Sender(settings) as sender:
        for key, messages in batches:
            sender.send(messages, IdempotencyKey.of(key, messages))
    outcome = f"Sent {count(batches.n_sent, *batches.unit)} to the topic {settings.topic}."
    return outcome if batches.again else f"{outcome} A file that is sent twice counts once."
