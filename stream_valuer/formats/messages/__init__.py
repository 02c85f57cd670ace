"""Messages from Kafka or HTTP, a decoder a file. The engine is given one, and knows no format."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from stream_valuer.model.records import Decoded, Schema
from stream_valuer.model.traffic import Traffic

# Parts messages into queries and rejections. Bad input is a rejection, and never an exception.
Decoder: TypeAlias = Callable[[Sequence[bytes | None], Schema], Decoded]
# The same for served queries and feedback.
TrafficDecoder: TypeAlias = Callable[[Sequence[bytes | None]], Traffic]
