"""A partition's snapshot, as workers exchange it. Field names are part of the stored format.

The large data lies in *snapshot parts*, which the snapshot names by a hash of their content. So a
part that the receiver already has is not sent again.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import msgspec

from stream_valuer.store.entries import KeyRecord, Lineage, Partition, PartOffsets
from stream_valuer.store.runs import name_of
from stream_valuer.store.tally import Tally

FORMAT = 3


class LiveRun(msgspec.Struct, frozen=True):
    """Some batches of an unsettled segment."""

    batches: list[PartOffsets]
    contributions: list[tuple[int, Tally]]  # each with the corpus version of its far shares


class CellBlock(msgspec.Struct, frozen=True):
    """The far-tail cells of a block of rows, needed to spread the publisher's far shares."""

    n_cells: int
    cell_of_row: bytes  # little-endian int32
    prominence: bytes  # little-endian float32


class UnsettledSegment(msgspec.Struct, frozen=True):
    period: str
    runs: tuple[str, ...]  # each a `LiveRun`
    share: float = 0.0  # as in `Segment`


class PartitionSnapshot(msgspec.Struct, frozen=True):
    """A partition's state up to `partition.position`. Its strings name snapshot parts.

    A worker that adopts it, and reads on from that position, counts each query once.
    """

    format: int
    identity: dict[str, Any]
    lineage: Lineage
    corpus_version: int
    partition: Partition
    all_time: Tally  # the sum of `totals`, without its columns
    totals: dict[str, list[str]]  # settled and sealed, by period; each a `Tally`
    unsettled: list[UnsettledSegment]
    key_records: list[str]  # each a map from key to `KeyRecord`
    cells: list[str] = []  # each a `CellBlock`
    # Each a list of ids, for other programs, which have no store in which to look numbers up.
    row_ids: list[str] = []
    owner_ids: list[str] = []
    examples: list[str] = []  # of settled and sealed queries, oldest first; each an `Examples`


@dataclass(frozen=True)
class Export:
    """A snapshot, and a way to get each of its parts."""

    snapshot: PartitionSnapshot
    parts: dict[str, Callable[[], bytes]]

    def fetch(self, names: set[str]) -> dict[str, bytes]:
        return {name: self.parts[name]() for name in names}


class _Segment1(msgspec.Struct, frozen=True):
    period: str
    intakes: list[PartOffsets]
    contribution: Tally


class _Snapshot1(msgspec.Struct, frozen=True):
    identity: dict[str, Any]
    corpus_version: int
    partition: Partition
    totals: dict[str, Tally]
    unsettled: list[_Segment1]
    receipts: dict[str, KeyRecord]


def from_format_1(encoded: bytes) -> Export:
    """Convert a snapshot of format 1, which had no separate parts and no lineage."""
    old, parts = msgspec.msgpack.decode(encoded, type=_Snapshot1), {}

    def part(value: object) -> str:
        content = msgspec.msgpack.encode(value)
        parts[name := name_of(content)] = lambda: content
        return name

    def unsettled() -> Iterator[UnsettledSegment]:
        for each in old.unsettled:
            run = LiveRun(each.intakes, [(0, each.contribution)])
            yield UnsettledSegment(each.period, (part(run),))

    all_time = old.totals.get("all", Tally())
    snapshot = PartitionSnapshot(
        format=1,
        identity=old.identity,
        lineage=Lineage(),
        corpus_version=old.corpus_version,
        partition=old.partition,
        all_time=Tally(all_time.sums, versions=all_time.versions),
        totals={period: [part(old.totals[period])] for period in old.partition.periods},
        unsettled=list(unsettled()),
        key_records=[part(old.receipts)],
    )
    return Export(snapshot, dict(parts))
