"""Hooks through which the engine reports its work, without depending on the metrics."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Literal

from stream_valuer.model.records import Rejection

# "snapshot" is writing a value file, and "publish" is sending snapshots to Kafka.
Stage = Literal[
    "decode", "join", "search", "value", "commit", "settle", "snapshot", "publish", "rebuild"
]


class Observer:
    """Receives the engine's events. This base class ignores them, and the metrics count them."""

    def took(self, n_queries: int, rejections: Sequence[Rejection]) -> None:
        """A batch has been committed."""

    def spent(self, stage: Stage, seconds: float) -> None:
        """One step of a stage has ended."""

    @contextmanager
    def timed(self, stage: Stage) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.spent(stage, time.perf_counter() - start)
