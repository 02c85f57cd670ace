"""Opening RocksDB, for one writer or for any number of readers."""

import os
import tempfile
import time
from pathlib import Path

import rocksdict

from stream_valuer.errors import StoreError, StoreLockedError

JOURNAL = "journal"
_MEMTABLE_BYTES = 16 * 2**20
_CACHE_BYTES = 2 * 2**20  # few values are read twice, and the system caches the files
_READ_ATTEMPTS = 50
_CONFIG = "rocksdict-config.json"  # rocksdict rewrites it at every opening


def _options(create: bool) -> rocksdict.Options:
    options = rocksdict.Options(raw_mode=True)
    options.create_if_missing(create)
    options.create_missing_column_families(create)
    options.set_compression_type(rocksdict.DBCompressionType.none())  # floats do not compress
    options.set_write_buffer_size(_MEMTABLE_BYTES)
    options.set_db_write_buffer_size(_MEMTABLE_BYTES)  # for both families together
    options.set_max_total_wal_size(2 * _MEMTABLE_BYTES)
    options.set_max_bytes_for_level_base(4 * _MEMTABLE_BYTES)
    # Flush both families together, so that one sequence number shows whether writes were lost.
    options.set_atomic_flush(True)
    table = rocksdict.BlockBasedOptions()
    table.set_bloom_filter(10, False)  # most query ids that the join looks up are new
    table.set_block_cache(rocksdict.Cache(_CACHE_BYTES))
    options.set_block_based_table_factory(table)
    options.set_keep_log_file_num(2)
    options.set_max_log_file_size(2**20)
    # The default would drop acknowledged writes that follow a damaged one, without a word.
    options.set_wal_recovery_mode(rocksdict.DBRecoveryMode.tolerate_corrupted_tail_records())
    return options


def _open(path: Path, access: rocksdict.AccessType, create: bool = False) -> rocksdict.Rdict:
    return rocksdict.Rdict(str(path), _options(create), {JOURNAL: _options(create)}, access)


def open_for_writing(path: Path, create: bool) -> rocksdict.Rdict:
    if not create and not os.access(path, os.W_OK):
        raise StoreError(
            f"This user may not write to {path}. Change its permissions, or `stream-valuer "
            "restore` the store into a new folder. Commands that only read work as it is."
        )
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


def open_for_reading(path: Path) -> rocksdict.Rdict:
    """Open beside a writer, and retry if a file disappears meanwhile.

    A writer that retires a log file during the opening could hide that file's commits.
    """
    failure: Exception = TimeoutError("its files kept changing while it was opened")
    for _ in range(_READ_ATTEMPTS):
        before = set(path.iterdir())
        try:
            database = _open_untouched(path, before)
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


def _open_untouched(path: Path, files: set[Path]) -> rocksdict.Rdict:
    """Open read-only. If rocksdict may not rewrite its config, open through temporary links."""
    access = rocksdict.AccessType.read_only(False)
    if os.access(path / _CONFIG, os.W_OK):
        return _open(path, access)
    # RocksDB opens all its files at once, so the links need not outlast this call.
    with tempfile.TemporaryDirectory() as links:
        for file in files - {path / _CONFIG}:
            Path(links, file.name).symlink_to(file.absolute())
        return _open(Path(links), access)
