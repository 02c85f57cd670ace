"""Snapshots on a compacted topic: publishing one, fetching one, and deleting old ones.

A snapshot consists of *parts* and a *root* that lists them. Each is compressed with Zstandard and
cut into *chunks* of one message each. Every publication is a *generation*, and sends only the
snapshot parts that its *base*, an earlier generation, lacks.

So the parts of a base must not be deleted while a publisher is about to use them. The order of the
directory ensures that. A publisher writes its draft and then checks that the base is still
complete. A worker that deletes marks a manifest as retired and then checks that no draft names it.
At least one of the two sees the other's write.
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
    SourceList,
    check_format,
    directory_message,
)
from stream_valuer.store.entries import Partition
from stream_valuer.store.runs import name_of
from stream_valuer.store.snapshot import FORMAT, Export, PartitionSnapshot, from_format_1

T = TypeVar("T")

logger = logging.getLogger(__name__)

_CHUNK_BYTES = 512 * 2**10


class _DamagedSnapshotError(Exception):
    """A snapshot in the topic is incomplete, or differs from what was published."""


class _Upload(msgspec.Struct, frozen=True, array_like=True):
    """The range of offsets that holds one generation's chunks, perhaps mixed with others."""

    partition: int
    start: int
    end: int

    @classmethod
    def of(cls, manifest: SnapshotManifest) -> Self:
        return cls(manifest.chunk_partition, manifest.start, manifest.end)


class _PartPlace(msgspec.Struct, frozen=True, array_like=True):
    """Which chunks hold one snapshot part."""

    generation: str
    first: int
    n_chunks: int

    def keys(self, partition: str) -> list[bytes]:
        numbers = range(self.first, self.first + self.n_chunks)
        return [f"chunk/{partition}/{self.generation}/{number}".encode() for number in numbers]


class _PartPlaces(msgspec.Struct, frozen=True):
    """Where every part of a snapshot is."""

    parts: dict[str, _PartPlace] = {}
    uploads: dict[str, _Upload] = {}  # by generation

    def chunks(self, partition: str) -> Iterator[tuple[int, bytes]]:
        """The topic partition and the key of every chunk."""
        for place in self.parts.values():
            for key in place.keys(partition):
                yield self.uploads[place.generation].partition, key


class _Versioned(msgspec.Struct, frozen=True):
    format: int


class _Root(_Versioned, frozen=True):
    snapshot: PartitionSnapshot
    places: _PartPlaces  # omits this generation's own upload, which its manifest gives


class SnapshotTopic:
    """The snapshot topic. Thread-safe, but only one thread at a time may publish or retire."""

    def __init__(self, broker: Broker, topic: Topic) -> None:
        self._broker, self._topic = broker, topic
        self._chunks, self._writer = _ChunkReader(broker, topic), Writer(broker, topic)
        self.directory = Directory(broker, topic)
        self._places: dict[str, _PartPlaces] = {}  # by generation, so that a root is read once

    def close(self) -> None:
        self.directory.close()
        self._chunks.close()
        self._writer.close()

    def declare(self, entry: Claim | SourceList) -> None:
        self._writer.write([directory_message(entry)])

    def beat(self, partitions: Iterable[Partition]) -> None:
        self._writer.write(
            directory_message(Heartbeat(each.name, each.progress, each.as_of, format=FORMAT))
            for each in partitions
        )

    def publish(self, export: Export, generations: Generations) -> None:
        """Write a draft, the chunks and the complete manifest, awaiting each in order."""
        name, base = export.snapshot.partition.name, generations.base
        draft, places, chunks = self._prepare(export, base)
        # If this worker dies, the draft tells the next publisher which chunks to delete.
        self._writer.write([directory_message(draft)])
        if base and base not in (generations := self.directory.read().of_partition(name)).complete:
            self._writer.write([Message(DIRECTORY_PARTITION, draft.key, None)])
            self.publish(export, generations)
            return
        number, keys = draft.chunk_partition, _own_chunks(draft).keys(name)
        first = self._broker.end_offsets(self._topic, [number])[number]
        end = self._writer.write(map(partial(Message, number), keys, chunks))
        # After a long pause, another worker may have retired the draft and deleted its base.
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
            with suppress(_DamagedSnapshotError):  # keep everything: the chunks in use are unknown
                retired, chunks = self._unused(name, listing.of_partition(name))
                gone += retired
                unused += chunks
        # Delete the chunks before their manifests, so that a crash leaves no orphaned chunks.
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
        """Open a snapshot, and return what `use` makes of it.

        Returns None if the snapshot was retired meanwhile, or is damaged. Damage is recorded in the
        directory for the other workers.
        """
        try:
            snapshot, fetch, _ = self._open(manifest)
            return use(snapshot, fetch)
        except _DamagedSnapshotError as error:
            if manifest in self.directory.read().of_partition(manifest.partition).complete:
                logger.warning(
                    "Snapshot %s of %s is damaged (%s). An earlier one serves.",
                    *(manifest.generation, manifest.partition, error),
                )
                # Any worker that has this state will see that the topic is behind, and publish it.
                self._writer.write([directory_message(replace(manifest, state="damaged"))])
            return None
        except msgspec.ValidationError as error:
            # The checksums are right, so this is a newer release's content and not damage.
            raise BrokerError(
                f"The snapshot of {manifest.partition} holds something that this release does "
                f"not know ({error}). Upgrade this worker."
            ) from None

    def _prepare(
        self, export: Export, base: SnapshotManifest | None
    ) -> tuple[SnapshotManifest, _PartPlaces, list[bytes]]:
        had, generation, partition = _PartPlaces(), uuid.uuid4().hex, export.snapshot.partition
        with suppress(_DamagedSnapshotError):
            had = self._places_of(base) if base else had
        size, chunks = min(_CHUNK_BYTES, self._writer.max_value_bytes), list[bytes]()
        parts = {name: had.parts[name] for name in export.parts if name in had.parts}
        uploads = {place.generation: had.uploads[place.generation] for place in parts.values()}
        for name in (name for name in export.parts if name not in had.parts):
            part_chunks = _to_chunks(export.parts[name](), size)
            parts[name] = _PartPlace(generation, len(chunks), len(part_chunks))
            chunks += part_chunks
        places = _PartPlaces(parts, uploads)
        root = _to_chunks(msgspec.msgpack.encode(_Root(FORMAT, export.snapshot, places)), size)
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
                # A draft has no root, so only its own chunks go.
                with suppress(_DamagedSnapshotError):
                    chunks |= dict.fromkeys(self._places_of(each).chunks(name))
                chunks |= {
                    (each.chunk_partition, key): None for key in _own_chunks(each).keys(name)
                }
        return retired, [chunk for chunk in chunks if chunk not in in_use]

    def _places_of(self, manifest: SnapshotManifest) -> _PartPlaces:
        if manifest.format == 1:
            return _PartPlaces()
        if manifest.generation not in self._places:
            self._places[manifest.generation] = self._open(manifest)[2]
        return self._places[manifest.generation]

    def _open(self, manifest: SnapshotManifest) -> tuple[PartitionSnapshot, Fetch, _PartPlaces]:
        name = manifest.partition
        chunks = self._chunks.read(_Upload.of(manifest), _own_chunks(manifest).keys(name))
        frame = b"".join(list(chunks.values())[manifest.root_chunk :])
        if hashlib.sha256(frame).hexdigest() != manifest.sha256:
            raise _DamagedSnapshotError(
                f"wrong checksum, with {len(frame)} of {manifest.n_bytes} bytes"
            )
        encoded, places = _decompress(frame), _PartPlaces()
        try:
            found = msgspec.msgpack.decode(encoded, type=_Versioned).format
        except msgspec.MsgspecError:
            raise _DamagedSnapshotError("it is no snapshot") from None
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
            raise _DamagedSnapshotError("it is not what its manifest says")
        return snapshot, fetch, places


class _ChunkReader:
    """Fetches chunks, and assembles snapshot parts from them. Thread-safe."""

    def __init__(self, broker: Broker, topic: Topic) -> None:
        self._broker, self._topic = broker, topic
        self._reader, self._lock = RangeReader(broker, topic), threading.Lock()

    def close(self) -> None:
        self._reader.close()

    def read(self, upload: _Upload, keys: Iterable[bytes]) -> dict[bytes, bytes]:
        """The chunks with these keys in an upload. A missing chunk is returned as empty bytes."""
        chunks, number = dict.fromkeys(keys, b""), upload.partition
        if not 0 < number < self._broker.confirm(self._topic):
            raise _DamagedSnapshotError("its chunks' partition is missing")
        end = min(upload.end, self._broker.end_offsets(self._topic, [number])[number])
        try:
            with self._lock:
                for records in self._reader.read(number, max(upload.start, 0), end):
                    chunks |= {
                        each.key: each.value or b"" for each in records if each.key in chunks
                    }
        except RecordsGoneError:
            raise _DamagedSnapshotError("its chunks are gone") from None
        return chunks

    def parts(
        self, partition: str, places: _PartPlaces, names: set[str], at_hand: Mapping[bytes, bytes]
    ) -> dict[str, bytes]:
        """Fetch snapshot parts, and verify each against its name, which is its hash.

        Chunks in `at_hand` are not fetched again.
        """
        keys = {name: places.parts[name].keys(partition) for name in names}
        wanted, chunks = defaultdict[str, list[bytes]](list), dict(at_hand)
        for name in names:
            if keys[name][0] not in at_hand:
                wanted[places.parts[name].generation] += keys[name]
        for generation, some_keys in wanted.items():
            chunks |= self.read(places.uploads[generation], some_keys)
        parts = {name: _decompress(b"".join(map(chunks.__getitem__, keys[name]))) for name in names}
        if wrong := [name for name, part in parts.items() if name_of(part) != name]:
            raise _DamagedSnapshotError(f"the part {wrong[0]} has a wrong checksum")
        return parts


def _to_chunks(content: bytes, size: int) -> list[bytes]:
    frame = zstandard.compress(content, level=1)
    return [frame[start : start + size] for start in range(0, len(frame), size)]


def _decompress(frame: bytes) -> bytes:
    try:
        return zstandard.decompress(frame)
    except zstandard.ZstdError as error:
        raise _DamagedSnapshotError(f"its chunks cannot be unpacked: {error}") from None


def _own_chunks(manifest: SnapshotManifest) -> _PartPlace:
    return _PartPlace(manifest.generation, 0, manifest.n_chunks)


def _with_own_upload(places: _PartPlaces, manifest: SnapshotManifest) -> _PartPlaces:
    return _PartPlaces(places.parts, places.uploads | {manifest.generation: _Upload.of(manifest)})
