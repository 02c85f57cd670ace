"""The most recent rejected records, kept for an operator to list."""

import time
from collections import deque
from collections.abc import Sequence

from stream_valuer.records import Rejection
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.entries import KeptRejection

KEPT_REJECTIONS = 10_000


class RejectionLog:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._next = 1 + max((int(name) for name, _ in database.scan(keys.REJECTIONS)), default=-1)

    def keep(self, partition: str, rejections: Sequence[Rejection], commit: Commit) -> None:
        now = time.time()
        for each in rejections[-KEPT_REJECTIONS:]:
            kept = KeptRejection(now, partition, each.place, each.reason, each.detail, each.excerpt)
            commit.put(keys.REJECTIONS / self._next, kept)
            if self._next >= KEPT_REJECTIONS:
                commit.delete(keys.REJECTIONS / (self._next - KEPT_REJECTIONS))
            self._next += 1

    def latest(self, limit: int) -> list[KeptRejection]:
        """Newest first."""
        kept = (rejection for _, rejection in self._database.scan(keys.REJECTIONS))
        return list(reversed(deque(kept, maxlen=limit)))
