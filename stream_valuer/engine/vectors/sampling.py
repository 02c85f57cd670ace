"""Take a settled sample out of its segment, and correct the remaining queries by its drift.

The journal has only the sum of a segment's live values. So the sample's live values are computed
again, both to subtract them from that sum and to measure their drift.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from stream_valuer.engine.state.backlog import ClosedSegment
from stream_valuer.engine.state.journal import spread_far_shares
from stream_valuer.engine.state.state import State
from stream_valuer.engine.valuation.corrections import (
    correction_for,
    move_correction,
    pooled,
    take_correction,
)
from stream_valuer.engine.vectors.live import LivePath
from stream_valuer.engine.vectors.segments import SegmentQueries, by_version
from stream_valuer.model.arrays import Ints
from stream_valuer.model.records import Ranking
from stream_valuer.store.examples import merge
from stream_valuer.store.tally import RunningTally


@dataclass(frozen=True)
class ValuedGroup:
    """One group of a sample's queries, with its exact and its live totals."""

    offsets: Ints
    exact: RunningTally
    live: RunningTally

    def drift(self) -> RunningTally:
        drift = RunningTally(self.exact)
        drift.subtract(self.live)
        return drift


class SegmentSample:
    """A segment's settled sample, gathered by corpus version since each drifts differently."""

    def __init__(self) -> None:
        self.exact, self.live, self._correction = RunningTally(), RunningTally(), RunningTally()
        self._offsets: list[Ints] = []
        self._rests: list[SegmentQueries] = []

    def add(self, groups: Sequence[ValuedGroup], rest: SegmentQueries) -> None:
        """Add one version's sampled `groups`, and the correction for the `rest` of its queries."""
        for group in groups:
            self._offsets.append(group.offsets)
            for total, tally in ((self.exact, group.exact), (self.live, group.live)):
                total.add(tally)
                total.examples += tally.examples
        if len(rest):
            self._rests.append(rest)
            drifts = [group.drift() for group in groups]
            sizes = [len(group.offsets) for group in groups]
            self._correction.add(correction_for(len(rest), drifts, sizes))

    def taken_from(self, closed: ClosedSegment, share: float, *, keep_text: bool) -> ClosedSegment:
        """The segment without the sample, and with the correction in its live contribution."""
        left = RunningTally(closed.live)
        earlier = take_correction(left)
        left.subtract(self.live)
        left.add(pooled(earlier, self._correction, left.sums.queries / closed.segment.queries))
        offsets, theirs = np.concatenate(self._offsets), merge(self.live.examples)
        left.examples = [merge(closed.live.examples).without(offsets, theirs)]
        parts = [rest.as_part(keep_text=keep_text) for rest in self._rests]
        return ClosedSegment(replace(closed.segment, share=share), parts, left)


class LiveAgain:
    """Recomputes live values at an earlier corpus version, with the current index."""

    def __init__(self, state: State, version: int) -> None:
        self._path = LivePath(state.manifest, state.searchable_at(version))
        self._manifest = state.manifest

    def searched(self, batch: SegmentQueries) -> SegmentQueries:
        return batch.with_neighbors(self._path.search(batch.queries.vectors).rows)

    def value(self, batch: SegmentQueries) -> RunningTally:
        path, vectors = self._path, batch.queries.vectors
        if batch.neighbors is None:  # the corpus was empty
            ranking = path.search(vectors)
        elif self._manifest.game.needs_distances:  # an index that has grown may find other rows
            ranking = path.searcher.measured(vectors, batch.neighbors)
        else:
            ranking = Ranking(np.array(batch.neighbors))
        judgments = path.version.judgments(batch.queries, batch.seeds)
        asked = batch.asked(keep_text=self._manifest.settings.keep_query_text)
        live = RunningTally(packed := path.value(vectors, ranking, judgments, asked))
        live.keep_examples(packed)
        if path.searchable.far and "far" in live.columns:
            spread_far_shares(live, path.searchable.far, path.searchable.corpus.n_rows)
        return live


def renewed(state: State, closed: ClosedSegment, index_generation: int) -> ClosedSegment:
    """Recompute a segment's live values if they came from another index than the one in use.

    `index_generation` must be the current one. Different indexes give different live values, so a
    sample valued with this index could not be subtracted from the old sum, and its drift would
    correct a bias that the other queries do not have.
    """
    if closed.segment.index_generation == index_generation:
        return closed
    live, parts = RunningTally(), []
    for stale in by_version(closed):
        again = LiveAgain(state, stale.version)
        live.add(tally := again.value(batch := again.searched(stale)))
        live.examples += tally.examples
        parts.append(batch.as_part(keep_text=state.manifest.settings.keep_query_text))
    move_correction(closed.live, live)
    return ClosedSegment(replace(closed.segment, index_generation=index_generation), parts, live)
