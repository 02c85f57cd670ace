"""Settling: rank the whole corpus for a segment's queries, and replace live values by exact ones.

A worker that cannot settle every query settles a random sample of each segment. `Pace` chooses how
much to settle in one round.
"""

import time
from collections.abc import Iterator, Sequence

import numpy as np

from stream_valuer.engine.observer import Observer
from stream_valuer.engine.state.backlog import Backlog, ClosedSegment
from stream_valuer.engine.state.state import State
from stream_valuer.engine.valuation.corpus_version import CorpusVersion
from stream_valuer.engine.valuation.evidence import HeadCollector
from stream_valuer.engine.vectors.drift import DriftMeter
from stream_valuer.engine.vectors.exact import make_ranker, value_in_full
from stream_valuer.engine.vectors.sampling import LiveAgain, SegmentSample, ValuedGroup, renewed
from stream_valuer.engine.vectors.segments import SegmentQueries, by_version
from stream_valuer.errors import InputError, StoppedError
from stream_valuer.model.records import Progress, Ranking, no_progress
from stream_valuer.search.exact.ranking import Ranker
from stream_valuer.store.entries import Drift, Segment
from stream_valuer.store.tally import RunningTally

_FIRST_ROUND_QUERIES = 2048  # until there is a measured rate
_LEAST_SAMPLE = 16  # queries of a segment; a smaller sample would be all noise
_LEAST_SECONDS = 1.0
_LEAST_TIME_FACTOR = 1 / 64


class Settler:
    def __init__(self, state: State, observer: Observer) -> None:
        self._state, self._observer = state, observer
        self._ranker: Ranker | None = None  # made by the first settling, and kept for the next
        self._pace = Pace()

    def settle(self, progress: Progress, share: float = 1.0) -> Drift | None:
        """Settle `share` of the queries that have arrived. None if there was nothing to do."""
        if not 0 < share <= 1:
            raise InputError(f"share must be above 0 and at most 1, not {share!r}.")
        with self._state.backlog() as backlog:
            due = [(segment, share) for segment in backlog.due() if segment.share < share]
            meter = DriftMeter(progress, round(sum(_n_to_settle(*each) for each in due)))
            return _last([self._settle(backlog, *each, meter) for each in due])

    def keep_up(self, seconds: float) -> tuple[Drift | None, bool]:
        """Settle for about `seconds`. Returns the drift, and whether work is left."""
        with self._state.backlog() as backlog:
            segments, started = backlog.due(), time.monotonic()
            due, meter = self._pace.choose(segments, seconds), DriftMeter(no_progress, 0)
            drifts = [self._settle(backlog, *each, meter) for each in due]
            self._pace.measure(meter.n_ranked, time.monotonic() - started)
            self._pace.adapt(was_outrun=None in drifts)
        return _last(drifts), None in drifts or due != [(each, 1.0) for each in segments]

    def _settle(
        self, backlog: Backlog, segment: Segment, share: float, meter: DriftMeter
    ) -> Drift | None:
        """Settle a segment up to `share`, in one commit. None if it has gone or none was drawn."""
        with self._observer.timed("settle"):
            if (closed := backlog.close(segment.number)) is None:
                return None
            if share < 1:
                return self._settle_sample(backlog, closed, share, meter)
            return self._settle_whole(backlog, closed, meter)

    def _settle_whole(
        self, backlog: Backlog, closed: ClosedSegment, meter: DriftMeter
    ) -> Drift | None:
        exact = RunningTally()
        for batch in by_version(closed):
            exact.add(tally := self._exact(closed.segment, batch, meter))
            exact.examples += tally.examples
        drift = meter.drift(closed.live, exact, self._state.corpus)
        return drift if backlog.finish(closed.segment, exact, drift) else None

    def _settle_sample(
        self, backlog: Backlog, closed: ClosedSegment, share: float, meter: DriftMeter
    ) -> Drift | None:
        """Settle the queries whose chance is below `share`, and correct the rest by their drift."""
        state, segment = self._state, closed.segment
        is_drawn = np.concatenate([batch.chances < share for batch in by_version(closed)])
        if is_drawn.all():
            return self._settle_whole(backlog, closed, meter)
        if not is_drawn.any():
            return None
        closed = renewed(state, closed, state.index_generation)
        sample = SegmentSample()
        for batch in by_version(closed):
            groups, rest = batch.split(share)
            sample.add(list(self._value_both_ways(segment, groups, meter)), rest)
        if closed.segment.index_generation != state.index_generation:  # rebuilt meanwhile
            return self._settle_sample(backlog, closed, share, meter)
        drift = meter.drift(sample.live, sample.exact, state.corpus)
        left = sample.taken_from(closed, share, keep_text=state.manifest.settings.keep_query_text)
        return drift if backlog.finish_sample(segment, sample.exact, left, drift) else None

    def _value_both_ways(
        self, segment: Segment, groups: Sequence[SegmentQueries], meter: DriftMeter
    ) -> Iterator[ValuedGroup]:
        if groups:
            again = LiveAgain(self._state, groups[0].version)
            for each in groups:
                yield ValuedGroup(
                    each.offsets, self._exact(segment, each, meter), again.value(each)
                )

    def _exact(self, segment: Segment, batch: SegmentQueries, meter: DriftMeter) -> RunningTally:
        manifest, corpus = self._state.manifest, self._state.corpus
        vectors = self._state.vectors_of(corpus)
        if self._ranker is None:
            self._ranker = make_ranker(vectors, manifest.game)
        self._ranker.grow(vectors)
        game, settings = manifest.game, manifest.settings
        version = CorpusVersion(corpus, game, batch.version)
        asked = batch.asked(keep_text=settings.keep_query_text)
        judgments = version.judgments(batch.queries, batch.seeds)
        heads = HeadCollector(version, game, judgments, asked, settings.n_neighbors(game))

        def watch(which: slice, ranking: Ranking) -> None:
            if self._state.stopping.is_set():
                raise StoppedError(
                    "Settling was stopped. The next run carries on with this segment."
                )
            meter.ranked(ranking, None if batch.neighbors is None else batch.neighbors[which])
            heads.see(which, ranking)

        exact = value_in_full(
            self._ranker,
            version,
            batch.queries,
            batch.seeds,
            manifest.game,
            manifest.sampling,
            games=version.games,
            watch=watch,
            n_planned=segment.queries,
            n_head=manifest.settings.n_neighbors(manifest.game),
        )
        heads.add_to(exact)
        return exact


class Pace:
    """Plans a round of settling: all waiting queries, or as large a share as time allows."""

    def __init__(self) -> None:
        self._rate: float | None = None  # queries a second
        self._time_factor = 1.0  # scales the time of a round; at most 1

    def choose(self, segments: Sequence[Segment], seconds: float) -> list[tuple[Segment, float]]:
        """The segments to settle, each with its share. All get a sample before any gets more."""
        seconds = max(_LEAST_SECONDS, seconds * self._time_factor)
        budget = self._rate * seconds if self._rate else _FIRST_ROUND_QUERIES
        if sum(segment.queries for segment in segments) <= budget:
            return [(segment, 1.0) for segment in segments]
        fresh = [segment for segment in segments if not segment.share]
        if (n_fresh := sum(segment.queries for segment in fresh)) > budget:
            # The newest first: in a full journal, the oldest may be sealed while it is valued.
            share, fresh = budget / n_fresh, fresh[::-1]
            return [(each, min(1.0, max(share, _LEAST_SAMPLE / each.queries))) for each in fresh]
        chosen, left = [(segment, 1.0) for segment in fresh], budget - n_fresh
        for segment in (segment for segment in segments if segment.share):
            if left > 0:  # the oldest first, since those are sealed first
                chosen.append((segment, 1.0))
                left -= segment.queries
        return chosen

    def measure(self, n_queries: int, seconds: float) -> None:
        """Update the rate. A short round is mostly fixed costs, so it may only raise the rate."""
        if n_queries and (seconds >= _LEAST_SECONDS or n_queries / seconds > (self._rate or 0)):
            self._rate = n_queries / seconds

    def adapt(self, *, was_outrun: bool) -> None:
        """Shorten the rounds if a segment was sealed before it was settled, else lengthen them."""
        factor = self._time_factor * (0.5 if was_outrun else 1.1)
        self._time_factor = min(1.0, max(_LEAST_TIME_FACTOR, factor))


def _last(drifts: Sequence[Drift | None]) -> Drift | None:
    """The last drift, which covers the earlier ones because the meter accumulates."""
    return next(filter(None, reversed(drifts)), None)


def _n_to_settle(segment: Segment, share: float) -> float:
    """About how many more of a segment's queries must be settled to reach `share`."""
    return segment.queries * (share - segment.share) / (1 - segment.share)
