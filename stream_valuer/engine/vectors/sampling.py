"""Taking a settled sample out of its segment."""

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
    """Some of a sample's queries, valued both ways."""

    offsets: Ints
    exact: RunningTally
    live: RunningTally

    def drift(self) -> RunningTally:
        drift = RunningTally(self.exact)
        drift.subtract(self.live)
        return drift


class SegmentSample:
    """Gathered one corpus version at a time, since each has a drift of its own."""

    def __init__(self) -> None:
        self.exact, self.live, self._correction = RunningTally(), RunningTally(), RunningTally()
        self._offsets: list[Ints] = []
        self._rests: list[SegmentQueries] = []

    def add(self, groups: Sequence[ValuedGroup], rest: SegmentQueries) -> None:
        """One version's sample, and its other queries."""
        for group in groups:
            self._offsets.append(group.offsets)
            for total, part in ((self.exact, group.exact), (self.live, group.live)):
                total.add(part)
                total.examples += part.examples
        if len(rest):
            self._rests.append(rest)
            drifts = [group.drift() for group in groups]
            sizes = [len(group.offsets) for group in groups]
            self._correction.add(correction_for(len(rest), drifts, sizes))

    def taken_from(self, closed: ClosedSegment, share: float, *, keep_text: bool) -> ClosedSegment:
        """What is left of the segment, with its correction."""
        left = RunningTally(closed.live)
        earlier = take_correction(left)
        left.subtract(self.live)
        left.add(pooled(earlier, self._correction, left.sums.queries / closed.segment.queries))
        offsets, theirs = np.concatenate(self._offsets), merge(self.live.examples)
        left.examples = [merge(closed.live.examples).without(offsets, theirs)]
        parts = [rest.as_part(keep_text=keep_text) for rest in self._rests]
        return ClosedSegment(replace(closed.segment, share=share), parts, left)


# Live values worked out again, since the journal has only their sum over a whole segment.


class LiveAgain:
    """The live path of an earlier corpus version, with today's index."""

    def __init__(self, state: State, version: int) -> None:
        self._path = LivePath(state.manifest, state.searchable_at(version))
        self._manifest = state.manifest

    def searched(self, run: SegmentQueries) -> SegmentQueries:
        return run.with_neighbors(self._path.search(run.queries.vectors).rows)

    def value(self, run: SegmentQueries) -> RunningTally:
        path, vectors = self._path, run.queries.vectors
        if run.neighbors is None:  # the corpus was empty
            ranking = path.search(vectors)
        elif self._manifest.game.needs_distances:  # an index that has grown may find other rows
            ranking = path.searcher.measured(vectors, run.neighbors)
        else:
            ranking = Ranking(np.array(run.neighbors))
        judgments = path.version.judgments(run.queries, run.seeds)
        asked = run.asked(keep_text=self._manifest.settings.keep_query_text)
        live = RunningTally(packed := path.value(vectors, ranking, judgments, asked))
        live.keep_examples(packed)
        if path.searchable.far and "far" in live.columns:
            spread_far_shares(live, path.searchable.far, path.searchable.corpus.n_rows)
        return live


def renewed(state: State, closed: ClosedSegment, index_generation: int) -> ClosedSegment:
    """A segment with the live values of that index, which must be the one in use.

    Another index gives other values. A sample's could not be taken out of their sum, and its drift
    would correct a bias that the rest does not have.
    """
    if closed.segment.index_generation == index_generation:
        return closed
    live, parts = RunningTally(), []
    for stale in by_version(closed):
        again = LiveAgain(state, stale.version)
        live.add(part := again.value(run := again.searched(stale)))
        live.examples += part.examples
        parts.append(run.as_part(keep_text=state.manifest.settings.keep_query_text))
    move_correction(closed.live, live)
    return ClosedSegment(replace(closed.segment, index_generation=index_generation), parts, live)
