"""Sending a file in batches whose idempotency keys are the same in every run."""

import uuid
from collections.abc import Iterator
from pathlib import Path

from stream_valuer.cli.remote import Remote
from stream_valuer.cli.screen import count
from stream_valuer.engine.state.idempotency import IdempotencyKey, digest
from stream_valuer.errors import ConflictError, InputError
from stream_valuer.formats.files.reading import read_messages
from stream_valuer.records import Progress
from stream_valuer.settings import FileSettings, KafkaSettings

# A key's records share a partition, so small batches spread a file evenly. Keys depend on this.
_BATCH_SIZE = 128

Batches = Iterator[tuple[str, list[bytes]]]


def keyed_batches(path: Path, files: FileSettings, *, again: bool, progress: Progress) -> Batches:
    """A key names the file, by its name and first record, and the batch's place in it.

    So a batch that has changed since it was counted reuses its key with another body and is
    refused, where a key of its content would count its old records twice.
    """
    name, n_sent = uuid.uuid4().bytes if again else path.name.encode(errors="replace"), 0
    for messages in read_messages(path, files, _BATCH_SIZE):
        if not n_sent:
            # Standard input has no name to tell two streams apart, so its whole first batch does.
            name = digest(name, *messages[: None if str(path) == "-" else 1])
        yield f"{name.hex()}-{n_sent}", messages
        n_sent += len(messages)
        progress("Sending", n_sent, None)


def send_to_kafka(batches: Batches, settings: KafkaSettings) -> str:
    from stream_valuer.kafka.sending import Sender

    n_sent = 0
    with Sender(settings) as sender:
        for key, messages in batches:
            sender.send(messages, IdempotencyKey.of(key, messages))
            n_sent += len(messages)
    return (
        f"Sent {count(n_sent, 'query', 'queries')} to the topic {settings.topic}. "
        "Workers count a file that is sent twice only once, unless you pass --again."
    )


def send_to_worker(batches: Batches, url: str, token: str | None) -> str:
    n_sent = n_repeated = 0
    with Remote(url, token) as remote:
        for key, messages in batches:
            try:
                answer = remote.post("/v1/queries", b"\n".join(messages), key)
            except ConflictError as error:
                raise ConflictError(
                    f"This file was sent before, with other records from {n_sent + 1:,} to "
                    f"{n_sent + len(messages):,} or fewer of them, and those were counted. Put the "
                    "new records in a file of their own, or pass --again to count all of this one."
                ) from error
            except InputError as error:
                raise InputError(
                    f"In the batch from record {n_sent + 1:,} on, {error} Mend the file and send "
                    "it again: the batches before this one will not count twice."
                ) from error
            n_sent += len(messages)
            n_repeated += len(messages) * answer["duplicate"]
    outcome = f"Sent {count(n_sent, 'query', 'queries')} to {url}."
    if n_repeated:
        outcome += f" {n_repeated:,} were already counted and were skipped; --again counts them."
    return outcome
