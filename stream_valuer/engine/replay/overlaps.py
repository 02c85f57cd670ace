"""Detect an edited copy of a replayed file, and tell it from new traffic of the same kind.

Popular queries recur, so a few matches prove nothing. Each replayed batch stores a short digest of
every record, and a few *fingerprints*: digests of two rare queries in a row. A new batch is aligned
with the earlier batches that its fingerprints lead to, and counts as a copy only if they agree far
beyond chance.
"""

import math
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from stream_valuer.engine.state.idempotency import digest
from stream_valuer.engine.state.state import State
from stream_valuer.model.arrays import Floats, Ints
from stream_valuer.store import keys
from stream_valuer.store.database import Commit
from stream_valuer.store.entries import ReplayedBatch

Digests: TypeAlias = NDArray[np.uint32]

_N_FINGERPRINTS = 16
_FORMAT_1_LENGTH = 4  # queries in a fingerprint of format 1
# The log odds that prove a copy. Independent traffic reaches them once in 10^20 comparisons, and a
# large store makes about 10^9.
_CERTAIN = math.log(1e20)
_SHIFTS = 4  # how many of the likeliest alignments of two batches are tried


@dataclass(frozen=True)
class Digested:
    """A batch's size, and a digest of each query that would count twice if it were repeated."""

    n_records: int
    kept: Ints  # those queries' indices among the records
    queries: Sequence[bytes]


class Overlaps:
    """Compares one batch of a file with the batches that were replayed before."""

    def __init__(self, state: State, file: str, first_record: int, records: Digested) -> None:
        queries = records.queries
        self._state, self._file, self._queries = state, file, queries
        self._namesake = keys.LAST_OF_NAME / digest(repr((file, first_record)).encode()).hex()
        self._records = np.zeros(records.n_records, "<u4")
        self._valid = np.frombuffer(b"".join(queries), "<u4")[::4] | np.uint32(1)
        self._records[records.kept] = self._valid

    def remember(self, name: str, commit: Commit) -> None:
        commit.put(keys.REPLAYED_BATCHES / name, ReplayedBatch(self._file, self._records.tobytes()))
        commit.put(self._namesake, name)
        pairs = self._surprise[:-1] + self._surprise[1:]
        places = np.arange(len(pairs))
        # Exports often overlap at their ends, so the last records get a fingerprint of their own.
        for group in (*np.array_split(places, _N_FINGERPRINTS), places[-4:]):
            if len(group):
                commit.put(self._fingerprint(int(group[pairs[group].argmax()]), 2), (name, 1))

    def earlier_file(self, own: Container[str]) -> str | None:
        """The earlier file that this batch copies, or None.

        `own` names the batches of the file being replayed, which are ignored.
        """
        namesake = self._state.get(self._namesake)
        fingerprints = (self._fingerprint(at, 2) for at in range(len(self._queries) - 1))
        found = {mark[0] for mark in map(self._state.get, fingerprints) if mark}
        odds = 0.0  # a copy that has moved lies across two earlier batches
        for name in sorted(found | {namesake} if namesake else found):
            earlier = None if name in own else self._state.get(keys.REPLAYED_BATCHES / name)
            if earlier:
                odds += self._odds(np.frombuffer(earlier.digests, "<u4"), name == namesake)
                if odds > _CERTAIN:
                    return earlier.file or "an earlier file"
        return "a file that release 1.0 replayed" if self._meets_format_1(own) else None

    @cached_property
    def _counts(self) -> NDArray[np.int64]:
        _, inverse, counts = np.unique(self._valid, return_inverse=True, return_counts=True)
        return counts[inverse]

    @cached_property
    def _surprise(self) -> Floats:
        """Each query's negative log probability, estimated from the repeats in the batch."""
        counts, n = self._counts, max(len(self._valid), 1)
        # Good and Turing's estimate for a query that was seen once, kept on the safe side.
        once = (int(np.sum(counts == 2)) + 2) / max(int(np.sum(counts == 1)), 1)
        return np.asarray(-np.log(np.where(counts == 1, min(once, 1.0), counts) / n))

    def _odds(self, earlier: Digests, has_same_name: bool) -> float:
        """The log odds that this batch copies `earlier`, or 0 if the odds are against it."""
        best = 0.0
        by_record = np.zeros(len(self._records))
        by_record[self._records != 0] = self._surprise
        # Rejected records may have been fixed in place, or removed, so try both alignments.
        for ours, theirs, surprise in (
            (self._records, earlier, by_record),
            (self._valid, earlier[earlier != 0], self._surprise),
        ):
            for span, other in _alongside(ours, theirs, surprise):
                same = (ours[span] == other) & (other != 0)
                # The odds of a copy with half its records edited, against independent draws.
                steps = np.where(same, np.logaddexp(surprise[span], 0), 0) - math.log(2)
                odds = np.cumsum(np.append(0, steps * ((ours[span] != 0) & (other != 0))))
                in_best_range = (odds - np.minimum.accumulate(odds)).max()
                if in_best_range > _CERTAIN or (
                    has_same_name and self._is_short_edit(int(same.sum()), earlier)
                ):
                    return math.inf
                best = max(best, float(odds[-1]))
        return best

    def _is_short_edit(self, n_same: int, earlier: Digests) -> bool:
        """Whether this batch repeats most of a short file that had the same name.

        A few records can never reach `_CERTAIN`, so short files need this rule.
        """
        n_valid = min(len(self._valid), int(np.count_nonzero(earlier)))
        return n_same > max(1, n_valid / 2) and bool((self._counts == 1).all())

    def _meets_format_1(self, own: Container[str]) -> bool:
        """Whether the batch matches a fingerprint that format 1 stored.

        Format 1 kept no digests to confirm a match, so only queries that occur once in the batch
        are tried.
        """
        if not self._queries or not self._state.get(keys.REPLAYED_BY_FORMAT_1):
            return False
        n_rare = np.convolve(self._counts == 1, np.ones(_FORMAT_1_LENGTH))
        starts = np.flatnonzero(n_rare == _FORMAT_1_LENGTH) - (_FORMAT_1_LENGTH - 1)
        marks = (self._state.get(self._fingerprint(at, _FORMAT_1_LENGTH)) for at in starts.tolist())
        return any(mark and mark[0] not in own for mark in marks)

    def _fingerprint(self, first: int, length: int) -> keys.Key[tuple[str, int]]:
        return keys.FINGERPRINTS / b"".join(self._queries[first : first + length])[::length].hex()


def _alongside(ours: Digests, theirs: Digests, surprise: Floats) -> Iterator[tuple[slice, Digests]]:
    """Yield the overlap of two batches, unshifted and at the shifts that rare records suggest."""
    place = dict(zip(theirs.tolist(), range(len(theirs)), strict=True))
    votes = Counter[int]()
    for at, (record, weight) in enumerate(zip(ours.tolist(), surprise.tolist(), strict=True)):
        if record and record in place:
            votes[place[record] - at] += weight
    for shift in {0, *(shift for shift, _ in votes.most_common(_SHIFTS))}:
        start, stop = max(0, -shift), min(len(ours), len(theirs) - shift)
        yield slice(start, stop), theirs[start + shift : stop + shift]
