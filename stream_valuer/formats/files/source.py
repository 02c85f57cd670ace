"""An open file or standard input, with all that a reader needs to know."""

import gzip
import io
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, Any, TypeVar, cast

from stream_valuer.formats.files.columns import ColumnFinder
from stream_valuer.formats.text import utf8_blocks

T = TypeVar("T")

_HEAD_BYTES = 256
_GZIP_MAGIC = b"\x1f\x8b"


@dataclass(frozen=True)
class Source:
    """What a reader is given. It yields batches of exactly `batch_size`, but for the last."""

    path: Path
    stream: IO[bytes]  # already decompressed
    head: bytes  # the first bytes of the stream, which have not been consumed
    finder: ColumnFinder
    batch_size: int

    @property
    def name(self) -> str:
        return name_of(self.path)

    @property
    def suffix(self) -> str:
        """The extension in lower case, past any .gz."""
        return Path(self.path.name.lower().removesuffix(".gz")).suffix

    def text_blocks(self, *, guess_code_page: bool) -> Iterator[bytes]:
        """The content as UTF-8."""
        encoding = self.finder.settings.encoding
        return utf8_blocks(self.stream, self.name, encoding, guess=guess_code_page)

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """The content as a real file. A pipe or a gzipped file is copied to a temporary one."""
        if self.stream.seekable():
            yield self.stream
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(self.stream, copy)
            copy.seek(0)
            yield copy


def name_of(path: Path) -> str:
    """What messages call a path."""
    return "standard input" if str(path) == "-" else str(path)


@contextmanager
def open_source(path: Path, finder: ColumnFinder, batch_size: int) -> Iterator[Source]:
    """Open a file, or standard input for "-"."""
    with ExitStack() as stack:
        is_stdin = str(path) == "-"
        stream: IO[bytes] = sys.stdin.buffer if is_stdin else stack.enter_context(path.open("rb"))
        head = stream.read(_HEAD_BYTES)
        if stream.seekable() and not is_stdin:
            stream.seek(0)
        else:
            stream = io.BufferedReader(_Rewound(head, stream))
        if head.startswith(_GZIP_MAGIC):
            unzipped = cast("IO[bytes]", stack.enter_context(gzip.GzipFile(fileobj=stream)))
            head = unzipped.read(_HEAD_BYTES)
            stream = io.BufferedReader(_Rewound(head, unzipped))
        yield Source(path, stream, head, finder, batch_size)


def chunks(items: Iterable[T], size: int) -> Iterator[list[T]]:
    """Lists of `size` items, and then the rest."""
    remaining = iter(items)
    while chunk := list(islice(remaining, size)):
        yield chunk


class _Rewound(io.RawIOBase):
    """A stream that cannot seek, with its first bytes put back."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head = io.BytesIO(head)
        self._rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)
