"""An open store. Any thread may call any method: each takes the locks that it needs."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeVar

from stream_valuer.engine.state.backlog import Backlog
from stream_valuer.engine.state.idempotency import REUSED_KEY, IdempotencyKey
from stream_valuer.engine.state.indexed_corpus import IndexedCorpus, Searchable
from stream_valuer.engine.state.ledger import Ledger
from stream_valuer.engine.state.local import Local
from stream_valuer.engine.state.locks import Locks
from stream_valuer.engine.state.replication import Replication
from stream_valuer.engine.state.transaction import RejectionLog, Transaction
from stream_valuer.engine.state.view import Summary, View
from stream_valuer.errors import ConflictError, InputError, StoreError
from stream_valuer.model.arrays import Floats32, Vectors
from stream_valuer.model.corpus import Corpus
from stream_valuer.model.records import Change, Progress
from stream_valuer.search.indexes.manifest import IndexReport
from stream_valuer.settings import JournalSettings
from stream_valuer.store import keys
from stream_valuer.store.corpus_files import check_size
from stream_valuer.store.database import Database
from stream_valuer.store.entries import KeptRejection
from stream_valuer.store.manifest import StoreLayout, read_manifest
from stream_valuer.store.migration import migrate
from stream_valuer.store.tally import RunningTally

T = TypeVar("T")


class State:
    def __init__(
        self, directory: Path, journal: JournalSettings | None = None, *, read_only: bool = False
    ) -> None:
        self.layout = StoreLayout(directory)
        manifest = self.manifest = read_manifest(self.layout)
        self.journal_settings = journal or JournalSettings()
        self.stopping = threading.Event()  # long work gives up once this is set
        database = self._database = Database(self.layout.database, read_only=read_only)
        locks = self._locks = Locks(database)
        try:
            if not read_only:
                manifest = self.manifest = migrate(self.layout, manifest, database)
            self._local = Local(self.layout, database)
            indexed = self._indexed = IndexedCorpus(self.layout, manifest, database)
            self._ledger = Ledger(database, locks, indexed, self.journal_settings, manifest)
            self._rejections = RejectionLog(database, keeps_text=manifest.settings.keep_query_text)
        except BaseException:
            database.close()
            raise
        self.replication = Replication(
            manifest, database, locks, indexed, self._ledger, self._local
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.stopping.set()
        with self._locks.settling, self._locks.transaction, self._locks.ledger:
            self._database.close()

    @property
    def corpus(self) -> Corpus:
        return self._indexed.corpus

    def vectors_of(self, corpus: Corpus) -> Floats32:
        self._indexed.check_files()
        return self._indexed.vectors[: corpus.n_rows]

    @property
    def index_generation(self) -> int:
        return self._indexed.active.generation

    @property
    def local_partition(self) -> str:
        """The partition for queries that come without Kafka."""
        return self._local.name

    @property
    def revision(self) -> int:
        """Grows with every commit that a reader could notice."""
        return self._ledger.published.revision

    @property
    def failure(self) -> str | None:
        """Why the store has stopped taking writes, or None."""
        return self._database.failure

    def summary(self) -> Summary:
        return self._ledger.published.summary()

    def view(self) -> View:
        with self._locks.ledger:
            return self._ledger.view()

    def all_time(self) -> tuple[Summary, RunningTally]:
        """The sum over every partition and period, which is kept in memory."""
        return self._ledger.published.all_time()

    def get(self, key: keys.Key[T]) -> T | None:
        return self._database.get(key)

    def scan(self, folder: keys.Key[T]) -> Iterator[tuple[str, T]]:
        return self._database.scan(folder)

    def everything(self) -> Iterator[tuple[bool, bytes, bytes]]:
        return self._database.everything()

    def latest_rejections(self, limit: int) -> list[KeptRejection]:
        return self._rejections.latest(limit)

    def uncounted(self, key: IdempotencyKey, n_records: int) -> list[int]:
        """Which of the `n_records` records from `key.index` on are not counted yet, from 0.

        Raises `ConflictError` if the key was used for a different request.
        """
        with self._locks.ledger:
            self._database.check_writable()  # after a failed write, a key's record proves nothing
            counted = 0
            for partition in self._ledger.partitions:
                if (more := self._ledger.key_log(partition).counted(key)) is None:
                    raise ConflictError(f"The request is refused: {REUSED_KEY}.")
                counted |= more
        bits = f"{counted >> key.index & 2**n_records - 1:0{n_records}b}"[::-1]
        return [at for at in range(n_records) if bits[at] == "0"]

    def check_files(self) -> None:
        """Raise, and write no more, if the store's files have been removed or cut short."""
        self._database.check_present()
        try:
            self._indexed.check_files()
            check_size(self.layout.manifest, 1)
        except StoreError as error:
            raise self._database.fail(str(error)) from None

    @contextmanager
    def transaction(self) -> Iterator[Transaction]:
        with self._locks.transaction:
            self.check_files()
            yield Transaction(
                self._database,
                self._locks,
                self._ledger,
                self._indexed,
                self._rejections,
                self._local,
            )
            self._ledger.reclaim_space()

    @contextmanager
    def backlog(self) -> Iterator[Backlog]:
        with self._locks.settling:
            yield Backlog(self._locks, self._ledger, self._database)

    def searchable_at(self, version: int) -> Searchable:
        """The corpus and far tail as they were at a version, with the current index."""
        with self._locks.transaction:
            now, tails = self._indexed.searchable(), self._indexed.far_tails
        if version == now.corpus.version:
            return now
        corpus = replace(now.corpus, version=version)
        far = tails.at(version) if tails and len(corpus.rows_at(version)) else None
        return Searchable(corpus, now.vectors, now.index, far)

    def merge_final_segments(self) -> None:
        """Move the contributions of served queries from their segments into the totals."""
        with self._locks.writing():
            # A segment without queries is another worker's.
            segments = self._ledger.segments.values()
            self._ledger.merge_final([s for s in segments if s.is_final and s.has_queries])
        self._ledger.reclaim_space()

    def change(self, changes: Sequence[Change]) -> int:
        """Apply changes as one corpus version, all or none. Returns how many altered anything."""
        with self._locks.transaction:
            if topic := self._database.get(keys.CHANGES_TOPIC):
                raise ConflictError(
                    f"This store shares its corpus through the Kafka topic {topic}. Send changes "
                    "to a worker that runs with --kafka, so that every worker sees them."
                )
            if effective := self._indexed.effective(changes):
                self._indexed.change(effective)
            return len(effective)

    def rebuild_index(
        self, other_settings: Mapping[str, Any], sample_queries: Vectors | None, progress: Progress
    ) -> IndexReport:
        """Build a new index while batches go on, then swap it in. Values are not touched."""
        with self._locks.rebuilding:
            if not self.corpus.n_documents:
                raise InputError("Every document has been deleted, so there is nothing to index.")
            settings = replace(self._indexed.active.settings, **other_settings)
            built = self._indexed.build(settings, sample_queries, progress)
            with self._locks.transaction, self._locks.writing():
                self._ledger.close_all()
                self._indexed.activate(built)
                self._ledger.published.renew()
            self._indexed.remove_unused_indexes()
            return built.index.report
