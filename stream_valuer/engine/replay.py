"""A file through the live path, such that a second run does not count its queries again.

Each batch is committed with a digest of the file up to its end. A later run passes over the
records whose digest it finds, so it resumes an interrupted file and takes only the new end of one
that has grown. An edited file has other digests. To notice one, each batch also leaves a few
*landmarks*, digests of short runs of its queries, and a file that meets another's is refused.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import msgspec
import numpy as np

from stream_valuer.engine.engine import Engine
from stream_valuer.engine.intake import take_local
from stream_valuer.engine.receipts import digest, digests_of
from stream_valuer.errors import ConflictError
from stream_valuer.records import Decoded, Progress, Rejection, no_progress
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database

BATCH_SIZE = 1024  # stored digests depend on it
_RUN = 4  # queries in a landmark: enough that popular queries do not form one by chance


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
    engine: Engine,
    batches: Iterable[Decoded],
    *,
    again: bool = False,
    progress: Progress = no_progress,
) -> Replayed:
    """`batches` must have `BATCH_SIZE` records each. `again` counts them, whatever came before."""
    result, trail = Replayed(), _Trail(engine.database)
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
            take_local(engine, queries, rejections, commit=trail.marks())
            result.queries += len(queries)
            result.rejected += len(rejections)
            result.first_rejection = result.first_rejection or next(iter(rejections), None)
        result.skipped += n_taken
        progress("Replaying", result.n_records, None)
    return result


class _Trail:
    """Follows a file batch by batch. Digests depend on what records say, not on the format."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._own: set[str] = set()  # the digests of this file's beginnings
        self._start = self._end = b""

    def enter(self, batch: Decoded) -> None:
        self._batch, self._queries, self._start = batch, digests_of(batch.queries), self._end
        self._end = self._digest(batch.n_records)
        self._folder = keys.REPLAYED / self._digest(1).hex()
        self._earlier = dict(self._database.scan(self._folder))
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
        # Only a file with very few good records leaves shorter landmarks.
        lengths = [_RUN] if self._start else [_RUN, 1]
        found = (
            self._database.get(self._landmark(first, length))
            for length in lengths
            for first in range(len(self._queries) - length + 1)
        )
        return any(batch is not None and batch not in self._own for batch in found)

    def marks(self) -> Commit:
        commit, last = Commit(), len(self._queries) - _RUN
        commit.put(self._folder / self._end.hex(), self._batch.n_records)
        if last >= 0:
            firsts = {0, last // 2, last}
            # A run that is one query over and over says nothing about its file.
            runs = [(at, _RUN) for at in firsts if len(set(self._queries[at : at + _RUN])) > 1]
        else:
            is_likely_to_be_mended = self._batch.rejections and not self._start
            runs = [(at, 1) for at in range(len(self._queries)) if is_likely_to_be_mended]
        for first, length in runs:
            commit.put(self._landmark(first, length), self._end.hex())
        return commit

    def _landmark(self, first: int, length: int) -> keys.Key[str]:
        return keys.LANDMARKS / digest(b"".join(self._queries[first : first + length])).hex()

    def _digest(self, n_records: int) -> bytes:
        """Of the file up to so many records into this batch."""
        n_queries = int(np.searchsorted(self._batch.kept, n_records))
        rejected = [each.index for each in self._batch.rejections if each.index < n_records]
        queries = b"".join(self._queries[:n_queries])
        return digest(self._start, queries, msgspec.msgpack.encode(rejected))
