"""Reading totals out of a running store: all time, a span of periods, or one document's history."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stream_valuer.engine.results.report import Coverage, Report
from stream_valuer.engine.state.periods import ALL_TIME, Span, kept_as
from stream_valuer.engine.state.state import State
from stream_valuer.engine.state.view import View
from stream_valuer.store.tally import RunningTally, Sums, Tally


@dataclass(frozen=True)
class PeriodValue:
    """What one document earned in one period."""

    period: str
    queries: int
    settled_queries: int
    total: float
    value: float
    stderr: float | None


def read_report(state: State, span: Span = ALL_TIME) -> Report:
    if span.is_all_time:
        summary, total = state.all_time()
        settled = sum(partition.settled_queries for partition in summary.partitions.values())
    else:
        view, total, settled = state.view(), RunningTally(), 0
        summary = view.summary
        for _, tally, is_final in _pieces(view, span):
            total.add(tally)
            settled += _settled(tally.sums, is_final)
    since, until = span.edges()
    coverage = Coverage(
        queries=total.sums.queries,
        settled_queries=settled,
        sealed_queries=total.sums.sealed_queries,
        since=since,
        until=until,
        offsets={
            name: partition.position
            for name, partition in summary.partitions.items()
            if not partition.removed
        },
        complete=summary.complete,
    )
    return Report(summary.corpus, total, coverage, state.manifest.game)


def read_history(view: View, document_id: str, span: Span) -> list[PeriodValue]:
    """Oldest first. A month that any partition has rolled up is shown as one period."""
    corpus = view.summary.corpus
    stored = {period for each in view.summary.partitions.values() for period in each.periods}
    rows = np.flatnonzero(corpus.document_of_row == corpus.find(document_id))
    sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(5))
    for period, piece, is_final in _pieces(view, span):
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


def _settled(sums: Sums, is_final: bool) -> int:
    return sums.queries - sums.sealed_queries if is_final else 0


def _pieces(view: View, span: Span) -> Iterator[tuple[str, Tally | RunningTally, bool]]:
    """Each tally in the span, with its period and whether it is final."""
    for name, partition in view.summary.partitions.items():
        for period in filter(span.covers, partition.periods):
            yield period, view.totals(name, period), True
    for segment in view.summary.segments:
        if span.covers(segment.period):
            yield segment.period, view.live_contribution(segment), segment.is_final
