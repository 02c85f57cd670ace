"""Reading totals out of a running store: all time, a span of periods, or one document's history."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np

from stream_valuer.engine.results.estimates import Estimator
from stream_valuer.engine.results.report import Coverage, Report
from stream_valuer.engine.state.periods import ALL_TIME, Span, kept_as
from stream_valuer.engine.state.state import State
from stream_valuer.engine.state.view import View
from stream_valuer.engine.valuation.corpus_version import games_of
from stream_valuer.model.records import Players
from stream_valuer.store.tally import RunningTally

# A period, a function that reads one of the period's tallies, and whether that tally is final.
_LazyTally = tuple[str, Callable[[], RunningTally], bool]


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
        view = state.view()
        summary, (total, settled) = view.summary, _add_up(_tallies(view, span))
    since, until = span.edges()
    estimator = Estimator(state.manifest, summary.corpus, summary.drift)
    games = games_of(summary.corpus, state.manifest.game)
    errors = {players: estimator.correct(total, settled, players) for players in games}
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
        estimated_error=errors[Players.DOCUMENTS],
        owners_estimated_error=errors.get(Players.OWNERS),
    )
    return Report(summary.corpus, total, coverage, state.manifest.game)


def read_history(state: State, document_id: str, span: Span) -> list[PeriodValue]:
    """A document's value by period, oldest first. A month rolled up anywhere is one period."""
    view = state.view()
    corpus, partitions = view.summary.corpus, view.summary.partitions.values()
    stored = {period for each in partitions for period in each.periods}
    rows = np.flatnonzero(corpus.document_of_row == corpus.find(document_id))
    estimator, history = Estimator(state.manifest, corpus, None), []
    tallies = sorted(_tallies(view, span), key=lambda each: kept_as(each[0], stored))
    for period, same in groupby(tallies, key=lambda each: kept_as(each[0], stored)):
        tally, settled = _add_up(same)
        if queries := tally.sums.queries:  # a served query may move to another period
            estimator.correct(tally, settled, Players.DOCUMENTS)
            total = float(tally.column("documents", corpus.n_rows)[rows].sum())
            variance = max(0.0, tally.column("document_variances", corpus.n_rows)[rows].sum())
            stderr = variance**0.5 / queries if tally.sums.sampled_queries else None
            history.append(PeriodValue(period, queries, settled, total, total / queries, stderr))
    return history


def _add_up(tallies: Iterable[_LazyTally]) -> tuple[RunningTally, int]:
    """The sum of the tallies, and how many of its queries are settled."""
    total, n_settled = RunningTally(), 0
    for _, read, is_final in tallies:
        total.add(tally := read())
        n_settled += tally.sums.queries - tally.sums.sealed_queries if is_final else 0
    return total, n_settled


def _tallies(view: View, span: Span) -> Iterator[_LazyTally]:
    for name, partition in view.summary.partitions.items():
        for period in filter(span.covers, partition.periods):
            yield period, partial(view.totals, name, period), True
    for segment in view.summary.segments:
        if span.covers(segment.period):
            yield segment.period, partial(view.live_contribution, segment), segment.is_final
