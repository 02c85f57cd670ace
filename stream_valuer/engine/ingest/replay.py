"""A file through the live path, such that a second run does not count its queries again.

Each batch is committed with a digest of the file up to its end. A later run passes over the
records whose digest it finds, so it resumes an interrupted file and takes only the new end of one
that has grown. An edited file has other digests. To notice one, each batch also leaves
*landmarks*, and a file that meets another's is refused: a few runs of queries, which are found
again when lines have moved, and a few queries with their places, when lines have been mended.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import msgspec
import numpy as np

from stream_valuer.engine.ingest.batches import Ingest
from stream_valuer.engine.state.idempotency import digest, digests_of
from stream_valuer.engine.state.state import State
from stream_valuer.errors import ConflictError
from stream_valuer.records import Decoded, Progress, Rejection, no_progress
from stream_valuer.store import keys
from stream_valuer.store.database import Commit

BATCH_SIZE = 1024  # stored digests depend on it
_N_PLACES = 8
_RUN = 4  # enough that popular queries do not form one by chance


@dataclass
class Replayed:
    queries: int = 0
    rejected: int = 0
    skipped: int = 0  # records that an earlier run took
    first_rejection: Rejection | None = None

    @property
    def n_records(self) -> int:
        return self.queries + self.rejected + self.skipped


def replay(
    state: State,
    ingest: Ingest,
    batches: Iterable[Decoded],
    *,
    again: bool = False,
    progress: Progress = no_progress,
) -> Replayed:
    """`batches` must have `BATCH_SIZE` records each. `again` counts them, whatever came before."""
    result, trail = Replayed(), _Trail(state)
    for batch in batches:
        trail.enter(batch)
        n_taken = 0 if again else trail.n_taken()
        if n_taken < batch.n_records:
            if not again and trail.meets_another_file():
                raise ConflictError(
                    f"From record {result.n_records + 1:,} on, this file repeats queries that were "
                    "replayed before, and yet it differs from that file. It is not taken from "
                    "there on. Replay a file of only the new or mended records, or pass --again "
                    "to count all of this one."
                )
            queries = batch.queries[int(np.searchsorted(batch.kept, n_taken)) :]
            rejections = [each for each in batch.rejections if each.index >= n_taken]
            ingest.take_local(queries, rejections, commit=trail.marks())
            result.queries += len(queries)
            result.rejected += len(rejections)
            result.first_rejection = result.first_rejection or next(iter(rejections), None)
        result.skipped += n_taken
        progress("Replaying", result.n_records, None)
    return result


class _Trail:
    """Follows a file batch by batch. Digests depend on what records say, not on the format."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._own: set[str] = set()  # the digests of this file's beginnings
        self._start = self._end = b""

    def enter(self, batch: Decoded) -> None:
        self._batch, self._queries, self._start = batch, digests_of(batch.queries), self._end
        self._end = self._digest(batch.n_records)
        self._folder = keys.REPLAYED / self._digest(1).hex()
        self._earlier = dict(self._state.scan(self._folder))
        self._matching = {
            seen: count
            for seen, count in self._earlier.items()
            if count <= batch.n_records and seen == self._digest(count).hex()
        }
        self._own.update(self._matching, [self._end.hex()])

    def n_taken(self) -> int:
        return max(self._matching.values(), default=0)

    def meets_another_file(self) -> bool:
        if self._start and self._earlier and not self._matching:
            return True
        runs = map(self._run, range(len(self._queries) - _RUN + 1))
        places = map(self._place, self._queries, self._batch.kept.tolist())
        found = map(self._state.get, [*runs, *places])
        met = Counter(mark for mark in found if mark and mark[0] not in self._own)
        return any(count >= needed for (_, needed), count in met.items())

    def marks(self) -> Commit:
        commit, name, n_queries = Commit(), self._end.hex(), len(self._queries)
        commit.put(self._folder / name, self._batch.n_records)
        for first in _evenly(n_queries - _RUN + 1, 3):
            if len(set(self._queries[first : first + _RUN])) > 1:  # else it could be any file's
                commit.put(self._run(first), (name, 1))
        if n_queries > 1 or self._batch.rejections:
            places = _evenly(n_queries, _N_PLACES)
            for query in places:
                # Where it is, and where it will be if the rejected records are taken out.
                for at in {int(self._batch.kept[query]), query}:
                    commit.put(self._place(self._queries[query], at), (name, len(places) // 2 + 1))
        return commit

    def _run(self, first: int) -> keys.Key[tuple[str, int]]:
        return keys.LANDMARKS / b"".join(self._queries[first : first + _RUN])[::_RUN].hex()

    def _place(self, query: bytes, at: int) -> keys.Key[tuple[str, int]]:
        return keys.LANDMARKS / f"{query.hex()}-{at}"

    def _digest(self, n_records: int) -> bytes:
        """Of the file up to so many records into this batch."""
        n_queries = int(np.searchsorted(self._batch.kept, n_records))
        rejected = [each.index for each in self._batch.rejections if each.index < n_records]
        queries = b"".join(self._queries[:n_queries])
        return digest(self._start, queries, msgspec.msgpack.encode(rejected))


def _evenly(n_items: int, at_most: int) -> list[int]:
    """Indices from the first item to the last."""
    return [int(at) for at in np.linspace(0, n_items - 1, max(0, min(n_items, at_most)))]
