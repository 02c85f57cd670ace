"""Knowing replayed queries that the join has let go, and would therefore count again.

Each batch leaves a few landmarks: the queries whose ids hash lowest. Those are still among the
lowest when a copy of the log is edited, cut elsewhere or read with other settings.
"""

import zlib
from collections.abc import Sequence

import msgspec
import numpy as np

from stream_valuer.engine.ingest.served import window_of
from stream_valuer.engine.state.idempotency import digest
from stream_valuer.engine.state.state import State
from stream_valuer.errors import ConflictError
from stream_valuer.store import keys
from stream_valuer.store.database import Commit
from stream_valuer.traffic import ServedQuery, TrafficRecord

_N_KEPT, _N_SOUGHT = 8, 64


def check_and_mark(
    state: State, file: str, records: Sequence[TrafficRecord], commit: Commit, *, again: bool
) -> None:
    """Refuse the records if some were counted and have expired. Else `commit` marks them."""
    with state.turn() as turn:
        position = turn.position(state.local_partition)
        horizon = window_of(turn, state.local_partition, 0).horizon
    queries = [each for each in records if type(each) is ServedQuery and each.id]
    hashes = [zlib.crc32(each.id.encode()) for each in queries if each.id]
    lowest = [queries[at] for at in np.argsort(hashes, kind="stable")[:_N_SOUGHT]]
    for at, query in enumerate(lowest):
        identity = msgspec.msgpack.encode((query.id, query.time, query.ranking))
        landmark = keys.LANDMARKS / digest(identity).hex()
        earlier = None if again else state.get(landmark)
        if earlier and earlier[1] < horizon:
            raise ConflictError(
                f"The query {query.id!r} was replayed from {earlier[0] or 'an earlier file'} too "
                "long ago for the store to tell a repeat from a new query, so replay stops before "
                "its batch. Replay only records that were never counted, or read the whole log "
                "into a new store. If these are new queries, pass --again."
            )
        if not earlier and at < _N_KEPT:
            commit.put(landmark, (file, position))
