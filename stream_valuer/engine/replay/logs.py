"""Replaying a log of served queries and feedback."""

import zlib
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import msgspec
import numpy as np

from stream_valuer.engine.replay.overlaps import Digested
from stream_valuer.engine.replay.resuming import Replayed, ReplayFile, Trail
from stream_valuer.engine.replay.wrong_files import refusing_wrong_ids
from stream_valuer.engine.state.idempotency import digest
from stream_valuer.engine.state.state import State
from stream_valuer.engine.state.transaction import Batch
from stream_valuer.errors import ConflictError
from stream_valuer.formats.files.logs import read_logs
from stream_valuer.formats.files.source import name_of
from stream_valuer.formats.messages.native import encode_native
from stream_valuer.model.records import Progress
from stream_valuer.model.traffic import (
    ServedQuery,
    Traffic,
    TrafficRecord,
    count_ignored,
    query_id_of,
)
from stream_valuer.store import keys
from stream_valuer.store.database import Commit

SERVED_BATCH_SIZE = 8192  # stored digests depend on it
_N_KEPT, _N_SOUGHT = 8, 64  # fingerprints stored, and looked up, for each batch


def read_checked_log(state: State, file: ReplayFile) -> Iterator[Traffic]:
    """The log's batches. Refuses a log whose ids match nothing."""
    paths = [file.path, *([Path(file.files.qrels)] if file.files.qrels else [])]
    batches: Iterator[Traffic] = read_logs(
        paths, file.traffic, file.files, graded=file.graded, batch_size=SERVED_BATCH_SIZE
    )
    if not file.allow_unmatched:
        batches = refusing_wrong_ids(batches, state.corpus, name_of(file.path))
    return batches


def replay_log(
    state: State,
    take: Callable[..., Batch | None],
    batches: Iterable[Traffic],
    name: str,
    again: bool,
    progress: Progress,
) -> Replayed:
    """Count the records that no earlier replay has counted, or all of them with `again`.

    Every batch but the last must have `SERVED_BATCH_SIZE` messages. `take` commits one batch.
    """
    result, trail, n_read = Replayed(), Trail(state, name, again), 0
    for batch in batches:
        # The join recognises a repeated record by its id, so only those without one need digests.
        bare = [at for at, record in enumerate(batch.records) if query_id_of(record) is None]
        digested = Digested(
            batch.n_messages,
            np.array([batch.kept[at] for at in bare], np.int64),
            [digest(encode_native(batch.records[at])) for at in bare],
        )
        n_first = batch.kept[0] + 1 if batch.kept else 1
        n_taken = trail.enter(digested, partial(_served_content, batch), n_read, n_first)
        n_old = bisect_left(batch.kept, n_taken)
        if n_taken < batch.n_messages:
            rest = replace(
                batch,
                records=batch.records[n_old:],
                kept=batch.kept[n_old:],
                rejections=[each for each in batch.rejections if each.index >= n_taken],
                ignored=Counter() if n_taken else batch.ignored,
            )
            commit = trail.marks()
            _refuse_expired_copies(state, name, rest.records, commit, again=again)
            if taken := take(rest, commit=commit):
                n_feedback = sum(taken.feedback.values())
                n_unused = len(rest.records) - taken.n_queries - n_feedback
                result.add(taken.n_queries, taken.rejections)
                result.feedback += n_feedback
                result.repeated += n_unused - (len(taken.rejections) - len(rest.rejections))
        for kind, count in batch.ignored.items():
            count_ignored(result.ignored, kind, count)
        result.skipped += n_old
        n_read += batch.n_messages
        progress("Replaying", n_read, None)
    return result


def _refuse_expired_copies(
    state: State, file: str, records: Sequence[TrafficRecord], commit: Commit, *, again: bool
) -> None:
    """Refuse queries that were replayed so long ago that their join state has expired.

    The join would count them again. To detect them, `commit` gets a few fingerprints of each
    batch: the queries whose ids hash lowest. Those stay among the lowest when a copy of the log
    is edited, cut elsewhere or read with other settings.
    """
    with state.transaction() as transaction:
        position = transaction.position(state.local_partition)
        window = transaction.partition(state.local_partition).window
        watermark = window.watermark if window else 0
    queries = [each for each in records if type(each) is ServedQuery and each.id]
    hashes = [zlib.crc32(each.id.encode()) for each in queries if each.id]
    lowest = [queries[at] for at in np.argsort(hashes, kind="stable")[:_N_SOUGHT]]
    for at, query in enumerate(lowest):
        identity = msgspec.msgpack.encode((query.id, query.time, query.ranking))
        fingerprint = keys.FINGERPRINTS / digest(identity).hex()
        earlier = None if again else state.get(fingerprint)
        if earlier and earlier[1] < watermark:
            raise ConflictError(
                f"The query {query.id!r} was replayed from {earlier[0] or 'an earlier file'} too "
                "long ago for the store to tell a repeat from a new query, so replay stops before "
                "its batch. Replay only records that were never counted, or read the whole log "
                "into a new store. If these are new queries, pass --again."
            )
        if not earlier and at < _N_KEPT:
            commit.put(fingerprint, (file, position))


def _served_content(batch: Traffic, n_messages: int) -> tuple[bytes, ...]:
    records = batch.records[: bisect_left(batch.kept, n_messages)]
    return msgspec.msgpack.encode(records), b"%d" % n_messages
