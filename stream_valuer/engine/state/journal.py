"""Reading and writing the parts of a segment."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from stream_valuer.arrays import Ints
from stream_valuer.engine.state.local import LOCAL_PREFIX, is_local
from stream_valuer.far_tail.versions import FarTails, LiveTally
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, DatabaseReader
from stream_valuer.store.entries import JournalQueries, PartOffsets, Segment
from stream_valuer.store.tally import RunningTally, Tally


@dataclass(frozen=True)
class Part:
    """One batch's queries of one period, valued and ready to commit."""

    period: str
    offsets: PartOffsets
    queries: JournalQueries | None  # None for served queries, whose values are final
    contribution: Tally


def seeds_of(partition: str, offsets: Ints) -> Ints:
    """A seed for each query that depends on its place in the stream alone."""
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


def fold(commit: Commit, segment: Segment, contribution: Tally) -> Segment:
    """Checkpoint a segment: one contribution, with no far shares, replaces one for each batch."""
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
