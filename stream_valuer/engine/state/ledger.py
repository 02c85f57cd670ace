"""Each partition's totals and segments, the commits that change them, and what readers see.

A partition's totals have two halves that are stored apart: the final totals (settled or sealed),
and the live contributions of its segments. So settled values carry no rounding left by live ones.
"""

import dataclasses
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager

from msgspec.structs import replace

from stream_valuer.engine.state import journal
from stream_valuer.engine.state.idempotency import KeyLog
from stream_valuer.engine.state.indexed_corpus import IndexedCorpus
from stream_valuer.engine.state.interrupts import uninterrupted
from stream_valuer.engine.state.journal import LiveTally
from stream_valuer.engine.state.locks import Locks
from stream_valuer.engine.state.periods import kept_as, month_of, month_to_roll_up
from stream_valuer.engine.state.totals import NewTotals, Totals
from stream_valuer.engine.state.view import Summary, View
from stream_valuer.settings import JournalSettings
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.entries import Drift, Lag, Partition, Segment
from stream_valuer.store.manifest import StoreManifest
from stream_valuer.store.tally import RunningTally, Sums, Tally

logger = logging.getLogger(__name__)

_MERGE_BYTES = 16 * 2**20  # a merge rewrites the totals, so a final segment first grows to this
_MERGED_AT_ONCE_BYTES = 32 * 2**20  # bounds the memory of a commit that merges several segments
_MAX_PARTS = 512  # bounds the work of reading one segment, when batches are tiny
_COMPACT_AFTER_BYTES = 64 * 2**20


Live = dict[str, LiveTally]  # the live contributions of each partition's segments, added up


class Ledger:
    """Keeps the partitions and segments in memory in step with the database.

    Callers hold `Locks.writing` to commit, and the ledger's lock to read. Only `published` can be
    read without that lock.
    """

    def __init__(
        self,
        database: Database,
        locks: Locks,
        indexed: IndexedCorpus,
        journal_settings: JournalSettings,
        manifest: StoreManifest,
    ) -> None:
        self._database, self._locks, self._indexed = database, locks, indexed
        self._settings, self._keep_periods = journal_settings, manifest.settings.keep_periods
        self._is_final = not manifest.has_index
        self._lag, self._drift = database.get(keys.LAG) or Lag(), database.get(keys.DRIFT)
        self._key_logs: dict[str, KeyLog] = {}
        self.partitions = dict(database.scan(keys.PARTITIONS))
        self.segments = {segment.number: segment for _, segment in database.scan(keys.SEGMENTS)}
        self._next_segment = database.get(keys.NEXT_SEGMENT) or 0
        self._dropped_bytes = 0
        self.totals = Totals(database, self.partitions)
        self.published = _Published(locks, indexed, self._summarize)
        with self.published.changing() as live:
            for segment in self.segments.values():
                live[segment.partition].add(self._contribution(segment), 0, None)

    def view(self) -> View:
        return View(self.published.summary(), self._database.frozen(), self._indexed.far_tails)

    def key_log(self, partition: str) -> KeyLog:
        if partition not in self._key_logs:
            stored = self._database.scan(keys.KEY_RECORDS / partition)
            self._key_logs[partition] = KeyLog(partition, stored)
        return self._key_logs[partition]

    def partition(self, name: str) -> Partition:
        return self.partitions.get(name) or Partition(name)

    def segments_of(self, partition: str) -> list[Segment]:
        return [segment for segment in self.segments.values() if segment.partition == partition]

    @property
    def journal_bytes(self) -> int:
        return sum(segment.n_bytes for segment in self.segments.values() if segment.has_queries)

    def live_contribution(self, segment: Segment) -> RunningTally:
        return journal.live_contribution(self._database, segment, self._indexed.far_tails)

    def new_segment(self, partition: str, period: str, commit: Commit) -> Segment:
        self._next_segment += 1
        commit.put(keys.NEXT_SEGMENT, self._next_segment)
        segment = Segment(self._next_segment - 1, partition, period, is_final=self._is_final)
        return replace(segment, index_generation=self._indexed.active.generation)

    def take(self, partition: Partition, parts: Sequence[journal.Part], commit: Commit) -> None:
        """Commit a batch: its queries, their contributions and the partition's next offset."""
        name = partition.name
        segments = {each.period: each for each in self.segments_of(name) if not each.closed}
        touched = {}
        for part in parts:
            period = kept_as(part.period, partition.periods)
            segment = segments.get(period) or self.new_segment(name, period, commit)
            segments[period] = touched[period] = journal.append(commit, segment, part)
        self._write(commit, partition, *touched.values())
        with self.published.changing() as live:
            for part in parts:
                live[name].add(part.contribution, part.offsets.version, self._indexed.far_tails)
        full = [segment for segment in touched.values() if self._is_full(segment)]
        self.merge_final(segment for segment in full if segment.is_final)
        for segment in full:
            if not segment.is_final:
                self.close(segment)
        self._seal_past_limit()

    def close(self, segment: Segment) -> Segment:
        """Let no more queries into a segment, and checkpoint its contribution."""
        if not segment.closed:
            commit = Commit()
            checkpointed = journal.checkpoint(
                commit, segment, self.live_contribution(segment).pack()
            )
            segment = replace(checkpointed, closed=True)
            self.save(commit, self.partition(segment.partition), segment)
        return segment

    def close_all(self) -> None:
        """Close every segment, which spreads all far shares, both on disk and in memory."""
        for segment in list(self.segments.values()):
            self.close(segment)
        with self.published.changing() as live:
            for each in live.values():
                each.spread(self._indexed.far_tails)

    def settle(
        self,
        segment: Segment,
        exact: RunningTally,
        drift: Drift,
        commit: Commit,
        rest: tuple[Segment, RunningTally] | None = None,
    ) -> None:
        """Replace a segment's live contribution by `exact`.

        If only a sample was settled, `rest` has the remaining segment and its live contribution,
        and `commit` must already hold the remaining parts.
        """
        commit.put(keys.DRIFT, drift)
        self._drift = drift
        former, n_settled = self.live_contribution(segment), exact.sums.queries
        self._finish([(segment, exact.pack())], former, commit, settled=n_settled, rest=rest)

    def merge_final(self, segments: Iterable[Segment]) -> None:
        """Add final segments to the totals. Their queries have counted as settled all along.

        Each commit rewrites the all-time totals, which are as long as the corpus. So a commit takes
        many segments: a replayed year has one for each day.
        """
        for group in _in_groups(segments):
            finals = [journal.final_contribution(self._database, segment) for segment in group]
            self._finish(list(zip(group, finals, strict=True)), RunningTally(*finals), Commit())

    def seal(self, segment: Segment, why: str) -> None:
        """Make a segment's live values final, and drop its queries."""
        if segment.is_final:
            self.merge_final([segment])
            return
        former = self.live_contribution(segment)
        final = former.pack()
        final.sums.sealed_queries += segment.queries
        self._finish([(segment, final)], former, Commit(), sealed=segment.queries)
        logger.warning(
            "Sealed a segment of %s (period %s, queries: %d): %s. Its live values are final.",
            *(segment.partition, segment.period, segment.queries, why),
        )

    def replace_partition(
        self,
        partition: Partition,
        totals: NewTotals,
        kept: Collection[Segment],
        new: Sequence[tuple[Segment, Tally]],
        commit: Commit,
    ) -> None:
        """Put a snapshot's state in place of ours. `commit` holds the parts of `new` segments."""
        name = partition.name
        dropped = [segment for segment in self.segments_of(name) if segment not in kept]
        for segment in dropped:
            journal.drop(commit, segment)
        self.totals.replace(self.partition(name), partition, totals, commit)
        self._write(commit, partition, *(segment for segment, _ in new))
        for segment in dropped:
            self._forget(segment)
        total = LiveTally()
        for segment in kept:
            total.add(self._contribution(segment), 0, None)
        for _, contribution in new:
            total.add(contribution, 0, None)
        with self.published.changing() as live:
            live[name] = total

    def report_lag(self, lag: Lag) -> None:
        """Record the lag. It is stored too, so that `status` in another process can show it."""
        if lag != self._lag:
            commit = Commit()
            commit.put(keys.LAG, lag)
            self._database.commit(commit)
            # Readers see a change only if the partitions, or those that we read, have changed:
            # those decide whether an answer is complete.
            before, self._lag = self._lag, lag
            is_same = (before.partitions, [*before.records]) == (lag.partitions, [*lag.records])
            self.published.renew(is_noticed=not is_same)

    def save(self, commit: Commit, partition: Partition, *segments: Segment) -> None:
        """Write a commit that does not change the live totals."""
        self._write(commit, partition, *segments)
        self.published.renew()

    def reclaim_space(self) -> None:
        """Compact the journal once enough of it is finished. Call this without the lock."""
        with self._locks.ledger:
            if self._dropped_bytes < _COMPACT_AFTER_BYTES:
                return
            self._dropped_bytes = 0
            kept = (segment.number for segment in self.segments.values() if segment.has_queries)
            oldest = min(kept, default=self._next_segment)
        self._database.compact_journal(oldest)

    def _write(self, commit: Commit, partition: Partition, *segments: Segment) -> None:
        commit.put(keys.PARTITIONS / partition.name, partition)
        for segment in segments:
            commit.put(keys.SEGMENTS / segment.number, segment)
        self._database.commit(commit)
        self.partitions[partition.name] = partition
        self.segments.update((segment.number, segment) for segment in segments)

    def _summarize(self, live: Live) -> Summary:
        final = {name: self.totals.all_time(name) for name in sorted(self.partitions)}
        return Summary(
            self._indexed.corpus,
            {name: self.partitions[name] for name in final},
            list(self.segments.values()),
            Sums.of(each.sums for half in (final, live) for each in half.values()),
            final,
            self.journal_bytes,
            self._lag,
            self._drift,
            self._indexed.active.kind,
            self._indexed.active.generation,
        )

    def _contribution(self, segment: Segment) -> Tally | RunningTally:
        """A segment's live contribution, in the form that is quickest to make."""
        if segment.is_final:
            return journal.final_contribution(self._database, segment)
        return self.live_contribution(segment)

    def _is_full(self, segment: Segment) -> bool:
        if segment.n_parts >= _MAX_PARTS:
            return True
        if segment.is_final:
            return segment.n_bytes >= _MERGE_BYTES
        return segment.queries >= self._settings.segment_queries

    def _finish(
        self,
        finals: Sequence[tuple[Segment, Tally]],
        former: RunningTally,
        commit: Commit,
        *,
        settled: int = 0,
        sealed: int = 0,
        rest: tuple[Segment, RunningTally] | None = None,
    ) -> None:
        """Move segments of one partition into the final totals, each as the tally beside it.

        `former` is the sum of their live contributions.
        """
        name = finals[0][0].partition
        partition = self.partition(name)
        more = [(kept_as(segment.period, partition.periods), final) for segment, final in finals]
        self.totals.add(partition, more, commit)
        dropped = [segment for segment, _ in finals] if rest is None else []
        for segment in dropped:
            journal.drop(commit, segment)
        partition = replace(
            partition,
            settled_queries=partition.settled_queries + settled,
            sealed_queries=partition.sealed_queries + sealed,
            periods=tuple(sorted({*partition.periods, *(period for period, _ in more)})),
        )
        self._write(commit, partition, *(rest or ())[:1])
        for segment in dropped:
            self._forget(segment)
        with self.published.changing() as live:
            if self.segments_of(name):
                live[name].spread(self._indexed.far_tails).subtract(former)
            else:
                live[name] = LiveTally()
            if rest is not None:
                live[name].add(rest[1], 0, None)
        self._roll_up(name)

    def _forget(self, segment: Segment) -> None:
        del self.segments[segment.number]
        self._dropped_bytes += segment.n_bytes

    def _seal_past_limit(self) -> None:
        while self.journal_bytes > self._settings.journal_limit_mb * 2**20:
            oldest = next(segment for segment in self.segments.values() if segment.has_queries)
            self.seal(oldest, "the journal is past --journal-limit-mb")

    def _roll_up(self, name: str) -> None:
        now = time.time()
        while month := month_to_roll_up(self.partitions[name].periods, self._keep_periods, now):
            partition, commit = self.partitions[name], Commit()
            inside = [period for period in partition.periods if month_of(period) == month]
            self.totals.merge(partition, inside, month, commit)
            periods = tuple(sorted({*partition.periods, month} - set(inside)))
            self.save(commit, replace(partition, periods=periods))


def _in_groups(segments: Iterable[Segment]) -> Iterator[list[Segment]]:
    """The segments that one commit can merge: of one partition, oldest first, and few enough."""
    group: list[Segment] = []
    n_bytes = 0
    for segment in sorted(segments, key=lambda each: (each.partition, each.number)):
        n_bytes += segment.n_bytes
        if group and (segment.partition != group[0].partition or n_bytes > _MERGED_AT_ONCE_BYTES):
            yield group
            group, n_bytes = [], segment.n_bytes
        group.append(segment)
    if group:
        yield group


class _Published:
    """The ledger as of its latest commit, for readers.

    The ledger's lock is held while a commit is prepared and synced. This class has a lock of its
    own, so that readers do not wait for the disk.
    """

    def __init__(
        self, locks: Locks, indexed: IndexedCorpus, summarize: Callable[[Live], Summary]
    ) -> None:
        self._lock, self._indexed, self._summarize = locks.published, indexed, summarize
        self._live: Live = defaultdict(LiveTally)
        self._summary: Summary
        self.revision = 0  # grows with every commit that a reader could notice

    @contextmanager
    def changing(self, *, is_noticed: bool = True) -> Iterator[Live]:
        """Update the live totals after a commit, and publish them together with a new summary."""
        with self._lock:
            yield self._live
            self._summary = self._summarize(self._live)
            self.revision += is_noticed

    def renew(self, *, is_noticed: bool = True) -> None:
        """Publish a new summary after a change that leaves the live totals as they are."""
        with self.changing(is_noticed=is_noticed):
            pass

    def summary(self) -> Summary:
        """The latest summary, with the current corpus, which can change without a commit here."""
        return dataclasses.replace(self._summary, corpus=self._indexed.corpus)

    def all_time(self) -> tuple[Summary, RunningTally]:
        """The sum over every partition."""
        total = RunningTally()
        with self._lock:
            summary = self.summary()
            for name, final in summary.final.items():
                total.add(final)
                with uninterrupted():
                    total.add(self._live[name].spread(self._indexed.far_tails))
        return summary, total
