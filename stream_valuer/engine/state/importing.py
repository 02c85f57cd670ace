"""Reading a snapshot's parts: only those that our own state of its partition does not have."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import msgspec
import numpy as np

from stream_valuer.corpus import Corpus
from stream_valuer.engine.state.exporting import key_blocks
from stream_valuer.engine.state.totals import NewTotals
from stream_valuer.engine.state.view import View
from stream_valuer.far_tail.estimate import FarCounts
from stream_valuer.far_tail.versions import spread_far_shares
from stream_valuer.games.linear import coefficients
from stream_valuer.store.entries import KeyRecord, PartOffsets
from stream_valuer.store.examples import Examples
from stream_valuer.store.manifest import StoreManifest
from stream_valuer.store.runs import name_of
from stream_valuer.store.snapshot import CellBlock, LiveRun, PartitionSnapshot, UnsettledSegment
from stream_valuer.store.tally import RunningTally, Tally

T = TypeVar("T")
Fetch: TypeAlias = Callable[[set[str]], Mapping[str, bytes]]

_KEPT_CELL_MAPS = 2  # workers that made their stores alike have the same one


@dataclass(frozen=True)
class NewSegment:
    named: UnsettledSegment
    batches: list[PartOffsets]
    contribution: Tally  # with its far shares spread


@dataclass(frozen=True)
class Imported:
    totals: NewTotals
    segments: list[NewSegment]  # only those that we do not have
    key_records: dict[str, KeyRecord]


class Importer:
    """For one thread at a time."""

    def __init__(self, manifest: StoreManifest) -> None:
        self._game, self._keeps_text = manifest.game, manifest.settings.keep_query_text
        self._cell_maps: dict[tuple[tuple[str, ...], int], FarCounts] = {}

    def read(
        self, snapshot: PartitionSnapshot, fetch: Fetch, view: View, keys: Mapping[str, KeyRecord]
    ) -> Imported:
        """`view` and `keys` are our own state."""
        name, corpus = snapshot.partition.name, view.summary.corpus
        state = view.summary.partitions.get(name)
        ours = {period: view.run_names(name, period) for period in (state.periods if state else ())}
        periods = {each: runs for each, runs in snapshot.totals.items() if runs != ours.get(each)}
        runs: dict[str, Tally] = {}
        for period in periods.keys() & ours.keys():
            runs.update(zip(ours[period], view.runs(name, period), strict=True))
        blocks = {name_of(msgspec.msgpack.encode(block)): block for block in key_blocks(keys)}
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

        def segment_of(named: UnsettledSegment) -> NewSegment:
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
            return NewSegment(named, batches, total.pack())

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
        """Another worker's store may keep query text, while ours does not."""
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


def _decode(part: bytes, kind: type[T]) -> T:
    return msgspec.msgpack.decode(part, type=kind)
