"""Taking a batch in: the one pipeline that Kafka, HTTP, files and Python all feed."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from dataclasses import replace as replace_fields

import numpy as np
from msgspec.structs import replace

from stream_valuer.arrays import Floats, Ints
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.journal import Part, seeds_of
from stream_valuer.engine.periods import group_by_period
from stream_valuer.engine.receipts import Stamp
from stream_valuer.engine.unknowns import count_unknown
from stream_valuer.errors import ConflictError, InputError
from stream_valuer.formats.messages import decode_queries
from stream_valuer.limits import EARLIEST_TIME, MAX_SECONDS_AHEAD
from stream_valuer.records import Queries, Rejection
from stream_valuer.store.database import Commit
from stream_valuer.store.entries import Intake, JournalQueries, Receipt

_REUSED_KEY = "its idempotency key has been used for a different request; use a new key for each"


@dataclass(frozen=True, slots=True)
class Record:
    """One message of a topic."""

    value: bytes | None
    offset: int
    timestamp: float  # seconds since the epoch
    stamp: Stamp | None = None


@dataclass(frozen=True)
class _Batch:
    partition: str
    position: int
    queries: Queries | None
    offsets: Ints
    timestamps: Floats | None = None
    origin: str = ""
    rejections: Sequence[Rejection] = ()
    repeated: int = 0
    receipts: dict[str, Receipt] = field(default_factory=dict)


def take_records(
    engine: Engine,
    partition: str,
    records: Sequence[Record],
    *,
    position: int,
    origin: str,
    on_rejected: Callable[[list[tuple[Record, Rejection]]], None],
) -> None:
    """Commit a topic's records and the offset after them, which may lie past markers and gaps.

    Records before the stored position are counted already, and are passed over. `on_rejected`
    runs before the commit, so a crash can repeat a dead letter but not lose it.
    """
    with engine.intake:
        with engine.ledger.lock:
            start = engine.ledger.partition(partition).position
        if position < start:
            return
        receipts, pending = engine.receipts(partition), dict[str, Receipt]()
        fresh, refused, repeated = [], [], 0
        for record in records:
            if record.offset < start:
                continue
            verdict = (
                receipts.judge(record.stamp, record.offset, pending) if record.stamp else "new"
            )
            if verdict == "new":
                fresh.append(record)
            elif verdict == "reused":
                refused.append((record, Rejection(0, "reused_key", _REUSED_KEY)))
            else:
                repeated += 1
        with engine.timed("decode"):
            decoded = decode_queries([record.value for record in fresh], engine.schema)
        refused += [(fresh[rejection.index], rejection) for rejection in decoded.rejections]
        refused = [
            (record, replace_fields(rejection, place=f"{partition}, offset {record.offset}"))
            for record, rejection in refused
        ]
        if refused:
            on_rejected(refused)
        batch = _Batch(
            partition,
            position,
            decoded.queries,
            offsets=np.array([record.offset for record in fresh], np.int64)[decoded.kept],
            timestamps=np.array([record.timestamp for record in fresh], np.float64)[decoded.kept],
            origin=origin,
            rejections=[rejection for _, rejection in refused],
            repeated=repeated,
            receipts=pending,
        )
        _take(engine, batch, Commit())


def take_local(
    engine: Engine,
    queries: Queries | None,
    rejections: Sequence[Rejection] = (),
    *,
    stamp: Stamp | None = None,
    commit: Commit | None = None,
) -> bool:
    """Append to the store's own partition, along with `commit`. False if `stamp` was a retry."""
    with engine.intake:
        with engine.ledger.lock:
            name = engine.ledger.local
            start = engine.ledger.partition(name).position
        pending: dict[str, Receipt] = {}
        if stamp is not None:
            if is_counted(engine, stamp):
                return False
            engine.receipts(name).judge(stamp, start, pending)
        offsets = start + np.arange(len(queries or ()))
        position = start + len(offsets) + len(rejections)
        batch = _Batch(name, position, queries, offsets, rejections=rejections, receipts=pending)
        _take(engine, batch, commit or Commit())
        return True


def is_counted(engine: Engine, stamp: Stamp, n_records: int = 1) -> bool:
    """Whether this worker knows that a request is counted in full. Refuses a reused key."""
    with engine.ledger.lock:
        engine.database.check_writable()  # after a failed write, a receipt proves nothing
        for name in engine.ledger.partitions:
            if receipt := engine.receipts(name).entries.get(stamp.key.hex()):
                if receipt.body != stamp.body:
                    raise ConflictError(f"The request is refused: {_REUSED_KEY}.")
                return int.from_bytes(receipt.records).bit_count() >= n_records
    return False


def decode_request(engine: Engine, messages: Sequence[bytes]) -> Queries:
    """All of a request's queries, or an error that names its first bad record, which is kept."""
    with engine.timed("decode"):
        decoded = decode_queries(messages, engine.schema)
    if not decoded.rejections:
        return decoded.queries
    rejections = [
        replace_fields(each, place=f"request, record {each.index + 1}")
        for each in decoded.rejections
    ]
    take_local(engine, None, rejections)
    first, others = rejections[0], len(rejections) - 1
    raise InputError(
        f"Record {first.index + 1} of {len(messages)} (index {first.index}): "
        f"{first.detail.rstrip('.')}. "
        + (f"{others} more are bad too. " if others else "")
        + "Nothing in the request was applied."
    )


def _take(engine: Engine, batch: _Batch, commit: Commit) -> None:
    unknown: Counter[str] = Counter()
    parts = list(_value(engine, batch, unknown))
    with engine.timed("commit"), engine.ledger.writing():
        before = engine.ledger.partition(batch.partition)
        reasons = Counter[str](rejection.reason for rejection in batch.rejections)
        after = replace(
            before,
            origin=batch.origin,
            position=batch.position,
            queries=before.queries + len(batch.offsets),
            rejected=dict(Counter(before.rejected) + reasons),
            repeated=before.repeated + batch.repeated,
            unknown_ids=before.unknown_ids + unknown["ids"],
            unknown_labels=before.unknown_labels + unknown["labels"],
            versions_met=before.versions_met + engine.shelf.corpus.version * len(batch.offsets),
            as_of=time.time(),
        )
        engine.rejections.keep(batch.partition, batch.rejections, commit)
        engine.receipts(batch.partition).keep(batch.receipts, commit)
        engine.ledger.take(after, parts, commit)
    engine.observer.took(len(batch.offsets), batch.rejections)
    engine.ledger.reclaim_space()


def _value(engine: Engine, batch: _Batch, unknown: Counter[str]) -> Iterator[Part]:
    if not batch.queries:
        return
    path = engine.shelf.live_path()
    with engine.timed("search"):
        rankings = path.search(batch.queries.vectors)
    with engine.timed("value"):
        times = _times(batch.queries.times, batch.timestamps)
        for period, which in group_by_period(times, engine.manifest.settings.period):
            queries, ranking, offsets = batch.queries[which], rankings[which], batch.offsets[which]
            goals = path.moment.goals(queries, seeds_of(batch.partition, offsets))
            n_ids, n_labels = count_unknown(queries, goals)
            unknown.update(ids=n_ids, labels=n_labels)
            yield Part(
                period,
                Intake(path.moment.version, offsets.astype("<i8").tobytes()),
                JournalQueries.of(queries, ranking.rows),
                path.value(queries.vectors, ranking, goals).pack(),
            )


def _times(given: Floats, timestamps: Floats | None) -> Floats:
    """The query's own time, else its record's if that is believable, else now."""
    now = time.time()
    if timestamps is None:
        return np.where(np.isnan(given), now, given)
    believable = (timestamps >= EARLIEST_TIME) & (timestamps <= now + MAX_SECONDS_AHEAD)
    return np.where(np.isnan(given), np.where(believable, timestamps, now), given)
