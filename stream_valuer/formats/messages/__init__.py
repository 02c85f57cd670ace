"""Messages from Kafka or HTTP, a decoder a file. The engine is given one, and knows no format."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from stream_valuer.records import Decoded, Schema

# Parts messages into queries and rejections. Bad input is a rejection, and never an exception.
Decoder: TypeAlias = Callable[[Sequence[bytes | None], Schema], Decoded]
