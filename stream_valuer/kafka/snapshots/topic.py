"""Snapshots on a compacted topic: publishing one, fetching one, and deleting those that are old.

A generation sends only the parts that its *base*, an earlier one, lacks. So nobody may delete the
parts of a base that a publisher is about to use. The directory's order settles that: a publisher
writes its draft and then looks whether the base is still complete, and a collector marks a manifest
as retired and then looks whether a draft names it. At least one of them sees the other.
"""

import hashlib
import logging
import threading
import time
import uuid
import zlib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Self, TypeVar

import msgspec
import zstandard
from msgspec.structs import replace

from stream_valuer.engine import Fetch
from stream_valuer.errors import BrokerError
from stream_valuer.kafka.client.broker import Broker, Topic
from stream_valuer.kafka.client.reader import RangeReader, RecordsGoneError
from stream_valuer.kafka.client.writer import Message, Writer
from stream_valuer.kafka.snapshots.directory import (
    DIRECTORY_PARTITION,
    Claim,
    Directory,
    Generations,
    Heartbeat,
    SnapshotManifest,
    check_format,
    directory_message,
)
from stream_valuer.store.entries import Partition
from stream_valuer.store.runs import name_of
from stream_valuer.store.snapshot import FORMAT, Export, PartitionSnapshot, from_format_1

# The parts of snapshots in their topic: compressed with Zstandard, and cut into chunks.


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


T = TypeVar("T")

logger = logging.getLogger(__name__)

_CHUNK_BYTES = 512 * 2**10


class _Versioned(msgspec.Struct, frozen=True):
    format: int


class _Root(_Versioned, frozen=True):
    snapshot: PartitionSnapshot
    places: PartPlaces  # without the generation's own upload, whose offsets are in its manifest


class SnapshotTopic:
    """Safe to share between threads, except that one at a time may publish and retire."""

    def __init__(self, broker: Broker, topic: Topic) -> None:
        self._broker, self._topic = broker, topic
        self._chunks, self._writer = ChunkReader(broker, topic), Writer(broker, topic)
        self.directory = Directory(broker, topic)
        self._places: dict[str, PartPlaces] = {}  # by generation, so that a root is read once

    def close(self) -> None:
        self.directory.close()
        self._chunks.close()
        self._writer.close()

    def claim(self, claim: Claim) -> None:
        self._writer.write([directory_message(claim)])

    def beat(self, partitions: Iterable[Partition]) -> None:
        self._writer.write(
            directory_message(Heartbeat(each.name, each.progress, each.as_of, format=FORMAT))
            for each in partitions
        )

    def publish(self, export: Export, generations: Generations) -> None:
        """Each step starts once the one before it is acknowledged."""
        name, base = export.snapshot.partition.name, generations.base
        draft, places, chunks = self._prepare(export, base)
        # The draft also tells the next publisher which chunks to delete, should this one die.
        self._writer.write([directory_message(draft)])
        if base and base not in (generations := self.directory.read().of_partition(name)).complete:
            self._writer.write([Message(DIRECTORY_PARTITION, draft.key, None)])
            self.publish(export, generations)
            return
        number, keys = draft.chunk_partition, _own_chunks(draft).keys(name)
        first = self._broker.end_offsets(self._topic, [number])[number]
        end = self._writer.write(map(partial(Message, number), keys, chunks))
        # After a long pause, the draft may have been given up, and its base's parts with it.
        if draft in self.directory.read().of_partition(name).manifests:
            manifest = replace(draft, state="complete", start=first, end=end)
            self._places[draft.generation] = _with_own_upload(places, manifest)
            self._writer.write([directory_message(manifest)])
        else:
            self._writer.write([directory_message(replace(draft, state="retired"))])

    def retire(self, names: Collection[str]) -> None:
        """Delete these partitions' old generations, and the chunks that only they use."""
        listing, now = self.directory.read(), time.time()
        if not (
            old := [each for name in names for each in listing.of_partition(name).obsolete(now)]
        ):
            return
        self._writer.write(directory_message(replace(each, state="retired")) for each in old)
        listing, unused, gone = self.directory.read(), list[tuple[int, bytes]](), []
        for name in {each.partition for each in old}:
            with suppress(DamagedSnapshotError):  # then nobody can tell which chunks are in use
                retired, chunks = self._unused(name, listing.of_partition(name))
                gone += retired
                unused += chunks
        # The chunks go first, so that a crash leaves none that no manifest names.
        numbers = range(1, self._topic.n_partitions)
        self._writer.write(
            Message(number, key, None) for number, key in unused if number in numbers
        )
        self._writer.write(Message(DIRECTORY_PARTITION, each.key, None) for each in gone)
        present = {
            each.generation for all in listing.generations.values() for each in all.manifests
        }
        self._places = {each: self._places[each] for each in self._places.keys() & present}

    def read(
        self, manifest: SnapshotManifest, use: Callable[[PartitionSnapshot, Fetch], T]
    ) -> T | None:
        """None if it is damaged, which the others are told, or has been retired meanwhile."""
        try:
            snapshot, fetch, _ = self._open(manifest)
            return use(snapshot, fetch)
        except DamagedSnapshotError as error:
            if manifest in self.directory.read().of_partition(manifest.partition).complete:
                logger.warning(
                    "Snapshot %s of %s is damaged (%s). An earlier one serves.",
                    *(manifest.generation, manifest.partition, error),
                )
                # Any worker that has this state now finds the topic behind, and publishes again.
                self._writer.write([directory_message(replace(manifest, state="damaged"))])
            return None
        except msgspec.ValidationError as error:
            # Its checksums are right, so this is what its publisher meant to send.
            raise BrokerError(
                f"The snapshot of {manifest.partition} holds something that this release does "
                f"not know ({error}). Upgrade this worker."
            ) from None

    def _prepare(
        self, export: Export, base: SnapshotManifest | None
    ) -> tuple[SnapshotManifest, PartPlaces, list[bytes]]:
        had, generation, partition = PartPlaces(), uuid.uuid4().hex, export.snapshot.partition
        with suppress(DamagedSnapshotError):
            had = self._places_of(base) if base else had
        size, chunks = min(_CHUNK_BYTES, self._writer.max_value_bytes), list[bytes]()
        parts = {name: had.parts[name] for name in export.parts if name in had.parts}
        uploads = {place.generation: had.uploads[place.generation] for place in parts.values()}
        for name in (name for name in export.parts if name not in had.parts):
            pieces = cut(export.parts[name](), size)
            parts[name] = PartPlace(generation, len(chunks), len(pieces))
            chunks += pieces
        places = PartPlaces(parts, uploads)
        root = cut(msgspec.msgpack.encode(_Root(FORMAT, export.snapshot, places)), size)
        draft = SnapshotManifest(
            format=FORMAT,
            partition=partition.name,
            generation=generation,
            state="draft",
            progress=partition.progress,
            time=time.time(),
            n_bytes=sum(map(len, root)),
            sha256=hashlib.sha256(b"".join(root)).hexdigest(),
            n_chunks=len(chunks) + len(root),
            chunk_partition=1
            + zlib.crc32(partition.name.encode()) % (self._topic.n_partitions - 1),
            root_chunk=len(chunks),
            base=base.generation if base else None,
        )
        return draft, places, chunks + root

    def _unused(
        self, name: str, generations: Generations
    ) -> tuple[list[SnapshotManifest], list[tuple[int, bytes]]]:
        bases = {each.base for each in generations.manifests if each.state == "draft"}
        retired, in_use, chunks = [], set[tuple[int, bytes]](), dict[tuple[int, bytes], None]()
        for each in generations.manifests:
            if each.state == "complete" or each.generation in bases:
                in_use.update(self._places_of(each).chunks(name))
            elif each.state == "retired":
                retired.append(each)
                with suppress(DamagedSnapshotError):  # a draft has no root, and holds on to nothing
                    chunks |= dict.fromkeys(self._places_of(each).chunks(name))
                chunks |= {
                    (each.chunk_partition, key): None for key in _own_chunks(each).keys(name)
                }
        return retired, [chunk for chunk in chunks if chunk not in in_use]

    def _places_of(self, manifest: SnapshotManifest) -> PartPlaces:
        if manifest.format == 1:
            return PartPlaces()
        if manifest.generation not in self._places:
            self._places[manifest.generation] = self._open(manifest)[2]
        return self._places[manifest.generation]

    def _open(self, manifest: SnapshotManifest) -> tuple[PartitionSnapshot, Fetch, PartPlaces]:
        name = manifest.partition
        chunks = self._chunks.read(Upload.of(manifest), _own_chunks(manifest).keys(name))
        frame = b"".join(list(chunks.values())[manifest.root_chunk :])
        if hashlib.sha256(frame).hexdigest() != manifest.sha256:
            raise DamagedSnapshotError(
                f"wrong checksum, with {len(frame)} of {manifest.n_bytes} bytes"
            )
        encoded, places = decompress(frame), PartPlaces()
        try:
            found = msgspec.msgpack.decode(encoded, type=_Versioned).format
        except msgspec.MsgspecError:
            raise DamagedSnapshotError("it is no snapshot") from None
        check_format(found, self._topic)
        if found == 1:
            export = from_format_1(encoded)
            snapshot, fetch = export.snapshot, export.fetch
        else:
            root = msgspec.msgpack.decode(encoded, type=_Root)
            snapshot, places = root.snapshot, _with_own_upload(root.places, manifest)
            fetch = partial(self._chunks.parts, name, places, at_hand=chunks)
        progress = snapshot.partition.progress[: len(manifest.progress)]  # format 1's was shorter
        if (snapshot.partition.name, progress) != (name, manifest.progress):
            raise DamagedSnapshotError("it is not what its manifest says")
        return snapshot, fetch, places


def _own_chunks(manifest: SnapshotManifest) -> PartPlace:
    return PartPlace(manifest.generation, 0, manifest.n_chunks)


def _with_own_upload(places: PartPlaces, manifest: SnapshotManifest) -> PartPlaces:
    return PartPlaces(places.parts, places.uploads | {manifest.generation: Upload.of(manifest)})
