"""Moving a partition between workers: its self-contained snapshot, and what follows taking one."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from stream_valuer.arrays import Ints
from stream_valuer.engine.state import journal
from stream_valuer.engine.state.indexed_corpus import IndexedCorpus
from stream_valuer.engine.state.ledger import Ledger
from stream_valuer.engine.state.locks import Locks
from stream_valuer.engine.state.shared_changes import SharedChanges
from stream_valuer.errors import ConflictError, StoreError
from stream_valuer.records import Decoded
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.entries import (
    JournalQueries,
    KeyRecord,
    Lag,
    Partition,
    PartOffsets,
    Segment,
)
from stream_valuer.store.manifest import StoreManifest
from stream_valuer.store.tally import Tally

SNAPSHOT_FORMAT = 1


class UnsettledSegment(msgspec.Struct, frozen=True):
    period: str
    parts: list[PartOffsets] = msgspec.field(name="intakes")
    contribution: Tally


class PartitionSnapshot(msgspec.Struct, frozen=True):
    """With the input after `partition.position`, this counts each query exactly once."""

    format: int
    identity: dict[str, Any]
    corpus_version: int
    partition: Partition
    totals: dict[str, Tally]  # settled and sealed, by period and under "all"
    unsettled: list[UnsettledSegment]
    key_records: dict[str, KeyRecord] = msgspec.field(name="receipts")
    # For other programs, which have no store to look the numbers up in.
    row_ids: list[str]
    owner_ids: list[str]


class Replication:
    """What a store offers to the workers of its group, and takes from them."""

    def __init__(
        self,
        manifest: StoreManifest,
        database: Database,
        locks: Locks,
        indexed: IndexedCorpus,
        ledger: Ledger,
    ) -> None:
        self._manifest, self._database, self._locks = manifest, database, locks
        self._indexed, self._ledger = indexed, ledger
        self.changes = SharedChanges(database, locks, indexed)

    @property
    def local_partition(self) -> str:
        return self._ledger.local

    def partitions(self) -> dict[str, Partition]:
        with self._locks.ledger:
            return dict(self._ledger.partitions)

    def report_lag(self, lag: Lag) -> None:
        """Kept in the store too, for `status` in another process."""
        if lag != self._ledger.lag:
            commit = Commit()
            commit.put(keys.LAG, lag)
            self._database.commit(commit)
            self._ledger.lag = lag

    def check_identity(self, theirs: Mapping[str, Any], whose: str) -> None:
        """Refuse to mix totals of another game or corpus with ours."""
        ours = self._manifest.identity()
        if differing := [name for name in ours if theirs.get(name) != ours[name]]:
            causes = "; ".join(
                f"{name} is {ours[name]!r} here and {theirs.get(name)!r} there"
                for name in differing
            )
            raise ConflictError(
                f"This store has another game or corpus than {whose}: {causes}. "
                "`init` it from the same corpus with the same options, or use another --group."
            )

    def export(self, name: str) -> PartitionSnapshot:
        with self._locks.ledger:
            view, key_records = self._ledger.view(), dict(self._ledger.key_log(name).entries)
            partition = replace(self._ledger.partition(name), as_of=time.time())
        corpus = view.summary.corpus
        periods = (*partition.periods, keys.ALL_TIME) if partition.periods else ()
        unsettled = [
            UnsettledSegment(
                segment.period,
                list(view.part_offsets(segment)),
                view.live_contribution(segment).pack(),
            )
            for segment in view.summary.segments_of(name)
        ]
        return PartitionSnapshot(
            format=SNAPSHOT_FORMAT,
            identity=self._manifest.identity(),
            corpus_version=corpus.version,
            partition=partition,
            totals={period: view.totals(name, period) for period in periods},
            unsettled=unsettled,
            key_records=key_records,
            row_ids=corpus.ids.name_all(corpus.document_of_row),
            owner_ids=corpus.owners.texts[: corpus.n_owners],
        )

    def adopt(self, snapshot: PartitionSnapshot) -> bool:
        """Take the snapshot's state if it is more advanced than ours, in one commit."""
        name, ledger, version = snapshot.partition.name, self._ledger, self._indexed.corpus.version
        self.check_identity(snapshot.identity, f"the snapshot of {name}")
        if snapshot.corpus_version > version:
            raise StoreError(
                f"The snapshot of {name} needs corpus version {snapshot.corpus_version}, and the "
                f"log of changes ends at {version}. Restore a backup that has them."
            )
        with self._locks.turn, self._locks.writing():
            if name in ledger.partitions and (
                snapshot.partition.progress <= ledger.partitions[name].progress
            ):
                return False
            commit, segments = Commit(), []
            for unsettled in snapshot.unsettled:
                segment = replace(
                    ledger.new_segment(name, unsettled.period, commit),
                    queries=unsettled.contribution.sums.queries,
                    n_parts=len(unsettled.parts),
                    first_live_part=len(unsettled.parts) - 1,
                    closed=True,
                    has_queries=False,
                )
                for at, part in enumerate(unsettled.parts):
                    commit.put(keys.part_offsets(segment.number) / at, part)
                segment = journal.fold(commit, segment, unsettled.contribution)
                segments.append((segment, unsettled.contribution))
            ledger.key_log(name).replace(snapshot.key_records, commit)
            ledger.replace_partition(snapshot.partition, snapshot.totals, segments, commit)
        ledger.reclaim_space()
        return True

    def vouch(self, name: str, as_of: float) -> None:
        """Note that the partition's reader had nothing newer than our state at `as_of`."""
        with self._locks.ledger:
            if (partition := self._ledger.partitions.get(name)) and partition.as_of < as_of:
                self._ledger.partitions[name] = replace(partition, as_of=as_of)

    def missing_queries(self, name: str) -> dict[int, Ints]:
        """The offsets of each segment that came in a snapshot, by the segment's number."""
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
        """Give a segment its messages, by offset, so it can be settled. Seals it if any is gone."""
        ledger = self._ledger
        with self._locks.turn:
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
                stored = JournalQueries.of(decoded.queries, None)
                n_bytes += commit.put(keys.queries(number) / at, stored)
            refilled: Segment = replace(segment, has_queries=True, query_bytes=n_bytes)
            with self._locks.writing():
                ledger.save(commit, ledger.partition(segment.partition), refilled)
        return True

    def accept_gap(self, name: str, *, position: int, origin: str) -> None:
        """Carry on from `position` of the topic `origin`. Every earlier snapshot is outranked."""
        ledger = self._ledger
        with self._locks.turn, self._locks.writing():
            for segment in ledger.segments_of(name):
                if not segment.has_queries:
                    ledger.seal(segment, "the topic no longer has them")
            before = ledger.partition(name)
            ledger.save(
                Commit(), replace(before, epoch=before.epoch + 1, position=position, origin=origin)
            )
