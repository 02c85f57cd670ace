"""Backups. A backup is itself a store, so restoring one is checking it and copying it back."""

import shutil
from pathlib import Path

from stream_valuer.engine.admin.creation import new_store
from stream_valuer.engine.admin.verification import verify
from stream_valuer.engine.state.state import State
from stream_valuer.errors import StoreError
from stream_valuer.files import sync
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.manifest import StoreLayout, write_manifest

_COMMIT_BYTES = 32 * 2**20
_ATTEMPTS = 3


def copy_store(source: Path, target: Path) -> int:
    """Verify a store and copy it consistently, even beside a writer. Returns its query count."""
    for _ in range(_ATTEMPTS):
        with State(source, read_only=True) as state:
            generation = state.index_generation
            try:
                _copy(state, generation, target)
            except (OSError, StoreError):
                if _generation(source) == generation:
                    raise
                continue  # a rebuild has swapped the index meanwhile
            return state.summary().sums.queries
    raise StoreError(f"The index in {source} kept changing during the copy. Try again.")


def _generation(directory: Path) -> int:
    with Database(StoreLayout(directory).database, read_only=True) as database:
        active = database.get(keys.INDEX)
    return active.generation if active else 0


def _copy(state: State, generation: int, target: Path) -> None:
    checks = verify(state)
    del checks["snapshot checksums"]  # value files are not copied
    if faults := [fault for found in checks.values() for fault in found]:
        raise StoreError(f"{state.layout.root} is not copied, because it is damaged: {faults[0]}")
    with new_store(target) as layout:
        layout.indexes.mkdir()
        if state.manifest.has_index:
            shutil.copytree(state.layout.index(generation), layout.index(generation))
        shutil.copyfile(state.layout.documents, layout.documents)
        shutil.copyfile(state.layout.vectors, layout.vectors)
        with Database(layout.database, create=True) as database:
            commit, n_bytes = Commit(), 0
            for in_journal, key, value in state.everything():
                commit.writes.append((in_journal, key, value))
                n_bytes += len(value)
                if n_bytes > _COMMIT_BYTES:
                    database.commit(commit)
                    commit, n_bytes = Commit(), 0
            database.commit(commit)
        for path in (layout.documents, layout.vectors, *layout.indexes.rglob("*"), layout.indexes):
            sync(path)
        write_manifest(layout, state.manifest)
