"""The decoders that a worker's settings ask for."""

import logging
import shlex
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial

from stream_valuer.engine import Pipeline
from stream_valuer.errors import InputError
from stream_valuer.formats.messages.guard import D, Messages, decode_guarded
from stream_valuer.formats.messages.json import decode_queries
from stream_valuer.formats.messages.schema_registry import RegistryError, SchemaRegistry
from stream_valuer.formats.traffic.messages import decode_native, traffic_decoder
from stream_valuer.kafka.input.sources import RegistryDownError, SourceTopic
from stream_valuer.model.records import Decoded, Rejection, Schema
from stream_valuer.model.traffic import Traffic
from stream_valuer.settings import SourceSettings, TrafficSettings

logger = logging.getLogger(__name__)


class Decoders:
    def __init__(self, settings: SourceSettings, traffic: TrafficSettings) -> None:
        self._settings, self._traffic = settings, traffic
        self._registry = SchemaRegistry(settings) if settings.schema_registry else None
        if (traffic.paths or traffic.action) and not settings.source:
            logger.warning(
                "--action and the --*-field settings apply only to a --source, and there is none. "
                "Requests and the input topic take native records."
            )

    def queries(self, messages: Messages, schema: Schema) -> Decoded:
        return self._decode(lambda plain: decode_queries(plain, schema), messages)

    def served(self, messages: Messages) -> Traffic:
        return self._decode(decode_native, messages)

    def sources(self, pipeline: Pipeline) -> list[SourceTopic]:
        sources: dict[str, SourceTopic] = {}
        for source in self._settings.source:
            topic, _, kind = source.partition(":")
            decoder = partial(self._decode, traffic_decoder(kind or "native", self._traffic))
            if topic in sources:
                raise InputError(f"--source names the topic {topic} twice. Give it one format.")
            is_log = kind not in ("", "native") or self._traffic.paths
            is_served = pipeline.takes_traffic(f"--source {source}" if is_log else None)
            reading = self._reading(topic, kind or "native")
            sources[topic] = SourceTopic(topic, decoder if is_served else None, reading)
        return list(sources.values())

    def _reading(self, topic: str, kind: str) -> str:
        """The flags that decide what a source's records count as, spelt in one way."""
        words = ["--source", topic if kind == "native" else f"{topic}:{kind}"]
        for spec in sorted(fields(self._traffic), key=lambda each: each.name):
            name, given = spec.name, getattr(self._traffic, spec.name)
            is_path = name.endswith("_field")
            if (is_path and kind != "native") or (name, kind) == ("action", "otlp"):
                continue
            if name == "action":  # unlike that of paths, their order means nothing
                grades = sorted(self._traffic.grades.items())
                given = tuple(f"{a}=impression" if g is None else f"{a}={g:g}" for a, g in grades)
            if given != spec.default:
                for each in given if isinstance(given, tuple) else [given]:
                    words += [f"--{name.replace('_', '-')}", str(each)]
        # Its address may differ from worker to worker.
        return shlex.join(words + ["--schema-registry", "URL"] * bool(self._registry))

    def _decode(self, decoder: Callable[[Messages], D], messages: Messages) -> D:
        return decode_guarded(partial(self._unframed, decoder), messages)

    def _unframed(self, decoder: Callable[[Messages], D], messages: Messages) -> D:
        if self._registry is None:
            decoded = decoder(messages)
            advised = [_advised(each, messages[each.index]) for each in decoded.rejections]
            return replace(decoded, rejections=advised) if advised else decoded
        try:
            return self._registry.decode(messages, decoder)
        except RegistryError as error:
            raise RegistryDownError(str(error)) from None


def _advised(rejection: Rejection, message: bytes | None) -> Rejection:
    # Registry framing: magic byte 0, then a small id.
    if not (message and message.startswith(b"\0\0")):
        return rejection
    advice = "If it is framed for a schema registry, pass --schema-registry."
    return replace(rejection, detail=f"{rejection.detail} {advice}")
