"""An open store: the parts that every operation on it shares."""

import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

import msgspec
import numpy as np

from stream_valuer.arrays import Vectors
from stream_valuer.engine.ledger import Ledger
from stream_valuer.engine.receipts import Receipts
from stream_valuer.engine.rejections import RejectionLog
from stream_valuer.engine.shelf import Shelf
from stream_valuer.errors import ConflictError, InputError
from stream_valuer.formats.embedders import load_embedder
from stream_valuer.records import Change, Progress, Queries, Rejection, Schema, no_progress
from stream_valuer.search.manifest import IndexReport
from stream_valuer.search.ranking import Ranker
from stream_valuer.settings import JournalSettings
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.entries import Lag, encode_changes
from stream_valuer.store.manifest import Layout, read_manifest

Stage = Literal["decode", "search", "value", "commit", "settle", "snapshot", "publish", "rebuild"]


class Observer:
    """Is told what this process does. This one ignores it; the metrics count it."""

    def took(self, n_queries: int, rejections: Sequence[Rejection]) -> None:
        """A batch has been committed."""

    def spent(self, stage: Stage, seconds: float) -> None:
        """One step of a stage has ended."""


class Engine:
    """Safe to share between threads.

    Locks are taken in this order: `settling` or `shelf.rebuilding`, `intake`, `ledger.lock`.
    """

    def __init__(
        self,
        directory: Path,
        journal: JournalSettings | None = None,
        *,
        read_only: bool = False,
        observer: Observer | None = None,
    ) -> None:
        self.layout = Layout(directory)
        manifest = self.manifest = read_manifest(self.layout)
        embed = load_embedder(manifest.embedder) if manifest.embedder else None
        self.schema = Schema(manifest.game.metric, manifest.game.task, manifest.dimension, embed)
        self.observer = observer or Observer()
        # Batches, corpus changes and index swaps take turns. Each uses every core anyway.
        self.intake = threading.RLock()
        self.settling = threading.Lock()
        self.stopping = threading.Event()  # long work gives up once this is set
        self.ranker: Ranker | None = None  # made by the first settling, and kept for the next
        self.database = Database(self.layout.database, read_only=read_only)
        try:
            self.shelf = Shelf(self.layout, manifest, self.database)
            keep_periods = manifest.settings.keep_periods
            self.ledger = Ledger(
                self.database, self.shelf, journal or JournalSettings(), keep_periods
            )
            self.rejections = RejectionLog(self.database)
            self.lag = self.database.get(keys.LAG) or Lag()
        except BaseException:
            self.database.close()
            raise
        self._receipts: dict[str, Receipts] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.stopping.set()
        with self.settling, self.intake, self.ledger.lock:
            self.database.close()

    @contextmanager
    def timed(self, stage: Stage) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.observer.spent(stage, time.perf_counter() - start)

    def receipts(self, partition: str) -> Receipts:
        """Hold `intake` or `ledger.lock` to read them, and both to change them."""
        with self.ledger.lock:
            if partition not in self._receipts:
                stored = self.database.scan(keys.RECEIPTS / partition)
                self._receipts[partition] = Receipts(partition, stored)
            return self._receipts[partition]

    def warm_up(self) -> None:
        """Open the index and compile the live path, so that the first query need not wait."""
        with self.intake:
            path = self.shelf.live_path()
            vectors, nothing = np.array(self.shelf.vectors[:1]), np.zeros(1)
            goals = path.moment.goals(
                Queries(vectors, [None], [None], nothing, nothing, [None]), np.zeros(1, np.int64)
            )
            path.value(vectors, path.search(vectors), goals)

    def report_lag(self, lag: Lag) -> None:
        """Kept in the store too, for `status` in another process."""
        if lag != self.lag:
            commit = Commit()
            commit.put(keys.LAG, lag)
            self.database.commit(commit)
            self.lag = lag

    def effective_changes(self, changes: Sequence[Change]) -> list[Change]:
        """Those that alter the corpus. Raises `InputError` for one that cannot apply."""
        corpus = self.shelf.corpus
        return corpus.effective(changes, self.shelf.vectors)

    def change(self, changes: Sequence[Change]) -> int:
        """Apply changes as one corpus version, all or none. Returns how many altered anything."""
        with self.intake:
            if topic := self.database.get(keys.CHANGES_TOPIC):
                raise ConflictError(
                    f"This store shares its corpus through the Kafka topic {topic}. Send changes "
                    "to a worker that runs with --kafka, so that every worker sees them."
                )
            if effective := self.effective_changes(changes):
                self.shelf.apply([encode_changes(effective)])
            return len(effective)

    def apply_logged_changes(self, payloads: Sequence[bytes]) -> None:
        """Apply the next entries of the shared log. Each is one version, whatever it alters."""
        with self.intake:
            try:
                self.shelf.apply(payloads)
            except msgspec.MsgspecError as error:
                raise InputError(f"An entry of the corpus's log is unreadable: {error}.") from error

    def changed_share(self) -> float:
        """How far the corpus has moved from what the index holds."""
        with self.intake:
            return self.shelf.live_path().searcher.changed_share

    def rebuild_index(
        self,
        other_settings: Mapping[str, Any] | None = None,
        sample_queries: Vectors | None = None,
        progress: Progress = no_progress,
    ) -> IndexReport:
        """Build a new index while batches go on, then swap it in. Values are not touched."""
        with self.shelf.rebuilding, self.timed("rebuild"):
            if not self.shelf.corpus.n_documents:
                raise InputError("Every document has been deleted, so there is nothing to index.")
            settings = replace(self.shelf.active.settings, **other_settings or {})
            generation = self.shelf.build(settings, sample_queries, progress)
            with self.intake, self.ledger.writing():
                self.ledger.close_all()
                self.shelf.activate(generation)
            self.shelf.remove_unused_indexes()
            return generation.index.report
