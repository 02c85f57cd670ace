"""A file through the live path, such that a second run does not count its queries again.

Each batch is committed with a digest of the file up to its end. A later run passes over the
records whose digest it finds, so it resumes an interrupted file and takes only the new end of one
that has grown. An edited file has other digests, and `overlaps` notices it.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import msgspec
import numpy as np

from stream_valuer.engine.ingest.batches import Ingest
from stream_valuer.engine.ingest.expired_copies import check_and_mark
from stream_valuer.engine.ingest.garbage import collecting_rarely
from stream_valuer.engine.ingest.join import query_id_of
from stream_valuer.engine.ingest.overlaps import Digested, Overlaps
from stream_valuer.engine.ingest.served import ServedIngest
from stream_valuer.engine.state.idempotency import digest, digests_of
from stream_valuer.engine.state.state import State
from stream_valuer.errors import ConflictError
from stream_valuer.formats.messages.native import encode_native
from stream_valuer.records import Decoded, Progress, Rejection
from stream_valuer.store import keys
from stream_valuer.store.database import Commit
from stream_valuer.traffic import Traffic, count_ignored

BATCH_SIZE = 1024  # stored digests depend on it
SERVED_BATCH_SIZE = 8192  # likewise
_VARIED = 16  # distinct queries, with which no two independent files begin alike


@dataclass
class Replayed:
    queries: int = 0
    rejected: int = 0
    skipped: int = 0  # records that an earlier run took
    first_rejection: Rejection | None = None
    feedback: int = 0
    repeated: int = 0  # served records that the join had already
    ignored: Counter[str] = field(default_factory=Counter)

    def add(self, n_queries: int, rejections: Sequence[Rejection]) -> None:
        self.queries += n_queries
        self.rejected += len(rejections)
        self.first_rejection = self.first_rejection or next(iter(rejections), None)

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
    result, trail = Replayed(), _Trail(state, name, again)
    for batch in batches:
        digested = Digested(batch.n_records, batch.kept, digests_of(batch.queries))
        n_taken = trail.enter(digested, partial(_content, batch, digested), result.n_records, 1)
        if n_taken < batch.n_records:
            queries = batch.queries[int(np.searchsorted(batch.kept, n_taken)) :]
            rejections = [each for each in batch.rejections if each.index >= n_taken]
            ingest.take_local(queries, rejections, commit=trail.marks())
            result.add(len(queries), rejections)
        result.skipped += n_taken
        progress("Replaying", result.n_records, None)
    return result


@collecting_rarely()
def replay_served(
    state: State,
    ingest: ServedIngest,
    batches: Iterable[Traffic],
    name: str,
    again: bool,
    progress: Progress,
) -> Replayed:
    """The same for logs, in batches of `SERVED_BATCH_SIZE` messages."""
    result, trail, n_read = Replayed(), _Trail(state, name, again), 0
    for batch in batches:
        # The join knows a record with an id again, so only the others can be counted twice.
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
            check_and_mark(state, name, rest.records, commit, again=again)
            if taken := ingest.take_local(rest, commit=commit):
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


def n_replayed(state: State, first_batch: Decoded) -> int:
    """How many records of a file's first batch an earlier run took."""
    digested = Digested(first_batch.n_records, first_batch.kept, digests_of(first_batch.queries))
    content = partial(_content, first_batch, digested)
    return _Trail(state, "", again=False).enter(replace(digested, queries=[]), content, 0, 1)


def _content(batch: Decoded, digested: Digested, n_records: int) -> tuple[bytes, ...]:
    n_queries = int(np.searchsorted(batch.kept, n_records))
    rejected = [each.index for each in batch.rejections if each.index < n_records]
    return b"".join(digested.queries[:n_queries]), msgspec.msgpack.encode(rejected)


def _served_content(batch: Traffic, n_messages: int) -> tuple[bytes, ...]:
    records = batch.records[: bisect_left(batch.kept, n_messages)]
    return msgspec.msgpack.encode(records), b"%d" % n_messages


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

    def __init__(self, state: State, name: str, again: bool) -> None:
        self._state, self._name, self._again = state, name, again
        self._own: set[str] = set()  # the digests of this file's beginnings
        self._start = self._end = b""
        self._is_varied = False

    def enter(
        self,
        batch: Digested,
        content: Callable[[int], tuple[bytes, ...]],
        n_before: int,
        n_first: int,
    ) -> int:
        """How many of the batch's records were taken before. Refuses an edited file.

        `content` gives what so many records say, and the first `n_first` help to find the batch.
        """
        self._start, self._n_records, was_varied = self._end, batch.n_records, self._is_varied
        self._is_varied = was_varied or len(set(batch.queries)) >= _VARIED

        def digest_of(n_records: int) -> bytes:
            return digest(self._start, *content(n_records))

        self._end = digest_of(batch.n_records)
        self._folder = keys.REPLAYED / digest_of(n_first).hex()
        earlier = dict(self._state.scan(self._folder))
        matching = {
            seen: count
            for seen, count in earlier.items()
            if count <= batch.n_records and seen == digest_of(count).hex()
        }
        self._own.update(matching, [self._end.hex()])
        self._overlaps = (
            Overlaps(self._state, self._name, n_before, batch) if batch.queries else None
        )
        n_taken = 0 if self._again else max(matching.values(), default=0)
        if self._overlaps and n_taken < batch.n_records and not self._again:
            began_alike = was_varied and earlier and not matching  # for whole batches, and more
            other = "an earlier file" if began_alike else self._overlaps.earlier_file(self._own)
            if other:
                raise ConflictError(_refusal(other, n_before + n_taken))
        return n_taken

    def marks(self) -> Commit:
        commit = Commit()
        commit.put(self._folder / self._end.hex(), self._n_records)
        if self._overlaps:
            self._overlaps.remember(self._end.hex(), commit)
        return commit
