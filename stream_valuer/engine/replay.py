"""A file through the live path, such that a second run does not count its queries again.

Each batch is committed with a digest of the file up to its end. A later run passes over the
records whose digest it finds, so it resumes an interrupted file and takes only the new end of one
that has grown.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import msgspec
import numpy as np

from stream_valuer.engine.engine import Engine
from stream_valuer.engine.intake import take_local
from stream_valuer.engine.receipts import digest, digest_of
from stream_valuer.records import Decoded, Progress, Rejection, no_progress
from stream_valuer.store import keys
from stream_valuer.store.database import Commit

BATCH_SIZE = 1024  # stored digests depend on it


@dataclass
class Replayed:
    queries: int = 0
    rejected: int = 0
    skipped: int = 0  # records that an earlier run took
    first_rejection: Rejection | None = None


def replay(
    engine: Engine,
    batches: Iterable[Decoded],
    *,
    again: bool = False,
    progress: Progress = no_progress,
) -> Replayed:
    """`batches` must have `BATCH_SIZE` records each. `again` counts them regardless."""
    result, so_far = Replayed(), b""
    for batch in batches:
        earlier = keys.REPLAYED / _digest(so_far, batch, 1).hex()
        n_taken = max(
            (
                count
                for seen, count in engine.database.scan(earlier)
                if not again
                and count <= batch.n_records
                and seen == _digest(so_far, batch, count).hex()
            ),
            default=0,
        )
        so_far = _digest(so_far, batch, batch.n_records)
        result.skipped += n_taken
        if n_taken < batch.n_records:
            queries = batch.queries[int(np.searchsorted(batch.kept, n_taken)) :]
            rejections = [each for each in batch.rejections if each.index >= n_taken]
            commit = Commit()
            commit.put(earlier / so_far.hex(), batch.n_records)
            take_local(engine, queries, rejections, commit=commit)
            result.queries += len(queries)
            result.rejected += len(rejections)
            result.first_rejection = result.first_rejection or next(iter(rejections), None)
        progress("Replaying", result.queries + result.rejected + result.skipped, None)
    return result


def _digest(so_far: bytes, batch: Decoded, n_records: int) -> bytes:
    """Of the first records of a batch. It depends on what they say, not on the file's format."""
    n_queries = int(np.searchsorted(batch.kept, n_records))
    rejected = [each.index for each in batch.rejections if each.index < n_records]
    return digest(so_far, digest_of(batch.queries[:n_queries]), msgspec.msgpack.encode(rejected))
