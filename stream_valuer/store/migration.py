"""Bring a store of an earlier format up to date, when it is first opened for writing.

Every step can be repeated, so a killed migration simply starts again. Read-only access needs no
migration.
"""

import logging

from msgspec.structs import replace

from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.entries import LocalPartitions
from stream_valuer.store.manifest import FORMAT, StoreLayout, StoreManifest, write_manifest
from stream_valuer.store.runs import as_runs, names_of

logger = logging.getLogger(__name__)

_LOCAL_PARTITION_1 = keys.Key("local-partition", str)


def migrate(layout: StoreLayout, manifest: StoreManifest, database: Database) -> StoreManifest:
    if manifest.format < FORMAT:
        # The manifest goes first, so that older releases refuse a half-migrated store.
        logger.info("Migrating %s from format %d to %d.", layout.root, manifest.format, FORMAT)
        manifest = replace(manifest, format=FORMAT)
        write_manifest(layout, manifest)
    for number, step in ((2, _to_format_2), (3, _to_format_3)):
        if (database.get(keys.FORMAT) or 1) < number:
            commit = step(database)
            commit.put(keys.FORMAT, number)
            database.commit(commit)
    return manifest


def _to_format_2(database: Database) -> Commit:
    commit = Commit()
    for name, partition in database.scan(keys.PARTITIONS):
        for period in partition.periods:
            runs = as_runs(database.need(keys.TOTALS / name / period))
            commit.put(keys.RUN_NAMES / name / period, names_of(runs))
    if local := database.get(_LOCAL_PARTITION_1):
        # Format 1 recorded no folder, so this store may be a copy. The empty folder makes it start
        # a new local partition.
        commit.put(keys.LOCAL_PARTITIONS, LocalPartitions(local, folder=""))
        commit.delete(_LOCAL_PARTITION_1)
    if any(database.scan(keys.FINGERPRINTS)):
        commit.put(keys.REPLAYED_BY_FORMAT_1, True)
    return commit


def _to_format_3(database: Database) -> Commit:
    """The join's records are converted as they are read: see `engine/served/stored.py`."""
    commit = Commit()
    if any(database.scan(keys.REPLAYED)):
        commit.put(keys.REPLAYED_BY_FORMAT_2, True)
    return commit
