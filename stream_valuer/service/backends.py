"""Where writes go: straight into the store, or through Kafka."""

from collections.abc import Sequence

from stream_valuer.engine import Engine, IdempotencyKey
from stream_valuer.formats.messages.privacy import without_text
from stream_valuer.kafka.link import KafkaLink
from stream_valuer.model.records import Change, Queries
from stream_valuer.model.traffic import Traffic
from stream_valuer.store.entries import Drift

_CATCH_UP_SECONDS = 600


class Embedded:
    """The backend without Kafka: writes go straight into the store."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    def submit(
        self, messages: Sequence[bytes], queries: Queries | Traffic, key: IdempotencyKey | None
    ) -> bool:
        return self.engine.take_local(queries, key)

    def change(self, changes: Sequence[Change]) -> int:
        return self.engine.change(changes)

    def settle(self, share: float) -> Drift | None:
        return self.engine.settle(share=share)

    def keep_up(self, seconds: float) -> tuple[Drift | None, bool]:
        """Run one round of periodic settling. Unlike `settle`, it never waits for unread input."""
        return self.engine.pipeline.keep_up(seconds)

    def problem(self) -> str | None:
        if self.engine.stopping.is_set():
            return "The worker is stopping."
        return self.engine.failure


class Linked(Embedded):
    """The backend with Kafka: posted queries go to the topic, and return through the consumer."""

    def __init__(self, engine: Engine, link: KafkaLink) -> None:
        super().__init__(engine)
        self._link = link

    def submit(
        self, messages: Sequence[bytes], queries: Queries | Traffic, key: IdempotencyKey | None
    ) -> bool:
        if key is not None and self.engine.is_counted(key, len(messages)):
            return False
        if self.engine.manifest.settings.keep_query_text:
            self._link.forward(messages, key)
            return True
        self._link.forward(without_text(messages, queries), key)
        if isinstance(queries, Traffic) and queries.ignored:  # these do not reach the topic
            self.engine.note_unused([], queries.ignored)
        return True

    def change(self, changes: Sequence[Change]) -> int:
        return self._link.change(self.engine.with_stored_ids(changes))

    def settle(self, share: float) -> Drift | None:
        self._link.wait_until_caught_up(_CATCH_UP_SECONDS)
        return self._published(super().settle(share))

    def keep_up(self, seconds: float) -> tuple[Drift | None, bool]:
        drift, is_behind = super().keep_up(seconds)
        return self._published(drift), is_behind

    def problem(self) -> str | None:
        return super().problem() or self._link.problem()

    def _published(self, drift: Drift | None) -> Drift | None:
        if drift:
            self._link.publish_soon()
        return drift
