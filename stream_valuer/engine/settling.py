"""The exact re-sort: each segment's live contribution is swapped for the exact one."""

import threading
import time
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from stream_valuer.arrays import Ints, Ints32
from stream_valuer.engine import journal
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.exact import make_ranker, value_in_full
from stream_valuer.engine.moment import Moment
from stream_valuer.errors import StoppedError
from stream_valuer.records import Progress, Queries, Ranking, no_progress
from stream_valuer.store import keys
from stream_valuer.store.database import Commit
from stream_valuer.store.entries import Drift, JournalQueries, Segment
from stream_valuer.store.tally import RunningTally


@dataclass(frozen=True)
class _Run:
    """Queries of a segment that met the same corpus version."""

    version: int
    offsets: Ints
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

    def drift(self, live: RunningTally, exact: RunningTally, n_rows: int) -> Drift:
        """Over every segment so far, with this one."""
        self._live.add(live)
        self._exact.add(exact)
        totals, n_queries = self._exact.column("documents", n_rows), self._exact.sums.queries
        errors = self._live.column("documents", n_rows) - totals
        # Where every exact value is 0, any error at all is the whole of the live value.
        error, size = _length(errors), _length(totals) or _length(errors) or 1.0
        return Drift(
            queries=n_queries,
            relative_l2=error / size,
            largest_error=float(np.abs(errors).max()) / n_queries,
            recall=self._found / self._wanted if self._wanted else None,
            time=time.time(),
        )


def settle(engine: Engine, progress: Progress = no_progress) -> Drift | None:
    """Settle every query that has arrived, a segment to a commit. None if there was none."""
    ledger, drift = engine.ledger, None
    with engine.settling:
        with ledger.lock:
            due = [segment for segment in ledger.segments.values() if segment.has_queries]
        meter = _Meter(progress, sum(segment.queries for segment in due))
        for number in (segment.number for segment in due):
            with engine.timed("settle"):
                drift = _settle_segment(engine, number, meter) or drift
            ledger.reclaim_space()
    return drift


def _settle_segment(engine: Engine, number: int, meter: _Meter) -> Drift | None:
    """The segment may be sealed, or replaced by a snapshot, whenever the lock is not held."""
    ledger = engine.ledger
    with ledger.writing():
        if number not in ledger.segments:
            return None
        segment = ledger.close(ledger.segments[number])
        runs, live = _read(engine, segment), ledger.live_contribution(segment)
    exact = RunningTally()
    for run in runs:
        exact.add(_value(engine, segment, run, meter))
    drift = meter.drift(live, exact, engine.shelf.corpus.n_rows)
    with ledger.writing():
        if number not in ledger.segments:
            return None
        commit = Commit()
        commit.put(keys.DRIFT, drift)
        ledger.finish(segment, exact, commit)
    return drift


def _read(engine: Engine, segment: Segment) -> list[_Run]:
    stored: list[JournalQueries] = [
        engine.database.need(keys.queries(segment.number) / at) for at in range(segment.n_parts)
    ]
    parts = zip(journal.intakes(engine.database, segment), stored, strict=True)
    runs = []
    for version, group in groupby(parts, key=lambda part: part[0].version):
        intakes, entries = zip(*group, strict=True)
        neighbors = [entry.neighbor_rows() for entry in entries]
        run = _Run(
            version,
            np.concatenate([intake.offset_array() for intake in intakes]),
            Queries.join([entry.queries() for entry in entries]),
            None if neighbors[0] is None else np.concatenate(neighbors),
        )
        runs.append(run)
    return runs


def _value(engine: Engine, segment: Segment, run: _Run, meter: _Meter) -> RunningTally:
    game, corpus = engine.manifest.game, engine.shelf.corpus
    vectors = engine.shelf.vectors[: corpus.n_rows]
    if engine.ranker is None:
        engine.ranker = make_ranker(vectors, game)
    engine.ranker.grow(vectors)

    def watch(which: slice, ranking: Ranking) -> None:
        if engine.stopping.is_set():
            raise StoppedError("Settling was stopped. The next run carries on with this segment.")
        meter.ranked(ranking, None if run.neighbors is None else run.neighbors[which])

    moment = Moment(corpus, game, run.version)
    return value_in_full(
        engine.ranker,
        moment,
        run.queries,
        journal.seeds_of(segment.partition, run.offsets),
        game,
        engine.manifest.sampling,
        games=moment.games,
        watch=watch,
        n_planned=segment.queries,
    )


def _length(vector: np.ndarray) -> float:
    """Not `linalg.norm`, whose BLAS threads would spin beside the ranking's."""
    return float(np.sqrt(np.square(vector).sum()))
