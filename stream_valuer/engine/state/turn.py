"""A batch's turn: the corpus stands still from its first check to its commit."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from stream_valuer.engine.state.idempotency import IdempotencyKey, KeyCheck
from stream_valuer.engine.state.indexed_corpus import IndexedCorpus, Searchable
from stream_valuer.engine.state.journal import Part
from stream_valuer.engine.state.ledger import Ledger
from stream_valuer.engine.state.local import Local, is_local
from stream_valuer.engine.state.locks import Locks
from stream_valuer.engine.state.rejections import RejectionLog
from stream_valuer.records import Rejection
from stream_valuer.store.database import Commit
from stream_valuer.store.entries import KeyRecord


@dataclass
class Batch:
    """All that one write adds to a partition."""

    partition: str
    position: int  # the next offset to read
    origin: str = ""
    parts: list[Part] = field(default_factory=list)
    rejections: Sequence[Rejection] = ()
    repeated: int = 0
    unknown_ids: int = 0
    unknown_labels: int = 0
    key_records: dict[str, KeyRecord] = field(default_factory=dict)
    commit: Commit = field(default_factory=Commit)  # whatever else must be written with it

    @property
    def n_queries(self) -> int:
        return sum(part.contribution.sums.queries for part in self.parts)


class Turn:
    """`State.turn` gives one."""

    def __init__(
        self,
        locks: Locks,
        ledger: Ledger,
        indexed: IndexedCorpus,
        rejections: RejectionLog,
        local: Local,
    ) -> None:
        self._locks, self._ledger = locks, ledger
        self._indexed, self._rejections, self._local = indexed, rejections, local

    def searchable(self) -> Searchable:
        return self._indexed.searchable()

    def position(self, partition: str) -> int:
        with self._locks.ledger:
            return self._ledger.partition(partition).position

    def check_key(self, batch: Batch, key: IdempotencyKey, offset: int) -> KeyCheck:
        """Whether a record is new. If so, the batch will remember it.

        Some store may have counted it without Kafka, so local partitions are asked too.
        """
        with self._locks.ledger:
            for name in filter(is_local, self._ledger.partitions):
                if (counted := self._ledger.key_log(name).counted(key)) is None:
                    return "reused"
                if counted >> key.index & 1:
                    return "repeated"
            return self._ledger.key_log(batch.partition).check(key, offset, batch.key_records)

    def mark_key(self, batch: Batch, key: IdempotencyKey, n_records: int, offset: int) -> None:
        """Have a local batch remember so many of a request's records, from `key.index` on."""
        with self._locks.ledger:
            log = self._ledger.key_log(batch.partition)
            batch.key_records[key.name.hex()] = log.marked(key, n_records, offset)

    def commit(self, batch: Batch) -> None:
        with self._locks.writing():
            before = self._ledger.partition(batch.partition)
            reasons = Counter[str](rejection.reason for rejection in batch.rejections)
            after = replace(
                before,
                origin=batch.origin,
                position=batch.position,
                queries=before.queries + batch.n_queries,
                rejected=dict(Counter(before.rejected) + reasons),
                repeated=before.repeated + batch.repeated,
                unknown_ids=before.unknown_ids + batch.unknown_ids,
                unknown_labels=before.unknown_labels + batch.unknown_labels,
                versions_met=before.versions_met + self._indexed.corpus.version * batch.n_queries,
                as_of=time.time(),
                writers=self._local.writers_after(before, batch.n_queries, batch.commit),
                removed=False,
            )
            self._rejections.keep(batch.partition, batch.rejections, batch.commit)
            self._ledger.key_log(batch.partition).keep(batch.key_records, batch.commit)
            self._ledger.take(after, batch.parts, batch.commit)
