"""RocksDB behind typed keys, with synced atomic commits.

After a failed write, or any sign of damage, the process writes no more. The error says what an
operator can do about it.
"""

import os
import time
import weakref
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, repeat
from pathlib import Path
from typing import Any, Self, TypeVar

import msgspec
import rocksdict

from stream_valuer.errors import StoreError
from stream_valuer.store import pieces
from stream_valuer.store.keys import Key
from stream_valuer.store.manifest import RESTORE_ADVICE
from stream_valuer.store.pieces import Large, Pieces, Write
from stream_valuer.store.rocks import JOURNAL, open_for_reading, open_for_writing

T = TypeVar("T")

_NOT_DAMAGE = ("Permission denied", "Too many open files")
_STALL_SECONDS = 0.005


class Commit:
    """Writes that happen together or not at all."""

    def __init__(self) -> None:
        self.writes: list[tuple[bool, bytes, bytes | Large | None]] = []
        self.callbacks: list[Callable[[], None]] = []

    def put(self, key: Key[T], value: T) -> int:
        """Add a write, and return the size of the encoded value."""
        encoded = msgspec.msgpack.encode(value)
        stored = Large(encoded) if len(encoded) > pieces.LARGE_BYTES else encoded
        self.writes.append((key.in_journal, key.path.encode(), stored))
        return len(encoded)

    def delete(self, key: Key[Any]) -> None:
        self.writes.append((key.in_journal, key.path.encode(), None))

    def put_encoded(self, folder: Key[Any], values: Mapping[str, bytes | None]) -> None:
        """Add many small values that are encoded already. None deletes a key."""
        self.writes += zip(repeat(folder.in_journal), _paths(folder, values), values.values())

    def then(self, callback: Callable[[], None]) -> None:
        """Run `callback` once the writes are on disk, for changes in memory that must wait."""
        self.callbacks.append(callback)


class DatabaseReader:
    """Reads single keys, from the database or from a frozen view of it."""

    def __init__(self, path: Path, families: list[Any], failures: list[str]) -> None:
        self.path = path
        self._families = families  # indexed by `Key.in_journal`
        self._failures = failures  # shared with the `Database`, which stops writing after a failure

    def need(self, key: Key[T]) -> T:
        """The value of a key that must exist. A missing key is reported as damage."""
        with self._reading():
            return self._decode(self._stored(key.in_journal, key.path.encode()), key)

    def _stored(self, in_journal: bool, key: bytes) -> bytes:
        """The raw value. Raises `KeyError` if the key is missing."""
        stored: bytes = self._family(in_journal)[key]
        return stored

    def _decode(self, stored: bytes, key: Key[T]) -> T:
        return msgspec.msgpack.decode(pieces.whole(stored, self._stored), type=key.type)

    def _family(self, in_journal: bool) -> Any:
        if not self._families:
            raise StoreError(f"The store in {self.path.parent} is closed.")
        return self._families[in_journal]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except StoreError:
            raise
        except Exception as error:  # rocksdict raises nothing narrower
            if any(words in str(error) for words in _NOT_DAMAGE):
                raise StoreError(f"Cannot read the database in {self.path}: {error}.") from error
            raise self.fail(
                f"The database in {self.path} is damaged ({error}). {RESTORE_ADVICE}"
            ) from error

    def fail(self, message: str) -> StoreError:
        """Stop all writing, record the reason, and return the error to raise."""
        self._failures.append(message)
        return StoreError(message)


class Database(DatabaseReader):
    """An open database. It allows one writer, and a read-only opening sees no later commit."""

    def __init__(self, path: Path, *, read_only: bool = False, create: bool = False) -> None:
        super().__init__(path, [], [])
        self.read_only = read_only
        # RocksDB stays locked while any reference to it lives, even one in a traceback. So its
        # objects are held only in lists, which `close` empties.
        self._journal_handle: list[Any] = []
        self._frozen = weakref.WeakSet[DatabaseReader]()
        self._acknowledged = _Acknowledgements(path)
        self._pieces = Pieces()
        with self._reading():
            if not create and not (path / "CURRENT").is_file():
                raise StoreError(f"The database in {path} is missing. {RESTORE_ADVICE}")
            # Read before opening: a concurrent writer raises the number only after its commit.
            acknowledged = self._acknowledged.read()
            opened = self._families
            opened.append(open_for_reading(path) if read_only else open_for_writing(path, create))
            opened.append(opened[0].get_column_family(JOURNAL))
            self._journal_handle.append(opened[0].get_column_family_handle(JOURNAL))
        try:
            self._acknowledged.compare(acknowledged, opened[0].latest_sequence_number())
            if not read_only:
                self._acknowledged.open()
                with self._reading():
                    listed = [pointer for _, pointer in self._entries(False, pieces.FOLDER)]
                    leftovers = Commit()
                    leftovers.writes += self._pieces.take_stock(listed, self._stored)
                if leftovers.writes:
                    self.commit(leftovers)
        except BaseException:
            self.close()
            raise

    @property
    def failure(self) -> str | None:
        """Why this process has stopped writing, or None."""
        return self._failures[0] if self._failures else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def get(self, key: Key[T]) -> T | None:
        with self._reading():
            encoded = self._family(key.in_journal).get(key.path.encode())
            return None if encoded is None else self._decode(encoded, key)

    def get_encoded(self, folder: Key[Any], names: Sequence[str]) -> list[bytes | None]:
        with self._reading():
            return list(self._family(folder.in_journal).get(list(_paths(folder, names))))

    def scan(self, folder: Key[T]) -> Generator[tuple[str, T]]:
        """The rest of the path and the value of each key in `folder`, in order."""
        prefix = f"{folder.path}/".encode()
        with self._reading():
            for key, encoded in self._entries(folder.in_journal, prefix):
                if not pieces.is_piece(key):
                    yield key[len(prefix) :].decode(), self._decode(encoded, folder)

    def keys_in(self, folder: Key[Any]) -> Generator[str]:
        prefix = f"{folder.path}/".encode()
        with self._reading():
            for key, _ in self._entries(folder.in_journal, prefix):
                if not pieces.is_piece(key):
                    yield key[len(prefix) :].decode()

    def everything(self) -> Iterator[tuple[bool, bytes, bytes]]:
        """Every entry as `Commit.writes` holds them. RocksDB checks each block's checksum."""
        with self._reading():
            for in_journal in (False, True):
                for key, encoded in self._entries(in_journal, b""):
                    yield in_journal, key, encoded

    def _entries(self, in_journal: bool, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Iterate with a cursor, because rocksdict's `items` stops silently at a damaged block."""
        cursor = self._family(in_journal).iter()
        try:
            cursor.seek(prefix)
            while cursor.valid() and (key := cursor.key()).startswith(prefix):
                yield key, cursor.value()
                cursor.next()
            cursor.status()
        finally:
            del cursor  # in a traceback, it would keep the closed database locked

    def frozen(self) -> DatabaseReader:
        """A reader that later commits do not affect. Take it while no commit is under way."""
        if self.read_only:
            return self
        families = [self._family(each).snapshot() for each in (False, True)]
        self._frozen.add(reader := DatabaseReader(self.path, families, self._failures))
        return reader

    def check_writable(self) -> None:
        """Raise unless this process may write to the store, including its other files."""
        self._family(False)
        if self.read_only:
            raise StoreError(f"The store in {self.path.parent} was opened for reading only.")
        if self.failure:
            raise StoreError(self.failure)

    def commit(self, commit: Commit) -> None:
        """Write atomically and return once it is on the disk."""
        self.check_writable()
        with self.failing_for_good():
            ahead, writes = self._pieces.split(commit.writes)
            for piece in chain.from_iterable(ahead):
                self._write([piece])
            if ahead:  # the pieces may be in an earlier log, which a power cut could shorten
                self._family(False).flush_wal(sync=True)
            self._write(writes)
            sequence = self._family(False).latest_sequence_number()
            self._family(False).flush_wal(sync=True)
            self.check_present()
            self._acknowledged.write(sequence)
            for callback in commit.callbacks:
                callback()

    def _write(self, writes: Sequence[Write]) -> None:
        """Write atomically, without syncing.

        rocksdict holds the GIL during the call, so RocksDB must not wait for a sync or a flush. A
        write stall is waited out here instead.
        """
        options, journal = rocksdict.WriteOptions(), self._journal_handle
        options.no_slowdown = True
        while True:
            batch = rocksdict.WriteBatch(raw_mode=True)
            for in_journal, key, value in writes:
                if value is None:
                    batch.delete(key, journal[0] if in_journal else None)
                else:
                    batch.put(key, value, journal[0] if in_journal else None)
            try:
                self._family(False).write(batch, options)
            except Exception as error:
                if "Write stall" not in str(error):
                    raise
                time.sleep(_STALL_SECONDS)
            else:
                return

    def check_present(self) -> None:
        """Fail if the database's files are gone. Writes to a deleted file would still succeed."""
        self._family(False)
        if not self.read_only and not self._acknowledged.is_in_place():
            raise self.fail(
                f"The database in {self.path} was removed or replaced while it was in use. "
                + RESTORE_ADVICE
            )

    @contextmanager
    def failing_for_good(self) -> Iterator[None]:
        """Stop all writing if the block raises.

        A failed write may or may not have happened, and only reopening the store can tell.
        """
        self.check_writable()
        try:
            yield
        except StoreError as error:
            self.fail(str(error))
            raise
        except BaseException as error:
            failure = self.fail(
                f"Cannot write to the store in {self.path.parent} ({_cause_of(error)}). Nothing "
                f"acknowledged is lost: {_remedy_for(error)}, then open the store again."
            )
            if isinstance(error, Exception):
                raise failure from error
            raise

    def compact_journal(self, below_segment: int) -> None:
        """Give back the disk space of finished segments."""
        self._family(True).compact_range(None, f"{below_segment:012d}".encode())

    def close(self) -> None:
        for reader in list(self._frozen):
            reader._families.clear()
        self._journal_handle.clear()
        while self._families:
            # Closing flushes, which fails on a full disk; the write-ahead log has everything.
            with suppress(Exception):
                self._families.pop().close()
        self._acknowledged.close()


class _Acknowledgements:
    """The file `ACKNOWLEDGED`, which notes the last synced write so that lost logs are noticed.

    RocksDB opens without complaint when its write-ahead logs are gone or cut short. The file is
    written after each synced commit, so it may trail the database after a power cut, but is never
    ahead of it.
    """

    def __init__(self, database: Path) -> None:
        self._path = database / "ACKNOWLEDGED"
        self._descriptor: int | None = None

    def read(self) -> int:
        """RocksDB's sequence number of the last acknowledged write; 0 if there is no file."""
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
        """Whether the folder still has the file that we opened, and a write-ahead log."""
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


def _is_from_disk(error: BaseException) -> bool:
    return isinstance(error, OSError) or "IO error" in str(error)


def _cause_of(error: BaseException) -> str:
    return str(error) if _is_from_disk(error) else repr(error)


def _remedy_for(error: BaseException) -> str:
    if _is_from_disk(error):
        return "see that the disk works and has room"
    if isinstance(error, MemoryError):
        return "give the process more memory"
    if "Corruption" in str(error):
        return "run `stream-valuer verify`"
    return "the disk is not at fault, so report this error"


def _paths(folder: Key[Any], names: Iterable[str]) -> Iterator[bytes]:
    return map(f"{folder.path}/".encode().__add__, map(str.encode, names))
