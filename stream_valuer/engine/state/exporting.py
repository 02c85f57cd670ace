"""Cutting a partition's state into parts, such that a small change alters few of them."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from itertools import groupby, islice

import msgspec

from stream_valuer.engine.state.view import View
from stream_valuer.store.entries import KeyRecord, Lineage, Partition, Segment
from stream_valuer.store.manifest import StoreManifest
from stream_valuer.store.runs import name_of
from stream_valuer.store.snapshot import (
    FORMAT,
    CellBlock,
    Export,
    LiveRun,
    PartitionSnapshot,
    UnsettledSegment,
)
from stream_valuer.store.tally import RunningTally, Tally

_BLOCK_ROWS = 2**14


class Exporter:
    """For one partition. It remembers the names of parts, so that it need not read them again."""

    def __init__(self, manifest: StoreManifest) -> None:
        self._manifest = manifest
        self._known: dict[Hashable, str] = {}

    def export(
        self, view: View, partition: Partition, lineage: Lineage, keys: Mapping[str, KeyRecord]
    ) -> Export:
        parts, corpus, name = _Parts(self._known), view.summary.corpus, partition.name
        totals = {period: view.run_names(name, period) for period in partition.periods}
        for period, names in totals.items():
            for at, run in enumerate(names):
                parts.add_named(run, partial(_run, view, name, period, at))
        examples = view.example_runs(name)
        for each in examples:
            parts.add_named(each.name, partial(view.examples, name, each))
        segments, cells = view.summary.segments_of(name), []
        if view.tails:  # even while no segment needs them, or they would travel after each settling
            placed = view.tails.cells
            cells = parts.add_blocks(
                ("cells", view.summary.index_generation),
                corpus.n_rows,
                lambda rows: CellBlock(
                    placed.n_cells,
                    placed.cell_of_row[rows].astype("<i4").tobytes(),
                    placed.prominence[rows].astype("<f4").tobytes(),
                ),
            )
        all_time = view.summary.final[name]
        snapshot = PartitionSnapshot(
            format=FORMAT,
            identity=self._manifest.identity(),
            lineage=lineage,
            corpus_version=corpus.version,
            partition=partition,
            all_time=Tally(all_time.sums, versions=all_time.versions),
            totals=totals,
            unsettled=[_unsettled(view, segment, parts) for segment in segments],
            key_records=[parts.add(block) for block in key_blocks(keys)],
            cells=cells,
            row_ids=parts.add_blocks(
                "rows",
                corpus.n_rows,
                lambda rows: corpus.ids.name_all(corpus.document_of_row[rows]),
            ),
            owner_ids=parts.add_blocks("owners", corpus.n_owners, corpus.owners.texts.__getitem__),
            examples=[each.name for each in examples],
        )
        self._known = parts.known
        return Export(snapshot, parts.loaders)


def key_blocks(keys: Mapping[str, KeyRecord]) -> Iterator[dict[str, KeyRecord]]:
    """Cut where the keys themselves say, so that old ones may leave and new ones come."""
    block = {}
    for key, record in keys.items():
        block[key] = record
        if key.endswith("00"):
            yield block
            block = {}
    if block:
        yield block


class _Parts:
    def __init__(self, earlier: Mapping[Hashable, str]) -> None:
        self._earlier = earlier
        self.known: dict[Hashable, str] = {}
        self.loaders: dict[str, Callable[[], bytes]] = {}

    def add(self, value: object) -> str:
        content = msgspec.msgpack.encode(value)
        self.loaders[name := name_of(content)] = lambda: content
        return name

    def add_named(self, name: str, make: Callable[[], object]) -> None:
        self.loaders[name] = lambda: msgspec.msgpack.encode(make())

    def add_lasting(self, what: Hashable, make: Callable[[], object]) -> str:
        """`what` always stands for the same content."""
        if name := self._earlier.get(what):
            self.add_named(name, make)
        self.known[what] = name or self.add(make())
        return self.known[what]

    def add_blocks(self, what: Hashable, length: int, make: Callable[[slice], object]) -> list[str]:
        """Of a list that only grows."""
        edges = ((at, min(at + _BLOCK_ROWS, length)) for at in range(0, length, _BLOCK_ROWS))
        return [self.add_lasting((what, edge), partial(make, slice(*edge))) for edge in edges]


def _run(view: View, partition: str, period: str, at: int) -> Tally:
    return view.runs(partition, period)[at]


def _unsettled(view: View, segment: Segment, parts: _Parts) -> UnsettledSegment:
    """An open segment is cut like a binary number, so its earlier batches seldom travel again."""
    sizes = [1 << bit for bit in reversed(range(32)) if segment.n_parts >> bit & 1]
    start, runs = 0, []
    for size in [segment.n_parts] if segment.closed else sizes:
        what = ("live", segment.number, segment.closed, segment.share, start, size)
        runs.append(parts.add_lasting(what, partial(_live_run, view, segment, start, size)))
        start += size
    return UnsettledSegment(segment.period, tuple(runs), segment.share)


def _live_run(view: View, segment: Segment, start: int, size: int) -> LiveRun:
    batches = list(islice(view.part_offsets(segment), start, start + size))
    places = range(max(start, segment.first_live_part), start + size)
    contributions = [
        (version, _sum(view.contribution(segment, at) for at in same))
        for version, same in groupby(places, key=lambda at: batches[at - start].version)
    ]
    return LiveRun(batches, contributions)


def _sum(tallies: Iterator[Tally]) -> Tally:
    total = RunningTally()
    for tally in tallies:
        total.add(tally)
        total.keep_examples(tally)
    return total.pack()
