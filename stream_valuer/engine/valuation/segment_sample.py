"""Taking a settled sample out of its segment."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from stream_valuer.arrays import Ints
from stream_valuer.engine.state.backlog import ClosedSegment
from stream_valuer.engine.valuation.corrections import correction_for, pooled, take_correction
from stream_valuer.engine.valuation.segment_queries import SegmentQueries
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
