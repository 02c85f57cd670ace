"""The ingest steps that both kinds of store share: offsets, idempotency keys and rejections."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import msgspec
import numpy as np

from stream_valuer.engine.observer import Observer
from stream_valuer.engine.state.idempotency import REUSED_KEY, IdempotencyKey
from stream_valuer.engine.state.state import State
from stream_valuer.engine.state.transaction import Batch, Transaction
from stream_valuer.errors import InputError
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.model.arrays import Floats
from stream_valuer.model.limits import EARLIEST_TIME, MAX_SECONDS_AHEAD
from stream_valuer.model.records import Change, Rejection
from stream_valuer.model.traffic import Records


class TopicRecord(msgspec.Struct, frozen=True, gc=False):
    """One message of a topic, or one line of a bundle."""

    value: bytes | None
    offset: int
    timestamp: float  # seconds since the epoch
    key: IdempotencyKey | None = None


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
    forward: Callable[[Records], dict[int, RecordError]]


class History(Protocol):
    """The records that a partition of the input topic still holds."""

    def first_offset(self) -> int: ...

    def read(self, start: int, end: int) -> Iterator[list[TopicRecord]]: ...

    def confirm(self) -> None:
        """Raise if the topic was recreated, since its offsets would then name other records."""


def sift(
    transaction: Transaction, batch: Batch, records: Sequence[TopicRecord], start: int
) -> tuple[list[int], Refused]:
    """The indices of the records that are not counted yet, and the rejections for reused keys."""
    fresh, refused = [], []
    for at, record in enumerate(records):
        if record.offset < start:
            continue
        found = transaction.check_key(batch, record.key, record.offset) if record.key else "new"
        if found == "new":
            fresh.append(at)
        elif found == "reused":
            refused.append((record, Rejection(0, "reused_key", REUSED_KEY)))
        else:
            batch.repeated += 1
    return fresh, refused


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
