"""Open a file or standard input for a reader, decompressing it if needed."""

import io
import lzma
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, Any, TypeVar

import pyarrow as pa

from stream_valuer.errors import InputError
from stream_valuer.formats.files import compression
from stream_valuer.formats.files.columns import ColumnFinder
from stream_valuer.formats.text import utf8_blocks

T = TypeVar("T")

HEAD_BYTES = 1024
# What the libraries raise for a damaged file.
_DAMAGE = (
    OSError,
    EOFError,
    UnicodeError,
    NotImplementedError,
    MemoryError,  # a damaged length asks for terabytes
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    pa.ArrowException,
)


@dataclass(frozen=True)
class Source:
    """An open file and how to read it.

    A reader must yield batches of exactly `batch_size` records. Only the last may be smaller.
    """

    path: Path
    stream: IO[bytes]  # already decompressed
    head: bytes  # the first bytes of the stream, which have not been consumed
    finder: ColumnFinder
    batch_size: int
    member: str | None = None  # the file's name within a zip

    @property
    def name(self) -> str:
        return name_of(self.path)

    @property
    def suffix(self) -> str:
        """The extension in lower case, ignoring compression: `.csv` for `a.CSV.gz`."""
        return compression.without_compression(self.member or self.path.name).suffix.lower()

    @property
    def text_head(self) -> str:
        """The start of the content as text. Only its ASCII is reliable, in any encoding."""
        return self.head.replace(b"\0", b"").decode(errors="ignore").lstrip("\ufeff")

    @property
    def is_json(self) -> bool:
        """Whether the content begins as JSON does."""
        return self.text_head.lstrip().startswith(("{", "["))

    def text_blocks(self, *, guess_code_page: bool) -> Iterator[bytes]:
        """The content as UTF-8."""
        encoding = self.finder.settings.encoding
        return utf8_blocks(self.stream, self.name, encoding, guess=guess_code_page)

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """The content as a real file. A pipe or a compressed file is copied to a temporary one."""
        with ExitStack() as stack:
            yield _seekable(self.stream, stack)


def name_of(path: Path) -> str:
    """A path's name in error and log messages."""
    return "standard input" if str(path) == "-" else str(path)


@contextmanager
def open_source(path: Path, finder: ColumnFinder, batch_size: int) -> Iterator[Source]:
    """Open a file, or standard input for "-"."""
    with ExitStack() as stack:
        is_stdin = str(path) == "-"
        stream: IO[bytes] = sys.stdin.buffer if is_stdin else stack.enter_context(path.open("rb"))
        if stream.seekable() and not is_stdin:
            head = stream.read(HEAD_BYTES)
            stream.seek(0)
        else:
            head, stream = _peeked(stream)
        name, member = name_of(path), None
        if content := compression.decompressed(stream, head, name):
            head, stream = _peeked(stack.enter_context(content))
        if head.startswith(compression.ZIP_MAGIC):
            stream = _seekable(stream, stack)
            archive = stack.enter_context(zipfile.ZipFile(stream))
            if member := compression.lone_member(archive, name):
                head, stream = _peeked(stack.enter_context(archive.open(member)))
            else:
                stream.seek(0)
        yield Source(path, stream, head, finder, batch_size, member)


@contextmanager
def explained_errors(path: Path) -> Iterator[None]:
    """Turn what goes wrong while a file is read into an error that names it."""
    name = name_of(path)
    try:
        yield
    except FileNotFoundError as error:
        raise InputError(f"{name} does not exist. Check the path.") from error
    except PermissionError as error:
        raise InputError(f"{name} may not be read. Check its permissions.") from error
    except _DAMAGE as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
        raise InputError(
            f"{name} cannot be read: {cause}. "
            "Check that it is complete, and of the format that its name says."
        ) from error


def _peeked(stream: IO[bytes]) -> tuple[bytes, IO[bytes]]:
    head = stream.read(HEAD_BYTES)
    return head, io.BufferedReader(_Rewound(head, stream))


def _seekable(stream: IO[bytes], stack: ExitStack) -> IO[bytes]:
    if stream.seekable():
        return stream
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(stream, copy)
    copy.seek(0)
    return copy


def chunks(items: Iterable[T], size: int) -> Iterator[list[T]]:
    """Lists of `size` items. The last may be shorter."""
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
