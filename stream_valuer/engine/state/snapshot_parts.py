"""Convert between a partition's state and its snapshot parts.

`Exporter` cuts the state so that a small change alters few parts. `Importer` fetches only the parts
that our own state of the partition lacks.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import groupby, islice
from typing import TypeAlias, TypeVar

import msgspec
import numpy as np

from stream_valuer.engine.state.journal import spread_far_shares
from stream_valuer.engine.state.totals import NewTotals
from stream_valuer.engine.state.view import View
from stream_valuer.games.exact.linear import coefficients
from stream_valuer.model.corpus import Corpus
from stream_valuer.search.far_tail.estimate import FarCounts
from stream_valuer.store.entries import KeyRecord, Lineage, Partition, PartOffsets, Segment
from stream_valuer.store.examples import Examples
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

T = TypeVar("T")
Fetch: TypeAlias = Callable[[set[str]], Mapping[str, bytes]]

_BLOCK_ROWS = 2**14
_KEPT_CELL_MAPS = 2  # workers whose stores were made alike share one cell map


class Exporter:
    """Makes one partition's snapshots. Remembers part names, to avoid reading parts again."""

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
        # Include the cells even if no segment needs them, or each settling would resend them.
        if view.tails:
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
            key_records=[parts.add(block) for block in _key_blocks(keys)],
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


@dataclass(frozen=True)
class _NewSegment:
    named: UnsettledSegment
    batches: list[PartOffsets]
    contribution: Tally  # with its far shares spread


@dataclass(frozen=True)
class Imported:
    totals: NewTotals
    segments: list[_NewSegment]  # only the segments that we do not have
    key_records: dict[str, KeyRecord]


class Importer:
    """Reads snapshots. Not thread-safe."""

    def __init__(self, manifest: StoreManifest) -> None:
        self._game, self._keeps_text = manifest.game, manifest.settings.keep_query_text
        self._cell_maps: dict[tuple[tuple[str, ...], int], FarCounts] = {}

    def read(
        self, snapshot: PartitionSnapshot, fetch: Fetch, view: View, keys: Mapping[str, KeyRecord]
    ) -> Imported:
        """Fetch and decode what the snapshot has and our own state (`view` and `keys`) lacks."""
        name, corpus = snapshot.partition.name, view.summary.corpus
        state = view.summary.partitions.get(name)
        ours = {period: view.run_names(name, period) for period in (state.periods if state else ())}
        periods = {each: runs for each, runs in snapshot.totals.items() if runs != ours.get(each)}
        runs: dict[str, Tally] = {}
        for period in periods.keys() & ours.keys():
            runs.update(zip(ours[period], view.runs(name, period), strict=True))
        blocks = {name_of(msgspec.msgpack.encode(block)): block for block in _key_blocks(keys)}
        held = {segment.snapshot_parts for segment in view.summary.segments_of(name)}
        segments = [segment for segment in snapshot.unsettled if segment.runs not in held]

        new_runs = {run for names in periods.values() for run in names} - runs.keys()
        new_blocks = set(snapshot.key_records) - blocks.keys()
        kept = view.example_runs(name) if state else []
        examples = {known_as: run for run in kept for known_as in (run.name, run.came_as)}
        new_examples = set(snapshot.examples) - examples.keys()
        live_runs = {run for each in segments for run in each.runs}
        parts = fetch(new_runs | new_blocks | new_examples | live_runs)
        runs |= {run: _decode(parts[run], Tally).known() for run in new_runs}
        blocks |= {block: _decode(parts[block], dict[str, KeyRecord]) for block in new_blocks}

        def segment_of(named: UnsettledSegment) -> _NewSegment:
            batches, total = [], RunningTally()
            for run in (_decode(parts[each], LiveRun) for each in named.runs):
                batches += run.batches
                for version, contribution in run.contributions:
                    total.add(contribution)
                    total.keep_examples(contribution)
                    if "far" in total.columns:
                        counts = self._cell_map(snapshot, version, corpus, fetch)
                        spread_far_shares(total, counts, corpus.n_rows)
            total.examples = list(map(self._allowed, total.examples))
            return _NewSegment(named, batches, total.pack())

        return Imported(
            NewTotals(
                {period: [runs[run] for run in names] for period, names in periods.items()},
                snapshot.all_time,
                [examples.get(run, run) for run in snapshot.examples],
                {run: self._allowed(_decode(parts[run], Examples)) for run in new_examples},
            ),
            list(map(segment_of, segments)),
            {key: record for name in snapshot.key_records for key, record in blocks[name].items()},
        )

    def _allowed(self, examples: Examples) -> Examples:
        """Drop query texts unless this store keeps them. The publisher's setting may differ."""
        return examples if self._keeps_text else msgspec.structs.replace(examples, texts=[])

    def _cell_map(
        self, snapshot: PartitionSnapshot, version: int, corpus: Corpus, fetch: Fetch
    ) -> FarCounts:
        key = tuple(snapshot.cells), version
        if (counts := self._cell_maps.pop(key, None)) is None:
            parts, rows = fetch(set(snapshot.cells)), corpus.rows_at(version)
            blocks = [_decode(parts[name], CellBlock) for name in snapshot.cells]
            counts = FarCounts.of(
                np.frombuffer(b"".join(block.cell_of_row for block in blocks), "<i4"),
                np.frombuffer(b"".join(block.prominence for block in blocks), "<f4"),
                blocks[0].n_cells,
                corpus.label_of_row,
                rows,
                coefficients(self._game, len(rows)),
            )
        self._cell_maps = dict([*self._cell_maps.items(), (key, counts)][-_KEPT_CELL_MAPS:])
        return counts


def _key_blocks(keys: Mapping[str, KeyRecord]) -> Iterator[dict[str, KeyRecord]]:
    """Split the keys into blocks, each ending at a key that ends in "00".

    The cuts depend on the keys alone, so most blocks stay the same as old keys leave and new ones
    come.
    """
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
        """Add a part whose content is fixed by `what`, reusing its name from the last export."""
        if name := self._earlier.get(what):
            self.add_named(name, make)
        self.known[what] = name or self.add(make())
        return self.known[what]

    def add_blocks(self, what: Hashable, length: int, make: Callable[[slice], object]) -> list[str]:
        """Add an append-only list in blocks, so that only the last block ever changes."""
        edges = ((at, min(at + _BLOCK_ROWS, length)) for at in range(0, length, _BLOCK_ROWS))
        return [self.add_lasting((what, edge), partial(make, slice(*edge))) for edge in edges]


def _run(view: View, partition: str, period: str, at: int) -> Tally:
    return view.runs(partition, period)[at]


def _unsettled(view: View, segment: Segment, parts: _Parts) -> UnsettledSegment:
    """Cut a segment into snapshot parts. A closed segment is one part.

    An open segment is cut into powers of two (13 batches as 8 + 4 + 1), so that its earlier batches
    are seldom sent again.
    """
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


def _decode(part: bytes, kind: type[T]) -> T:
    return msgspec.msgpack.decode(part, type=kind)
