"""Prometheus metrics.

Counters, histograms, lag and sizes are this worker's own, so they add up over workers. Gauges of
the whole stream are the same on every worker, so take their maximum. Names are public: users'
dashboards and alerts rest on them.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from stream_valuer.engine import UNMATCHED_CAUSES, Observer, Stage, Status
from stream_valuer.model.records import Reason, Rejection
from stream_valuer.web.backend import Backend
from stream_valuer.web.reports import Reports

_PREFIX = "stream_valuer_"
_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 600)

_GAUGES: dict[str, tuple[str, Callable[[Status], float | None]]] = {
    "documents": ("Documents in the corpus.", lambda status: status.documents),
    "counted_queries": ("Queries in the whole stream's totals.", lambda status: status.queries),
    "unsettled_queries": ("Live queries in the whole stream.", lambda status: status.live_queries),
    "settled_queries": ("Settled queries of the stream.", lambda status: status.settled_queries),
    "sealed_queries": ("Sealed queries of the stream.", lambda status: status.sealed_queries),
    "utility": (
        "Mean utility of the whole stream.",
        lambda status: status.utility if status.queries else None,
    ),
    "lag_records": ("Unread records in this worker's partitions.", lambda status: status.lag),
    "stale_seconds": ("Age of other workers' snapshots.", lambda status: status.stale_seconds),
    "drift_ratio": (
        "Relative L2 error that the latest settling corrected.",
        lambda status: status.drift.relative_l2 if status.drift else None,
    ),
    "owners_drift_ratio": (
        "The same for the owners' values.",
        lambda status: status.drift.owners_relative_l2 if status.drift else None,
    ),
    "estimated_error_ratio": (
        "Estimated relative L2 error of the whole stream's values.",
        lambda status: status.estimated_error,
    ),
    "owners_estimated_error_ratio": (
        "The same for the owners' values.",
        lambda status: status.owners_estimated_error,
    ),
    "drift_largest_error": (
        "Largest error in a value that the latest settling corrected.",
        lambda status: status.drift.largest_error if status.drift else None,
    ),
    "drift_queries": (
        "Queries that the latest drift and recall were measured on.",
        lambda status: status.drift.queries if status.drift else None,
    ),
    "recall_ratio": ("The index's recall in the latest settling.", lambda status: status.recall),
    "snapshot_age_seconds": (
        "Age of the newest value file.",
        lambda status: status.snapshot_age_seconds,
    ),
    "feedback": ("Feedback records of the whole stream.", lambda status: status.feedback),
    "ignored_records": (
        "Records of the whole stream that are neither queries nor feedback.",
        lambda status: sum(status.ignored.values()),
    ),
    "join_ids": ("Query ids that this worker holds for late feedback.", lambda s: s.join_ids),
    "journal_bytes": ("Size of the unsettled queries.", lambda status: status.journal_bytes),
    "store_bytes": ("Size of the store on disk.", lambda status: status.store_bytes),
}


class Metrics(Observer):
    def __init__(self) -> None:
        registry = self.registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._queries = Counter(
            f"{_PREFIX}queries", "Queries that this process has committed.", registry=registry
        )
        self._rejected = Counter(
            f"{_PREFIX}rejected", "Records that it has rejected.", ["reason"], registry=registry
        )
        self._stages = Histogram(
            f"{_PREFIX}stage_seconds",
            "Time for one batch, segment or run of a stage.",
            ["stage"],
            buckets=_BUCKETS,
            registry=registry,
        )
        # A series that starts at 0 lets `increase` see its first event.
        for reason in get_args(Reason):
            self._rejected.labels(reason)
        for stage in get_args(Stage):
            self._stages.labels(stage)

    def took(self, n_queries: int, rejections: Sequence[Rejection]) -> None:
        # A batch takes queries back if it shows them to be nested, but a counter cannot fall.
        self._queries.inc(max(n_queries, 0))
        for rejection in rejections:
            self._rejected.labels(rejection.reason).inc()

    def spent(self, stage: Stage, seconds: float) -> None:
        self._stages.labels(stage).observe(seconds)

    def watch(self, backend: Backend, reports: Reports) -> None:
        self.registry.register(_StatusGauges(backend, reports))


class _StatusGauges(Collector):
    """Gauges computed from the status at each scrape. A figure not yet measured is NaN."""

    def __init__(self, backend: Backend, reports: Reports) -> None:
        self._backend, self._reports = backend, reports

    def collect(self) -> Iterator[GaugeMetricFamily]:
        status, is_ready = self._reports.status(), self._backend.problem() is None
        yield GaugeMetricFamily(f"{_PREFIX}ready", "1 while /readyz answers 200.", is_ready)
        for name, (meaning, read) in _GAUGES.items():
            value = read(status)
            yield GaugeMetricFamily(_PREFIX + name, meaning, math.nan if value is None else value)
        # Not a counter: early feedback stops being unmatched when its query arrives.
        unmatched = GaugeMetricFamily(
            f"{_PREFIX}unmatched_feedback",
            "Feedback of the stream without a query.",
            labels=["cause"],
        )
        for cause in UNMATCHED_CAUSES:
            unmatched.add_metric([cause], status.unmatched_by_cause.get(cause, 0))
        yield unmatched
