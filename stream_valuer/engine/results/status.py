"""The state of a store, as `status` and `GET /v1/status` give it."""

import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from stream_valuer.engine.results.estimates import Estimator
from stream_valuer.engine.results.report import Coverage, Report
from stream_valuer.engine.state.state import State
from stream_valuer.engine.state.view import Summary
from stream_valuer.model.corpus import Corpus
from stream_valuer.model.records import Players
from stream_valuer.settings import Game, ServedSettings
from stream_valuer.store import keys
from stream_valuer.store.entries import Drift, UnmatchedFeedback
from stream_valuer.store.manifest import StoreLayout, StoreManifest, list_value_files

_N_EXAMPLES = 10
_ERROR_SECONDS = 5.0


@dataclass(frozen=True)
class PartitionStatus:
    name: str
    offset: int  # the next to read
    queries: int
    settled_queries: int
    lag: int | None  # None unless this worker reads the partition
    stale_seconds: float


@dataclass(frozen=True)
class Status:
    """Counts are for the whole stream. Drift, recall, lag and sizes are this worker's."""

    documents: int
    deleted_documents: int
    owners: int
    corpus_version: int
    queries: int
    live_queries: int
    settled_queries: int
    sealed_queries: int
    rejected: int
    rejected_by_reason: dict[str, int]
    repeated: int
    unknown_ids: int
    unknown_labels: int
    utility: float
    sampled: bool
    drift: Drift | None
    recall: float | None
    lag: int
    stale_seconds: float
    complete: bool
    partitions: list[PartitionStatus]
    periods: list[str]
    game: Game
    index: str
    tail: str
    neighbors: int
    live_error_bound: float | None  # of a document's live value; owners' have none
    dimension: int
    embedder: str | None
    journal_bytes: int
    store_bytes: int
    snapshot_age_seconds: float | None  # of the newest value file
    warnings: list[str]
    estimated_error: float | None  # of the documents' values, as relative L2; None until known
    owners_estimated_error: float | None
    served: ServedSettings | None  # None in a store with vectors, which has none of what follows
    feedback: int
    unmatched_feedback: int
    unmatched_by_cause: dict[str, int]
    unmatched_examples: list[UnmatchedFeedback]
    ignored: dict[str, int]  # records of a log that are neither queries nor feedback, by kind
    join_ids: int  # the query ids that this worker holds for late feedback


class StatusErrors:
    """Caches the estimated errors for a few seconds, since computing them reads all totals."""

    def __init__(self, manifest: StoreManifest) -> None:
        self._manifest = manifest
        self._latest: tuple[float, Coverage] | None = None

    def of(
        self, summary: Summary, players: Players, all_time: Callable[[], Report]
    ) -> float | None:
        sums = summary.sums
        settled = sum(each.settled_queries for each in summary.partitions.values())
        if sums.corrected_queries or sums.sampled_queries or sums.owners_sampled_queries:
            error = self._coverage(sums.queries, settled, all_time).error_of(players)
            if error:  # a cached 0 may predate the latest queries, which are not exact
                return error
        estimator = Estimator(self._manifest, summary.corpus, summary.drift)
        return estimator.by_drift(sums.queries - settled, sums.queries, players)

    def _coverage(self, n_queries: int, n_settled: int, all_time: Callable[[], Report]) -> Coverage:
        if self._latest:
            made, coverage = self._latest
            is_recent = coverage.queries == n_queries or time.monotonic() < made + _ERROR_SECONDS
            if is_recent and coverage.settled_queries == n_settled:
                return coverage
        coverage = all_time().coverage
        self._latest = time.monotonic(), coverage
        return coverage


def read_status(state: State, errors: StatusErrors, all_time: Callable[[], Report]) -> Status:
    """The status, except the fields that `Pipeline.annotate` adds for each kind of store."""
    summary, manifest = state.summary(), state.manifest
    corpus, sums, drift, lag = summary.corpus, summary.sums, summary.drift, summary.lag
    partitions = list(summary.partitions.values())
    periods = {segment.period for segment in summary.segments}
    settled = sum(partition.settled_queries for partition in partitions)
    rejected = sum((Counter(partition.rejected) for partition in partitions), Counter[str]())
    feedback = Counter[str]()
    for partition in partitions:
        feedback.update(partition.feedback)
    unmatched = {cause: n for cause, n in feedback.items() if n and cause != "matched"}
    examples = (one for each in partitions if each.window for one in each.window.unmatched)
    has_owners = corpus.has_owners and manifest.game.values_owners
    status = Status(
        documents=corpus.n_documents,
        deleted_documents=corpus.n_ids - corpus.n_documents,
        owners=corpus.n_owners if has_owners else 0,
        corpus_version=corpus.version,
        queries=sums.queries,
        live_queries=sums.queries - settled - sums.sealed_queries,
        settled_queries=settled,
        sealed_queries=sums.sealed_queries,
        rejected=rejected.total(),
        rejected_by_reason=dict(rejected),
        repeated=sum(partition.repeated for partition in partitions),
        unknown_ids=sum(partition.unknown_ids for partition in partitions),
        unknown_labels=sum(partition.unknown_labels for partition in partitions),
        utility=sums.utility / max(sums.queries, 1),
        sampled=bool(sums.sampled_queries or sums.owners_sampled_queries),
        drift=drift,
        recall=drift.recall if drift else None,
        lag=sum(lag.records.values()) + sum(lag.sources.values()),
        stale_seconds=summary.stale_seconds,
        complete=summary.complete,
        partitions=[
            PartitionStatus(
                each.name,
                each.position,
                each.queries,
                each.settled_queries,
                lag.records.get(each.name),
                summary.age_of(each),
            )
            for each in partitions
            if not each.removed
        ],
        periods=sorted(periods.union(*(partition.periods for partition in partitions))),
        game=manifest.game,
        index=summary.index_kind,
        tail=_tail_in_use(manifest, corpus),
        neighbors=manifest.settings.n_neighbors(manifest.game),
        live_error_bound=None,
        dimension=manifest.dimension,
        embedder=manifest.embedder,
        journal_bytes=summary.journal_bytes,
        store_bytes=_size(state.layout.parts),
        snapshot_age_seconds=_value_file_age(state.layout),
        warnings=[],
        estimated_error=errors.of(summary, Players.DOCUMENTS, all_time),
        owners_estimated_error=errors.of(summary, Players.OWNERS, all_time) if has_owners else None,
        served=manifest.served,
        feedback=feedback.total(),
        unmatched_feedback=sum(unmatched.values()),
        unmatched_by_cause=unmatched,
        unmatched_examples=list(islice(dict.fromkeys(examples), _N_EXAMPLES)),
        ignored=dict(sum((Counter(each.ignored) for each in partitions), Counter[str]())),
        join_ids=sum(progress.n_ids for _, progress in state.scan(keys.JOIN_PROGRESS)),
    )
    if not status.complete:
        status.warnings.append(
            "Some partitions have no snapshot yet, so their queries are missing here."
        )
    return status


def _tail_in_use(manifest: StoreManifest, corpus: Corpus) -> str:
    """Whatever was asked for, only some games have a tail, and the far tail needs labels."""
    if manifest.has_far_tail and corpus.has_labels:
        return "far"
    return "paper" if manifest.has_paper_tail else "head"


def _value_file_age(layout: StoreLayout) -> float | None:
    with suppress(IndexError, FileNotFoundError):
        return max(0.0, time.time() - list_value_files(layout.value_files)[-1].stat().st_mtime)
    return None


def _size(roots: list[Path]) -> int:
    n_bytes = 0
    for root in roots:
        # Compactions and rebuilds delete files and folders under our feet.
        with suppress(FileNotFoundError):
            for path in [root, *root.rglob("*")]:
                with suppress(FileNotFoundError):
                    n_bytes += path.stat().st_size
    return n_bytes
