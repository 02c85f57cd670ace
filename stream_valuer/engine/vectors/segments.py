"""A closed segment's queries, by the corpus version that they met."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Self

import numpy as np

from stream_valuer.engine.state.backlog import ClosedSegment
from stream_valuer.engine.state.journal import seeds_of
from stream_valuer.engine.valuation.evidence import Asked
from stream_valuer.model.arrays import Floats, Ints, Ints32
from stream_valuer.model.records import Queries
from stream_valuer.store.entries import JournalQueries, PartOffsets

_N_GROUPS = 4


@dataclass(frozen=True)
class SegmentQueries:
    partition: str
    version: int
    offsets: Ints
    times: Floats
    queries: Queries  # with texts only if the store keeps them
    neighbors: Ints32 | None

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, which: Ints) -> Self:
        neighbors = None if self.neighbors is None else self.neighbors[which]
        offsets, times, queries = self.offsets[which], self.times[which], self.queries[which]
        return replace(self, offsets=offsets, times=times, queries=queries, neighbors=neighbors)

    @property
    def seeds(self) -> Ints:
        return seeds_of(self.partition, self.offsets)

    @property
    def chances(self) -> Floats:
        """A fixed random number in [0, 1) for each query, hashed from its seed by SplitMix64."""
        bits = self.seeds.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
        return np.asarray(((bits ^ bits >> np.uint64(31)) >> np.uint64(11)) / 2.0**53)

    def split(self, share: float) -> tuple[list[Self], Self]:
        """Draw `share` of the queries, and return that sample and the rest.

        The sample comes in a few groups, whose differences estimate its noise.
        """
        chances = self.chances
        sample = np.argsort(chances)[: np.count_nonzero(chances < share)]
        groups = [np.sort(sample[first::_N_GROUPS]) for first in range(_N_GROUPS)]
        return [self[each] for each in groups if len(each)], self[np.flatnonzero(chances >= share)]

    def with_neighbors(self, neighbors: Ints32) -> Self:
        return replace(self, neighbors=neighbors)

    def asked(self, *, keep_text: bool) -> Asked:
        return Asked.of(self.queries, self.offsets, self.times, keep_text=keep_text)

    def as_part(self, *, keep_text: bool) -> tuple[PartOffsets, JournalQueries]:
        offsets, times = self.offsets.astype("<i8").tobytes(), self.times.astype("<f8").tobytes()
        queries = JournalQueries.of(self.queries, self.neighbors, keep_text=keep_text)
        return PartOffsets(self.version, offsets, times), queries


def by_version(closed: ClosedSegment) -> Iterator[SegmentQueries]:
    for version, group in groupby(closed.parts, key=lambda part: part[0].version):
        offsets, entries = zip(*group, strict=True)
        neighbors = [entry.neighbor_rows() for entry in entries]
        yield SegmentQueries(
            closed.segment.partition,
            version,
            np.concatenate([part.offset_array() for part in offsets]),
            np.concatenate(list(map(_times, offsets))),
            Queries.join([entry.queries() for entry in entries]),
            None if neighbors[0] is None else np.concatenate(neighbors),
        )


def _times(part: PartOffsets) -> Floats:
    unknown = np.full(len(part.offset_array()), np.nan)
    return np.frombuffer(part.times, "<f8") if part.times else unknown
