"""Idempotency stamps as a record's header: two digests of 16 bytes in hex, and an index."""

import re
from binascii import unhexlify
from collections.abc import Iterable

from stream_valuer.engine.receipts import MAX_RECORDS_PER_KEY, Stamp

HEADER = "stream-valuer-stamp"
_FORM = re.compile(rb"([0-9a-f]{32}):([0-9a-f]{32}):([0-9]{1,7})")


def stamp_header(stamp: Stamp, at: int) -> tuple[str, bytes]:
    """For the record that comes `at` places after the one that `stamp` marks."""
    return HEADER, f"{stamp.key.hex()}:{stamp.body.hex()}:{stamp.index + at}".encode()


def read_stamp(headers: Iterable[tuple[str, bytes | None]]) -> Stamp | None:
    """A malformed stamp is no stamp."""
    for name, value in headers:
        match = _FORM.fullmatch(value or b"") if name == HEADER else None
        if match and int(match[3]) < MAX_RECORDS_PER_KEY:
            return Stamp(unhexlify(match[1]), unhexlify(match[2]), int(match[3]))
    return None
