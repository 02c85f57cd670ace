"""The segments that wait to be settled.

The ledger is not locked while a segment is valued, so the segment may be sealed, or replaced by a
snapshot, in the meantime. The methods then report that it has gone.
"""

from dataclasses import dataclass

from msgspec.structs import replace

from stream_valuer.engine.state import journal
from stream_valuer.engine.state.ledger import Ledger
from stream_valuer.engine.state.locks import Locks
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.entries import Drift, JournalQueries, PartOffsets, Segment
from stream_valuer.store.tally import RunningTally, Tally


@dataclass(frozen=True)
class ClosedSegment:
    segment: Segment
    parts: list[tuple[PartOffsets, JournalQueries]]
    live: RunningTally


class Backlog:
    """Hands out segments to settle, and commits the results. Get one from `State.backlog`."""

    def __init__(self, locks: Locks, ledger: Ledger, database: Database) -> None:
        self._locks, self._ledger, self._database = locks, ledger, database

    def due(self) -> list[Segment]:
        with self._locks.ledger:
            return [segment for segment in self._ledger.segments.values() if segment.has_queries]

    def close(self, number: int) -> ClosedSegment | None:
        """Let no more queries into a segment, and read it. None if it has gone."""
        with self._locks.writing():
            if number not in self._ledger.segments:
                return None
            segment = self._ledger.close(self._ledger.segments[number])
            parts = [
                (offsets, self._database.need(keys.queries(number) / at))
                for at, offsets in enumerate(journal.part_offsets(self._database, segment))
            ]
            return ClosedSegment(segment, parts, self._ledger.live_contribution(segment))

    def finish(self, segment: Segment, exact: RunningTally, drift: Drift) -> bool:
        """Swap a segment's live contribution for the exact one. False if it has gone."""
        with self._locks.writing():
            if segment.number not in self._ledger.segments:
                return False
            self._ledger.settle(segment, exact, drift, Commit())
        self._ledger.reclaim_space()
        return True

    def finish_sample(
        self, segment: Segment, exact: RunningTally, rest: ClosedSegment, drift: Drift
    ) -> bool:
        """Settle a sample of a segment, and keep `rest` as the segment. False if it has gone."""
        with self._locks.writing():
            if segment.number not in self._ledger.segments:
                return False
            commit, left = Commit(), replace(rest.segment, queries=0, n_parts=0, query_bytes=0)
            journal.drop(commit, segment)
            for offsets, queries in rest.parts:
                left = journal.append(commit, left, journal.Part("", offsets, queries, Tally()))
            left = replace(
                left, queries=rest.live.sums.queries, first_live_part=0, snapshot_parts=()
            )
            left = journal.checkpoint(commit, left, rest.live.pack())
            self._ledger.settle(segment, exact, drift, commit, (left, rest.live))
        return True
