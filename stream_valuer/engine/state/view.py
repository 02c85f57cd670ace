"""One moment of a store, for readers. Later commits do not show in it, and it holds no lock."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from stream_valuer.engine.state import journal
from stream_valuer.engine.state.totals import read_runs
from stream_valuer.model.corpus import Corpus
from stream_valuer.search.far_tail.tail import FarTails
from stream_valuer.store import keys
from stream_valuer.store.database import DatabaseReader
from stream_valuer.store.entries import Drift, Lag, Partition, PartOffsets, Segment
from stream_valuer.store.examples import ExampleRun, Examples
from stream_valuer.store.tally import RunningTally, Sums, Tally


@dataclass(frozen=True)
class Summary:
    """The store's state that is held in memory, and so is cheap to read."""

    corpus: Corpus
    partitions: dict[str, Partition]  # in the order of their names
    segments: list[Segment]
    sums: Sums
    final: dict[str, Tally]  # each partition's settled and sealed totals, in the same order
    journal_bytes: int
    lag: Lag
    drift: Drift | None
    index_kind: str
    index_generation: int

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
        self.summary, self._reader, self.tails = summary, reader, tails

    def runs(self, partition: str, period: str) -> list[Tally]:
        return read_runs(self._reader, self.summary.partitions[partition], period)

    def run_names(self, partition: str, period: str) -> list[str]:
        return self._reader.need(keys.RUN_NAMES / partition / period)

    def example_runs(self, partition: str) -> list[ExampleRun]:
        if not self.summary.final[partition].sums.evidence_queries:
            return []
        return self._reader.need(keys.EXAMPLE_RUNS / partition / keys.ALL_TIME)

    def examples(self, partition: str, run: ExampleRun) -> Examples:
        return self._reader.need(keys.EXAMPLES / partition / run.name)

    def totals(self, partition: str, period: str = keys.ALL_TIME) -> RunningTally:
        """The totals of the settled and sealed queries."""
        return RunningTally(*self.runs(partition, period))

    def live_contribution(self, segment: Segment) -> RunningTally:
        return journal.live_contribution(self._reader, segment, self.tails)

    def part_offsets(self, segment: Segment) -> Iterator[PartOffsets]:
        return journal.part_offsets(self._reader, segment)

    def contribution(self, segment: Segment, part: int) -> Tally:
        """A part's stored contribution. Only parts from `first_live_part` on have one."""
        return self._reader.need(keys.contributions(segment.number) / part)
