"""The exact re-sort: each segment's live contribution is swapped for the exact one."""

import time
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from stream_valuer.engine.observer import Observer
from stream_valuer.engine.state import journal
from stream_valuer.engine.state.backlog import Backlog, ClosedSegment
from stream_valuer.engine.state.state import State
from stream_valuer.engine.valuation.corpus_version import CorpusVersion
from stream_valuer.engine.valuation.corrections import (
    chances,
    correction_for,
    pooled,
    random_groups,
    take_correction,
)
from stream_valuer.engine.valuation.drift import DriftMeter
from stream_valuer.engine.valuation.evidence import HeadCollector
from stream_valuer.engine.valuation.exact import make_ranker, value_in_full
from stream_valuer.engine.valuation.live import LivePath
from stream_valuer.engine.valuation.pace import Pace, n_to_settle
from stream_valuer.engine.valuation.segment_queries import SegmentQueries, by_version
from stream_valuer.errors import InputError, StoppedError
from stream_valuer.far_tail.versions import spread_far_shares
from stream_valuer.records import Progress, Ranking, no_progress
from stream_valuer.search.exact.ranking import Ranker
from stream_valuer.store.entries import Drift, Segment
from stream_valuer.store.examples import merge
from stream_valuer.store.tally import RunningTally


class Settler:
    def __init__(self, state: State, observer: Observer) -> None:
        self._state, self._observer = state, observer
        self._ranker: Ranker | None = None  # made by the first settling, and kept for the next
        self._pace = Pace()

    def settle(self, progress: Progress, share: float = 1.0) -> Drift | None:
        """Settle that share of the queries that have arrived. None if there was nothing to do."""
        if not 0 < share <= 1:
            raise InputError(f"share must be above 0 and at most 1, not {share!r}.")
        with self._state.backlog() as backlog:
            due = [(segment, share) for segment in backlog.due() if segment.share < share]
            return self._settle(backlog, due, progress)

    def keep_up(self, seconds: float) -> tuple[Drift | None, bool]:
        """Settle what about so many seconds allow. Also says whether that left anything undone."""
        with self._state.backlog() as backlog:
            segments, started = backlog.due(), time.monotonic()
            due = self._pace.choose(segments, seconds)
            drift = self._settle(backlog, due, no_progress)
            self._pace.measure(drift.queries if drift else 0, time.monotonic() - started)
        return drift, due != [(segment, 1.0) for segment in segments]

    def _settle(
        self, backlog: Backlog, due: Sequence[tuple[Segment, float]], progress: Progress
    ) -> Drift | None:
        """Each segment up to its share, and each in one commit."""
        n_queries = sum(n_to_settle(segment, share) for segment, share in due)
        meter, drift = DriftMeter(progress, round(n_queries)), None
        for segment, share in due:
            with self._observer.timed("settle"):
                if (closed := backlog.close(segment.number)) is None:
                    self._pace.hurry()
                # Without evidence, as format 1 was, a sample's cannot be told from the rest's.
                elif share < 1 and closed.live.sums.evidence_queries == closed.segment.queries:
                    drift = self._settle_sample(backlog, closed, share, meter) or drift
                else:
                    drift = self._settle_whole(backlog, closed, meter) or drift
        return drift

    def _settle_whole(
        self, backlog: Backlog, closed: ClosedSegment, meter: DriftMeter
    ) -> Drift | None:
        exact = RunningTally()
        for run in by_version(closed):
            exact.add(part := self._exact(closed.segment, run, meter))
            exact.examples += part.examples
        drift = meter.drift(closed.live, exact, self._state.corpus)
        return drift if backlog.finish(closed.segment, exact, drift) else None

    def _settle_sample(
        self, backlog: Backlog, closed: ClosedSegment, share: float, meter: DriftMeter
    ) -> Drift | None:
        segment, manifest, runs = closed.segment, self._state.manifest, list(by_version(closed))
        drawn = [chances(journal.seeds_of(segment.partition, run.offsets)) for run in runs]
        if all((chance < share).all() for chance in drawn):
            return self._settle_whole(backlog, closed, meter)
        exact, live, correction, parts = RunningTally(), RunningTally(), RunningTally(), []
        for run, chance in zip(runs, drawn, strict=True):
            groups, rest = random_groups(chance, share), run[np.flatnonzero(chance >= share)]
            path = LivePath(manifest, self._state.searchable_at(run.version)) if groups else None
            drifts = []
            for group in map(run.__getitem__, groups):
                assert path is not None
                both = self._exact(segment, group, meter), self._live(path, segment, group)
                for total, part in zip((exact, live), both, strict=True):
                    total.add(part)
                    total.examples += part.examples
                drifts.append(RunningTally(both[0]))
                drifts[-1].subtract(both[1])
            sizes, corpus = list(map(len, groups)), self._state.corpus
            correction.add(
                correction_for(len(rest), drifts, sizes, corpus, adds_up=manifest.adds_up)
            )
            parts += (
                [rest.as_part(keep_text=manifest.settings.keep_query_text)] if len(rest) else []
            )
        if not exact.sums.queries:
            return None
        left, sample = (
            closed.live,
            np.concatenate([r.offsets[c < share] for r, c in zip(runs, drawn, strict=True)]),
        )
        earlier = take_correction(left)
        left.subtract(live)
        left.add(pooled(earlier, correction, left.sums.queries / segment.queries))
        left.examples = [merge(left.examples).without(sample, merge(live.examples))]
        drift = meter.drift(live, exact, self._state.corpus)
        rest_of_it = ClosedSegment(replace(segment, share=share), parts, left)
        return drift if backlog.finish_sample(segment, exact, rest_of_it, drift) else None

    def _live(self, path: LivePath, segment: Segment, run: SegmentQueries) -> RunningTally:
        """Worked out again, since the journal has only the sum over all of a segment's queries."""
        manifest, vectors = self._state.manifest, run.queries.vectors
        needs_search = run.neighbors is None or manifest.game.needs_distances
        ranking = path.search(vectors) if needs_search else Ranking(np.array(run.neighbors))
        judgments = path.version.judgments(
            run.queries, journal.seeds_of(segment.partition, run.offsets)
        )
        packed = path.value(vectors, ranking, judgments, run.asked(keep_text=False))
        live = RunningTally(packed)
        live.keep_examples(packed)
        if path.searchable.far and "far" in live.columns:
            spread_far_shares(live, path.searchable.far, path.searchable.corpus.n_rows)
        return live

    def _exact(self, segment: Segment, run: SegmentQueries, meter: DriftMeter) -> RunningTally:
        manifest, corpus = self._state.manifest, self._state.corpus
        vectors = self._state.vectors_of(corpus)
        if self._ranker is None:
            self._ranker = make_ranker(vectors, manifest.game)
        self._ranker.grow(vectors)
        game, settings = manifest.game, manifest.settings
        version = CorpusVersion(corpus, game, run.version)
        seeds = journal.seeds_of(segment.partition, run.offsets)
        asked = run.asked(keep_text=settings.keep_query_text)
        judgments = version.judgments(run.queries, seeds)
        heads = HeadCollector(version, game, judgments, asked, settings.n_neighbors(game))

        def watch(which: slice, ranking: Ranking) -> None:
            if self._state.stopping.is_set():
                raise StoppedError(
                    "Settling was stopped. The next run carries on with this segment."
                )
            meter.ranked(ranking, None if run.neighbors is None else run.neighbors[which])
            heads.see(which, ranking)

        exact = value_in_full(
            self._ranker,
            version,
            run.queries,
            seeds,
            manifest.game,
            manifest.sampling,
            games=version.games,
            watch=watch,
            n_planned=segment.queries,
            n_head=manifest.settings.n_neighbors(manifest.game),
        )
        heads.add_to(exact)
        return exact
