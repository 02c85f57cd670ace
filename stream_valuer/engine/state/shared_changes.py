"""The corpus's log of changes, as a group shares it: one encoded entry for each version."""

from collections.abc import Sequence

import msgspec

from stream_valuer.engine.state.indexed_corpus import IndexedCorpus
from stream_valuer.engine.state.locks import Locks
from stream_valuer.errors import InputError
from stream_valuer.records import Change
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database


class SharedChanges:
    def __init__(self, database: Database, locks: Locks, indexed: IndexedCorpus) -> None:
        self._database, self._locks, self._indexed = database, locks, indexed

    def entry(self, version: int) -> bytes:
        return self._database.need(keys.CHANGES / version)

    def effective(self, changes: Sequence[Change]) -> list[Change]:
        """Those that alter the corpus. Raises `InputError` for one that cannot apply."""
        return self._indexed.effective(changes)

    def apply(self, entries: Sequence[bytes]) -> None:
        """Apply the log's next entries. Each is one version, whatever it alters."""
        with self._locks.turn:
            try:
                self._indexed.apply(entries)
            except msgspec.MsgspecError as error:
                raise InputError(f"An entry of the corpus's log is unreadable: {error}.") from error

    def share_through(self, topic: str) -> None:
        """From now on the store refuses changes that the other workers would not see."""
        commit = Commit()
        commit.put(keys.CHANGES_TOPIC, topic)
        self._database.commit(commit)
