"""Decoders of messages from Kafka or HTTP. The engine is given a decoder, and knows no format."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from stream_valuer.model.records import Decoded, Schema
from stream_valuer.model.traffic import Traffic

# Splits messages into queries and rejections. Bad input gives a rejection, never an exception.
Decoder: TypeAlias = Callable[[Sequence[bytes | None], Schema], Decoded]
# The same for served queries and feedback.
TrafficDecoder: TypeAlias = Callable[[Sequence[bytes | None]], Traffic]
