"""Every lock of an open store. None is seen outside this package."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from stream_valuer.engine.state.interrupts import uninterrupted
from stream_valuer.store.database import Database


class Locks:
    """A thread takes them in the order in which they stand here."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self.settling = threading.Lock()
        self.rebuilding = threading.Lock()
        # Batches, corpus changes and index swaps run one at a time. Each uses every core anyway.
        self.transaction = threading.RLock()
        self.ledger = threading.RLock()
        # Readers wait for this one, so it is held for work in memory and never for the disk.
        self.published = threading.Lock()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Memory and disk change together, or else this process writes no more."""
        with self.ledger, uninterrupted(), self._database.failing_for_good():
            yield
