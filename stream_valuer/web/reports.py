"""Reports for the routes, made as seldom as freshness allows."""

import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from stream_valuer.engine.engine import Engine
from stream_valuer.engine.results.report import Report
from stream_valuer.engine.state.periods import Span
from stream_valuer.records import Players

# Adding up more rows than this takes longer than a reader should wait.
_ALWAYS_FRESH_ROWS = 250_000
_REFRESH_SECONDS = 0.5
_STALEST_SECONDS = 2.0
_KEPT_SPANS = 4


@dataclass(frozen=True)
class _CachedReport:
    report: Report
    revision: int
    made: float


class Reports:
    """On a large corpus, a report may trail ingestion while the next is made in the background."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._lock = threading.Lock()
        self._entries: dict[Span, _CachedReport] = {}
        self._not_before = 0.0
        self._refresher = ThreadPoolExecutor(1, thread_name_prefix="reports")
        self._refreshing: Future[Report] | None = None

    def get(self, span: Span) -> Report:
        entry, corpus = self._entries.get(span), self._engine.corpus
        if entry is None or entry.report.corpus is not corpus or entry.made < self._not_before:
            return self._make(span)
        age = time.monotonic() - entry.made
        is_current = entry.revision == self._engine.revision
        if not is_current and (corpus.n_rows <= _ALWAYS_FRESH_ROWS or age > _STALEST_SECONDS):
            return self._make(span)
        if not is_current and age > _REFRESH_SECONDS:
            with self._lock:
                if self._refreshing is None or self._refreshing.done():
                    self._refreshing = self._refresher.submit(self._make, span)
        return entry.report

    def expire(self) -> None:
        """The next reader gets everything that is committed by now."""
        self._not_before = time.monotonic()

    def _make(self, span: Span) -> Report:
        revision, made = self._engine.revision, time.monotonic()
        report = self._engine.report(span)
        # These pass over every document and are cached, so that no reader has to wait for them.
        report.scores(Players.DOCUMENTS)
        report.evidence(Players.DOCUMENTS)
        with self._lock:
            earlier = self._entries.pop(span, None)
            newest = (
                earlier
                if earlier and earlier.made > made
                else _CachedReport(report, revision, made)
            )
            self._entries[span] = newest
            if len(self._entries) > _KEPT_SPANS:
                del self._entries[next(iter(self._entries))]
        return report
