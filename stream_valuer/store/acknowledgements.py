"""A note, beside the database, of how far it has acknowledged writes.

RocksDB opens without complaint when its write-ahead logs are gone or cut short. The note is
written after each synced commit, so it may trail the database after a power cut but never leads it.
"""

import os
from contextlib import suppress
from pathlib import Path

from stream_valuer.errors import StoreError
from stream_valuer.store.manifest import RESTORE_ADVICE


class Acknowledgements:
    def __init__(self, database: Path) -> None:
        self._path = database / "ACKNOWLEDGED"
        self._descriptor: int | None = None

    def read(self) -> int:
        """RocksDB's sequence number of the last acknowledged write; 0 if there is no note."""
        with suppress(FileNotFoundError, ValueError):
            return int(self._path.read_bytes())
        return 0

    def compare(self, acknowledged: int, found: int) -> None:
        if found < acknowledged:
            raise StoreError(
                f"The database in {self._path.parent} has lost writes that it had acknowledged: "
                "its *.log files, which hold the latest queries, were deleted, cut short or copied "
                f"while in use. Put them back if you can. {RESTORE_ADVICE} Or delete {self._path} "
                "to go on from the earlier state, without those queries."
            )

    def open(self) -> None:
        self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o666)

    def write(self, sequence: int) -> None:
        assert self._descriptor is not None
        os.pwrite(self._descriptor, b"%020d\n" % sequence, 0)

    def is_in_place(self) -> bool:
        """Whether the folder still has this very note, and a write-ahead log."""
        assert self._descriptor is not None
        try:
            is_ours = os.path.samestat(os.fstat(self._descriptor), self._path.stat())
            return is_ours and any(self._path.parent.glob("*.log"))
        except (FileNotFoundError, NotADirectoryError):
            return False

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)
