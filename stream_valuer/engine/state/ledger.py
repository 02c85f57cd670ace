"""Each partition's totals and segments, and the commits that move them from state to state.

A partition's totals have two halves that are never mixed: what is final (settled or sealed), and
the live contributions of its segments. So settled values carry no rounding left by live ones.
"""

import logging
import uuid
from collections import defaultdict
from collections.abc import Sequence

from msgspec.structs import replace

from stream_valuer.engine.state import journal
from stream_valuer.engine.state.idempotency import KeyLog
from stream_valuer.engine.state.indexed_corpus import IndexedCorpus
from stream_valuer.engine.state.interrupts import uninterrupted
from stream_valuer.engine.state.locks import Locks
from stream_valuer.engine.state.periods import kept_as, month_of, month_to_roll_up
from stream_valuer.engine.state.view import Summary, View
from stream_valuer.far_tail.versions import LiveTally
from stream_valuer.settings import JournalSettings, StoreSettings
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.entries import Drift, Lag, Partition, Segment
from stream_valuer.store.tally import RunningTally, Tally

logger = logging.getLogger(__name__)

_MAX_PARTS = 512  # bounds the work of reading one segment, when batches are tiny
_COMPACT_AFTER_BYTES = 64 * 2**20


class Ledger:
    """The rest of this package holds the ledger's lock to read, and is `writing` to commit."""

    def __init__(
        self,
        database: Database,
        locks: Locks,
        indexed: IndexedCorpus,
        journal_settings: JournalSettings,
        store_settings: StoreSettings,
    ) -> None:
        self._database, self._locks, self._indexed = database, locks, indexed
        self._settings, self._keep_periods = journal_settings, store_settings.keep_periods
        self.lag, self._drift = database.get(keys.LAG) or Lag(), database.get(keys.DRIFT)
        self._key_logs: dict[str, KeyLog] = {}
        self.revision = 0  # grows with every commit
        self.local = database.get(keys.LOCAL_PARTITION) or (
            journal.LOCAL_PREFIX + uuid.uuid4().hex[:8]
        )
        self.partitions = dict(database.scan(keys.PARTITIONS))
        self.segments = {segment.number: segment for _, segment in database.scan(keys.SEGMENTS)}
        self._next_segment = database.get(keys.NEXT_SEGMENT) or 0
        self._dropped_bytes = 0
        self._final: dict[str, Tally] = defaultdict(Tally)
        self._live: dict[str, LiveTally] = defaultdict(LiveTally)
        for name, partition in self.partitions.items():
            if partition.periods:
                self._final[name] = database.need(keys.TOTALS / name / keys.ALL_TIME)
        for segment in self.segments.values():
            self._live[segment.partition].add(self.live_contribution(segment), 0, None)

    def summary(self) -> Summary:
        halves = (half[name] for name in self.partitions for half in (self._final, self._live))
        return Summary(
            self._indexed.corpus,
            dict(sorted(self.partitions.items())),
            list(self.segments.values()),
            RunningTally(*(Tally(half.sums) for half in halves)).sums,
            self.journal_bytes,
            self.lag,
            self._drift,
            self._indexed.active.kind,
        )

    def view(self) -> View:
        return View(self.summary(), self._database.frozen(), self._indexed.far_tails)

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

    def all_time(self) -> RunningTally:
        """The sum over every partition."""
        total = RunningTally()
        for name in sorted(self.partitions):
            total.add(self._final[name])
            with uninterrupted():
                total.add(self._live[name].spread(self._indexed.far_tails))
        return total

    def new_segment(self, partition: str, period: str, commit: Commit) -> Segment:
        self._next_segment += 1
        commit.put(keys.NEXT_SEGMENT, self._next_segment)
        return Segment(self._next_segment - 1, partition, period)

    def take(self, partition: Partition, parts: Sequence[journal.Part], commit: Commit) -> None:
        """Commit a batch: its queries, their contributions and the partition's next offset."""
        name = partition.name
        segments = {each.period: each for each in self.segments_of(name) if not each.closed}
        touched = {}
        for part in parts:
            period = kept_as(part.period, partition.periods)
            segment = segments.get(period) or self.new_segment(name, period, commit)
            segments[period] = touched[period] = journal.append(commit, segment, part)
        if name == self.local and name not in self.partitions:
            commit.put(keys.LOCAL_PARTITION, name)
        self.save(commit, partition, *touched.values())
        for part in parts:
            self._live[name].add(part.contribution, part.offsets.version, self._indexed.far_tails)
        for segment in touched.values():
            if segment.queries >= self._settings.segment_queries or segment.n_parts >= _MAX_PARTS:
                self.close(segment)
        self._seal_past_limit()

    def close(self, segment: Segment) -> Segment:
        """Let no more queries into a segment, and checkpoint its contribution."""
        if not segment.closed:
            commit = Commit()
            folded = journal.fold(commit, segment, self.live_contribution(segment).pack())
            segment = replace(folded, closed=True)
            self.save(commit, self.partition(segment.partition), segment)
        return segment

    def close_all(self) -> None:
        """Afterwards no far share is left unspread, on the disk or in memory."""
        for segment in list(self.segments.values()):
            self.close(segment)
        for live in self._live.values():
            live.spread(self._indexed.far_tails)

    def settle(self, segment: Segment, exact: RunningTally, drift: Drift) -> None:
        commit = Commit()
        commit.put(keys.DRIFT, drift)
        self._finish(segment, exact, commit)
        self._drift = drift

    def seal(self, segment: Segment, why: str) -> None:
        self._finish(segment, None, Commit())
        logger.warning(
            "Sealed a segment of %s (period %s, queries: %d): %s. Its live values are final.",
            *(segment.partition, segment.period, segment.queries, why),
        )

    def replace_partition(
        self,
        partition: Partition,
        totals: dict[str, Tally],
        segments: Sequence[tuple[Segment, Tally]],
        commit: Commit,
    ) -> None:
        """Put a snapshot's state in place of ours. `commit` holds the parts of its segments."""
        name, old_segments = partition.name, self.segments_of(partition.name)
        for segment in old_segments:
            journal.drop(commit, segment)
        for period in (*self.partition(name).periods, keys.ALL_TIME):
            commit.delete(keys.TOTALS / name / period)
        for period, tally in totals.items():
            commit.put(keys.TOTALS / name / period, tally)
        self.save(commit, partition, *(segment for segment, _ in segments))
        for segment in old_segments:
            self._forget(segment)
        self._final[name] = totals.get(keys.ALL_TIME, Tally())
        self._live[name] = LiveTally()
        for _, contribution in segments:
            self._live[name].add(contribution, 0, None)

    def save(self, commit: Commit, partition: Partition, *segments: Segment) -> None:
        commit.put(keys.PARTITIONS / partition.name, partition)
        for segment in segments:
            commit.put(keys.SEGMENTS / segment.number, segment)
        self._database.commit(commit)
        self.partitions[partition.name] = partition
        self.segments.update((segment.number, segment) for segment in segments)
        self.revision += 1

    def reclaim_space(self) -> None:
        """Compact the journal once enough of it is finished. Call this without the lock."""
        with self._locks.ledger:
            if self._dropped_bytes < _COMPACT_AFTER_BYTES:
                return
            self._dropped_bytes = 0
            kept = (segment.number for segment in self.segments.values() if segment.has_queries)
            oldest = min(kept, default=self._next_segment)
        self._database.compact_journal(oldest)

    def _finish(self, segment: Segment, exact: RunningTally | None, commit: Commit) -> None:
        """Swap a segment's live contribution for `exact`, or else seal it, and drop its queries."""
        name = segment.partition
        partition, live = self.partition(name), self.live_contribution(segment)
        period = kept_as(segment.period, partition.periods)
        in_period, all_time = RunningTally(), RunningTally(self._final[name])
        if period in partition.periods:
            in_period.add(self._database.need(keys.TOTALS / name / period))
        sealed = segment.queries if exact is None else 0
        for total in (in_period, all_time):
            total.add(live if exact is None else exact)
            total.sums.sealed_queries += sealed
        final = all_time.pack()
        commit.put(keys.TOTALS / name / period, in_period.pack())
        commit.put(keys.TOTALS / name / keys.ALL_TIME, final)
        journal.drop(commit, segment)
        partition = replace(
            partition,
            settled_queries=partition.settled_queries + segment.queries - sealed,
            sealed_queries=partition.sealed_queries + sealed,
            periods=tuple(sorted({*partition.periods, period})),
        )
        self.save(commit, partition)
        self._forget(segment)
        self._final[name] = final
        if self.segments_of(name):
            self._live[name].spread(self._indexed.far_tails).subtract(live)
        else:
            self._live[name] = LiveTally()
        self._roll_up(name)

    def _forget(self, segment: Segment) -> None:
        del self.segments[segment.number]
        self._dropped_bytes += segment.n_bytes

    def _seal_past_limit(self) -> None:
        while self.journal_bytes > self._settings.journal_limit_mb * 2**20:
            oldest = next(segment for segment in self.segments.values() if segment.has_queries)
            self.seal(oldest, "the journal is past --journal-limit-mb")

    def _roll_up(self, name: str) -> None:
        while month := month_to_roll_up(self.partitions[name].periods, self._keep_periods):
            partition, total, commit = self.partitions[name], RunningTally(), Commit()
            inside = [period for period in partition.periods if month_of(period) == month]
            for period in inside:
                total.add(self._database.need(keys.TOTALS / name / period))
                commit.delete(keys.TOTALS / name / period)
            commit.put(keys.TOTALS / name / month, total.pack())
            periods = tuple(sorted({*partition.periods, month} - set(inside)))
            self.save(commit, replace(partition, periods=periods))
