"""Which decoder a source of served queries and feedback gets."""

from functools import partial

from stream_valuer.errors import InputError
from stream_valuer.formats.messages import TrafficDecoder
from stream_valuer.formats.messages.native import decode_native
from stream_valuer.formats.messages.otlp import decode_otlp
from stream_valuer.formats.messages.paths import decode_by_paths
from stream_valuer.formats.messages.ubi import decode_ubi
from stream_valuer.settings.served import TrafficSettings


def traffic_decoder(name: str, settings: TrafficSettings) -> TrafficDecoder:
    """By the name of a format. Settings that give paths apply to `native`."""
    decoders: dict[str, TrafficDecoder] = {
        "native": partial(decode_by_paths, settings=settings) if settings.paths else decode_native,
        "ubi": partial(decode_ubi, settings=settings),
        "otlp": partial(decode_otlp, settings=settings),
    }
    if name not in decoders:
        raise InputError(f"There is no format {name!r}. Use one of {', '.join(decoders)}.")
    return decoders[name]
