"""The engine: all that the command line, the service and Python can do with an open store."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from stream_valuer.engine.admin.value_files import write_value_file
from stream_valuer.engine.admin.verification import verify
from stream_valuer.engine.intake import note_unused
from stream_valuer.engine.observer import Observer
from stream_valuer.engine.pipeline import Pipeline
from stream_valuer.engine.replay.resuming import (
    Replayed,
    ReplayFile,
)
from stream_valuer.engine.results.explanations import Explanation, explain
from stream_valuer.engine.results.reading import PeriodValue, read_history, read_report
from stream_valuer.engine.results.report import Report
from stream_valuer.engine.results.status import Status, StatusErrors, read_status
from stream_valuer.engine.served.pipeline import ServedPipeline
from stream_valuer.engine.state.idempotency import IdempotencyKey
from stream_valuer.engine.state.periods import ALL_TIME, Span
from stream_valuer.engine.state.state import State
from stream_valuer.engine.vectors.pipeline import VectorPipeline
from stream_valuer.errors import StoreError
from stream_valuer.formats.fields.embedders import load_embedder
from stream_valuer.formats.messages import Decoder, TrafficDecoder
from stream_valuer.formats.messages.json import decode_queries
from stream_valuer.formats.traffic.messages import decode_native
from stream_valuer.model.arrays import Vectors
from stream_valuer.model.corpus import Corpus
from stream_valuer.model.records import (
    Change,
    Progress,
    Queries,
    Rejection,
    Schema,
    no_progress,
)
from stream_valuer.model.served_corpus import normal_changes
from stream_valuer.model.traffic import Traffic
from stream_valuer.search.indexes.manifest import IndexReport
from stream_valuer.settings import JournalSettings
from stream_valuer.store.entries import Drift, KeptRejection
from stream_valuer.store.manifest import StoreLayout, read_manifest


class Engine:
    """An open store. Safe to share between threads."""

    def __init__(
        self,
        directory: Path,
        journal: JournalSettings | None = None,
        *,
        read_only: bool = False,
        observer: Observer | None = None,
        decoder: Decoder = decode_queries,
        served_decoder: TrafficDecoder = decode_native,
    ) -> None:
        self.directory = directory
        manifest = read_manifest(StoreLayout(directory))
        embed = load_embedder(manifest.embedder) if manifest.embedder else None
        self.schema = Schema(
            manifest.game.metric, manifest.game.task, manifest.dimension or None, embed
        )
        self.observer = observer or Observer()
        state = self._state = State(directory, journal, read_only=read_only)
        self.manifest = state.manifest  # a migration changes its format
        self.stopping, self.replication = state.stopping, state.replication
        self._errors = StatusErrors(manifest)
        self.pipeline: Pipeline = (
            ServedPipeline(state, manifest.served, served_decoder, self.observer)
            if manifest.served
            else VectorPipeline(state, self.schema, decoder, self.observer)
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._state.close()

    @property
    def corpus(self) -> Corpus:
        return self._state.corpus

    @property
    def revision(self) -> int:
        """Grows with every commit that a reader could notice."""
        return self._state.revision

    @property
    def failure(self) -> str | None:
        """Why the store has stopped taking writes, or None."""
        return self._state.failure

    def check_health(self) -> None:
        """Raise if a read or a write has failed, or the store's files have gone."""
        self._state.check_files()
        if self.failure:
            raise StoreError(self.failure)

    # Ingest. The steps that only a Kafka worker takes are on `pipeline`.

    def decode_request(self, messages: Sequence[bytes]) -> Queries | Traffic:
        """Decode a request. If any record is bad, raise an error that names the first."""
        return self.pipeline.decode_request(messages)

    def take_local(self, records: Queries | Traffic, key: IdempotencyKey | None = None) -> bool:
        """Commit records that come without Kafka. False if `key` shows them to be a retry."""
        return self.pipeline.take_local(records, key)

    def is_counted(self, key: IdempotencyKey, n_records: int) -> bool:
        return not self._state.uncounted(key, n_records)

    def replay(self, file: ReplayFile, progress: Progress = no_progress) -> Replayed:
        """Count a file's records, except those that an earlier replay has counted."""
        return self.pipeline.replay(file, progress)

    def note_unused(
        self,
        rejections: Sequence[Rejection],
        ignored: Mapping[str, int],
        sources: Mapping[str, int] | None = None,
    ) -> None:
        """Count records that reach no partition, and record how far `sources` are forwarded."""
        note_unused(self._state, self.observer, rejections, ignored, sources or {})

    def settle(self, progress: Progress = no_progress, share: float = 1.0) -> Drift | None:
        """Settle `share` of the queries that have arrived. None if there was nothing to do."""
        return self.pipeline.settle(progress, share)

    # Corpus changes.

    def change(self, changes: Sequence[Change]) -> int:
        """Apply changes as one corpus version, all or none. Returns how many altered anything."""
        return self._state.change(self.with_stored_ids(changes))

    def with_stored_ids(self, changes: Sequence[Change]) -> list[Change]:
        served = self.manifest.served
        return normal_changes(changes, self.corpus, served) if served else list(changes)

    def stored_id(self, document_id: str) -> str:
        """The id under which the corpus has a document, or would add it."""
        try:
            return self.with_stored_ids([Change(document_id)])[0].id
        except UnicodeEncodeError:  # a command's argument need not be Unicode, and ids are
            return document_id

    def rebuild_index(
        self,
        other_settings: Mapping[str, Any] | None = None,
        sample_queries: Vectors | None = None,
        progress: Progress = no_progress,
    ) -> IndexReport:
        return self.pipeline.rebuild_index(other_settings or {}, sample_queries, progress)

    # Reading.

    def report(self, span: Span = ALL_TIME) -> Report:
        return read_report(self._state, span)

    def history(self, document_id: str, span: Span = ALL_TIME) -> list[PeriodValue]:
        return read_history(self._state, self.stored_id(document_id), span)

    def explain(self, document_id: str, all_time: Report | None = None) -> Explanation:
        report = all_time or self.report()
        return explain(self._state.view(), report, self.stored_id(document_id))

    def status(self, all_time: Callable[[], Report] | None = None) -> Status:
        status = read_status(self._state, self._errors, all_time or self.report)
        return self.pipeline.annotate(status)

    def stale_seconds(self) -> float:
        """The age of our oldest view of another worker's partition."""
        return self._state.summary().stale_seconds

    def latest_rejections(self, limit: int) -> list[KeptRejection]:
        return self._state.latest_rejections(limit)

    def write_value_file(self, keep: int) -> Path:
        with self.observer.timed("snapshot"):
            return write_value_file(self._state, keep)

    def verify(self) -> dict[str, list[str]]:
        """Each check's name, and the faults that it found."""
        return verify(self._state)
