"""Backups. A backup is itself a store, so restoring one is checking it and copying it back."""

import shutil
from pathlib import Path

from stream_valuer.engine.creation import new_store
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.verifying import verify
from stream_valuer.errors import StoreError
from stream_valuer.files import sync
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.manifest import Layout, write_manifest

_COMMIT_BYTES = 32 * 2**20
_ATTEMPTS = 3


def copy_store(source: Path, target: Path) -> int:
    """Check a store and copy one moment of it, also beside a writer. Returns its query count."""
    for _ in range(_ATTEMPTS):
        with Engine(source, read_only=True) as engine:
            generation = engine.shelf.active.generation
            try:
                _copy(engine, generation, target)
            except (OSError, StoreError):
                if _generation(source) == generation:
                    raise
                continue  # a rebuild has swapped the index meanwhile
            return engine.ledger.sums().queries
    raise StoreError(f"The index in {source} kept changing during the copy. Try again.")


def _generation(directory: Path) -> int:
    with Database(Layout(directory).database, read_only=True) as database:
        return database.need(keys.INDEX).generation


def _copy(engine: Engine, generation: int, target: Path) -> None:
    checks = verify(engine)
    del checks["snapshot checksums"]  # they are not copied
    if faults := [fault for found in checks.values() for fault in found]:
        raise StoreError(f"{engine.layout.root} is not copied, because it is damaged: {faults[0]}")
    with new_store(target) as layout:
        shutil.copytree(engine.layout.index(generation), layout.index(generation))
        shutil.copyfile(engine.layout.documents, layout.documents)
        shutil.copyfile(engine.layout.vectors, layout.vectors)
        with Database(layout.database, create=True) as database:
            commit, n_bytes = Commit(), 0
            for in_journal, key, value in engine.database.everything():
                commit.writes.append((in_journal, key, value))
                n_bytes += len(value)
                if n_bytes > _COMMIT_BYTES:
                    database.commit(commit)
                    commit, n_bytes = Commit(), 0
            database.commit(commit)
        for path in (layout.documents, layout.vectors, *layout.indexes.rglob("*"), layout.indexes):
            sync(path)
        write_manifest(layout, engine.manifest)
