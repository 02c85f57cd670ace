"""The decoders that a worker's settings ask for."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from stream_valuer.errors import InputError
from stream_valuer.formats.messages.json import decode_queries
from stream_valuer.formats.messages.native import decode_native
from stream_valuer.formats.messages.registry import traffic_decoder
from stream_valuer.formats.messages.schema_registry import RegistryError, SchemaRegistry
from stream_valuer.kafka.broker import UnavailableError
from stream_valuer.kafka.sources import SourceTopic
from stream_valuer.records import Decoded, Schema
from stream_valuer.settings import SourceSettings, TrafficSettings
from stream_valuer.traffic import Traffic

D = TypeVar("D", Decoded, Traffic)
Messages = Sequence[bytes | None]


class Decoders:
    def __init__(self, settings: SourceSettings, traffic: TrafficSettings) -> None:
        self._settings, self._traffic = settings, traffic
        self._registry = SchemaRegistry(settings) if settings.schema_registry else None

    def queries(self, messages: Messages, schema: Schema) -> Decoded:
        return self._unframed(lambda plain: decode_queries(plain, schema), messages)

    def served(self, messages: Messages) -> Traffic:
        return self._unframed(decode_native, messages)

    def sources(self, *, is_served: bool) -> list[SourceTopic]:
        sources: dict[str, SourceTopic] = {}
        for source in self._settings.source:
            topic, _, kind = source.partition(":")
            decoder = partial(self._unframed, traffic_decoder(kind or "native", self._traffic))
            if topic in sources:
                raise InputError(f"--source names the topic {topic} twice. Give it one format.")
            if not is_served and (kind not in ("", "native") or self._traffic.paths):
                raise InputError(
                    f"--source {source} would give served rankings, and this store values queries "
                    "by their vectors. Make one for rankings with `init --served`."
                )
            sources[topic] = SourceTopic(topic, decoder if is_served else None)
        return list(sources.values())

    def _unframed(self, decoder: Callable[[Messages], D], messages: Messages) -> D:
        try:
            return self._registry.decode(messages, decoder) if self._registry else decoder(messages)
        except RegistryError as error:
            raise UnavailableError(str(error)) from None  # the reader waits, and tries again
