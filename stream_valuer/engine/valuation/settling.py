"""The exact re-sort: each segment's live contribution is swapped for the exact one."""

import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from stream_valuer.arrays import Floats, Ints, Ints32
from stream_valuer.corpus import Corpus
from stream_valuer.engine.observer import Observer
from stream_valuer.engine.state import journal
from stream_valuer.engine.state.backlog import Backlog, ClosedSegment
from stream_valuer.engine.state.state import State
from stream_valuer.engine.valuation.corpus_version import CorpusVersion
from stream_valuer.engine.valuation.evidence import Asked, HeadCollector
from stream_valuer.engine.valuation.exact import make_ranker, value_in_full
from stream_valuer.errors import StoppedError
from stream_valuer.records import Progress, Queries, Ranking
from stream_valuer.search.exact.ranking import Ranker
from stream_valuer.store.entries import Drift, PartOffsets, Segment
from stream_valuer.store.tally import Column, RunningTally


@dataclass(frozen=True)
class _Run:
    """Queries of a segment that met the same corpus version."""

    version: int
    offsets: Ints
    times: Floats
    queries: Queries
    neighbors: Ints32 | None


class _Meter:
    """Counts progress and the index's hits, as the ranking threads report in."""

    def __init__(self, progress: Progress, n_queries: int) -> None:
        self._progress, self._n_queries = progress, n_queries
        self._lock = threading.Lock()
        self._done = self._found = self._wanted = 0
        self._exact, self._live = RunningTally(), RunningTally()

    def ranked(self, ranking: Ranking, neighbors: Ints32 | None) -> None:
        found = 0
        if neighbors is not None:
            both = np.sort(np.hstack([ranking.rows[:, : neighbors.shape[1]], neighbors]))
            found = int(np.count_nonzero(both[:, 1:] == both[:, :-1]))
        with self._lock:
            self._found += found
            self._wanted += 0 if neighbors is None else neighbors.size
            self._done += len(ranking.rows)
            self._progress("Settling", self._done, self._n_queries)

    def drift(self, live: RunningTally, exact: RunningTally, corpus: Corpus) -> Drift:
        """Over every segment so far, with this one."""
        self._live.add(live)
        self._exact.add(exact)
        n_queries = self._exact.sums.queries
        relative, largest = self._errors("documents", corpus.n_rows)
        return Drift(
            queries=n_queries,
            relative_l2=relative,
            largest_error=largest / n_queries,
            recall=self._found / self._wanted if self._wanted else None,
            time=time.time(),
            owners_relative_l2=(
                self._errors("owners", corpus.n_owners)[0] if corpus.has_owners else None
            ),
        )

    def _errors(self, column: Column, length: int) -> tuple[float, float]:
        """The relative L2 error of the live totals, and their largest error."""
        totals = self._exact.column(column, length)
        errors = self._live.column(column, length) - totals
        # Where every exact value is 0, any error at all is the whole of the live value.
        size = _length(totals) or _length(errors) or 1.0
        return _length(errors) / size, float(np.abs(errors).max())


class Settler:
    def __init__(self, state: State, observer: Observer) -> None:
        self._state, self._observer = state, observer
        self._ranker: Ranker | None = None  # made by the first settling, and kept for the next

    def settle(self, progress: Progress) -> Drift | None:
        """Settle every query that has arrived, a segment to a commit. None if there was none."""
        drift = None
        with self._state.backlog() as backlog:
            due = backlog.due()
            meter = _Meter(progress, sum(segment.queries for segment in due))
            for segment in due:
                with self._observer.timed("settle"):
                    drift = self._settle_segment(backlog, segment.number, meter) or drift
        return drift

    def _settle_segment(self, backlog: Backlog, number: int, meter: _Meter) -> Drift | None:
        if (closed := backlog.close(number)) is None:
            return None
        exact = RunningTally()
        for run in _runs(closed):
            exact.add(part := self._value(closed.segment, run, meter))
            exact.examples += part.examples
        drift = meter.drift(closed.live, exact, self._state.corpus)
        return drift if backlog.finish(closed.segment, exact, drift) else None

    def _value(self, segment: Segment, run: _Run, meter: _Meter) -> RunningTally:
        manifest, corpus = self._state.manifest, self._state.corpus
        vectors = self._state.vectors_of(corpus)
        if self._ranker is None:
            self._ranker = make_ranker(vectors, manifest.game)
        self._ranker.grow(vectors)
        game, settings = manifest.game, manifest.settings
        version = CorpusVersion(corpus, game, run.version)
        seeds = journal.seeds_of(segment.partition, run.offsets)
        asked = Asked.of(run.queries, run.offsets, run.times, keep_text=settings.keep_query_text)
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
            games=corpus.games,
            watch=watch,
            n_planned=segment.queries,
            n_head=manifest.settings.n_neighbors(manifest.game),
        )
        heads.add_to(exact)
        return exact


def _runs(closed: ClosedSegment) -> Iterator[_Run]:
    for version, group in groupby(closed.parts, key=lambda part: part[0].version):
        offsets, entries = zip(*group, strict=True)
        neighbors = [entry.neighbor_rows() for entry in entries]
        yield _Run(
            version,
            np.concatenate([part.offset_array() for part in offsets]),
            np.concatenate(list(map(_times, offsets))),
            Queries.join([entry.queries() for entry in entries]),
            None if neighbors[0] is None else np.concatenate(neighbors),
        )


def _times(part: PartOffsets) -> Floats:
    unknown = np.full(len(part.offset_array()), np.nan)
    return np.frombuffer(part.times, "<f8") if part.times else unknown


def _length(vector: np.ndarray) -> float:
    """Not `linalg.norm`, whose BLAS threads would spin beside the ranking's."""
    return float(np.sqrt(np.square(vector).sum()))
