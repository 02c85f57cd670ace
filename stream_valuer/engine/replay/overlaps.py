"""Knowing an edited copy of a replayed file, and telling it from new traffic of the same kind.

Popular queries recur, so finding some again proves nothing. Each replayed batch keeps a short
digest of every record, and a few *landmarks* by which to find it. A new batch is laid alongside
those that it finds so, and is a copy only if they agree far beyond what chance could do.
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

_N_LANDMARKS = 16
_RUN_OF_FORMAT_1 = 4
# Independent traffic gives such odds once in 10^20 tries, and a large store makes some 10^9.
_CERTAIN = math.log(1e20)
_SHIFTS = 4  # the likeliest ways to lay two batches side by side


@dataclass(frozen=True)
class Digested:
    """A batch's records, with a digest of each query that would count again if it came again."""

    n_records: int
    kept: Ints  # those queries' indices among the records
    queries: Sequence[bytes]


class Overlaps:
    """For one batch of a file."""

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
        # Exports often overlap at their ends, so the last few records get a landmark of their own.
        for stretch in (*np.array_split(places, _N_LANDMARKS), places[-4:]):
            if len(stretch):
                commit.put(self._landmark(int(stretch[pairs[stretch].argmax()]), 2), (name, 1))

    def earlier_file(self, own: Container[str]) -> str | None:
        """`own` has the names of this file's own earlier batches."""
        namesake = self._state.get(self._namesake)
        landmarks = (self._landmark(at, 2) for at in range(len(self._queries) - 1))
        found = {mark[0] for mark in map(self._state.get, landmarks) if mark}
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
        """For each query, minus the log of its chance, as the repeats in the batch suggest it."""
        counts, n = self._counts, max(len(self._valid), 1)
        # Good and Turing's estimate for a query that was seen once, kept on the safe side.
        once = (int(np.sum(counts == 2)) + 2) / max(int(np.sum(counts == 1)), 1)
        return np.asarray(-np.log(np.where(counts == 1, min(once, 1.0), counts) / n))

    def _odds(self, earlier: Digests, has_same_name: bool) -> float:
        """The log of the odds that we repeat an earlier batch, and 0 if they are against it."""
        best = 0.0
        by_record = np.zeros(len(self._records))
        by_record[self._records != 0] = self._surprise
        # Rejected records may have been mended in their places, or taken out.
        for ours, theirs, surprise in (
            (self._records, earlier, by_record),
            (self._valid, earlier[earlier != 0], self._surprise),
        ):
            for part, other in _alongside(ours, theirs, surprise):
                same = (ours[part] == other) & (other != 0)
                # The odds of a copy with half its records edited, against independent draws.
                steps = np.where(same, np.logaddexp(surprise[part], 0), 0) - math.log(2)
                odds = np.cumsum(np.append(0, steps * ((ours[part] != 0) & (other != 0))))
                in_best_stretch = (odds - np.minimum.accumulate(odds)).max()
                if in_best_stretch > _CERTAIN or (
                    has_same_name and self._is_short_edit(int(same.sum()), earlier)
                ):
                    return math.inf
                best = max(best, float(odds[-1]))
        return best

    def _is_short_edit(self, n_same: int, earlier: Digests) -> bool:
        """A few records give no such odds, but these are most of a file of the very same name."""
        n_valid = min(len(self._valid), int(np.count_nonzero(earlier)))
        return n_same > max(1, n_valid / 2) and bool((self._counts == 1).all())

    def _meets_format_1(self, own: Container[str]) -> bool:
        """Its landmarks cannot be checked, so only those count whose queries are all rare here."""
        if not self._queries or not self._state.get(keys.REPLAYED_BY_FORMAT_1):
            return False
        n_rare = np.convolve(self._counts == 1, np.ones(_RUN_OF_FORMAT_1))
        starts = np.flatnonzero(n_rare == _RUN_OF_FORMAT_1) - (_RUN_OF_FORMAT_1 - 1)
        marks = (self._state.get(self._landmark(at, _RUN_OF_FORMAT_1)) for at in starts.tolist())
        return any(mark and mark[0] not in own for mark in marks)

    def _landmark(self, first: int, length: int) -> keys.Key[tuple[str, int]]:
        return keys.LANDMARKS / b"".join(self._queries[first : first + length])[::length].hex()


def _alongside(ours: Digests, theirs: Digests, surprise: Floats) -> Iterator[tuple[slice, Digests]]:
    """Stretches of both that face each other, by the shifts that their rarest records suggest."""
    place = dict(zip(theirs.tolist(), range(len(theirs)), strict=True))
    votes = Counter[int]()
    for at, (record, weight) in enumerate(zip(ours.tolist(), surprise.tolist(), strict=True)):
        if record and record in place:
            votes[place[record] - at] += weight
    for shift in {0, *(shift for shift, _ in votes.most_common(_SHIFTS))}:
        start, stop = max(0, -shift), min(len(ours), len(theirs) - shift)
        yield slice(start, stop), theirs[start + shift : stop + shift]
