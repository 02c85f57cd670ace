"""The parts of snapshots in their topic: compressed with Zstandard, and cut into chunks."""

import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Self

import msgspec
import zstandard

from stream_valuer.kafka.broker import Broker, Topic
from stream_valuer.kafka.catalog import SnapshotManifest
from stream_valuer.kafka.reader import RangeReader, RecordsGoneError
from stream_valuer.store.runs import name_of


class DamagedSnapshotError(Exception):
    """What the topic holds is not what was published."""


class Upload(msgspec.Struct, frozen=True, array_like=True):
    """The offsets between which one generation's chunks lie, perhaps among others."""

    partition: int
    start: int
    end: int

    @classmethod
    def of(cls, manifest: SnapshotManifest) -> Self:
        return cls(manifest.chunk_partition, manifest.start, manifest.end)


class PartPlace(msgspec.Struct, frozen=True, array_like=True):
    """The chunks of one part."""

    generation: str
    first: int
    n_chunks: int

    def keys(self, partition: str) -> list[bytes]:
        numbers = range(self.first, self.first + self.n_chunks)
        return [f"chunk/{partition}/{self.generation}/{number}".encode() for number in numbers]


class PartPlaces(msgspec.Struct, frozen=True):
    """Where every part of a snapshot is."""

    parts: dict[str, PartPlace] = {}
    uploads: dict[str, Upload] = {}  # by generation

    def chunks(self, partition: str) -> Iterator[tuple[int, bytes]]:
        """The topic's partition and the key of each."""
        for place in self.parts.values():
            for key in place.keys(partition):
                yield self.uploads[place.generation].partition, key


def cut(content: bytes, size: int) -> list[bytes]:
    frame = zstandard.compress(content, level=1)
    return [frame[start : start + size] for start in range(0, len(frame), size)]


def decompress(frame: bytes) -> bytes:
    try:
        return zstandard.decompress(frame)
    except zstandard.ZstdError as error:
        raise DamagedSnapshotError(f"its chunks cannot be unpacked: {error}") from None


class ChunkReader:
    """Safe to share between threads."""

    def __init__(self, broker: Broker, topic: Topic) -> None:
        self._broker, self._topic = broker, topic
        self._reader, self._lock = RangeReader(broker, topic), threading.Lock()

    def close(self) -> None:
        self._reader.close()

    def read(self, upload: Upload, keys: Iterable[bytes]) -> dict[bytes, bytes]:
        """A chunk that is missing is empty."""
        chunks, number = dict.fromkeys(keys, b""), upload.partition
        if not 0 < number < self._broker.confirm(self._topic):
            raise DamagedSnapshotError("its chunks' partition is missing")
        end = min(upload.end, self._broker.end_offsets(self._topic, [number])[number])
        try:
            with self._lock:
                for records in self._reader.read(number, max(upload.start, 0), end):
                    chunks |= {
                        each.key: each.value or b"" for each in records if each.key in chunks
                    }
        except RecordsGoneError:
            raise DamagedSnapshotError("its chunks are gone") from None
        return chunks

    def parts(
        self, partition: str, places: PartPlaces, names: set[str], at_hand: Mapping[bytes, bytes]
    ) -> dict[str, bytes]:
        """Each checked against its name. Chunks that are `at_hand` are not read again."""
        keys = {name: places.parts[name].keys(partition) for name in names}
        wanted, chunks = defaultdict[str, list[bytes]](list), dict(at_hand)
        for name in names:
            if keys[name][0] not in at_hand:
                wanted[places.parts[name].generation] += keys[name]
        for generation, some_keys in wanted.items():
            chunks |= self.read(places.uploads[generation], some_keys)
        parts = {name: decompress(b"".join(map(chunks.__getitem__, keys[name]))) for name in names}
        if wrong := [name for name, part in parts.items() if name_of(part) != name]:
            raise DamagedSnapshotError(f"the part {wrong[0]} has a wrong checksum")
        return parts
