"""Reading totals out of a running store: all time, a span of periods, or one document's history."""

import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stream_valuer.engine import journal
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.periods import Span, kept_as
from stream_valuer.engine.report import Coverage, Report
from stream_valuer.store import keys
from stream_valuer.store.entries import Partition
from stream_valuer.store.tally import RunningTally, Sums, Tally

_ALL_TIME = Span()


@dataclass(frozen=True)
class PeriodValue:
    """What one document earned in one period."""

    period: str
    queries: int
    settled_queries: int
    total: float
    value: float
    stderr: float | None


def read_report(engine: Engine, span: Span = _ALL_TIME) -> Report:
    ledger = engine.ledger
    with ledger.lock:
        corpus, partitions = engine.shelf.corpus, list(ledger.partitions.values())
        if span.is_all_time:
            total = ledger.all_time()
            settled = sum(partition.settled_queries for partition in partitions)
        else:
            pieces = _pieces(engine, span)
    if not span.is_all_time:
        total, settled = RunningTally(), 0
        for _, tally, is_final in pieces:
            total.add(tally)
            settled += _settled(tally.sums, is_final)
    since, until = span.edges()
    coverage = Coverage(
        queries=total.sums.queries,
        settled_queries=settled,
        sealed_queries=total.sums.sealed_queries,
        since=since,
        until=until,
        offsets={partition.name: partition.position for partition in partitions},
        complete=freshness(engine)[1],
    )
    return Report(corpus, total, coverage)


def read_history(engine: Engine, document_id: str, span: Span = _ALL_TIME) -> list[PeriodValue]:
    """Oldest first. A month that any partition has rolled up is shown as one period."""
    with engine.ledger.lock:
        corpus, pieces = engine.shelf.corpus, _pieces(engine, span)
        stored = {period for each in engine.ledger.partitions.values() for period in each.periods}
    rows = np.flatnonzero(corpus.document_of_row == corpus.find(document_id))
    sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(5))
    for period, piece, is_final in pieces:
        tally = RunningTally(piece)
        sums[kept_as(period, stored)] += (
            tally.sums.queries,
            _settled(tally.sums, is_final),
            tally.sums.sampled_queries,
            tally.column("documents", corpus.n_rows)[rows].sum(),
            tally.column("document_variances", corpus.n_rows)[rows].sum(),
        )
    history = []
    for period in sorted(sums):
        queries, settled, sampled, total, variance = sums[period].tolist()
        stderr = variance**0.5 / queries if sampled else None
        history.append(
            PeriodValue(period, int(queries), int(settled), total, total / queries, stderr)
        )
    return history


def freshness(engine: Engine) -> tuple[float, bool]:
    """The age of our oldest view of another worker's partition, and whether we have them all."""
    known = dict(engine.ledger.partitions)
    age = max((age_of(engine, partition) for partition in known.values()), default=0.0)
    return age, set(engine.lag.partitions) <= known.keys() | engine.lag.records.keys()


def age_of(engine: Engine, partition: Partition) -> float:
    """How old our knowledge of a partition is: 0 unless another worker reads it."""
    is_foreign = (
        partition.name in engine.lag.partitions and partition.name not in engine.lag.records
    )
    return max(0.0, time.time() - partition.as_of) if is_foreign else 0.0


def _settled(sums: Sums, is_final: bool) -> int:
    return sums.queries - sums.sealed_queries if is_final else 0


def _pieces(engine: Engine, span: Span) -> Iterator[tuple[str, Tally | RunningTally, bool]]:
    """Each tally in the span, with its period and whether it is final.

    Call this with the ledger's lock, and iterate without it: the tallies come from the disk.
    """
    reader, tails = engine.database.frozen(), engine.shelf.far_tails
    segments = [each for each in engine.ledger.segments.values() if span.covers(each.period)]
    totals = [
        (name, period)
        for name, partition in sorted(engine.ledger.partitions.items())
        for period in partition.periods
        if span.covers(period)
    ]

    def read() -> Iterator[tuple[str, Tally | RunningTally, bool]]:
        for name, period in totals:
            yield period, reader.need(keys.TOTALS / name / period), True
        for segment in segments:
            yield segment.period, journal.live_contribution(reader, segment, tails), False

    return read()
