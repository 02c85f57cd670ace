"""How the engine tells what it does, without knowing who listens."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Literal

from stream_valuer.model.records import Rejection

Stage = Literal[
    "decode", "join", "search", "value", "commit", "settle", "snapshot", "publish", "rebuild"
]


class Observer:
    """Is told what this process does. This one ignores it; the metrics count it."""

    def took(self, n_queries: int, rejections: Sequence[Rejection]) -> None:
        """A batch has been committed."""

    def spent(self, stage: Stage, seconds: float) -> None:
        """One step of a stage has ended."""

    @contextmanager
    def timed(self, stage: Stage) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.spent(stage, time.perf_counter() - start)
