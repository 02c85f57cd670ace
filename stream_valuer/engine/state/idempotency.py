"""Idempotency keys: which requests, and which of their records, a partition has counted."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Literal, Self

import msgspec

from stream_valuer.engine.state.local import is_local
from stream_valuer.model.records import Queries
from stream_valuer.store import keys
from stream_valuer.store.database import Commit
from stream_valuer.store.entries import KeyRecord

KEPT_KEYS = 50_000  # in each partition
MAX_RECORDS_PER_KEY = 2**22

REUSED_KEY = "its idempotency key has been used for a different request; use a new key for each"

KeyCheck = Literal["new", "repeated", "reused"]


def digest(*fields: bytes) -> bytes:
    state = hashlib.sha256()
    for field in fields:
        state.update(len(field).to_bytes(8, "little"))
        state.update(field)
    return state.digest()[:16]


def digests_of(queries: Queries) -> list[bytes]:
    """A digest of each query. An embedded query is hashed by its text, since embeddings vary."""
    encode = msgspec.json.Encoder(order="sorted").encode
    vectors = queries.vectors.astype("<f4", copy=False)
    contents = (
        text.encode() if text and embedded else vector.tobytes()
        for vector, text, embedded in zip(vectors, queries.texts, queries.embedded, strict=True)
    )
    rest = queries.labels, queries.relevant, queries.targets.tolist(), queries.times.tolist()
    return [
        hashlib.sha256(content + encode(others)).digest()[:16]
        for content, *others in zip(contents, *rest, strict=True)
    ]


@dataclass(frozen=True)
class IdempotencyKey:
    """Marks a request, or one record of it, so that a retry can be told from new traffic."""

    name: bytes  # a digest of the key that the client chose
    body: bytes  # a digest of the request
    index: int = 0  # of the record in its request; below MAX_RECORDS_PER_KEY

    @classmethod
    def of(cls, idempotency_key: str, messages: Sequence[bytes]) -> Self:
        return cls(digest(idempotency_key.encode()), digest(*messages))


class KeyLog:
    """One partition's most recent keys, oldest first."""

    def __init__(self, partition: str, entries: Iterable[tuple[str, KeyRecord]] = ()) -> None:
        self._folder = keys.KEY_RECORDS / partition
        self._is_local = is_local(partition)
        self.entries = dict(sorted(entries, key=lambda entry: entry[1].offset))

    def check(self, key: IdempotencyKey, offset: int, pending: dict[str, KeyRecord]) -> KeyCheck:
        """Check a record's key. A new record is noted in `pending`, to commit with its batch."""
        name = key.name.hex()
        record = pending.get(name) or self.entries.get(name) or KeyRecord(key.body, b"", offset)
        if record.body != key.body:
            return "reused"
        byte, bit = key.index // 8, 1 << key.index % 8
        records = bytearray(record.records.ljust(byte + 1, b"\0"))
        if records[byte] & bit:
            return "repeated"
        records[byte] |= bit
        pending[name] = KeyRecord(record.body, bytes(records), record.offset)
        return "new"

    def counted(self, key: IdempotencyKey) -> int | None:
        """A bit mask of the request's records that are counted here. None if the key is reused."""
        if (record := self.entries.get(key.name.hex())) is None:
            return 0
        if record.body != key.body:
            return None
        bits = int.from_bytes(record.records, "little")
        if not self._is_local:
            return bits
        # In a local partition, bit 0 means the whole request (as format 1 wrote it), and the
        # records start at bit 1.
        return -1 if bits & 1 else bits >> 1

    def marked(self, key: IdempotencyKey, n_records: int, offset: int) -> KeyRecord:
        """The key's entry in a local partition, with `n_records` more set from `key.index` on."""
        before = self.entries.get(key.name.hex()) or KeyRecord(key.body, b"", offset)
        bits = int.from_bytes(before.records, "little") | (2**n_records - 1) << key.index + 1
        n_bytes = -(-bits.bit_length() // 8)
        return KeyRecord(key.body, bits.to_bytes(n_bytes, "little"), before.offset)

    def keep(self, pending: dict[str, KeyRecord], commit: Commit) -> None:
        for key, record in pending.items():
            commit.put(self._folder / key, record)
        self.entries.update(pending)
        for key in list(islice(self.entries, max(0, len(self.entries) - KEPT_KEYS))):
            commit.delete(self._folder / key)
            del self.entries[key]

    def replace(self, entries: dict[str, KeyRecord], commit: Commit) -> None:
        """Take over a snapshot's keys, writing only those that differ."""
        for key in self.entries.keys() - entries.keys():
            commit.delete(self._folder / key)
        for key, record in entries.items():
            if self.entries.get(key) != record:
                commit.put(self._folder / key, record)
        self.entries = dict(entries)
