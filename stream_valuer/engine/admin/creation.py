"""Making a store. Its manifest is written last, so a folder holds a whole store or none."""

import fcntl
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from stream_valuer.engine.served.values import check_served_game
from stream_valuer.engine.state.indexed_corpus import IndexedCorpus
from stream_valuer.engine.valuation.corpus_version import CorpusVersion
from stream_valuer.engine.vectors.exact import plan_for
from stream_valuer.errors import ConflictError, InputError, StoreError, StoreLockedError
from stream_valuer.files import checksum, remove, sync
from stream_valuer.formats.fields.embedders import DEFAULT_EMBEDDER, load_embedder
from stream_valuer.model.arrays import Vectors
from stream_valuer.model.records import Change, Documents, Progress, Schema, no_progress
from stream_valuer.model.served_corpus import NO_LABEL, normal_catalog
from stream_valuer.search.indexes.manifest import IndexReport
from stream_valuer.settings import (
    Game,
    IndexSettings,
    JournalSettings,
    Sampling,
    ServedSettings,
    StoreSettings,
)
from stream_valuer.store.corpus_files import WrittenCorpus, write_corpus
from stream_valuer.store.database import Database
from stream_valuer.store.manifest import StoreLayout, StoreManifest, write_manifest


@dataclass(frozen=True)
class StoreSpec:
    """Everything about a new store but its documents."""

    game: Game = field(default_factory=Game)
    sampling: Sampling = field(default_factory=Sampling)
    settings: StoreSettings = field(default_factory=StoreSettings)
    index: IndexSettings = field(default_factory=IndexSettings)
    embedder: str | None = None  # None: the default, if the corpus turns out to need one

    @property
    def schema(self) -> Schema:
        embed = load_embedder(self.embedder or DEFAULT_EMBEDDER)
        return Schema(self.game.metric, self.game.task, embed=embed)


def create_store(
    directory: Path,
    documents: Iterable[Documents],
    spec: StoreSpec,
    *,
    sample_queries: Vectors | None = None,
    progress: Progress = no_progress,
) -> IndexReport:
    with new_store(directory) as layout:
        written = write_corpus(layout, documents, progress)
        if sample_queries is not None and sample_queries.shape[1] != written.dimension:
            raise InputError(
                f"The sample queries have {sample_queries.shape[1]} dimensions, and the corpus "
                f"has {written.dimension}."
            )
        manifest = _manifest(layout, spec, written)
        with Database(layout.database, create=True) as database:
            indexed = IndexedCorpus(layout, manifest, database)
            _refuse_unaffordable(manifest, CorpusVersion(indexed.corpus, manifest.game))
            built = indexed.build(spec.index, sample_queries, progress)
            indexed.activate(built)
        _finish(layout, manifest)
    return built.index.report


def create_served_store(
    directory: Path,
    catalog: Iterable[Change],
    game: Game,
    settings: StoreSettings,
    served: ServedSettings,
    progress: Progress = no_progress,
) -> int:
    """Make a served store, and return the catalog's size. Other documents are added when served."""
    check_served_game(game, has_owners=True)
    with new_store(directory) as layout:
        written = write_corpus(
            layout, _as_documents(iter(normal_catalog(list(catalog), served)), served), progress
        )
        Database(layout.database, create=True).close()
        spec = StoreSpec(game, settings=settings)
        _finish(layout, replace(_manifest(layout, spec, written), served=served))
    return written.n_documents


@contextmanager
def new_store(directory: Path) -> Iterator[StoreLayout]:
    """Lock a folder for a new store, and clean up after a failure. It may be a mounted volume."""
    layout, marker = StoreLayout(directory), directory / ".unfinished"
    if layout.manifest.exists():
        raise ConflictError(
            f"{directory} already holds a store, and it is left as it is. Choose another --dir, "
            "or delete that folder to start again."
        )
    existed = directory.exists()
    if not marker.exists() and (taken := [path for path in layout.parts if path.exists()]):
        raise ConflictError(f"{taken[0]} is in the way of a new store. Choose another --dir.")
    try:
        directory.mkdir(parents=True, exist_ok=True)
        claim = marker.open("w")
    except OSError as error:
        raise StoreError(f"Cannot make a store in {directory}: {error.strerror}.") from error
    with claim:
        try:
            fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StoreLockedError(f"Another process is making a store in {directory}.") from None
        try:
            _clear(layout)
            yield layout
        finally:
            _clear(layout)
            marker.unlink()
            if not existed and not any(directory.iterdir()):
                directory.rmdir()


def _manifest(layout: StoreLayout, spec: StoreSpec, written: WrittenCorpus) -> StoreManifest:
    return StoreManifest(
        game=spec.game,
        sampling=spec.sampling,
        settings=spec.settings,
        dimension=written.dimension,
        embedder=spec.embedder or (DEFAULT_EMBEDDER if written.embedded else None),
        n_documents=written.n_documents,
        fingerprint=written.fingerprint,
        documents_checksum=checksum(layout.documents),
        vectors_checksum=checksum(layout.vectors),
    )


def _finish(layout: StoreLayout, manifest: StoreManifest) -> None:
    sync(layout.documents)
    sync(layout.vectors)
    write_manifest(layout, manifest)


def _as_documents(catalog: Iterator[Change], served: ServedSettings) -> Iterator[Documents]:
    while some := list(islice(catalog, 8192)):
        yield Documents(
            [each.id for each in some],
            np.zeros((len(some), 0), np.float32),
            [each.label or NO_LABEL for each in some],
            [each.owner or served.owner_of(each.id) for each in some],
            [each.text for each in some],
        )


def _clear(layout: StoreLayout) -> None:
    if not layout.manifest.exists():
        for path in layout.parts:
            remove(path)


def _refuse_unaffordable(manifest: StoreManifest, version: CorpusVersion) -> None:
    """Make an unaffordable `--method exact` fail at `init`, not at the first settling."""
    n_queries = JournalSettings().segment_queries
    for players in version.games:
        plan_for(version, manifest.game, manifest.sampling, n_queries, np.zeros(0), players)
