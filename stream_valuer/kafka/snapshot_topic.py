"""Snapshots on a compacted topic: MessagePack, compressed with Zstandard and cut into chunks."""

import hashlib
import logging
import time
import uuid
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
import zstandard
from msgspec.structs import replace

from stream_valuer.engine.state.replication import PartitionSnapshot
from stream_valuer.kafka.broker import Broker, Topic
from stream_valuer.kafka.catalog import (
    CATALOG_PARTITION,
    FORMAT,
    Catalog,
    Claim,
    Heartbeat,
    SnapshotManifest,
    catalog_message,
    check_format,
)
from stream_valuer.kafka.reader import RangeReader, RecordsGoneError
from stream_valuer.kafka.writer import Message, Writer
from stream_valuer.store.entries import Partition

logger = logging.getLogger(__name__)

_CHUNK_BYTES = 512 * 2**10


class _Versioned(msgspec.Struct):
    format: int


class SnapshotTopic:
    """Safe to share between threads, except that one at a time may `fetch`."""

    def __init__(self, broker: Broker, topic: Topic) -> None:
        self._broker, self._topic = broker, topic
        self._reader, self._writer = RangeReader(broker, topic), Writer(broker, topic)
        self.catalog = Catalog(broker, topic)

    def close(self) -> None:
        self.catalog.close()
        self._reader.close()
        self._writer.close()

    def agree_on_identity(self, ours: dict[str, Any]) -> dict[str, Any]:
        """The group's game and corpus. Of workers that start at once, the log's order decides."""
        if not (claims := self.catalog.read().claims):
            claim = Claim(uuid.uuid4().hex, ours, format=FORMAT)
            self._writer.write([catalog_message(claim)])
            claims = self.catalog.read().claims
        return claims[0].identity

    def publish(self, snapshot: PartitionSnapshot) -> None:
        """Each step starts once the one before it is acknowledged."""
        content = zstandard.compress(msgspec.msgpack.encode(snapshot), level=1)
        size, name = min(_CHUNK_BYTES, self._writer.max_value_bytes), snapshot.partition.name
        starts = range(0, len(content), size)
        place = 1 + zlib.crc32(name.encode()) % (self._topic.n_partitions - 1)
        draft = SnapshotManifest(
            format=FORMAT,
            partition=name,
            generation=uuid.uuid4().hex,
            state="draft",
            progress=snapshot.partition.progress,
            time=time.time(),
            n_bytes=len(content),
            sha256=hashlib.sha256(content).hexdigest(),
            n_chunks=len(starts),
            chunk_partition=place,
        )
        # The draft tells the next publisher which chunks to delete, should this one die.
        self._writer.write([catalog_message(draft)])
        first = self._broker.end_offsets(self._topic, [place])[place]
        end = self._writer.write(
            Message(place, key, content[start : start + size])
            for key, start in zip(draft.chunk_keys(), starts, strict=True)
        )
        manifest = replace(draft, state="complete", start=first, end=end)
        self._writer.write([catalog_message(manifest)])

    def beat(self, partitions: Iterable[Partition]) -> None:
        self._writer.write(
            catalog_message(Heartbeat(each.name, each.progress, each.as_of, format=FORMAT))
            for each in partitions
        )

    def retire(self, manifests: Sequence[SnapshotManifest]) -> None:
        """The chunks go first, so that a crash leaves none that no manifest names."""
        self._writer.write(
            Message(manifest.chunk_partition, key, None)
            for manifest in manifests
            if 0 < manifest.chunk_partition < self._topic.n_partitions
            for key in manifest.chunk_keys()
        )
        self._writer.write(Message(CATALOG_PARTITION, manifest.key, None) for manifest in manifests)

    def fetch(self, manifest: SnapshotManifest) -> PartitionSnapshot | None:
        """None if it is damaged, which the others are told, or has been retired meanwhile."""
        try:
            return self._decode(self._content(manifest), manifest)
        except (RecordsGoneError, ValueError, msgspec.MsgspecError, zstandard.ZstdError) as error:
            if manifest in self.catalog.read().of_partition(manifest.partition).complete:
                cause = "its chunks are gone" if isinstance(error, RecordsGoneError) else error
                logger.warning(
                    "Snapshot %s of %s is damaged (%s). An earlier one serves.",
                    *(manifest.generation, manifest.partition, cause),
                )
                # Any worker that has this state now finds the topic behind, and publishes again.
                self._writer.write([catalog_message(replace(manifest, state="damaged"))])
            return None

    def _content(self, manifest: SnapshotManifest) -> bytes:
        place, chunks = manifest.chunk_partition, dict.fromkeys(manifest.chunk_keys(), b"")
        if not 0 < place < self._broker.confirm(self._topic):
            raise ValueError("its chunks' partition is missing")
        end = min(manifest.end, self._broker.end_offsets(self._topic, [place])[place])
        for records in self._reader.read(place, max(manifest.start, 0), end):
            chunks.update((each.key, each.value or b"") for each in records if each.key in chunks)
        return b"".join(chunks.values())

    def _decode(self, content: bytes, manifest: SnapshotManifest) -> PartitionSnapshot:
        if hashlib.sha256(content).hexdigest() != manifest.sha256:
            raise ValueError(f"wrong checksum, with {len(content)} of {manifest.n_bytes} bytes")
        encoded = zstandard.decompress(content)
        check_format(msgspec.msgpack.decode(encoded, type=_Versioned).format, self._topic)
        snapshot = msgspec.msgpack.decode(encoded, type=PartitionSnapshot)
        partition = snapshot.partition
        if (partition.name, partition.progress) != (manifest.partition, manifest.progress):
            raise ValueError("it is not what its manifest says")
        return snapshot
