"""Sending a file in batches whose idempotency keys are the same in every run."""

import math
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from stream_valuer.cli.remote import BodyTooLargeError, Remote
from stream_valuer.cli.screen import count
from stream_valuer.engine.state.idempotency import IdempotencyKey, digest
from stream_valuer.errors import ConflictError, InputError, StreamValuerError
from stream_valuer.formats.files.as_messages import FileMessages
from stream_valuer.formats.messages.json import split_body
from stream_valuer.records import Progress
from stream_valuer.settings import KafkaSettings

# A key's records share a partition, so small batches spread a file evenly. Keys depend on this.
_BATCH_SIZE = 128

Read = Callable[[int], Iterator[FileMessages]]  # a file, in batches of that size


@dataclass
class KeyedBatches:
    """A key names the file, by its name and first record, and the batch's place in it.

    So a batch that has changed since it was counted reuses its key with another body and is
    refused, where a key of its content would count its old records twice.
    """

    path: Path
    name: str
    read: Read
    again: bool
    progress: Progress
    unit: tuple[str, str] = ("query", "queries")
    n_sent: int = 0  # records before the batch in hand
    n_read: int = 0  # and with it

    def __iter__(self) -> Iterator[tuple[str, list[bytes]]]:
        name = self.name.encode(errors="replace")
        for messages in self.read(_BATCH_SIZE):
            if not self.n_sent:
                # Standard input has no name to tell two streams apart, so its first batch does.
                name = digest(
                    name, *messages.identity[: None if str(self.path) == self.name == "-" else 1]
                )
            self.n_read += len(messages)
            yield f"{name.hex()}-{self.n_sent}", messages
            self.n_sent = self.n_read
            self.progress("Sending", self.n_sent, None)

    @contextmanager
    def advising(self) -> Iterator[None]:
        """End an error with how to carry on, such that nothing counts twice."""
        try:
            yield
        except ConflictError:
            raise
        except StreamValuerError as error:
            # Bad input stops a batch whole. After other trouble, nobody knows what arrived.
            is_input = isinstance(error, InputError)
            n_gone = self.n_sent if is_input else self.n_read
            if not n_gone:
                raise
            how = (
                f"copy the file to {self.name} and send the copy, without --again"
                if self.again
                else "send the file again under the same name"
            )
            advice = (
                f"To carry on, {how}. With its first {count(n_gone, 'record')} unchanged, "
                "nothing counts twice."
            )
            raise (InputError if is_input else StreamValuerError)(f"{error} {advice}") from error


def keyed_batches(path: Path, read: Read, *, again: bool, progress: Progress) -> KeyedBatches:
    """With `again`, the file goes by a name that none has had."""
    name = f"again-{uuid.uuid4().hex}{''.join(path.suffixes)}" if again else path.name
    return KeyedBatches(path, name, read, again, progress)


def send_to_kafka(batches: KeyedBatches, settings: KafkaSettings) -> str:
    from stream_valuer.kafka.sending import Sender

    with batches.advising(), Sender(settings) as sender:
        for key, messages in batches:
            sender.send(messages, IdempotencyKey.of(key, messages))
    outcome = f"Sent {count(batches.n_sent, *batches.unit)} to the topic {settings.topic}."
    return outcome if batches.again else f"{outcome} A file that is sent twice counts once."


def send_to_worker(batches: KeyedBatches, url: str, token: str | None) -> str:
    n_repeated = 0
    with batches.advising(), Remote(url, token, is_resumable=False) as remote:
        poster = _Poster(remote)
        for key, messages in batches:
            try:
                n_repeated += poster.post(key, messages, batches.n_sent)
            except ConflictError as error:
                raise ConflictError(
                    f"This file was sent before, with other records from {batches.n_sent + 1:,} "
                    f"to {batches.n_read:,} or fewer of them, and those were counted. Put only "
                    "the records that were never sent in a file of another name, and send that."
                ) from error
    outcome = f"Sent {count(batches.n_sent, *batches.unit)} to {url}."
    if n_repeated:
        outcome += f" {n_repeated:,} were already counted and were skipped."
    return outcome


class _Poster:
    """Posts a batch whole or, once that is too large, in parts under the whole batch's key.

    A worker remembers each record of a key, so it does not matter how a batch was cut before.
    """

    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        self._max_bytes = math.inf

    def post(self, key: str, messages: list[bytes], n_before: int) -> int:
        """Returns how many of the records the worker had counted already."""
        while True:
            try:
                return self._post_within_limit(key, messages, n_before)
            except BodyTooLargeError as error:
                self._max_bytes = error.n_bytes // 2

    def _post_within_limit(self, key: str, messages: list[bytes], n_before: int) -> int:
        parts = list(_cut(messages, self._max_bytes))
        if len(parts) == 1:
            return self._post("/v1/queries", key, messages, n_before)
        path = f"/v1/queries/part?whole={_digest_as_posted(messages).hex()}&start="
        # A batch that was counted in part could not be mended, so all of it is checked first.
        for start, part in parts:
            self._post(f"{path}{start}&check_only=true", key, part, n_before + start)
        return sum(self._post(f"{path}{at}", key, part, n_before + at) for at, part in parts)

    def _post(self, path: str, key: str, messages: list[bytes], n_before: int) -> int:
        try:
            answer = self._remote.post(path, b"\n".join(messages), key)
        except BodyTooLargeError as error:
            if len(messages) > 1:
                raise
            raise StreamValuerError(
                f"Record {n_before + 1:,} is too large alone. {error}"
            ) from None
        except ConflictError:
            raise
        except InputError as error:
            raise InputError(
                f"In the batch from record {n_before + 1:,} on, {error} Mend the file."
            ) from error
        return len(messages) if answer["duplicate"] else 0


def _cut(messages: list[bytes], max_bytes: float) -> Iterator[tuple[int, list[bytes]]]:
    """Runs within the limit, each with its start. A longer message is a run by itself."""
    start = size = 0
    for at, message in enumerate(messages):
        if at > start and size + len(message) > max_bytes:
            yield start, messages[start:at]
            start, size = at, 0
        size += len(message) + 1
    yield start, messages[start:]


def _digest_as_posted(messages: list[bytes]) -> bytes:
    """What a worker makes of the whole batch. It trims the blanks around records."""
    with suppress(InputError):  # then no worker has ever taken it whole
        messages = split_body(b"\n".join(messages))
    return digest(*messages)
