"""The pipeline of a store that values queries by their vectors."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from stream_valuer.engine.intake import History, InputPartition, Places, TopicRecord, check_request
from stream_valuer.engine.observer import Observer
from stream_valuer.engine.pipeline import Pipeline
from stream_valuer.engine.replay.queries import read_checked_queries, replay_queries
from stream_valuer.engine.replay.resuming import Replayed, ReplayFile
from stream_valuer.engine.results.advice import TriedAdvice
from stream_valuer.engine.results.estimates import error_in_words
from stream_valuer.engine.results.report import Report
from stream_valuer.engine.results.status import Status
from stream_valuer.engine.state.idempotency import IdempotencyKey
from stream_valuer.engine.state.state import State
from stream_valuer.engine.valuation.corpus_version import unknown_warnings
from stream_valuer.engine.vectors.held_out import try_pruning
from stream_valuer.engine.vectors.ingest import VectorIngest
from stream_valuer.engine.vectors.live import LivePaths
from stream_valuer.engine.vectors.settling import Settler
from stream_valuer.errors import InputError
from stream_valuer.formats.messages import Decoder
from stream_valuer.games.plan import live_error_bound
from stream_valuer.model.arrays import Vectors
from stream_valuer.model.records import Decoded, Progress, Queries, Schema, no_progress
from stream_valuer.model.traffic import Records, Traffic
from stream_valuer.search.indexes.manifest import IndexReport
from stream_valuer.store.entries import Drift


class VectorPipeline(Pipeline):
    input_passes = 1
    expire_every = 0.0

    def __init__(self, state: State, schema: Schema, decoder: Decoder, observer: Observer) -> None:
        self._state, self._schema, self._observer = state, schema, observer
        self._live_paths = LivePaths(state.manifest)
        self._ingest = VectorIngest(state, self._live_paths, schema, decoder, observer)
        self._settler = Settler(state, observer)

    @contextmanager
    def streaming(self) -> Iterator[None]:
        with self._state.transaction() as transaction:
            self._live_paths.of(transaction).warm_up()
        yield

    def decode_request(self, messages: Sequence[bytes]) -> Queries:
        decoded = self._ingest.decode(messages)
        check_request(self._state, self._observer, decoded.rejections, len(messages))
        return decoded.queries

    def take_local(self, records: Queries | Traffic, key: IdempotencyKey | None) -> bool:
        if isinstance(records, Traffic):
            raise self._refusal("A served ranking")
        return self._ingest.take_local(records, key=key)

    def take_records(
        self, partition: InputPartition, records: Sequence[TopicRecord], position: int
    ) -> None:
        self._ingest.take_records(partition, records, position)

    def restore(self, partition: InputPartition, history: History) -> bool:
        return self._ingest.restore(partition.name, history)

    def held_records(self, partition: str) -> Iterator[tuple[Records, Places]]:
        return iter(())

    def replay(self, file: ReplayFile, progress: Progress) -> Replayed:
        batches = read_checked_queries(self._state, self._schema, file)
        return self.replay_batches(batches, file.path.name, file.again, progress)

    def replay_batches(
        self,
        batches: Iterable[Decoded],
        name: str = "",
        again: bool = False,
        progress: Progress = no_progress,
    ) -> Replayed:
        """`replay` for queries that are decoded already."""
        return replay_queries(self._state, self._ingest.take_local, batches, name, again, progress)

    def takes_traffic(self, wanted_for: str | None = None) -> bool:
        if wanted_for:
            raise self._refusal(wanted_for)
        return False

    def expire(self, caught_up_at: float, read_here: Sequence[str]) -> None:
        """Queries with vectors wait for no feedback, so there is nothing to forget."""

    def settle(self, progress: Progress, share: float) -> Drift | None:
        return self._settler.settle(progress, share)

    def keep_up(self, seconds: float) -> tuple[Drift | None, bool]:
        return self._settler.keep_up(seconds)

    def changed_share(self) -> float:
        with self._state.transaction() as transaction:
            return self._live_paths.of(transaction).searcher.changed_share

    def rebuild_index(
        self, other_settings: Mapping[str, Any], sample_queries: Vectors | None, progress: Progress
    ) -> IndexReport:
        with self._observer.timed("rebuild"):
            return self._state.rebuild_index(other_settings, sample_queries, progress)

    def try_pruning(
        self, report: Report, read_queries: Callable[[], Queries], progress: Progress
    ) -> TriedAdvice:
        return try_pruning(self._state, report, read_queries(), progress)

    def annotate(self, status: Status) -> Status:
        manifest = self._state.manifest
        bound = live_error_bound(manifest.game, manifest.settings)
        status = dataclasses.replace(status, live_error_bound=bound)
        return dataclasses.replace(status, warnings=_warnings(status) + status.warnings)

    def _refusal(self, what: str) -> InputError:
        return InputError(
            f"{what} needs a store that was made with `init --served`. The store in "
            f"{self._state.layout.root} values queries by their vectors, and takes no served "
            "rankings or feedback."
        )


def _warnings(status: Status) -> list[str]:
    warnings = unknown_warnings(status.unknown_ids, status.unknown_labels, status.queries)
    if status.sealed_queries:
        warnings.append(
            f"{status.sealed_queries:,} queries are sealed: they will never be exact. "
            + error_in_words(status.estimated_error)
        )
    if status.live_error_bound is None:
        game = "regression" if status.game.task == "regression" else "distance weights"
        game = game if status.game.adds_up else status.game.variant
        warnings.append(f"With {game}, live values carry no epsilon bound. Settle before paying.")
    elif status.owners and status.settled_queries < status.queries:
        warnings.append(
            "The epsilon bound holds for documents only: owners' live values have none. "
            "Settle before paying."
        )
    return warnings
