"""The corpus of an open store, with everything that is derived from it: vectors, index, cells."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass

from stream_valuer.arrays import Floats32, Vectors
from stream_valuer.engine.far_shares import FarTails
from stream_valuer.engine.interrupts import uninterrupted
from stream_valuer.engine.live import LivePath
from stream_valuer.engine.moment import Moment
from stream_valuer.files import remove
from stream_valuer.records import Progress
from stream_valuer.search.cells import Cells
from stream_valuer.search.index import Index, build_index, open_index
from stream_valuer.settings import IndexSettings
from stream_valuer.store import keys
from stream_valuer.store.corpus_files import VectorFile, read_corpus
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.entries import ActiveIndex, StoredArray, decode_changes
from stream_valuer.store.manifest import Layout, Manifest

_NO_INDEX = ActiveIndex(0, "none", IndexSettings())  # until `init` has built the first


@dataclass(frozen=True)
class Generation:
    """An index that is on the disk but not yet in use, and the cells that go with it."""

    active: ActiveIndex
    index: Index
    cells: Cells | None


class Shelf:
    """The caller runs `apply`, `live_path` and `activate` one at a time. Reading needs no lock."""

    def __init__(self, layout: Layout, manifest: Manifest, database: Database) -> None:
        self._layout, self._manifest, self._database = layout, manifest, database
        self._file = VectorFile(layout, manifest)
        log = (decode_changes(payload) for _, payload in database.scan(keys.CHANGES))
        self.corpus, sources = read_corpus(layout, manifest).after(log)
        if not database.read_only:
            self._file.check(sources)
        self.vectors: Floats32 = self._file.mapped(self.corpus.n_rows)
        self.active = database.get(keys.INDEX) or _NO_INDEX
        self.far_tails: FarTails | None = None
        if manifest.has_far_tail and (stored := database.get(keys.CELLS)):
            arrays = {name: array.array() for name, array in stored.items()}
            self._use(Cells.from_arrays(arrays, manifest.game.metric))
        self.rebuilding = threading.Lock()
        self._index: Index | None = None
        self._live_path: LivePath | None = None

    def live_path(self) -> LivePath:
        """The index is opened here, on first use, so that a damaged one can still be rebuilt."""
        if self._live_path is None:
            if self._index is None:
                self._index = open_index(self._layout.index(self.active.generation), self.vectors)
            moment = Moment(self.corpus, self._manifest.game)
            far = self.far_tails.at(moment.version) if self.far_tails and len(moment.rows) else None
            self._live_path = LivePath(self._manifest, moment, self.vectors, self._index, far)
        return self._live_path

    def apply(self, payloads: Sequence[bytes]) -> None:
        """Append encoded lists of changes to the log, one corpus version each."""
        before, versions = self.corpus, [decode_changes(payload) for payload in payloads]
        commit = Commit()
        for version, payload in enumerate(payloads, before.version + 1):
            commit.put(keys.CHANGES / version, payload)
        with uninterrupted(), self._database.failing_for_good():
            corpus, sources = before.after(versions)
            self._file.write(before.n_rows, sources)
            self._database.commit(commit)
            # Whoever sees the new corpus must find its vectors, so they come first.
            self.vectors = self._file.mapped(corpus.n_rows)
            if self.far_tails:
                self.far_tails.follow(corpus, self.vectors)
            self.corpus, self._live_path = corpus, None

    def build(
        self, settings: IndexSettings, sample_queries: Vectors | None, progress: Progress
    ) -> Generation:
        """Index the corpus as it is now, beside the index in use. Hold `rebuilding` meanwhile."""
        self._database.check_writable()
        game, corpus = self._manifest.game, self.corpus
        vectors, rows = self.vectors[: corpus.n_rows], Moment(corpus, game).rows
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
        return Generation(active, open_index(folder, vectors), cells)

    def activate(self, generation: Generation) -> None:
        """Swap in one commit. No stored far share may still refer to the old cells."""
        commit = Commit()
        commit.put(keys.INDEX, generation.active)
        if generation.cells is not None:
            arrays = generation.cells.to_arrays()
            commit.put(keys.CELLS, {name: StoredArray.of(array) for name, array in arrays.items()})
        self._database.commit(commit)
        self.active, self._index, self._live_path = generation.active, generation.index, None
        if generation.cells is not None:
            self._use(generation.cells)

    def remove_unused_indexes(self) -> None:
        """Earlier generations, and what a crash left of later ones."""
        in_use = self._layout.index(self.active.generation)
        self._layout.indexes.mkdir(exist_ok=True)
        for folder in self._layout.indexes.iterdir():
            if folder != in_use:
                remove(folder)

    def _use(self, cells: Cells) -> None:
        self.far_tails = FarTails(cells, self.corpus, self.vectors, self._manifest.game)
