"""Sending a file in batches whose idempotency keys are the same in every run."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from stream_valuer.engine.state.idempotency import digest
from stream_valuer.errors import ConflictError, InputError, StreamValuerError, count
from stream_valuer.formats.files.as_messages import FileMessages
from stream_valuer.model.records import Progress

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
