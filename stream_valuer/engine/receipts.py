"""Idempotency keys: which requests, and which of their records, a partition has counted."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Literal, Self

import msgspec

from stream_valuer.records import Queries
from stream_valuer.store import keys
from stream_valuer.store.database import Commit
from stream_valuer.store.entries import Receipt

KEPT_KEYS = 50_000  # in each partition
MAX_RECORDS_PER_KEY = 2**22

Verdict = Literal["new", "repeated", "reused"]


def digest(*pieces: bytes) -> bytes:
    state = hashlib.sha256()
    for piece in pieces:
        state.update(len(piece).to_bytes(8, "little"))
        state.update(piece)
    return state.digest()[:16]


def digests_of(queries: Queries) -> list[bytes]:
    """One for each query. A text stands for its embedding, whose last digits can vary."""
    encode = msgspec.json.Encoder(order="sorted").encode
    vectors = queries.vectors.astype("<f4", copy=False)
    rest = queries.labels, queries.relevant, queries.targets.tolist(), queries.times.tolist()
    return [
        hashlib.sha256((text.encode() if text else vector.tobytes()) + encode(others)).digest()[:16]
        for vector, text, *others in zip(vectors, queries.texts, *rest, strict=True)
    ]


@dataclass(frozen=True)
class Stamp:
    """Marks a request, or one record of it, so that a retry can be told from new traffic."""

    key: bytes
    body: bytes
    index: int = 0  # of the record in its request; below MAX_RECORDS_PER_KEY

    @classmethod
    def of(cls, idempotency_key: str, messages: Sequence[bytes]) -> Self:
        return cls(digest(idempotency_key.encode()), digest(*messages))


class Receipts:
    """One partition's most recent keys, oldest first."""

    def __init__(self, partition: str, entries: Iterable[tuple[str, Receipt]] = ()) -> None:
        self._folder = keys.RECEIPTS / partition
        self.entries = dict(sorted(entries, key=lambda entry: entry[1].offset))

    def judge(self, stamp: Stamp, offset: int, pending: dict[str, Receipt]) -> Verdict:
        """Whether the record is new. If so, note it in `pending`, to be committed with it."""
        key = stamp.key.hex()
        receipt = pending.get(key) or self.entries.get(key) or Receipt(stamp.body, b"", offset)
        if receipt.body != stamp.body:
            return "reused"
        byte, bit = stamp.index // 8, 1 << stamp.index % 8
        records = bytearray(receipt.records.ljust(byte + 1, b"\0"))
        if records[byte] & bit:
            return "repeated"
        records[byte] |= bit
        pending[key] = Receipt(receipt.body, bytes(records), receipt.offset)
        return "new"

    def keep(self, pending: dict[str, Receipt], commit: Commit) -> None:
        for key, receipt in pending.items():
            commit.put(self._folder / key, receipt)
        self.entries.update(pending)
        for key in list(islice(self.entries, max(0, len(self.entries) - KEPT_KEYS))):
            commit.delete(self._folder / key)
            del self.entries[key]

    def replace(self, entries: dict[str, Receipt], commit: Commit) -> None:
        """Take over a snapshot's keys, writing only those that differ."""
        for key in self.entries.keys() - entries.keys():
            commit.delete(self._folder / key)
        for key, receipt in entries.items():
            if self.entries.get(key) != receipt:
                commit.put(self._folder / key, receipt)
        self.entries = dict(entries)
