"""Idempotency keys as a record's header: two digests of 16 bytes in hex, and an index."""

import re
from binascii import unhexlify
from collections.abc import Iterable

from stream_valuer.engine.state.idempotency import MAX_RECORDS_PER_KEY, IdempotencyKey

HEADER = "stream-valuer-stamp"
_FORM = re.compile(rb"([0-9a-f]{32}):([0-9a-f]{32}):([0-9]{1,7})")


def key_header(key: IdempotencyKey, at: int) -> tuple[str, bytes]:
    """For the record that comes `at` places after the one that `key` marks."""
    return HEADER, f"{key.name.hex()}:{key.body.hex()}:{key.index + at}".encode()


def read_key(headers: Iterable[tuple[str, bytes | None]]) -> IdempotencyKey | None:
    """A malformed key is no key."""
    for name, value in headers:
        match = _FORM.fullmatch(value or b"") if name == HEADER else None
        if match and int(match[3]) < MAX_RECORDS_PER_KEY:
            return IdempotencyKey(unhexlify(match[1]), unhexlify(match[2]), int(match[3]))
    return None
