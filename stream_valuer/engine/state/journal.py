"""The journal: the unsettled queries on disk, stored as the parts of segments."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from stream_valuer.engine.state.local import LOCAL_PREFIX, is_local
from stream_valuer.model.arrays import Ints
from stream_valuer.search.far_tail.estimate import FarCounts
from stream_valuer.search.far_tail.tail import FarTail, FarTails
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, DatabaseReader
from stream_valuer.store.entries import JournalQueries, PartOffsets, Segment
from stream_valuer.store.examples import merge
from stream_valuer.store.tally import RunningTally, Tally, summed


@dataclass(frozen=True)
class Part:
    """One batch's queries of one period, valued and ready to commit."""

    period: str
    offsets: PartOffsets
    queries: JournalQueries | None  # None for served queries, whose values are final
    contribution: Tally


def seeds_of(partition: str, offsets: Ints) -> Ints:
    """A seed for each query, which depends only on its partition and offset."""
    name = LOCAL_PREFIX if is_local(partition) else partition
    return np.bitwise_xor(offsets, np.int64(zlib.crc32(name.encode())) << 31)


def append(commit: Commit, segment: Segment, part: Part) -> Segment:
    number, at = segment.number, segment.n_parts
    query_bytes = commit.put(keys.part_offsets(number) / at, part.offsets)
    if part.queries is not None:
        query_bytes += commit.put(keys.queries(number) / at, part.queries)
    live_bytes = commit.put(keys.contributions(number) / at, part.contribution)
    return replace(
        segment,
        queries=segment.queries + part.contribution.sums.queries,
        n_parts=at + 1,
        query_bytes=segment.query_bytes + query_bytes,
        live_bytes=segment.live_bytes + live_bytes,
    )


def part_offsets(reader: DatabaseReader, segment: Segment) -> Iterator[PartOffsets]:
    return (reader.need(keys.part_offsets(segment.number) / at) for at in range(segment.n_parts))


def live_contribution(
    reader: DatabaseReader, segment: Segment, tails: FarTails | None
) -> RunningTally:
    """What the segment adds to the totals until it is settled."""
    total, examples = LiveTally(), []
    for at in range(segment.first_live_part, segment.n_parts):
        version = reader.need(keys.part_offsets(segment.number) / at).version
        contribution = reader.need(keys.contributions(segment.number) / at)
        total.add(contribution, version, tails)
        examples += [contribution.examples] if contribution.examples else []
    tally = total.spread(tails)
    tally.examples = examples
    return tally


def final_contribution(reader: DatabaseReader, segment: Segment) -> Tally:
    """A final segment's `live_contribution`, packed. It has no far shares, so it stays sparse."""
    numbers = range(segment.first_live_part, segment.n_parts)
    parts = [reader.need(keys.contributions(segment.number) / at) for at in numbers]
    examples = [part.examples for part in parts if part.examples]
    return replace(summed(parts), examples=merge(examples) if examples else None)


def checkpoint(commit: Commit, segment: Segment, contribution: Tally) -> Segment:
    """Replace the contributions of a segment's parts by their sum, with far shares spread."""
    last = segment.n_parts - 1
    for at in range(segment.first_live_part, last):
        commit.delete(keys.contributions(segment.number) / at)
    n_bytes = commit.put(keys.contributions(segment.number) / last, contribution)
    return replace(segment, first_live_part=last, live_bytes=n_bytes)


def drop(commit: Commit, segment: Segment) -> None:
    commit.delete(keys.SEGMENTS / segment.number)
    for at in range(segment.n_parts):
        commit.delete(keys.part_offsets(segment.number) / at)
        commit.delete(keys.queries(segment.number) / at)
        commit.delete(keys.contributions(segment.number) / at)


def spread_far_shares(tally: RunningTally, tail: FarTail | FarCounts, n_rows: int) -> None:
    """Turn the tally's shares by cell into totals by row."""
    tail.spread(tally.column("far", tail.n_slots), tally.column("documents", n_rows))
    del tally.columns["far"]


class LiveTally:
    """A sum of live contributions, which puts off spreading their far shares over the rows.

    Far shares belong to one corpus version, so they are spread when another version arrives.
    """

    def __init__(self) -> None:
        self._tally = RunningTally()
        self._version = 0
        self.sums = self._tally.sums

    def add(self, contribution: Tally | RunningTally, version: int, tails: FarTails | None) -> None:
        if "far" in contribution.columns and version != self._version:
            self.spread(tails)
            self._version = version
        self._tally.add(contribution)

    def spread(self, tails: FarTails | None) -> RunningTally:
        """Spread any far shares, and return the running sum itself, not a copy."""
        if "far" in self._tally.columns:
            assert tails is not None
            spread_far_shares(self._tally, tails.at(self._version), tails.n_rows)
        return self._tally
