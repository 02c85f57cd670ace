"""Send a file in batches whose idempotency keys are the same each time the file is sent."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from stream_valuer.engine.state.idempotency import digest
from stream_valuer.errors import ConflictError, InputError, StreamValuerError, count
from stream_valuer.formats.files.as_messages import FileMessages
from stream_valuer.model.records import Progress

# Records with one idempotency key go to one partition, so small batches spread a file evenly.
# Changing the size changes the keys.
_BATCH_SIZE = 128

Read = Callable[[int], Iterator[FileMessages]]  # reads a file in batches of the given size


@dataclass
class KeyedBatches:
    """Yields a file's batches, each with its idempotency key.

    A key comes from the file's name, its first record and the batch's position, and not from the
    batch's content. So a batch that was edited after it was counted reuses its key, and is refused.
    A key made from the content would count the batch's unchanged records twice.
    """

    path: Path
    name: str
    read: Read
    again: bool
    progress: Progress
    unit: tuple[str, str] = ("query", "queries")
    n_sent: int = 0  # records before the current batch
    n_read: int = 0  # records up to the end of the current batch

    def __iter__(self) -> Iterator[tuple[str, list[bytes]]]:
        name = self.name.encode(errors="replace")
        for messages in self.read(_BATCH_SIZE):
            if not self.n_sent:
                # Standard input has no name, so its whole first batch identifies it.
                name = digest(
                    name, *messages.identity[: None if str(self.path) == self.name == "-" else 1]
                )
            self.n_read += len(messages)
            yield f"{name.hex()}-{self.n_sent}", messages
            self.n_sent = self.n_read
            self.progress("Sending", self.n_sent, None)

    @contextmanager
    def advising(self) -> Iterator[None]:
        """Add to any error some advice on how to resume without counting a record twice."""
        try:
            yield
        except ConflictError:
            raise
        except StreamValuerError as error:
            # Bad input rejects the whole batch. After any other error, it may have arrived.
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
    """A file's keyed batches. With `again`, the file gets a unique name, and so counts again."""
    name = f"again-{uuid.uuid4().hex}{''.join(path.suffixes)}" if again else path.name
    return KeyedBatches(path, name, read, again, progress)
