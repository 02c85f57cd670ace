"""What the routes need from the running worker."""

from collections.abc import Sequence
from typing import Protocol

from stream_valuer.engine import Engine, IdempotencyKey
from stream_valuer.model.records import Change, Queries
from stream_valuer.model.traffic import Traffic
from stream_valuer.store.entries import Drift


class Backend(Protocol):
    """Where the routes send writes: a store on its own, or one that is linked to Kafka."""

    engine: Engine

    def submit(
        self, messages: Sequence[bytes], queries: Queries | Traffic, key: IdempotencyKey | None
    ) -> bool:
        """Return once the queries are durable. False if they are known to be a retry."""

    def change(self, changes: Sequence[Change]) -> int:
        """Apply changes for every later query. Returns how many of them altered the corpus."""

    def settle(self, share: float) -> Drift | None:
        """Settle the given share of the queries that have arrived."""

    def problem(self) -> str | None:
        """Why the worker is not ready, if it is not."""
