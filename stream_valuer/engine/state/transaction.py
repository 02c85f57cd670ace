"""Check and commit one batch, while the corpus and the index cannot change."""

import time
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from stream_valuer.engine.state.idempotency import IdempotencyKey, KeyCheck
from stream_valuer.engine.state.indexed_corpus import IndexedCorpus, Searchable
from stream_valuer.engine.state.journal import Part
from stream_valuer.engine.state.ledger import Ledger
from stream_valuer.engine.state.local import Local, is_local
from stream_valuer.engine.state.locks import Locks
from stream_valuer.formats.messages.privacy import masked_detail, masked_excerpt
from stream_valuer.model.corpus import Corpus
from stream_valuer.model.records import Rejection
from stream_valuer.model.traffic import count_ignored
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.entries import JoinWindow, KeptRejection, KeyRecord, Partition, Place
from stream_valuer.store.tally import RunningTally, Tally

_KEPT_REJECTIONS = 10_000


@dataclass
class Batch:
    """Everything that one commit adds to a partition."""

    partition: str
    position: int  # the next offset to read
    origin: str = ""
    parts: list[Part] = field(default_factory=list)
    rejections: Sequence[Rejection] = ()
    repeated: int = 0
    n_known_records: int = 0  # served records that the join had already
    unknown_ids: int = 0
    unknown_labels: int = 0
    feedback: Mapping[str, int] = field(default_factory=dict)  # changes, so some may be negative
    ignored: Mapping[str, int] = field(default_factory=dict)
    sources: Mapping[str, int] = field(default_factory=dict)
    counted_places: dict[str, Place] = field(default_factory=dict)
    window: JoinWindow | None = None
    key_records: dict[str, KeyRecord] = field(default_factory=dict)
    # Other writes that must be atomic with the batch.
    commit: Commit = field(default_factory=Commit)

    @property
    def first_offset(self) -> int:
        """Where reading began, if this is the empty batch that opens a topic partition; else 0."""
        return self.position if self.origin and not (self.parts or self.rejections) else 0

    @property
    def n_queries(self) -> int:
        return sum(part.contribution.sums.queries for part in self.parts)


class Transaction:
    """Reads and commits while no other batch can. Get one from `State.transaction`."""

    def __init__(
        self,
        database: Database,
        locks: Locks,
        ledger: Ledger,
        indexed: IndexedCorpus,
        rejections: "RejectionLog",
        local: Local,
    ) -> None:
        self._database, self._locks, self._ledger = database, locks, ledger
        self._indexed, self._rejections, self._local = indexed, rejections, local

    def searchable(self) -> Searchable:
        return self._indexed.searchable()

    @property
    def corpus(self) -> Corpus:
        return self._indexed.corpus

    def partition(self, name: str) -> Partition:
        with self._locks.ledger:
            if name == self._local.name and name not in self._ledger.partitions:
                return self._local.first_state(self._ledger.partitions)
            return self._ledger.partition(name)

    def position(self, partition: str) -> int:
        return self.partition(partition).position

    @property
    def database(self) -> Database:
        """For the entries that only transactions read and write, such as the join's state."""
        return self._database

    def check_key(self, batch: Batch, key: IdempotencyKey, offset: int) -> KeyCheck:
        """Check a record's idempotency key. If the record is new, the batch will remember it.

        A store may have counted the record without Kafka, so the local partitions are checked too.
        """
        with self._locks.ledger:
            for name in filter(is_local, self._ledger.partitions):
                if (counted := self._ledger.key_log(name).counted(key)) is None:
                    return "reused"
                if counted >> key.index & 1:
                    return "repeated"
            return self._ledger.key_log(batch.partition).check(key, offset, batch.key_records)

    def mark_key(self, batch: Batch, key: IdempotencyKey, n_records: int, offset: int) -> None:
        """Have a local batch remember `n_records` of a request's records, from `key.index` on."""
        with self._locks.ledger:
            log = self._ledger.key_log(batch.partition)
            batch.key_records[key.name.hex()] = log.marked(key, n_records, offset)

    def commit(self, batch: Batch) -> None:
        with self._locks.writing():
            before = self.partition(batch.partition)
            final = RunningTally(
                *(Tally(p.contribution.sums) for p in batch.parts if not p.queries)
            )
            ignored = Counter(before.ignored)
            for kind, count in batch.ignored.items():
                count_ignored(ignored, kind, count)
            reasons = Counter[str](rejection.reason for rejection in batch.rejections)
            after = replace(
                before,
                origin=batch.origin,
                position=batch.position,
                first_offset=before.first_offset if before.origin else batch.first_offset,
                queries=before.queries + batch.n_queries,
                settled_queries=before.settled_queries
                + final.sums.queries
                - final.sums.sealed_queries,
                sealed_queries=before.sealed_queries + final.sums.sealed_queries,
                rejected=dict(Counter(before.rejected) + reasons),
                repeated=before.repeated + batch.repeated,
                unknown_ids=before.unknown_ids + batch.unknown_ids,
                unknown_labels=before.unknown_labels + batch.unknown_labels,
                versions_met=before.versions_met + self._indexed.corpus.version * batch.n_queries,
                as_of=time.time(),
                writers=self._local.writers_after(before, batch.position, batch.commit),
                removed=False,
                feedback=before.feedback
                | {match: before.feedback.get(match, 0) + n for match, n in batch.feedback.items()},
                ignored=dict(ignored),
                sources={**before.sources, **batch.sources},
                counted_places=before.counted_places | batch.counted_places,
                window=batch.window or before.window,
            )
            self._rejections.keep(batch.partition, batch.rejections, batch.commit)
            self._ledger.key_log(batch.partition).keep(batch.key_records, batch.commit)
            self._ledger.take(after, batch.parts, batch.commit)


class RejectionLog:
    """The most recent rejected records, kept for an operator to list."""

    def __init__(self, database: Database, *, keeps_text: bool) -> None:
        self._database, self._keeps_text = database, keeps_text
        self._next = 1 + max((int(name) for name, _ in database.scan(keys.REJECTIONS)), default=-1)

    def keep(self, partition: str, rejections: Sequence[Rejection], commit: Commit) -> None:
        now = time.time()
        for each in rejections[-_KEPT_REJECTIONS:]:
            kept = KeptRejection(now, partition, each.place, each.reason, each.detail, each.excerpt)
            commit.put(keys.REJECTIONS / self._next, self._allowed(kept))
            if self._next >= _KEPT_REJECTIONS:
                commit.delete(keys.REJECTIONS / (self._next - _KEPT_REJECTIONS))
            self._next += 1

    def latest(self, limit: int) -> list[KeptRejection]:
        """Newest first. Masks them again, since earlier releases stored their text."""
        kept = (rejection for _, rejection in self._database.scan(keys.REJECTIONS))
        return list(map(self._allowed, reversed(deque(kept, maxlen=limit))))

    def _allowed(self, kept: KeptRejection) -> KeptRejection:
        if self._keeps_text:
            return kept
        detail, excerpt = masked_detail(kept.detail), masked_excerpt(kept.excerpt)
        return KeptRejection(kept.time, kept.partition, kept.place, kept.reason, detail, excerpt)
