"""The engine: all that the command line, the service and Python can do with an open store."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from stream_valuer.arrays import Vectors
from stream_valuer.corpus import Corpus
from stream_valuer.engine.admin.value_files import write_value_file
from stream_valuer.engine.admin.verification import verify
from stream_valuer.engine.ingest.batches import Ingest
from stream_valuer.engine.ingest.replay import Replayed, n_replayed, replay, replay_served
from stream_valuer.engine.ingest.served import ServedIngest
from stream_valuer.engine.ingest.served_topic import ServedTopic
from stream_valuer.engine.ingest.topic_records import OnRejected, TopicRecord
from stream_valuer.engine.observer import Observer
from stream_valuer.engine.results.explanations import Explanation, explain
from stream_valuer.engine.results.pruning import TriedAdvice, try_pruning
from stream_valuer.engine.results.reading import PeriodValue, read_history, read_report
from stream_valuer.engine.results.report import Report
from stream_valuer.engine.results.status import Status, StatusErrors, read_status
from stream_valuer.engine.state.idempotency import IdempotencyKey
from stream_valuer.engine.state.periods import ALL_TIME, Span
from stream_valuer.engine.state.state import State
from stream_valuer.engine.valuation.live import LivePaths
from stream_valuer.engine.valuation.settling import Settler
from stream_valuer.errors import InputError, StoreError
from stream_valuer.formats.embedders import load_embedder
from stream_valuer.formats.messages import Decoder, TrafficDecoder
from stream_valuer.formats.messages.json import decode_queries
from stream_valuer.formats.messages.native import decode_native
from stream_valuer.records import Change, Decoded, Progress, Queries, Rejection, Schema, no_progress
from stream_valuer.search.indexes.manifest import IndexReport
from stream_valuer.settings import JournalSettings
from stream_valuer.store.entries import Drift, KeptRejection
from stream_valuer.store.manifest import StoreLayout, read_manifest
from stream_valuer.traffic import Traffic


class Engine:
    """Safe to share between threads."""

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
        self._live_paths = LivePaths(manifest)
        self._ingest = Ingest(state, self._live_paths, self.schema, decoder, self.observer)
        self._settler = Settler(state, self.observer)
        self._errors = StatusErrors(manifest)
        self._served: ServedIngest | None = None
        if manifest.served:
            self._served = ServedIngest(state, manifest.served, served_decoder, self.observer)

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
        """Why the store takes no more writes, if it does not."""
        return self._state.failure

    def check_health(self) -> None:
        """Raise if a read or a write has failed, or the store's files have gone."""
        self._state.check_files()
        if self.failure:
            raise StoreError(self.failure)

    # Queries come in.

    def warm_up(self) -> None:
        """Open the index and compile the live path, so that the first query need not wait."""
        if not self._served:
            with self._state.turn() as turn:
                self._live_paths.of(turn).warm_up()

    def take_records(
        self,
        partition: str,
        records: Sequence[TopicRecord],
        *,
        position: int,
        origin: str,
        on_rejected: OnRejected,
    ) -> None:
        """Commit a topic's records and the offset after them."""
        self._ingest.take_records(partition, records, position, origin, on_rejected)

    def take_local(self, queries: Queries | Traffic, key: IdempotencyKey | None = None) -> bool:
        """Commit queries that come without Kafka. False if `key` shows them to be a retry."""
        if isinstance(queries, Traffic):
            return self._served_ingest().take_local(queries, key=key) is not None
        self._need_vectors("A query without a ranking")
        return self._ingest.take_local(queries, key=key)

    def decode_request(self, messages: Sequence[bytes]) -> Queries | Traffic:
        """All of a request's records, or an error that names its first bad one."""
        if not self._served:
            return self._ingest.decode_request(messages)
        if (traffic := self._served.decode(messages)).rejections:
            raise self._ingest.refuse_request(traffic.rejections, len(messages))
        return traffic

    def note_unused(self, rejections: Sequence[Rejection], ignored: Mapping[str, int]) -> None:
        """Count what a request held beside the records that it gave."""
        self._ingest.note_unused(rejections, ignored, {})

    def is_counted(self, key: IdempotencyKey, n_records: int) -> bool:
        return not self._state.uncounted(key, n_records)

    def replay(
        self,
        batches: Iterable[Decoded],
        *,
        name: str = "",
        again: bool = False,
        progress: Progress = no_progress,
    ) -> Replayed:
        """Take a file's queries once. `name` helps to know an edited file."""
        self._need_vectors("A query without a ranking")
        return replay(self._state, self._ingest, batches, name, again, progress)

    def n_replayed(self, first_batch: Decoded) -> int:
        return n_replayed(self._state, first_batch)

    def replay_served(
        self,
        batches: Iterable[Traffic],
        *,
        name: str = "",
        again: bool = False,
        progress: Progress = no_progress,
    ) -> Replayed:
        started = time.time()
        result = replay_served(self._state, self._served_ingest(), batches, name, again, progress)
        self.expire_join(started)
        return result

    @property
    def served_topic(self) -> ServedTopic:
        """What the reader of a served store's input topic works with."""
        return ServedTopic(self._state, self._served_ingest())

    def expire_join(self, caught_up_at: float, read_here: Sequence[str] = ()) -> None:
        """Forget old served records. All that had arrived by that time must be taken in."""
        self._served_ingest().expire(caught_up_at, read_here)

    def note_source(
        self, name: str, position: int, rejections: Sequence[Rejection], ignored: Mapping[str, int]
    ) -> None:
        """Record how far a partition of a source is forwarded, and what was not forwarded."""
        self._ingest.note_unused(rejections, ignored, {name: position})

    def refill(self, segment: int, messages: Mapping[int, bytes | None]) -> bool:
        """Give a snapshot's segment its messages, by offset. Seals it if any is gone."""
        return self.replication.refill(segment, messages, self._ingest.decode)

    def settle(self, progress: Progress = no_progress, share: float = 1.0) -> Drift | None:
        """Settle that share of the queries that have arrived. None if there was nothing to do."""
        if self._served:
            self._state.fold_served()  # its values are exact already
            return None
        return self._settler.settle(progress, share)

    def keep_up(self, seconds: float) -> tuple[Drift | None, bool]:
        """Settle what about so many seconds allow. Also says whether that left anything undone."""
        return (self.settle(), False) if self._served else self._settler.keep_up(seconds)

    # The corpus changes.

    def change(self, changes: Sequence[Change]) -> int:
        """Apply changes as one corpus version, all or none. Returns how many altered anything."""
        return self._state.change(changes)

    def changed_share(self) -> float:
        """How far the corpus has moved from what the index holds."""
        if self._served:
            return 0.0
        with self._state.turn() as turn:
            return self._live_paths.of(turn).searcher.changed_share

    def rebuild_index(
        self,
        other_settings: Mapping[str, Any] | None = None,
        sample_queries: Vectors | None = None,
        progress: Progress = no_progress,
    ) -> IndexReport:
        with self.observer.timed("rebuild"):
            return self._state.rebuild_index(other_settings or {}, sample_queries, progress)

    # People read.

    def report(self, span: Span = ALL_TIME) -> Report:
        return read_report(self._state, span)

    def history(self, document_id: str, span: Span = ALL_TIME) -> list[PeriodValue]:
        return read_history(self._state, document_id, span)

    def explain(self, document_id: str, all_time: Report | None = None) -> Explanation:
        report = all_time or self.report()
        return explain(self._state.view(), report, document_id)

    def status(self, all_time: Callable[[], Report] | None = None) -> Status:
        return read_status(self._state, self._errors, all_time or self.report)

    def stale_seconds(self) -> float:
        """The age of our oldest view of another worker's partition."""
        return self._state.summary().stale_seconds

    def latest_rejections(self, limit: int) -> list[KeptRejection]:
        return self._state.latest_rejections(limit)

    def try_pruning(
        self, report: Report, queries: Queries, progress: Progress = no_progress
    ) -> TriedAdvice:
        self._need_vectors("Measuring on held-out queries")
        return try_pruning(self._state, report, queries, progress)

    def write_value_file(self, keep: int) -> Path:
        with self.observer.timed("snapshot"):
            return write_value_file(self._state, keep)

    def verify(self) -> dict[str, list[str]]:
        """Each check's name, and the faults that it found."""
        return verify(self._state)

    def _served_ingest(self) -> ServedIngest:
        if self._served is None:
            raise InputError(
                f"The store in {self.directory} values queries by their vectors, and takes no "
                "served rankings or feedback. Make one for those with `init --served`."
            )
        return self._served

    def _need_vectors(self, what: str) -> None:
        if self._served:
            raise InputError(
                f"{what} needs vectors, and the store in {self.directory} values served rankings."
            )
