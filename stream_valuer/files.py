"""Files and folders that appear whole or not at all, and their checksums."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import crc32c

PARTIAL_PREFIX = ".partial-"
_READ_BYTES = 4 * 2**20


@contextmanager
def atomic_path(target: Path) -> Iterator[Path]:
    """Yield an unused path beside `target`; sync it and move it into place on success.

    The caller makes a file or a folder there. A file replaces `target`; a folder needs `target`
    to be absent or empty.
    """
    partial = target.with_name(f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:8]}-{target.name}")
    try:
        yield partial
        for path in [*partial.rglob("*"), partial]:
            sync(path)
        partial.replace(target)
        sync(target.parent)
    finally:
        remove(partial)


def sync(path: Path) -> None:
    """Force a file's content, or a folder's list of names, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def checksum(path: Path, n_bytes: int | None = None) -> int:
    """CRC-32C of a file, or of its first `n_bytes`."""
    left = path.stat().st_size if n_bytes is None else n_bytes
    value = 0
    with path.open("rb") as file:
        while left and (block := file.read(min(left, _READ_BYTES))):
            value = crc32c.crc32c(block, value)
            left -= len(block)
    return value
