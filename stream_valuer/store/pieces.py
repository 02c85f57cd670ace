"""Store large RocksDB values in pieces.

rocksdict holds the GIL while it reads or writes, so one call with the totals of a million documents
would stop every other thread for a tenth of a second. The pieces are written one by one before
their commit, which then writes only a pointer to them. Pieces without a committed pointer are
garbage.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple, Self, TypeAlias

import msgspec

LARGE_BYTES = 2 * 2**20
PIECE_BYTES = 2**18
# A copy of each pointer, written before its pieces, so that pieces left by a crash can be found.
FOLDER = b"pieces/"

_MARK = b"\xc1"  # begins a pointer; MessagePack never uses this byte
_SEPARATOR = b"\xff"  # UTF-8 never uses this byte, so only a piece's key has it

# Whether the key is in the journal, the key, and the value (None deletes the key).
Write: TypeAlias = tuple[bool, bytes, bytes | None]
Read: TypeAlias = Callable[[bool, bytes], bytes]  # raises `KeyError`


class Large(NamedTuple):
    """An encoded value that is to be stored in pieces."""

    content: bytes


class Pointer(msgspec.Struct, frozen=True, array_like=True):
    """Stored under a large value's key, to say where the value's pieces are."""

    in_journal: bool
    key: bytes
    name: bytes  # random, so that the pieces do not overwrite those of the key's present value
    n_pieces: int

    @classmethod
    def to(cls, in_journal: bool, key: bytes, value: Large) -> Self:
        return cls(in_journal, key, os.urandom(8), -(-len(value.content) // PIECE_BYTES))

    @classmethod
    def decode(cls, stored: bytes) -> Self:
        return msgspec.msgpack.decode(stored.removeprefix(_MARK), type=cls)

    def encode(self) -> bytes:
        return _MARK + msgspec.msgpack.encode(self)

    def piece_keys(self) -> list[bytes]:
        """The pieces sort beside the value's key, so compacting a finished segment frees them."""
        start = self.key + _SEPARATOR + self.name
        return [start + at.to_bytes(4) for at in range(self.n_pieces)]

    def puts(self, value: Large) -> Iterator[Write]:
        yield False, FOLDER + self.name.hex().encode(), self.encode()
        for at, key in enumerate(self.piece_keys()):
            yield self.in_journal, key, value.content[at * PIECE_BYTES : (at + 1) * PIECE_BYTES]

    def deletions(self) -> Iterator[Write]:
        yield False, FOLDER + self.name.hex().encode(), None
        yield from ((self.in_journal, key, None) for key in self.piece_keys())


def is_piece(key: bytes) -> bool:
    return _SEPARATOR in key


def whole(stored: bytes, read: Read) -> bytes:
    """Reassemble a value if `stored` is a pointer. No commit may replace the value meanwhile."""
    if not stored.startswith(_MARK):
        return stored
    pointer = Pointer.decode(stored)
    return b"".join([read(pointer.in_journal, key) for key in pointer.piece_keys()])


class Pieces:
    """Tracks which keys have pieces, so that the pieces are deleted with their value."""

    def __init__(self) -> None:
        self._pointers: dict[tuple[bool, bytes], Pointer] = {}

    def take_stock(self, listed: Iterable[bytes], read: Read) -> list[Write]:
        """Load the pointers listed in `FOLDER`. Returns writes that delete orphaned pieces."""
        deletions: list[Write] = []
        for stored in listed:
            pointer = Pointer.decode(stored)
            with suppress(KeyError):
                if read(pointer.in_journal, pointer.key) == stored:
                    self._pointers[pointer.in_journal, pointer.key] = pointer
                    continue
            deletions += pointer.deletions()
        return deletions

    def split(
        self, writes: Iterable[tuple[bool, bytes, bytes | Large | None]]
    ) -> tuple[list[Iterator[Write]], list[Write]]:
        """Return the pieces to write first, by large value, and the commit's atomic writes."""
        ahead, own = [], list[Write]()
        for in_journal, key, value in writes:
            if replaced := self._pointers.pop((in_journal, key), None):
                own += replaced.deletions()
            if isinstance(value, Large):
                pointer = self._pointers[in_journal, key] = Pointer.to(in_journal, key, value)
                ahead.append(pointer.puts(value))
                own.append((in_journal, key, pointer.encode()))
            else:
                own.append((in_journal, key, value))
        return ahead, own
