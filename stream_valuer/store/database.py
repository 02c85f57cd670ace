"""RocksDB behind typed keys, with synced atomic commits."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self, TypeVar

import msgspec
import rocksdict

from stream_valuer.errors import StoreError, StoreLockedError
from stream_valuer.store.keys import Key
from stream_valuer.store.manifest import RESTORE_ADVICE

T = TypeVar("T")

_JOURNAL = "journal"
_MEMTABLE_BYTES = 16 * 2**20
_READ_ATTEMPTS = 50


class Commit:
    """Writes that happen together or not at all."""

    def __init__(self) -> None:
        self.writes: list[tuple[bool, bytes, bytes | None]] = []

    def put(self, key: Key[T], value: T) -> int:
        """Returns the size of the encoded value."""
        encoded = msgspec.msgpack.encode(value)
        self.writes.append((key.in_journal, key.path.encode(), encoded))
        return len(encoded)

    def delete(self, key: Key[Any]) -> None:
        self.writes.append((key.in_journal, key.path.encode(), None))


class DatabaseReader:
    """Reads single keys, from the database or from a snapshot of it."""

    def __init__(self, path: Path, families: list[Any]) -> None:
        self.path = path
        self._families = families  # indexed by `Key.in_journal`

    def need(self, key: Key[T]) -> T:
        """The value of a key that other entries say is there."""
        with self._reading():
            encoded = self._family(key.in_journal)[key.path.encode()]
            return msgspec.msgpack.decode(encoded, type=key.type)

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
            message = f"The database in {self.path} is damaged ({error}). {RESTORE_ADVICE}"
            raise StoreError(message) from error


class Database(DatabaseReader):
    """One writer at a time. A read-only opening sees the moment at which it was opened."""

    def __init__(self, path: Path, *, read_only: bool = False, create: bool = False) -> None:
        super().__init__(path, [])
        self.read_only = read_only
        self.failure: str | None = None
        if not create and not (path / "CURRENT").is_file():
            raise StoreError(f"The database in {path} is missing. {RESTORE_ADVICE}")
        with self._reading():
            main = _open_beside_writer(path) if read_only else _open_for_writing(path, create)
            self._families = [main, main.get_column_family(_JOURNAL)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def get(self, key: Key[T]) -> T | None:
        with self._reading():
            encoded = self._family(key.in_journal).get(key.path.encode())
            return None if encoded is None else msgspec.msgpack.decode(encoded, type=key.type)

    def scan(self, folder: Key[T]) -> Iterator[tuple[str, T]]:
        """The rest of the path and the value of each key in `folder`, in order."""
        prefix = f"{folder.path}/".encode()
        with self._reading():
            for key, encoded in self._family(folder.in_journal).items(from_key=prefix):
                if not key.startswith(prefix):
                    break
                yield key[len(prefix) :].decode(), msgspec.msgpack.decode(encoded, type=folder.type)

    def everything(self) -> Iterator[tuple[bool, bytes, bytes]]:
        """Every entry as `Commit.writes` holds them. RocksDB checks each block's checksum."""
        with self._reading():
            for in_journal in (False, True):
                cursor = self._family(in_journal).iter()
                cursor.seek_to_first()
                while cursor.valid():
                    yield in_journal, cursor.key(), cursor.value()
                    cursor.next()
                cursor.status()

    def frozen(self) -> DatabaseReader:
        """A reader that later commits do not affect. Take it while no commit is under way."""
        if self.read_only:
            return self
        return DatabaseReader(self.path, [self._family(each).snapshot() for each in (False, True)])

    def check_writable(self) -> None:
        """Also for those who write files beside the database, since only its writer may."""
        self._family(False)
        if self.read_only:
            raise StoreError(f"The store in {self.path.parent} was opened for reading only.")
        if self.failure:
            raise StoreError(self.failure)

    def commit(self, commit: Commit) -> None:
        """Write atomically and return once it is on the disk."""
        main = self._family(False)
        batch = rocksdict.WriteBatch(raw_mode=True)
        for in_journal, key, value in commit.writes:
            family = main.get_column_family_handle(_JOURNAL) if in_journal else None
            if value is None:
                batch.delete(key, family)
            else:
                batch.put(key, value, family)
        with self.failing_for_good():
            # A write with `sync` would hold the GIL while it waits for the disk; this does not.
            main.write(batch)
            main.flush_wal(sync=True)

    @contextmanager
    def failing_for_good(self) -> Iterator[None]:
        """A failed write may or may not have happened. Only reopening can tell, so writing ends."""
        self.check_writable()
        try:
            yield
        except StoreError as error:
            self.failure = str(error)
            raise
        except BaseException as error:
            cause = str(error) or type(error).__name__
            self.failure = (
                f"Cannot write to the store in {self.path.parent} ({cause}). Nothing "
                "acknowledged is lost: see that the disk has room, then open the store again."
            )
            if isinstance(error, Exception):
                raise StoreError(self.failure) from error
            raise

    def compact_journal(self, below_segment: int) -> None:
        """Give back the disk space of finished segments."""
        self._family(True).compact_range(None, f"{below_segment:012d}".encode())

    def close(self) -> None:
        families, self._families = self._families, []
        for family in reversed(families):
            # Closing flushes, which fails on a full disk; the write-ahead log has everything.
            with suppress(Exception):
                family.close()


def _options(create: bool) -> rocksdict.Options:
    options = rocksdict.Options(raw_mode=True)
    options.create_if_missing(create)
    options.create_missing_column_families(create)
    options.set_compression_type(rocksdict.DBCompressionType.none())  # floats do not compress
    options.set_write_buffer_size(_MEMTABLE_BYTES)
    options.set_max_total_wal_size(2 * _MEMTABLE_BYTES)
    options.set_max_bytes_for_level_base(4 * _MEMTABLE_BYTES)
    options.set_keep_log_file_num(2)
    options.set_max_log_file_size(2**20)
    # The default would drop acknowledged writes that follow a damaged one, without a word.
    options.set_wal_recovery_mode(rocksdict.DBRecoveryMode.tolerate_corrupted_tail_records())
    return options


def _open(path: Path, access: rocksdict.AccessType, create: bool = False) -> rocksdict.Rdict:
    return rocksdict.Rdict(str(path), _options(create), {_JOURNAL: _options(create)}, access)


def _open_for_writing(path: Path, create: bool) -> rocksdict.Rdict:
    try:
        return _open(path, rocksdict.AccessType.read_write(), create)
    except Exception as error:
        if "LOCK" in str(error):
            raise StoreLockedError(
                f"The store in {path.parent} is locked: another process is writing to it. Stop "
                "that process, or use its HTTP API. Commands that only read work beside it."
            ) from error
        if "IO error" in str(error):
            raise StoreError(f"Cannot open the database in {path}: {error}.") from error
        raise


def _open_beside_writer(path: Path) -> rocksdict.Rdict:
    """A writer that retires a log file during the opening could hide that file's commits."""
    failure: Exception = TimeoutError("its files kept changing while it was opened")
    for _ in range(_READ_ATTEMPTS):
        before = set(path.iterdir())
        try:
            database = _open(path, rocksdict.AccessType.read_only(False))
        except Exception as error:
            if before <= set(path.iterdir()):
                raise
            failure = error
        else:
            if before <= set(path.iterdir()):
                return database
            database.close()
        time.sleep(0.05)
    raise StoreError(f"Cannot read the database in {path}: {failure}. Try again.")
