"""A file through the live path, such that a second run does not count its queries again.

Each batch is committed with a digest of the file up to its end. A later run passes over the
records whose digest it finds, so it resumes an interrupted file and takes only the new end of one
that has grown. An edited file has other digests, and `overlaps` notices it.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import msgspec
import numpy as np

from stream_valuer.engine.ingest.batches import Ingest
from stream_valuer.engine.ingest.overlaps import Overlaps
from stream_valuer.engine.state.idempotency import digest, digests_of
from stream_valuer.engine.state.state import State
from stream_valuer.errors import ConflictError
from stream_valuer.records import Decoded, Progress, Rejection
from stream_valuer.store import keys
from stream_valuer.store.database import Commit

BATCH_SIZE = 1024  # stored digests depend on it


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
    name: str,
    again: bool,
    progress: Progress,
) -> Replayed:
    """`batches` must have `BATCH_SIZE` records each. `again` counts them, whatever came before."""
    result, trail = Replayed(), _Trail(state, name)
    for batch in batches:
        trail.enter(batch, result.n_records)
        n_taken = 0 if again else trail.n_taken()
        if n_taken < batch.n_records:
            if not again and (earlier := trail.repeated_file()):
                raise ConflictError(_refusal(earlier, result.n_records + n_taken))
            queries = batch.queries[int(np.searchsorted(batch.kept, n_taken)) :]
            rejections = [each for each in batch.rejections if each.index >= n_taken]
            ingest.take_local(queries, rejections, commit=trail.marks())
            result.queries += len(queries)
            result.rejected += len(rejections)
            result.first_rejection = result.first_rejection or next(iter(rejections), None)
        result.skipped += n_taken
        progress("Replaying", result.n_records, None)
    return result


def _refusal(earlier: str, n_counted: int) -> str:
    before = f" The {n_counted:,} records before it are counted." if n_counted else ""
    return (
        f"From record {n_counted + 1:,} on, this file repeats queries that were replayed from "
        f"{earlier}, in the same order, and yet it differs from that file. It is not taken from "
        f"there on.{before} Put "
        "only the records that were never counted in a file of their own, and replay that."
    )


class _Trail:
    """Follows a file batch by batch. Digests depend on what records say, not on the format."""

    def __init__(self, state: State, name: str) -> None:
        self._state, self._name = state, name
        self._own: set[str] = set()  # the digests of this file's beginnings
        self._start = self._end = b""

    def enter(self, batch: Decoded, first_record: int) -> None:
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
        self._overlaps = Overlaps(self._state, self._name, first_record, batch, self._queries)

    def n_taken(self) -> int:
        return max(self._matching.values(), default=0)

    def repeated_file(self) -> str | None:
        """The earlier file that this batch is an edited copy of, if there is one."""
        if self._start and self._earlier and not self._matching:
            return "a file that began alike"  # for whole batches, and into this one
        return self._overlaps.earlier_file(self._own)

    def marks(self) -> Commit:
        commit = Commit()
        commit.put(self._folder / self._end.hex(), self._batch.n_records)
        self._overlaps.remember(self._end.hex(), commit)
        return commit

    def _digest(self, n_records: int) -> bytes:
        """Of the file up to so many records into this batch."""
        n_queries = int(np.searchsorted(self._batch.kept, n_records))
        rejected = [each.index for each in self._batch.rejections if each.index < n_records]
        queries = b"".join(self._queries[:n_queries])
        return digest(self._start, queries, msgspec.msgpack.encode(rejected))
