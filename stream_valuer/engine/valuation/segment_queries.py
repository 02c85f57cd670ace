"""A closed segment's queries, by the corpus version that they met."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Self

import numpy as np

from stream_valuer.arrays import Floats, Ints, Ints32
from stream_valuer.engine.state.backlog import ClosedSegment
from stream_valuer.engine.valuation.evidence import Asked
from stream_valuer.records import Queries
from stream_valuer.store.entries import JournalQueries, PartOffsets


@dataclass(frozen=True)
class SegmentQueries:
    version: int
    offsets: Ints
    times: Floats
    queries: Queries  # with texts only if the store keeps them
    neighbors: Ints32 | None

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, which: Ints) -> Self:
        neighbors = None if self.neighbors is None else self.neighbors[which]
        offsets, times = self.offsets[which], self.times[which]
        return type(self)(self.version, offsets, times, self.queries[which], neighbors)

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
            version,
            np.concatenate([part.offset_array() for part in offsets]),
            np.concatenate(list(map(_times, offsets))),
            Queries.join([entry.queries() for entry in entries]),
            None if neighbors[0] is None else np.concatenate(neighbors),
        )


def _times(part: PartOffsets) -> Floats:
    unknown = np.full(len(part.offset_array()), np.nan)
    return np.frombuffer(part.times, "<f8") if part.times else unknown
