"""The ingest steps that both kinds of store share: offsets, places, keys and rejections."""

import time
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Protocol, Self

import msgspec
import numpy as np

from stream_valuer.engine.observer import Observer
from stream_valuer.engine.state.idempotency import REUSED_KEY, IdempotencyKey
from stream_valuer.engine.state.state import State
from stream_valuer.engine.state.transaction import Batch, Transaction
from stream_valuer.errors import InputError
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.model.arrays import Flags, Floats, Ints
from stream_valuer.model.limits import EARLIEST_TIME, MAX_SECONDS_AHEAD
from stream_valuer.model.records import Change, Rejection
from stream_valuer.model.traffic import Records
from stream_valuer.store.entries import Place, Repeat


@dataclass(frozen=True)
class Places:
    """Where some forwarded records were in a source partition, in ascending order.

    An input partition drops a record at or below the place that it has counted up to, as a broker
    does for an idempotent producer. So a record may be forwarded again at any time.
    """

    source: str
    pairs: Ints  # (n_records, 2): each record's `Place`
    # Once these records are read, all of the partition's up to this place have been. It is the
    # last of `pairs`, unless the forwarder cannot promise the order of its latest messages.
    complete_to: Place | None = None
    is_counted: bool = False  # they come from the join of a topic that the group has left

    @classmethod
    def of(cls, source: str, offsets: Ints) -> Self:
        """For all the records of some messages, given each record's offset."""
        indices = np.arange(len(offsets)) - offsets.searchsorted(offsets)
        return cls(source, np.stack([offsets, indices], axis=1))

    def __len__(self) -> int:
        return len(self.pairs)

    def take(self, rows: Ints | Flags) -> Self:
        return replace(self, pairs=self.pairs[rows])

    def n_up_to(self, place: Place) -> int:
        return bisect_right(self.pairs, place, key=tuple)

    @property
    def end(self) -> Place:
        return self.complete_to or (int(self.pairs[-1, 0]), int(self.pairs[-1, 1]))


class TopicRecord(msgspec.Struct, frozen=True, gc=False):
    """One message of a topic, or one line of a bundle."""

    value: bytes | None
    offset: int
    timestamp: float  # seconds since the epoch
    key: IdempotencyKey | None = None
    places: Places | None = None  # on a forwarded message's first line, for all of its lines


Refused = list[tuple[TopicRecord, Rejection]]
OnRejected = Callable[[Refused], None]


@dataclass(frozen=True)
class InputPartition:
    """One partition of the input topic, with callbacks into the Kafka layer."""

    name: str
    number: int
    origin: str
    n_partitions: int  # how many partitions the query ids are hashed over
    on_rejected: OnRejected
    add_documents: Callable[[Sequence[Change]], object]
    # Sends timed records to the partitions of their ids. Returns faults, by row, for any left.
    forward: Callable[[Records, Places], dict[int, RecordError]]


class History(Protocol):
    """The records that a partition of the input topic still holds."""

    def first_offset(self) -> int: ...

    def read(self, start: int, end: int) -> Iterator[list[TopicRecord]]: ...

    def confirm(self) -> None:
        """Raise if the topic was recreated, since its offsets would then name other records."""


@dataclass
class Sifted:
    """Which records of a batch are not counted yet, and why the others are left out."""

    is_fresh: Flags
    refused: Refused = field(default_factory=list)  # for reused keys
    skipped: list[int] = field(default_factory=list)  # the offsets that keys kept out
    repeats: list[Repeat] = field(default_factory=list)
    carried: list[int] = field(default_factory=list)  # the offsets whose places are `is_counted`


def sift(
    transaction: Transaction, batch: Batch, records: Sequence[TopicRecord], start: int
) -> Sifted:
    """Leave out what offsets, places and keys show to be counted. `batch` remembers the rest."""
    first = bisect_left(records, start, key=attrgetter("offset"))
    sifted = Sifted(np.arange(len(records)) >= first)
    counted = transaction.partition(batch.partition).counted_places
    marked = [at for at, each in enumerate(records) if each.key or each.places is not None]
    for at in marked[bisect_left(marked, first) :]:
        record = records[at]
        if (places := record.places) is not None:
            source = places.source
            place = batch.counted_places.get(source) or counted.get(source, (-1, 0))
            batch.counted_places[source] = max(place, places.end)
            sifted.carried += [record.offset] * places.is_counted
            if n_repeated := places.n_up_to(place):
                sifted.is_fresh[at : at + n_repeated] = False
                sifted.repeats.append(Repeat(source, place, record.offset, record.offset + 1))
                batch.repeated += n_repeated
                continue
        found = transaction.check_key(batch, record.key, record.offset) if record.key else "new"
        if found != "new":
            sifted.is_fresh[at] = False
            sifted.skipped.append(record.offset)
            batch.repeated += found == "repeated"
        if found == "reused":
            sifted.refused.append((record, Rejection(0, "reused_key", REUSED_KEY)))
    return sifted


def report_rejected(partition: str, refused: Refused, on_rejected: OnRejected) -> list[Rejection]:
    """Give each rejection its place in the topic, and pass them all to `on_rejected`.

    Call this before the commit, so that a crash can repeat a dead letter but not lose it.
    """
    placed = [
        (record, replace(rejection, place=f"{partition}, offset {record.offset}"))
        for record, rejection in refused
    ]
    if placed:
        on_rejected(placed)
    return [rejection for _, rejection in placed]


def arrivals(timestamps: Floats) -> Floats:
    """Each record's timestamp if that is believable, else now."""
    now = time.time()
    is_believable = (timestamps >= EARLIEST_TIME) & (timestamps <= now + MAX_SECONDS_AHEAD)
    return np.where(is_believable, timestamps, now)


def note_unused(
    state: State,
    observer: Observer,
    rejections: Sequence[Rejection],
    ignored: Mapping[str, int],
    sources: Mapping[str, int],
) -> None:
    """Count records that reach no partition, and record how far their sources are read."""
    with state.transaction() as transaction:
        local = state.local_partition
        batch = Batch(local, transaction.position(local), rejections=rejections, ignored=ignored)
        batch.sources = sources
        transaction.commit(batch)
    observer.took(0, rejections)


def check_request(
    state: State, observer: Observer, rejections: Sequence[Rejection], n_records: int
) -> None:
    """If a request has bad records, count and keep them, and raise an error for the first."""
    if not rejections:
        return
    placed = [replace(each, place=f"request, record {each.index + 1}") for each in rejections]
    note_unused(state, observer, placed, {}, {})
    first, others = rejections[0], len(rejections) - 1
    raise InputError(
        f"Record {first.index + 1} of {n_records} (index {first.index}): "
        f"{first.detail.rstrip('.')}. "
        + (f"{others} more are bad too. " if others else "")
        + "Nothing in the request was applied."
    )
