"""Resume the replay of a file, so that replaying it again counts no query twice.

Each batch is committed with a digest of the file up to the batch's end. A later replay skips the
records whose digest it finds. So it resumes an interrupted file, and takes only the new end of a
file that has grown. An edited file has other digests, and `overlaps.py` detects it.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from stream_valuer.engine.replay.overlaps import Digested, Overlaps
from stream_valuer.engine.state.idempotency import digest
from stream_valuer.engine.state.state import State
from stream_valuer.errors import ConflictError
from stream_valuer.model.records import Rejection
from stream_valuer.settings.files import FileSettings
from stream_valuer.settings.served import TrafficSettings
from stream_valuer.store import keys
from stream_valuer.store.database import Commit

_VARIED = 16  # two independent files never begin with the same 16 distinct queries


@dataclass(frozen=True)
class ReplayFile:
    """A file to replay, and how to read it."""

    path: Path
    files: FileSettings = field(default_factory=FileSettings)
    traffic: TrafficSettings = field(default_factory=TrafficSettings)
    graded: bool = False
    again: bool = False  # count its records even if an earlier replay has
    allow_unmatched: bool = False  # count them even if the first ones match no document


@dataclass
class Replayed:
    queries: int = 0
    rejected: int = 0
    skipped: int = 0  # records that an earlier replay counted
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


class Trail:
    """Tracks a file's digest batch by batch. Digests cover the records, not the file's format."""

    def __init__(self, state: State, name: str, again: bool) -> None:
        self._state, self._name, self._again = state, name, again
        self._own: set[str] = set()  # the digests of this file's prefixes
        self._start = self._end = b""
        self._is_varied = False

    def enter(
        self,
        batch: Digested,
        content: Callable[[int], tuple[bytes, ...]],
        n_before: int,
        n_first: int,
    ) -> int:
        """Move on to the next batch, and return how many of its records were counted before.

        `content(n)` gives the bytes to digest for the batch's first n records. The digest of the
        first `n_first` is the key under which earlier replays of the batch are found. `n_before` is
        the number of records before the batch. Raises `ConflictError` for an edited copy of a
        replayed file.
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
            # Earlier batches matched another file, and so does the start of this one, but not its
            # remainder.
            began_alike = was_varied and earlier and not matching
            other = "an earlier file" if began_alike else self._overlaps.earlier_file(self._own)
            if other:
                raise ConflictError(_refusal(other, n_before + n_taken))
        return n_taken

    def marks(self) -> Commit:
        """The writes that mark the current batch as replayed, to commit together with it."""
        commit = Commit()
        commit.put(self._folder / self._end.hex(), self._n_records)
        if self._overlaps:
            self._overlaps.remember(self._end.hex(), commit)
        return commit


def _refusal(earlier: str, n_counted: int) -> str:
    before = f" The {n_counted:,} records before it are counted." if n_counted else ""
    return (
        f"From record {n_counted + 1:,} on, this file repeats queries that were replayed from "
        f"{earlier}, in the same order, and yet it differs from that file. It is not taken from "
        f"there on.{before} Put "
        "only the records that were never counted in a file of their own, and replay that."
    )
