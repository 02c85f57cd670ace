"""Every lock of an open store. None is seen outside this package."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from stream_valuer.engine.state.interrupts import uninterrupted
from stream_valuer.store.database import Database


class Locks:
    """The locks, listed in the order in which a thread must take them."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self.settling = threading.Lock()
        self.rebuilding = threading.Lock()
        # Batches, corpus changes and index swaps run one at a time. Each uses every core anyway.
        self.transaction = threading.RLock()
        self.ledger = threading.RLock()
        # Readers wait for this lock, so it is never held during disk I/O.
        self.published = threading.Lock()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Change memory and disk together. If the block fails, this process stops writing."""
        with self.ledger, uninterrupted(), self._database.failing_for_good():
            yield
