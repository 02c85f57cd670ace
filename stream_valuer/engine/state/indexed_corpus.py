"""The corpus of an open store, with everything that is derived from it: vectors, index, cells."""

from collections.abc import Sequence
from dataclasses import dataclass

from stream_valuer.engine.state.interrupts import uninterrupted
from stream_valuer.files import remove
from stream_valuer.model.arrays import Floats32, Vectors
from stream_valuer.model.corpus import Corpus
from stream_valuer.model.records import Change, Progress
from stream_valuer.model.served_corpus import normal_changes
from stream_valuer.search.far_tail.cells import Cells
from stream_valuer.search.far_tail.tail import FarTail, FarTails
from stream_valuer.search.indexes.index import Index, build_index, open_index
from stream_valuer.settings import IndexSettings
from stream_valuer.store import keys
from stream_valuer.store.corpus_files import VectorFile, check_size, read_corpus
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.entries import ActiveIndex, StoredArray, decode_changes, encode_changes
from stream_valuer.store.manifest import StoreLayout, StoreManifest

_NO_INDEX = ActiveIndex(0, "none", IndexSettings())  # until `init` has built the first


@dataclass(frozen=True)
class BuiltIndex:
    """An index that is on the disk but not yet in use, and the cells that go with it."""

    active: ActiveIndex
    index: Index
    cells: Cells | None


@dataclass(frozen=True)
class Searchable:
    """One version of the corpus, with what the live path needs to search it."""

    corpus: Corpus
    vectors: Floats32
    index: Index
    far: FarTail | None


class IndexedCorpus:
    """The current corpus, with its vectors, its index and its far tails.

    Call `apply`, `change`, `searchable` and `activate` under the transaction lock. Reading needs no
    lock.
    """

    def __init__(self, layout: StoreLayout, manifest: StoreManifest, database: Database) -> None:
        self._layout, self._manifest, self._database = layout, manifest, database
        self._file = VectorFile(layout, manifest)
        log = (decode_changes(payload) for _, payload in database.scan(keys.CHANGES))
        self.corpus, sources = read_corpus(layout, manifest).after(log)
        self._documents_bytes = layout.documents.stat().st_size
        if not database.read_only:
            self._file.check(sources)
        self.vectors: Floats32 = self._file.mapped(self.corpus.n_rows)
        self.active = database.get(keys.INDEX) or _NO_INDEX
        self.far_tails: FarTails | None = None
        if manifest.has_far_tail and (stored := database.get(keys.CELLS)):
            arrays = {name: array.array() for name, array in stored.items()}
            self._use(Cells.from_arrays(arrays, manifest.game.metric))
        self._index: Index | None = None
        self._searchable: Searchable | None = None

    def searchable(self) -> Searchable:
        """The current version. The index opens on first use, so a damaged one can be rebuilt."""
        if self._searchable is None:
            if self._index is None:
                self._index = open_index(self._layout.index(self.active.generation), self.vectors)
            corpus, tails = self.corpus, self.far_tails
            far = tails.at(corpus.version) if tails and corpus.n_documents else None
            self._searchable = Searchable(corpus, self.vectors, self._index, far)
        return self._searchable

    def check_files(self) -> None:
        self._file.check_size(self.corpus.n_rows)
        check_size(self._layout.documents, self._documents_bytes)

    def effective(self, changes: Sequence[Change]) -> list[Change]:
        """The changes that alter the corpus. Raises `InputError` for one that cannot apply."""
        if served := self._manifest.served:
            changes = normal_changes(changes, self.corpus, served)
        return self.corpus.effective(changes, self.vectors)

    def apply(self, payloads: Sequence[bytes]) -> None:
        """Append encoded lists of changes to the log, one corpus version each."""
        self._append(payloads, [decode_changes(payload) for payload in payloads])

    def change(self, changes: Sequence[Change]) -> None:
        """As `apply`, for one version that is not encoded yet."""
        self._append([encode_changes(changes)], [changes])

    def _append(self, payloads: Sequence[bytes], versions: Sequence[Sequence[Change]]) -> None:
        before, commit = self.corpus, Commit()
        for version, payload in enumerate(payloads, before.version + 1):
            commit.put(keys.CHANGES / version, payload)
        with uninterrupted(), self._database.failing_for_good():
            corpus, sources = before.after(versions)
            self._file.write(before.n_rows, sources)
            self._database.commit(commit)
            # Readers take no lock, so map the new vectors before publishing the corpus.
            self.vectors = self._file.mapped(corpus.n_rows)
            if self.far_tails:
                self.far_tails.follow(corpus, self.vectors)
            self.corpus, self._searchable = corpus, None

    def build(
        self, settings: IndexSettings, sample_queries: Vectors | None, progress: Progress
    ) -> BuiltIndex:
        """Index the corpus as it is now, beside the index in use."""
        self._database.check_writable()
        game, corpus = self._manifest.game, self.corpus
        vectors, rows = self.vectors[: corpus.n_rows], corpus.rows_at(corpus.version)
        self.remove_unused_indexes()
        number = self.active.generation + 1
        folder = self._layout.index(number)
        n_neighbors = self._manifest.settings.n_neighbors(game)
        report = build_index(
            folder,
            vectors,
            rows,
            game.metric,
            n_neighbors,
            settings,
            sample_queries=sample_queries,
            progress=progress,
        )
        cells = None
        if self._manifest.has_far_tail and corpus.has_labels:
            cells = Cells.fit(vectors, rows, game.metric, progress)
        active = ActiveIndex(number, report.kind, settings)
        return BuiltIndex(active, open_index(folder, vectors), cells)

    def activate(self, built: BuiltIndex) -> None:
        """Switch to a built index in one commit. Spread all stored far shares first."""
        commit = Commit()
        commit.put(keys.INDEX, built.active)
        if built.cells is not None:
            arrays = built.cells.to_arrays()
            commit.put(keys.CELLS, {name: StoredArray.of(array) for name, array in arrays.items()})
        self._database.commit(commit)
        self.active, self._index, self._searchable = built.active, built.index, None
        if built.cells is not None:
            self._use(built.cells)

    def remove_unused_indexes(self) -> None:
        """Delete earlier generations, and any later ones that a crash left unfinished."""
        in_use = self._layout.index(self.active.generation)
        self._layout.indexes.mkdir(exist_ok=True)
        for folder in self._layout.indexes.iterdir():
            if folder != in_use:
                remove(folder)

    def _use(self, cells: Cells) -> None:
        self.far_tails = FarTails(cells, self.corpus, self.vectors, self._manifest.game)
