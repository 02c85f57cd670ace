"""The values in RocksDB, each encoded as MessagePack. Field names are part of the stored format."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import msgspec
import numpy as np

from stream_valuer.model.arrays import Ints, Ints32
from stream_valuer.model.records import Change, Queries
from stream_valuer.settings import IndexSettings

# Where a forwarded record was: its message's offset, and its index among that message's records.
Place: TypeAlias = tuple[int, int]


class Lineage(msgspec.Struct, frozen=True):
    """The cluster, group and topic that a store has counted. An unknown field is empty."""

    cluster: str = ""
    group: str = ""
    topic: str = ""
    topic_id: str = ""  # changes when the topic is recreated


class LocalPartitions(msgspec.Struct, frozen=True):
    """The partitions of the queries that this store took without Kafka."""

    current: str
    folder: str  # identifies the store's folder, so that a copy starts its own partition
    former: tuple[str, ...] = ()  # the partitions of the stores that this one was copied from


@dataclass(frozen=True)  # not a Struct, because the HTTP schema shows it too
class UnmatchedFeedback:
    """Feedback that has found no query so far, for an operator to look at."""

    query_id: str
    document_id: str | None
    cause: str
    offset: int
    nearest_id: str | None = None  # of the served documents, or of the queries if it has none
    likely_cause: str | None = None  # of the difference between the two ids


class FullId(msgspec.Struct, frozen=True, array_like=True):
    """A range of a partition in which a query id had no room for more records."""

    digest: str
    watermark: int  # the window's watermark at that time
    start: tuple[int, int]  # the first rejected record's offset, and its line in that message
    end: int  # the offset after the last batch with such a rejection


class Repeat(msgspec.Struct, frozen=True, array_like=True):
    """A range of a partition in which a source's records up to `place` came a second time."""

    source: str
    place: Place
    start: int
    end: int


class JoinWindow(msgspec.Struct, frozen=True, omit_defaults=True):
    """Which records the feedback join holds, and what is needed to rebuild it from the topic."""

    # The first offset whose records the join still holds.
    watermark: int = msgspec.field(default=0, name="horizon")
    n_partitions: int = 0  # how many partitions the query ids are hashed over
    # Pairs of an offset and a time on `clock`: every earlier offset was ingested by that time.
    marks: tuple[tuple[int, float], ...] = ()
    # Pairs of an offset and the corpus's `last_edit` from that offset on.
    edits: tuple[tuple[int, int], ...] = ()
    skipped: tuple[tuple[int, int], ...] = ()  # ranges of offsets that idempotency keys kept out
    unmatched: tuple[UnmatchedFeedback, ...] = ()  # a few of the longest-waiting records
    # Ranges of offsets in which the corpus was full, each with how many documents it had.
    ceilings: tuple[tuple[int, int, int], ...] = ()
    full_ids: tuple[FullId, ...] = ()
    repeats: tuple[Repeat, ...] = ()
    carried: tuple[tuple[int, int], ...] = ()  # ranges of offsets that `move-store` wrote
    clock: float = 0.0  # see `JoinClock`; format 2 had none, and its marks are wall-clock times
    wall_time: float = 0.0  # when `clock` was last advanced


class JoinProgress(msgspec.Struct, frozen=True):
    """How far this store has built its own copy of a partition's join state."""

    origin: str
    epoch: int
    position: int
    n_ids: int = 0


class Partition(msgspec.Struct, frozen=True):
    """How far one input partition has been read, and what its totals are made of."""

    name: str
    origin: str = ""  # the topic's id, which changes when the topic is recreated
    epoch: int = 0  # how many gaps in the input an operator has accepted
    position: int = 0  # the next offset to read
    queries: int = 0
    settled_queries: int = 0
    sealed_queries: int = 0
    rejected: dict[str, int] = {}
    repeated: int = 0  # records that an idempotency key showed to be counted already
    unknown_ids: int = 0
    unknown_labels: int = 0
    versions_met: int = 0  # the sum of the corpus versions that the partition's queries met
    periods: tuple[str, ...] = ()  # the periods that have settled or sealed totals
    as_of: float = 0.0  # when the partition's worker last confirmed that this state was current
    first_offset: int = 0  # the earliest offset that the topic held when reading began
    first_origin: str = ""  # the topic's id before any gap; empty while that is `origin`
    # For a local partition: the latest processes that added records, each as a random id and the
    # offset of its first record. States that have diverged have different writers.
    writers: tuple[tuple[int, int], ...] = ()
    # An operator removed the partition. This empty state outranks the one that it replaced.
    removed: bool = False
    feedback: dict[str, int] = {}  # counts of "matched" and of each cause of no match
    ignored: dict[str, int] = {}  # records that are neither queries nor feedback, by kind
    # The next offset of each source partition that this store forwarded.
    sources: dict[str, int] = {}
    window: JoinWindow | None = None  # in a served store
    # For each source partition, the place up to which its forwarded records are counted here.
    counted_places: dict[str, Place] = {}
    former_groups: tuple[str, ...] = ()  # that it was moved from; what they forwarded counts too
    rewinds: int = 0  # how often the broker lost the partition's end, and used its offsets again

    @property
    def progress(self) -> tuple[int, ...]:
        """A sort key for states of one partition: the greater is the more advanced.

        `versions_met` breaks the tie when the same records were read before and after a corpus
        change. The terms after it break ties between states of a local partition.
        """
        finished = self.settled_queries + self.sealed_queries
        return (
            *(self.epoch, self.position, finished, self.settled_queries, self.versions_met),
            sum(sum(each.values()) for each in (self.rejected, self.ignored, self.sources)),
            self.writer_of(self.position) or 0,
            len(self.sources),  # so that a source's start at offset 0 is published too
        )

    def writer_of(self, position: int) -> int | None:
        """Which process added the last record before `position`, if that is recorded."""
        return next((writer for writer, start in reversed(self.writers) if start < position), None)


class Segment(msgspec.Struct, frozen=True):
    """Live queries of one partition and one period, which are settled together."""

    number: int
    partition: str
    period: str
    queries: int = 0
    n_parts: int = 0  # one for each batch
    # A checkpoint has merged earlier parts' contributions into this part's.
    first_live_part: int = 0
    query_bytes: int = 0
    live_bytes: int = 0
    closed: bool = False
    # False for a segment from a snapshot, until its queries are read again from the topic.
    has_queries: bool = True
    snapshot_parts: tuple[str, ...] = ()  # the names of the snapshot parts that it came in
    share: float = 0.0  # the share of its original queries that was settled as a sample and removed
    index_generation: int = 0  # of the index that gave its live values; 0 if that is not known
    # True in a served store. Its values need no settling, and its segments only gather
    # contributions so that the totals are rewritten less often.
    is_final: bool = False

    @property
    def n_bytes(self) -> int:
        return self.query_bytes + self.live_bytes


class PartOffsets(msgspec.Struct, frozen=True):
    """The offsets of the records in one part of a segment, and the corpus version they met."""

    version: int
    offsets: bytes  # little-endian int64
    times: bytes = b""  # little-endian float64, for examples; format 1 has none

    def offset_array(self) -> Ints:
        return np.frombuffer(self.offsets, "<i8")


class JournalQueries(msgspec.Struct, frozen=True):
    """The queries of one part, kept until they are settled."""

    vectors: bytes
    labels: list[str | None]
    relevant: list[dict[str, float] | None]
    targets: bytes
    neighbors: bytes | None  # the rows that the index gave, to measure its recall
    ids: list[str | None] = []  # for examples, if any query has one
    texts: list[str | None] = []  # for examples, if the store keeps query text

    @classmethod
    def of(cls, queries: Queries, neighbors: Ints32 | None, *, keep_text: bool = False) -> Self:
        return cls(
            queries.vectors.astype("<f4", copy=False).tobytes(),
            queries.labels,
            queries.relevant,
            queries.targets.astype("<f8", copy=False).tobytes(),
            None if neighbors is None else neighbors.astype("<i4", copy=False).tobytes(),
            queries.ids if any(queries.ids) else [],
            queries.texts if keep_text else [],
        )

    def queries(self) -> Queries:
        n_queries = len(self.labels)
        vectors = np.frombuffer(self.vectors, "<f4").reshape(n_queries, -1)
        targets = np.frombuffer(self.targets, "<f8")
        times = np.full(n_queries, np.nan)
        nothing: list[str | None] = [None] * n_queries
        embedded = np.zeros(n_queries, bool)
        texts, ids = self.texts or nothing, self.ids or nothing
        return Queries(vectors, self.labels, self.relevant, targets, times, texts, ids, embedded)

    def neighbor_rows(self) -> Ints32 | None:
        if not self.neighbors:
            return None
        return np.frombuffer(self.neighbors, "<i4").reshape(len(self.labels), -1)


class KeyRecord(msgspec.Struct, frozen=True, array_like=True):
    """What has been counted under one idempotency key."""

    body: bytes  # a digest of the request
    records: bytes  # little-endian bits: which of its records have been seen
    offset: int  # where the key was first seen; the oldest keys are forgotten first


class ReplayedBatch(msgspec.Struct, frozen=True):
    """Digests of a replayed batch's records, to recognise them in an edited file."""

    file: str
    digests: bytes  # little-endian uint32, for each record; 0 for a rejected one


@dataclass(frozen=True)  # like Drift, not a Struct, because the HTTP schema shows it too
class KeptRejection:
    """A record that was not valued, for an operator to look at."""

    time: float
    partition: str
    place: str
    reason: str
    detail: str
    excerpt: str


@dataclass(frozen=True)
class Drift:
    """What the latest settling corrected."""

    queries: int
    relative_l2: float
    largest_error: float
    recall: float | None
    time: float
    owners_relative_l2: float | None = None

    def summary(self) -> str:
        owners = self.owners_relative_l2
        return (
            f"Settled {self.queries:,} {'query' if self.queries == 1 else 'queries'}, correcting "
            f"a drift of {self.relative_l2:.1%} (relative L2; largest error "
            f"{self.largest_error:.2g})."
            + ("" if owners is None else f" The owners' drift was {owners:.1%}.")
            + ("" if self.recall is None else f" The index's recall was {self.recall:.3f}.")
        )


class ActiveIndex(msgspec.Struct, frozen=True):
    generation: int
    kind: str  # never "auto" or "default", which the settings may say
    settings: IndexSettings


class StoredArray(msgspec.Struct, frozen=True):
    dtype: str
    shape: tuple[int, ...]
    content: bytes

    @classmethod
    def of(cls, array: np.ndarray) -> Self:
        return cls(array.dtype.str, array.shape, array.tobytes())

    def array(self) -> np.ndarray:
        return np.frombuffer(self.content, self.dtype).reshape(self.shape).copy()


class Lag(msgspec.Struct, frozen=True):
    """The input topic as this worker last saw it."""

    records: dict[str, int] = {}  # unread, in each partition that this worker reads
    partitions: tuple[str, ...] = ()  # all of the topic's
    sources: dict[str, int] = {}  # unread, in each partition of a source that this worker reads


class _StoredChange(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    id: str
    delete: bool = False
    vector: bytes | None = None
    label: str | None = None
    owner: str | None = None
    text: str | None = None


def encode_changes(changes: Sequence[Change]) -> bytes:
    """Encode one corpus version's changes, for both the store and the changes topic."""
    return msgspec.msgpack.encode(
        [
            _StoredChange(
                change.id,
                change.delete,
                None if change.vector is None else change.vector.astype("<f4").tobytes(),
                change.label,
                change.owner,
                change.text,
            )
            for change in changes
        ]
    )


def decode_changes(payload: bytes) -> list[Change]:
    return [
        Change(
            change.id,
            change.delete,
            None if change.vector is None else np.frombuffer(change.vector, "<f4"),
            change.label,
            change.owner,
            change.text,
        )
        for change in msgspec.msgpack.decode(payload, type=list[_StoredChange])
    ]
