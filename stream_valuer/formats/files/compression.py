"""Open compressed streams and single-file zips, recognised by their first bytes."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import PurePath
from typing import IO, Any

import pyarrow as pa

from stream_valuer.errors import InputError
from stream_valuer.model.limits import MAX_HEADER_BYTES

ZIP_MAGIC = b"PK\x03\x04"
SUFFIXES = (".gz", ".zst", ".zstd", ".bz2", ".xz", ".zip")

_STEP_BYTES = 2**16
_ENCRYPTED = 0x1  # a bit in a zip member's flags
_CODECS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    # Unlike the zstandard package, Arrow notices a stream that is cut short.
    rb"\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18": lambda file: pa.CompressedInputStream(file, "zstd"),
}


def without_compression(name: str) -> PurePath:
    """`a.csv` for `a.csv.gz`."""
    path = PurePath(name)
    return path.with_suffix("") if path.suffix.lower() in SUFFIXES else path


def decompressed(stream: IO[bytes], head: bytes, name: str) -> IO[bytes] | None:
    """The decompressed stream, or None if its first bytes, `head`, show no compression."""
    for magic, open_codec in _CODECS.items():
        if re.match(magic, head):
            return io.BufferedReader(_Decompressed(stream, open_codec, name), _STEP_BYTES)
    return None


def lone_member(archive: zipfile.ZipFile, name: str) -> str | None:
    """The name of a zip's only file. None if there are more, or if the zip is a NumPy .npz."""
    if any(member.flag_bits & _ENCRYPTED for member in archive.infolist()):
        raise InputError(f"{name} is encrypted. Save it without a password.")
    files = [
        member.filename
        for member in archive.infolist()
        if not member.is_dir() and not PurePath(member.filename).name.startswith(".")
    ]
    is_lone = len(files) == 1 and (name.lower().endswith(".zip") or not files[0].endswith(".npy"))
    return files[0] if is_lone else None


class _Metered(io.RawIOBase):
    """Counts compressed bytes read since the last output, to refuse endless headers or padding."""

    def __init__(self, stream: IO[bytes], name: str) -> None:
        self._stream, self._name = stream, name
        self.n_since_output = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self.n_since_output > MAX_HEADER_BYTES:
            raise InputError(
                f"{self._name} has over {MAX_HEADER_BYTES >> 20} MiB of compression headers or "
                "padding in a row. Compress the file again."
            )
        data = self._stream.read(len(buffer))
        buffer[: len(data)] = data
        self.n_since_output += len(data)
        return len(data)


class _Decompressed(io.RawIOBase):
    def __init__(self, stream: IO[bytes], open_codec: Callable[[Any], Any], name: str) -> None:
        self._meter = _Metered(stream, name)
        self._codec = open_codec(io.BufferedReader(self._meter))

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._codec.read(min(len(buffer), _STEP_BYTES))
        buffer[: len(data)] = data
        self._meter.n_since_output = 0
        return len(data)
