"""One moment of a store, for readers. Later commits do not show in it, and it holds no lock."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from stream_valuer.corpus import Corpus
from stream_valuer.engine.state import journal
from stream_valuer.far_tail.versions import FarTails
from stream_valuer.store import keys
from stream_valuer.store.database import DatabaseReader
from stream_valuer.store.entries import Drift, Lag, Partition, PartOffsets, Segment
from stream_valuer.store.tally import RunningTally, Sums, Tally


@dataclass(frozen=True)
class Summary:
    """What is in memory, and so costs little to ask for."""

    corpus: Corpus
    partitions: dict[str, Partition]  # in the order of their names
    segments: list[Segment]
    sums: Sums
    journal_bytes: int
    lag: Lag
    drift: Drift | None
    index_kind: str

    def segments_of(self, partition: str) -> list[Segment]:
        return [segment for segment in self.segments if segment.partition == partition]

    def age_of(self, partition: Partition) -> float:
        """How old our knowledge of a partition is: 0 unless another worker reads it."""
        name = partition.name
        is_foreign = name in self.lag.partitions and name not in self.lag.records
        return max(0.0, time.time() - partition.as_of) if is_foreign else 0.0

    @property
    def stale_seconds(self) -> float:
        return max(map(self.age_of, self.partitions.values()), default=0.0)

    @property
    def complete(self) -> bool:
        """Whether we know something of every partition of the input."""
        return set(self.lag.partitions) <= self.partitions.keys() | self.lag.records.keys()


class View:
    """A summary, and what was on the disk at the same moment."""

    def __init__(self, summary: Summary, reader: DatabaseReader, tails: FarTails | None) -> None:
        self.summary, self._reader, self._tails = summary, reader, tails

    def totals(self, partition: str, period: str = keys.ALL_TIME) -> Tally:
        """Of the settled and sealed queries."""
        if not self.summary.partitions[partition].periods:
            return Tally()
        return self._reader.need(keys.TOTALS / partition / period)

    def live_contribution(self, segment: Segment) -> RunningTally:
        return journal.live_contribution(self._reader, segment, self._tails)

    def part_offsets(self, segment: Segment) -> Iterator[PartOffsets]:
        return journal.part_offsets(self._reader, segment)
