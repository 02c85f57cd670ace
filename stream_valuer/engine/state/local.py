"""The partition for queries that come without Kafka, and how copies of a store are told apart.

A copied or restored folder starts a partition of its own, so a group counts what each copy took.
A clone of the whole disk cannot be noticed. For that case a partition records its writers, and two
states that have diverged are refused when they meet.
"""

import secrets
import uuid
from collections.abc import Mapping

from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.entries import LocalPartitions, Partition
from stream_valuer.store.manifest import StoreLayout

LOCAL_PREFIX = "local:"  # no topic's name has a colon
_KEPT_WRITERS = 256


def is_local(partition: str) -> bool:
    return partition.startswith(LOCAL_PREFIX)


class Local:
    def __init__(self, layout: StoreLayout, database: Database) -> None:
        stored, status = database.get(keys.LOCAL_PARTITIONS), layout.manifest.stat()
        # A copy has other inodes, and a restored store a new manifest. `mv` and `chmod` keep both.
        folder = f"{status.st_ino}:{status.st_mtime_ns}:{layout.database.stat().st_ino}"
        if stored is None or stored.folder != folder:
            former = (*stored.former, stored.current) if stored else ()
            stored = LocalPartitions(LOCAL_PREFIX + uuid.uuid4().hex[:12], folder, former)
        self._partitions = stored
        self._writer = secrets.randbits(48) + 1

    @property
    def name(self) -> str:
        return self._partitions.current

    @property
    def names(self) -> tuple[str, ...]:
        """The local partitions of the stores that this one was copied from, and then its own."""
        return (*self._partitions.former, self._partitions.current)

    def first_state(self, partitions: Mapping[str, Partition]) -> Partition:
        """A new local partition. A copy keeps its source's offset, so late feedback still joins."""
        for name in reversed(self._partitions.former):
            if source := partitions.get(name):
                return Partition(self.name, position=source.position, window=source.window)
        return Partition(self.name)

    def writers_after(
        self, before: Partition, position: int, commit: Commit
    ) -> tuple[tuple[int, int], ...]:
        """The partition's writers, once this process has committed up to `position`."""
        if before.name != self.name:
            return before.writers
        commit.put(keys.LOCAL_PARTITIONS, self._partitions)
        if position == before.position or before.writer_of(before.position) == self._writer:
            return before.writers
        return (*before.writers, (self._writer, before.position))[-_KEPT_WRITERS:]


def share_a_past(one: Partition, other: Partition) -> bool | None:
    """Whether one state of a local partition continues the other. None if that is unknown."""
    common = min(one.position, other.position)
    writers = one.writer_of(common), other.writer_of(common)
    if min(one.queries, other.queries) and writers == (None, None) and one.queries != other.queries:
        return None
    forgotten = (len(each.writers) == _KEPT_WRITERS for each in (one, other))
    if any(is_cut and writer is None for is_cut, writer in zip(forgotten, writers, strict=True)):
        return None
    return writers[0] == writers[1]
