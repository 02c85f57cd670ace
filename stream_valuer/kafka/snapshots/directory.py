"""The directory: an index of the snapshot topic, kept in that topic's first partition.

It holds only small JSON messages: claims, lists of sources, heartbeats and manifests. So it is
cheap to follow, and a worker fetches the chunks of only those snapshots that it needs.
"""

import logging
import threading
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import msgspec

from stream_valuer.errors import BrokerError
from stream_valuer.kafka.client.broker import Broker, Topic
from stream_valuer.kafka.client.reader import RangeReader
from stream_valuer.kafka.client.writer import Message
from stream_valuer.store.entries import Lineage
from stream_valuer.store.snapshot import FORMAT

logger = logging.getLogger(__name__)

DIRECTORY_PARTITION = 0
_DRAFT_SECONDS = 3600.0  # the publisher of an older draft is assumed dead

Advance: TypeAlias = tuple[int, ...]  # a partition's `progress`


class _DirectoryEntry(msgspec.Struct, frozen=True, kw_only=True):
    format: int


class Claim(_DirectoryEntry, frozen=True):
    """Declares a store's game, corpus and input. The first claim fixes them for the group.

    A store writes a claim only if no earlier claim names its input.
    """

    id: str
    identity: dict[str, Any]
    lineage: Lineage | None = None  # format 1 had none
    deliberate: bool = False  # an operator has moved a store to this input
    n_partitions: int = 0  # of the input at that time; formats 1 and 2 had none

    @property
    def key(self) -> bytes:
        return f"claim/{self.id}".encode()


class SourceList(_DirectoryEntry, frozen=True):
    """How the group reads each source. The first list with the highest revision holds."""

    id: str
    revision: int
    readings: dict[str, str]

    @property
    def key(self) -> bytes:
        return f"sources/{self.id}".encode()


class Heartbeat(_DirectoryEntry, frozen=True):
    """Says that an idle partition was still at `progress` at `time`, so its snapshot is fresh."""

    partition: str
    progress: Advance
    time: float

    @property
    def key(self) -> bytes:
        return f"heartbeat/{self.partition}".encode()


class SnapshotManifest(_DirectoryEntry, frozen=True):
    """Describes one generation of a partition's snapshot. It is first written as a draft."""

    partition: str
    generation: str
    state: Literal["draft", "complete", "damaged", "retired"]
    progress: Advance
    time: float
    n_bytes: int  # of the compressed root, which `sha256` also covers
    sha256: str
    n_chunks: int  # sent by this generation: its new snapshot parts, then the root
    chunk_partition: int
    start: int = 0  # the chunks lie between these offsets, perhaps mixed with others
    end: int = 0
    root_chunk: int = 0
    base: str | None = None  # the earlier generation whose snapshot parts this one reuses

    @property
    def key(self) -> bytes:
        return f"manifest/{self.partition}/{self.generation}".encode()


_Entry: TypeAlias = Claim | SourceList | Heartbeat | SnapshotManifest
_KINDS: dict[bytes, type[_Entry]] = {
    b"claim": Claim,
    b"sources": SourceList,
    b"heartbeat": Heartbeat,
    b"manifest": SnapshotManifest,
}


def directory_message(entry: _Entry) -> Message:
    return Message(DIRECTORY_PARTITION, entry.key, msgspec.json.encode(entry))


@dataclass(frozen=True)
class Generations:
    """One partition's manifests, most advanced first, and newest first among equals."""

    manifests: tuple[SnapshotManifest, ...] = ()

    @property
    def complete(self) -> list[SnapshotManifest]:
        return [manifest for manifest in self.manifests if manifest.state == "complete"]

    @property
    def progress(self) -> Advance:
        """The best complete snapshot's progress. With none, (), which is less than any progress."""
        return self.complete[0].progress if self.complete else ()

    @property
    def base(self) -> SnapshotManifest | None:
        """The generation whose snapshot parts the next one may reuse.

        None if a more advanced generation is damaged, since the damage may be in a part that they
        share.
        """
        ended = (each for each in self.manifests if each.state in ("complete", "damaged"))
        best = next(ended, None)
        return best if best and best.state == "complete" and best.format == FORMAT else None

    def obsolete(self, now: float) -> list[SnapshotManifest]:
        """The manifests to delete: all but the two best complete ones.

        A draft stays while it could still become one of those two.
        """
        complete = self.complete
        floor = complete[1].progress if len(complete) > 1 else ()
        return complete[2:] + [
            manifest
            for manifest in self.manifests
            if manifest.state != "complete"
            and (
                manifest.progress < floor
                or manifest.state == "retired"
                or (manifest.state == "draft" and now - manifest.time > _DRAFT_SECONDS)
            )
        ]


@dataclass(frozen=True)
class Listing:
    """The directory at one moment."""

    claims: list[Claim]  # in the order of the log
    heartbeats: list[Heartbeat]
    generations: dict[str, Generations]
    sources: SourceList | None

    @classmethod
    def of(cls, entries: Iterable[_DirectoryEntry]) -> "Listing":
        entries, manifests = list(entries), defaultdict[str, list[SnapshotManifest]](list)
        for entry in reversed(entries):
            if isinstance(entry, SnapshotManifest):
                manifests[entry.partition].append(entry)
        lists = (entry for entry in entries if isinstance(entry, SourceList))
        return cls(
            [entry for entry in entries if isinstance(entry, Claim)],
            [entry for entry in entries if isinstance(entry, Heartbeat)],
            {
                name: Generations(tuple(sorted(each, key=lambda m: m.progress, reverse=True)))
                for name, each in manifests.items()
            },
            max(lists, key=lambda each: each.revision, default=None),
        )

    def of_partition(self, name: str) -> Generations:
        return self.generations.get(name, Generations())


class Directory:
    """Follows the directory partition, and keeps its current entries. Thread-safe."""

    def __init__(self, broker: Broker, topic: Topic) -> None:
        self._broker, self._topic = broker, topic
        self._reader, self._lock = RangeReader(broker, topic), threading.Lock()
        self._position = 0
        self._entries: dict[bytes, _DirectoryEntry] = {}  # in the order of their latest messages

    def read(self) -> Listing:
        """The current listing, including every entry that was acknowledged before this call."""
        self._broker.confirm(self._topic)
        [end] = self._broker.end_offsets(self._topic, [DIRECTORY_PARTITION]).values()
        with self._lock:
            if not self._position:
                [self._position] = self._broker.first_offsets(
                    self._topic, [DIRECTORY_PARTITION]
                ).values()
            for records in self._reader.read(DIRECTORY_PARTITION, self._position, end):
                for record in records:
                    self._take(record)
            self._position = max(self._position, end)
            return Listing.of(self._entries.values())

    def close(self) -> None:
        self._reader.close()

    def _take(self, record: Any) -> None:
        key = record.key or b""
        self._entries.pop(key, None)
        kind = _KINDS.get(key.partition(b"/")[0])
        if record.value is None:
            return
        try:
            check_format(
                msgspec.json.decode(record.value, type=_DirectoryEntry).format, self._topic
            )
            if kind is None:
                return
            entry = msgspec.json.decode(record.value, type=kind)
            if entry.key != key:
                raise ValueError("its key is another entry's")
            self._entries[key] = entry
        except (msgspec.MsgspecError, ValueError, RecursionError) as error:
            logger.warning(
                "Offset %d of %s is unreadable, and is passed over: %s.",
                *(record.offset, self._topic.partition_name(DIRECTORY_PARTITION), error),
            )


def check_format(found: int, topic: Topic) -> None:
    if found > FORMAT:
        raise BrokerError(
            f"The topic {topic.name} has a snapshot of format {found}, and this release reads "
            f"format {FORMAT}. Upgrade stream-valuer."
        )
