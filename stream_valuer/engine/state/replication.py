"""Share state with the other workers of a group: partition snapshots and corpus changes."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import msgspec
import numpy as np
from msgspec.structs import replace

from stream_valuer.engine.state import journal
from stream_valuer.engine.state.indexed_corpus import IndexedCorpus
from stream_valuer.engine.state.ledger import Ledger
from stream_valuer.engine.state.local import Local
from stream_valuer.engine.state.locks import Locks
from stream_valuer.engine.state.snapshot_parts import Exporter, Fetch, Imported, Importer
from stream_valuer.engine.state.totals import NewTotals
from stream_valuer.errors import InputError, StoreError
from stream_valuer.model.arrays import Ints
from stream_valuer.model.records import Change, Decoded
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.entries import (
    JournalQueries,
    Lag,
    Lineage,
    Partition,
    Segment,
)
from stream_valuer.store.manifest import StoreManifest
from stream_valuer.store.snapshot import Export, PartitionSnapshot
from stream_valuer.store.tally import Tally

logger = logging.getLogger(__name__)


class Replication:
    """Exports and adopts snapshots, and restores the queries that snapshots leave out."""

    def __init__(
        self,
        manifest: StoreManifest,
        database: Database,
        locks: Locks,
        indexed: IndexedCorpus,
        ledger: Ledger,
        local: Local,
    ) -> None:
        self._database, self._locks = database, locks
        self._manifest, self._ledger, self._local = manifest, ledger, local
        self._exporters: dict[str, Exporter] = defaultdict(lambda: Exporter(manifest))
        self._importer = Importer(manifest)
        self.changes = _SharedChanges(database, locks, indexed)

    @property
    def local_partition(self) -> str:
        return self._local.name

    @property
    def local_partitions(self) -> tuple[str, ...]:
        """This store's local partition, and those of the stores that it was copied from."""
        return self._local.names

    def partitions(self) -> dict[str, Partition]:
        return dict(self._ledger.published.summary().partitions)

    def report_lag(self, lag: Lag) -> None:
        with self._locks.ledger:
            self._ledger.report_lag(lag)

    def lineage(self) -> Lineage | None:
        """None if the store has never joined a group. Format 1 recorded the group alone."""
        if stored := self._database.get(keys.LINEAGE):
            return stored
        topic = self._database.get(keys.CHANGES_TOPIC)
        return Lineage(group=topic.removesuffix(".changes")) if topic else None

    def join(self, lineage: Lineage) -> None:
        commit = Commit()
        commit.put(keys.LINEAGE, lineage)
        self._database.commit(commit)

    def export(self, name: str) -> Export:
        with self._locks.ledger:
            view, key_records = self._ledger.view(), dict(self._ledger.key_log(name).entries)
            exporter = self._exporters[name]
        partition = replace(view.summary.partitions[name], as_of=time.time())
        return exporter.export(view, partition, self.lineage() or Lineage(), key_records)

    def adopt(self, snapshot: PartitionSnapshot, fetch: Fetch) -> bool:
        """Take the snapshot's state if it is more advanced than ours, in one commit."""
        name, ledger = snapshot.partition.name, self._ledger
        self._manifest.check_identity(snapshot.identity, f"the snapshot of {name}")
        while True:
            with self._locks.ledger:
                view, key_records = ledger.view(), dict(ledger.key_log(name).entries)
                progress, segments = self._progress(name), ledger.segments_of(name)
            if snapshot.corpus_version > (version := view.summary.corpus.version):
                raise StoreError(
                    f"The snapshot of {name} needs corpus version {snapshot.corpus_version}, and "
                    f"the log of changes ends at {version}. Restore a backup that has them."
                )
            if snapshot.partition.progress <= progress:
                return False
            if _begins_later(snapshot.partition, view.summary.partitions.get(name)):
                self._outrank(name)
                return False
            imported = self._importer.read(snapshot, fetch, view, key_records)
            with self._locks.transaction, self._locks.writing():
                # If our state changed while the parts were fetched, start again.
                if (self._progress(name), ledger.segments_of(name)) == (progress, segments):
                    self._replace(snapshot, imported)
                    break
        ledger.reclaim_space()
        return True

    def confirm_current(self, name: str, as_of: float) -> None:
        """Record that our state of a partition was still current at the time `as_of`."""
        with self._locks.ledger:
            if (partition := self._ledger.partitions.get(name)) and partition.as_of < as_of:
                self._ledger.partitions[name] = replace(partition, as_of=as_of)
                self._ledger.published.renew(is_noticed=False)

    def source_positions(self) -> dict[str, int]:
        """How far any worker is known to have forwarded each partition of the sources."""
        positions: dict[str, int] = {}
        for partition in self.partitions().values():
            for name, position in partition.sources.items():
                positions[name] = max(position, positions.get(name, 0))
        return positions

    def can_settle(self, name: str) -> bool:
        with self._locks.ledger:
            return any(segment.has_queries for segment in self._ledger.segments_of(name))

    def missing_queries(self, name: str) -> dict[int, Ints]:
        """The offsets of the queries that adopted segments still lack, by segment number."""
        with self._locks.ledger:
            return {
                segment.number: np.concatenate(
                    [part.offset_array() for part in journal.part_offsets(self._database, segment)]
                )
                for segment in self._ledger.segments_of(name)
                if not segment.has_queries
            }

    def refill(
        self,
        number: int,
        messages: Mapping[int, bytes | None],
        decode: Callable[[Sequence[bytes | None]], Decoded],
    ) -> bool:
        """Restore an adopted segment's queries from `messages`, by offset, so it can be settled.

        If any message is missing or unreadable, seal the segment and return False.
        """
        ledger = self._ledger
        with self._locks.transaction:
            with self._locks.ledger:
                segment = ledger.segments.get(number)
                if segment is None or segment.has_queries:
                    return True
                parts = list(journal.part_offsets(self._database, segment))
            commit, n_bytes = Commit(), 0
            for at, part in enumerate(parts):
                decoded = decode([messages.get(offset) for offset in part.offset_array().tolist()])
                if decoded.rejections:
                    with self._locks.writing():
                        ledger.seal(segment, "the topic no longer has them")
                    return False
                keep_text = self._manifest.settings.keep_query_text
                stored = JournalQueries.of(decoded.queries, None, keep_text=keep_text)
                n_bytes += commit.put(keys.queries(number) / at, stored)
            refilled: Segment = replace(segment, has_queries=True, query_bytes=n_bytes)
            with self._locks.writing():
                ledger.save(commit, ledger.partition(segment.partition), refilled)
        return True

    def seal_missing(self, name: str, why: str) -> None:
        """Seal the segments whose queries this store does not have."""
        with self._locks.transaction, self._locks.writing():
            for segment in self._ledger.segments_of(name):
                if not segment.has_queries:
                    self._ledger.seal(segment, why)

    def accept_gap(self, name: str, *, position: int, origin: str) -> None:
        """Carry on from `position` of the topic `origin`, in a new, higher-ranking epoch."""
        with self._locks.transaction, self._locks.writing():
            self.seal_missing(name, "the topic no longer has them")
            before = self._ledger.partition(name)
            after = replace(
                before,
                epoch=before.epoch + 1,
                position=position,
                origin=origin,
                first_origin=before.first_origin or before.origin,
                window=None,
                rewinds=before.rewinds + (origin == before.origin and position < before.position),
            )
            self._ledger.save(Commit(), after)

    def remove(self, name: str, *, position: int, origin: str) -> None:
        """Put an empty state in a partition's place, which outranks every earlier snapshot."""
        with self._locks.transaction, self._locks.writing():
            old, commit = self._ledger.partition(name), Commit()
            # Keep `sources`: forwarded records are counted elsewhere, and must not be sent again.
            empty = Partition(
                name,
                origin,
                old.epoch + 1,
                position,
                first_offset=position,
                removed=True,
                sources=old.sources,
                former_groups=old.former_groups,
                rewinds=old.rewinds,
            )
            self._ledger.key_log(name).replace({}, commit)
            self._ledger.replace_partition(empty, NewTotals({}, Tally()), [], [], commit)

    def _outrank(self, name: str) -> None:
        logger.warning(
            "The group's state of %s lacks early queries that this store has counted, so ours "
            "takes its place.",
            name,
        )
        with self._locks.transaction, self._locks.writing():
            ours = self._ledger.partition(name)
            self._ledger.save(Commit(), replace(ours, epoch=ours.epoch + 1))

    def _progress(self, name: str) -> tuple[int, ...]:
        return self._ledger.partitions[name].progress if name in self._ledger.partitions else ()

    def _replace(self, snapshot: PartitionSnapshot, imported: Imported) -> None:
        name, ledger, commit = snapshot.partition.name, self._ledger, Commit()
        named, new = {segment.runs for segment in snapshot.unsettled}, []
        kept = [segment for segment in ledger.segments_of(name) if segment.snapshot_parts in named]
        for each in imported.segments:
            segment = replace(
                ledger.new_segment(name, each.named.period, commit),
                queries=each.contribution.sums.queries,
                n_parts=len(each.batches),
                first_live_part=len(each.batches) - 1,
                closed=True,
                has_queries=False,
                snapshot_parts=each.named.runs,
                share=each.named.share,
                index_generation=0,
            )
            for at, batch in enumerate(each.batches):
                commit.put(keys.part_offsets(segment.number) / at, batch)
            new.append((journal.checkpoint(commit, segment, each.contribution), each.contribution))
        ledger.key_log(name).replace(imported.key_records, commit)
        ledger.replace_partition(snapshot.partition, imported.totals, kept, new, commit)


class _SharedChanges:
    """The corpus's log of changes, as a group shares it: one encoded entry for each version."""

    def __init__(self, database: Database, locks: Locks, indexed: IndexedCorpus) -> None:
        self._database, self._locks, self._indexed = database, locks, indexed

    def entry(self, version: int) -> bytes:
        return self._database.need(keys.CHANGES / version)

    def effective(self, changes: Sequence[Change]) -> list[Change]:
        """The changes that alter the corpus. Raises `InputError` for one that cannot apply."""
        return self._indexed.effective(changes)

    def apply(self, entries: Sequence[bytes]) -> None:
        """Apply the log's next entries. Each makes one version, even if it alters nothing."""
        with self._locks.transaction:
            try:
                self._indexed.apply(entries)
            except msgspec.MsgspecError as error:
                raise InputError(f"An entry of the corpus's log is unreadable: {error}.") from error

    def share_through(self, topic: str) -> None:
        """Record the changes topic. The store then refuses changes that bypass the topic."""
        commit = Commit()
        commit.put(keys.CHANGES_TOPIC, topic)
        self._database.commit(commit)


def _begins_later(theirs: Partition, ours: Partition | None) -> bool:
    """Whether their state lacks early queries that ours has counted.

    A worker that finds no snapshot starts at the earliest offset that the topic still has. Its
    state may get further than ours, and yet must not replace ours.
    """
    is_same_log = ours and (ours.origin, ours.epoch) == (theirs.origin, theirs.epoch)
    return bool(ours and is_same_log and ours.queries and ours.first_offset < theirs.first_offset)
