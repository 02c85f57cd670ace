"""A topic's records, and the checks that come before any kind of decoding."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import msgspec
import numpy as np

from stream_valuer.arrays import Floats
from stream_valuer.engine.state.idempotency import REUSED_KEY, IdempotencyKey
from stream_valuer.engine.state.turn import Batch, Turn
from stream_valuer.limits import EARLIEST_TIME, MAX_SECONDS_AHEAD
from stream_valuer.records import Rejection


class TopicRecord(msgspec.Struct, frozen=True, gc=False):
    """One message of a topic, or one line of a bundle."""

    value: bytes | None
    offset: int
    timestamp: float  # seconds since the epoch
    key: IdempotencyKey | None = None


Refused = list[tuple[TopicRecord, Rejection]]
OnRejected = Callable[[Refused], None]


def sift(
    turn: Turn, batch: Batch, records: Sequence[TopicRecord], start: int
) -> tuple[list[int], Refused]:
    """The indices of the records that are not counted yet, and those that reuse a key."""
    fresh, refused = [], []
    for at, record in enumerate(records):
        if record.offset < start:
            continue
        found = turn.check_key(batch, record.key, record.offset) if record.key else "new"
        if found == "new":
            fresh.append(at)
        elif found == "reused":
            refused.append((record, Rejection(0, "reused_key", REUSED_KEY)))
        else:
            batch.repeated += 1
    return fresh, refused


def report_rejected(partition: str, refused: Refused, on_rejected: OnRejected) -> list[Rejection]:
    """Before the commit, so that a crash can repeat a dead letter but not lose it."""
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
