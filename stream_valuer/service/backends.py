"""Where writes go: straight into the store, or through Kafka."""

from collections.abc import Sequence

from stream_valuer.engine.engine import Engine
from stream_valuer.engine.state.idempotency import IdempotencyKey
from stream_valuer.kafka.link import KafkaLink
from stream_valuer.records import Change, Queries
from stream_valuer.store.entries import Drift
from stream_valuer.traffic import Traffic

_CATCH_UP_SECONDS = 600


class Embedded:
    """The store's own journal is the log."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    def submit(
        self, messages: Sequence[bytes], queries: Queries | Traffic, key: IdempotencyKey | None
    ) -> bool:
        return self.engine.take_local(queries, key)

    def change(self, changes: Sequence[Change]) -> int:
        return self.engine.change(changes)

    def settle(self) -> Drift | None:
        return self.settle_committed()

    def settle_committed(self) -> Drift | None:
        """Without waiting for input that is still on its way."""
        return self.engine.settle()

    def problem(self) -> str | None:
        if self.engine.stopping.is_set():
            return "The worker is stopping."
        return self.engine.failure


class Linked(Embedded):
    """The topic is the log: posted queries go there, and come back through the consumer."""

    def __init__(self, engine: Engine, link: KafkaLink) -> None:
        super().__init__(engine)
        self._link = link

    def submit(
        self, messages: Sequence[bytes], queries: Queries | Traffic, key: IdempotencyKey | None
    ) -> bool:
        if key is not None and self.engine.is_counted(key, len(messages)):
            return False
        self._link.forward(messages, key)
        return True

    def change(self, changes: Sequence[Change]) -> int:
        return self._link.change(changes)

    def settle(self) -> Drift | None:
        self._link.wait_until_caught_up(_CATCH_UP_SECONDS)
        return self.settle_committed()

    def settle_committed(self) -> Drift | None:
        drift = super().settle_committed()
        if drift:
            self._link.publish_soon()
        return drift

    def problem(self) -> str | None:
        return super().problem() or self._link.problem()
