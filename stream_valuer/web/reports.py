"""A cache of reports for the routes, since a report of a large corpus is slow to make."""

import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from weakref import WeakValueDictionary

from stream_valuer.engine import ALL_TIME, Engine, Report, Span, Status
from stream_valuer.model.records import Players

# Up to this many rows, a report is fast enough to be remade after every commit.
_ALWAYS_FRESH_ROWS = 250_000
_REFRESH_SECONDS = 0.5
_STALEST_SECONDS = 2.0
_KEPT_SPANS = 4


@dataclass(frozen=True)
class _CachedReport:
    report: Report
    revision: int
    made: float

    def reaches(self, revision: int, version: int) -> bool:
        return self.revision >= revision and self.report.corpus.version >= version


class Reports:
    """Caches a report per span.

    On a large corpus, readers may get a slightly stale report while the next is made in the
    background.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._lock = threading.Lock()
        self._entries: dict[Span, _CachedReport] = {}
        self._making = WeakValueDictionary[Span, threading.Lock]()
        self._least_revision = 0
        self._refresher = ThreadPoolExecutor(1, thread_name_prefix="reports")
        self._refreshing: Future[Report] | None = None

    def get(self, span: Span) -> Report:
        revision, corpus = self._engine.revision, self._engine.corpus
        entry, version = self._entries.get(span), corpus.version
        if entry is None or not entry.reaches(self._least_revision, version):
            return self._make(span, revision, version)
        age, is_current = time.monotonic() - entry.made, entry.revision >= revision
        if not is_current and (corpus.n_rows <= _ALWAYS_FRESH_ROWS or age > _STALEST_SECONDS):
            return self._make(span, revision, version)
        if not is_current and age > _REFRESH_SECONDS:
            with self._lock:
                if self._refreshing is None or self._refreshing.done():
                    self._refreshing = self._refresher.submit(self._make, span, revision, version)
        return entry.report

    def status(self) -> Status:
        """The engine's status, with estimated errors from the cached all-time report."""
        return self._engine.status(lambda: self.get(ALL_TIME))

    def expire(self) -> None:
        """Make the next reader get a report that includes everything committed so far."""
        self._least_revision = self._engine.revision

    def _make(self, span: Span, revision: int, version: int) -> Report:
        """Make a report at least as new as `revision` and `version`.

        Concurrent readers share it.
        """
        with self._lock:
            making = self._making.setdefault(span, threading.Lock())
        with making:
            if (entry := self._entries.get(span)) and entry.reaches(revision, version):
                return entry.report
            revision, made = self._engine.revision, time.monotonic()
            report = self._engine.report(span)
            # Fill the report's caches of sums by document, so that readers do not wait for them.
            report.scores(Players.DOCUMENTS)
            report.evidence(Players.DOCUMENTS)
            with self._lock:
                others = [(each, kept) for each, kept in self._entries.items() if each != span]
                latest = span, _CachedReport(report, revision, made)
                self._entries = dict([*others, latest][-_KEPT_SPANS:])
        return report
