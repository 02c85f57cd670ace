"""The feedback join's stored state: each query id's recent records, and the `JoinWindow`.

Snapshots leave the records out. They carry only the window, which says how to rebuild the records
out of the topic. The `with_*` functions update a window, and keep each of its lists bounded.

The window also notes where the join's limits rejected records, so that a rebuild rejects the same
ones. By then the corpus may have a rejected query's documents, and a full id may have room again.
"""

import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import cache
from itertools import islice
from operator import attrgetter

import numpy as np
from msgspec.structs import replace

from stream_valuer.engine.intake import TopicRecord
from stream_valuer.engine.state.idempotency import digest
from stream_valuer.engine.state.local import is_local
from stream_valuer.engine.state.transaction import Transaction
from stream_valuer.model.arrays import Flags, Ints, list_of_items
from stream_valuer.model.traffic import Records
from stream_valuer.settings import ServedSettings
from stream_valuer.store import keys
from stream_valuer.store.database import Commit
from stream_valuer.store.entries import (
    FullId,
    JoinProgress,
    JoinWindow,
    Repeat,
    UnmatchedFeedback,
)

_LOCAL_SCOPE = "local"  # a copied store has a new local partition, and keeps the join
_KEYS_PER_COMMIT = 100_000
_LEAST_SECONDS = 600.0  # so that retries and rebalances stay harmless under a short window
_N_MARKS = 32
_MAX_ENTRIES = 1024
_N_UNMATCHED = 10


class JoinStates:
    """One partition's join state, for use within a transaction."""

    def __init__(self, transaction: Transaction, name: str) -> None:
        database, partition = transaction.database, transaction.partition(name)
        self._database, self._partition = database, partition
        self._scope = scope = _scope_of(partition.name)
        self._states, self._batches = keys.JOIN_STATES / scope, keys.JOIN_BATCHES / scope
        stored = database.get(keys.JOIN_PROGRESS / scope)
        if stored and not self._matches_partition(stored):
            self._clear()
            stored = None
        self.progress = stored or JoinProgress(partition.origin, partition.epoch, 0)

    def load(self, ids: Sequence[str]) -> dict[str, bytes]:
        found = zip(ids, self._database.get_encoded(self._states, ids), strict=True)
        return {query_id: state for query_id, state in found if state is not None}

    def save(
        self, states: Mapping[str, bytes], n_new: int, origin: str, position: int, commit: Commit
    ) -> None:
        """Write the states that the records up to `position` have changed."""
        commit.put_encoded(self._states, states)
        if states:
            commit.put(self._batches / position, list(states))
        n_ids, epoch = self.progress.n_ids + n_new, self._partition.epoch
        commit.put(keys.JOIN_PROGRESS / self._scope, JoinProgress(origin, epoch, position, n_ids))

    def oldest_batch(self, watermark: int) -> tuple[int, list[str]] | None:
        """The oldest batch's end offset and changed ids, if the batch is below the watermark."""
        with closing(self._database.scan(self._batches)) as batches:
            end, ids = next(batches, (None, []))
        return (int(end), ids) if end is not None and int(end) <= watermark else None

    def batches(self, n_ids: int) -> Iterator[tuple[int, list[str]]]:
        """End offsets and sorted ids of all batches, merged until each has about `n_ids`."""
        ids: set[str] = set()
        with closing(self._database.scan(self._batches)) as batches:
            for end, changed in batches:
                ids.update(changed)
                if len(ids) >= n_ids:
                    yield int(end), sorted(ids)
                    ids.clear()
        if ids:
            yield self.progress.position, sorted(ids)

    def forget_batch(self, end: int, left: Mapping[str, bytes | None]) -> None:
        """Drop an expired batch. `left` maps its ids to their remaining states, or to None."""
        commit, old = Commit(), self.progress
        commit.put_encoded(self._states, left)
        commit.delete(self._batches / end)
        n_ids = old.n_ids - sum(state is None for state in left.values())
        self.progress = JoinProgress(old.origin, old.epoch, old.position, n_ids)
        commit.put(keys.JOIN_PROGRESS / self._scope, self.progress)
        self._database.commit(commit)

    def _matches_partition(self, progress: JoinProgress) -> bool:
        """Whether the stored state was built from the same records that the partition counted."""
        partition = self._partition
        is_same_log = (progress.origin, progress.epoch) == (partition.origin, partition.epoch)
        return is_local(partition.name) or (is_same_log and progress.position <= partition.position)

    def _clear(self) -> None:
        """Delete the stored state. The progress goes last, so a crash makes the clearing repeat."""
        for folder in (self._states, self._batches):
            with closing(self._database.keys_in(folder)) as names:
                for some in _in_batches(names):
                    commit = Commit()
                    commit.put_encoded(folder, dict.fromkeys(some))
                    self._database.commit(commit)
        commit = Commit()
        commit.delete(keys.JOIN_PROGRESS / self._scope)
        self._database.commit(commit)


class JoinClock:
    """Ages each window by the time for which it is in use. For use within a transaction.

    A wall clock that was wrong at one start would expire all that waits for feedback, then or at
    the next start. So this clock follows the monotonic one, and stands still between processes.
    """

    def __init__(self) -> None:
        self._last: dict[str, tuple[float, float]] = {}  # a window's clock, and the monotonic time

    def advanced(self, name: str, window: JoinWindow) -> JoinWindow:
        """The window with its clock at the present. The caller must commit it."""
        clock, now = window.clock or _last_mark(window), time.monotonic()
        last, since = self._last.get(name, (None, now))
        clock += now - since if last == window.clock else 0  # else it came from another worker
        self._last[name] = clock, now
        return replace(window, clock=clock, wall_time=time.time())

    def count_downtime(self, name: str, window: JoinWindow, limit: float) -> None:
        """Count up to `limit` of the wall-clock seconds since another process had the window."""
        seconds = time.time() - (window.wall_time or _last_mark(window))
        self._last.setdefault(name, (window.clock, time.monotonic() - min(max(seconds, 0), limit)))


def _last_mark(window: JoinWindow) -> float:
    return max((at for _, at in window.marks), default=time.time())


def retention(settings: ServedSettings) -> float:
    """How long a record is held. Feedback may come a window before its query, or one after it."""
    return max(2 * settings.feedback_window, _LEAST_SECONDS)


def with_mark(window: JoinWindow, position: int, seconds: float) -> JoinWindow:
    now, step = window.clock, seconds / _N_MARKS
    earlier = [mark for mark in window.marks if mark[1] // step != now // step]
    return replace(window, marks=(*earlier, (position, now))[-_MAX_ENTRIES:])


def with_edit(window: JoinWindow, start: int, last_edit: int) -> JoinWindow:
    if last_edit == (window.edits[-1][1] if window.edits else 0):
        return window
    edits = (*(window.edits or [(0, 0)]), (start, last_edit))
    return replace(window, edits=edits[-_MAX_ENTRIES:])


def with_skipped(window: JoinWindow, offsets: Iterable[int]) -> JoinWindow:
    return replace(window, skipped=_extended(window.skipped, offsets)[-_MAX_ENTRIES:])


def with_carried(window: JoinWindow, offsets: Iterable[int]) -> JoinWindow:
    """Values depend on every one of these ranges, so only expiry bounds them."""
    return replace(window, carried=_extended(window.carried, offsets))


def _extended(
    ranges: Iterable[tuple[int, int]], offsets: Iterable[int]
) -> tuple[tuple[int, int], ...]:
    extended = list(ranges)
    for offset in offsets:
        start = extended.pop()[0] if extended and extended[-1][1] == offset else offset
        extended.append((start, offset + 1))
    return tuple(extended)


def edits_met(window: JoinWindow, offsets: Ints) -> Ints:
    """The corpus's `last_edit` when each offset was ingested, or the oldest that is remembered."""
    starts, edits = np.array(window.edits or [(0, 0)], np.int64).T
    return np.asarray(edits[np.maximum(starts.searchsorted(offsets, "right") - 1, 0)])


def with_repeats(window: JoinWindow, repeats: Iterable[Repeat]) -> JoinWindow:
    """A source's counted place stands still while records repeat, so one entry covers them all."""
    known = {(each.source, each.place): each for each in window.repeats}
    for each in repeats:
        key = each.source, each.place
        known[key] = replace(known.get(key, each), end=each.end)
    return replace(window, repeats=tuple(known.values())[-_MAX_ENTRIES:])


def were_fresh(window: JoinWindow, messages: Sequence[TopicRecord]) -> Flags:
    """Whether each message was counted when it first arrived, and not left out as a repeat."""
    is_fresh = ~within(window.skipped, np.array([each.offset for each in messages], np.int64))
    for at, message in enumerate(messages if window.repeats else ()):
        if (places := message.places) is not None:
            for each in window.repeats:
                if each.source == places.source and each.start <= message.offset < each.end:
                    is_fresh[at : at + places.n_up_to(each.place)] = False
    return is_fresh


def within(ranges: Sequence[tuple[int, int]], offsets: Ints) -> Flags:
    return np.asarray(np.ravel(ranges).searchsorted(offsets, "right") % 2 == 1)


def with_unmatched(
    window: JoinWindow, changed: Container[str], find: Callable[[int], list[UnmatchedFeedback]]
) -> JoinWindow:
    """Update the sample of unmatched feedback. `find` gives up to so many for the changed ids.

    Early feedback leaves the sample when its query arrives, so feedback that never matches remains.
    """
    kept = [each for each in window.unmatched if each.query_id not in changed]
    return replace(window, unmatched=(*kept, *find(_N_UNMATCHED - len(kept))))


def expired(window: JoinWindow, before: float) -> JoinWindow:
    """Advance the watermark past the records ingested by `before`, on the window's clock."""
    watermark = max([window.watermark, *(offset for offset, at in window.marks if at <= before)])
    n_old_edits = sum(start <= watermark for start, _ in window.edits)
    return replace(
        window,
        watermark=watermark,
        marks=tuple(mark for mark in window.marks if mark[0] > watermark),
        edits=window.edits[max(n_old_edits - 1, 0) :],
        skipped=tuple(each for each in window.skipped if each[1] > watermark),
        ceilings=tuple(each for each in window.ceilings if each[1] > watermark),
        full_ids=tuple(each for each in window.full_ids if each.end > watermark),
        carried=tuple(each for each in window.carried if each[1] > watermark),
        repeats=tuple(each for each in window.repeats if each.end > watermark),
        unmatched=tuple(each for each in window.unmatched if each.offset >= watermark),
    )


def with_ceiling(window: JoinWindow, start: int, end: int, n_ids: int) -> JoinWindow:
    """Note that the corpus was full, at `n_ids` documents, from offset `start` to `end`."""
    ceilings = list(window.ceilings)
    if ceilings and ceilings[-1][2] == n_ids:
        start = ceilings.pop()[0]
    return replace(window, ceilings=(*ceilings, (start, end, n_ids))[-_MAX_ENTRIES:])


def had_room(window: JoinWindow, records: Records, n_ids: int) -> Flags:
    """Whether the corpus, which now has `n_ids`, took each record's documents when it arrived."""
    firsts, ends, sizes = np.array([(-1, -1, 0), *window.ceilings], np.int64).T
    offsets, (starts, documents) = records.numbers("offset"), records.documents("ranking")
    at = firsts.searchsorted(offsets, "right") - 1
    rows, ceilings = list_of_items(starts), np.where(offsets < ends[at], sizes[at], n_ids)
    return np.asarray(np.bincount(rows[documents >= ceilings[rows]], minlength=len(records)) == 0)


def with_full_ids(
    window: JoinWindow, messages: Sequence[TopicRecord], rejected: Records, end: int
) -> JoinWindow:
    """Note where records were rejected because their query id was full.

    A full id stays full at least until the watermark moves.
    """
    known = {(each.digest, each.watermark): each for each in window.full_ids}
    ids, indices = rejected.column("id").to_pylist(), rejected.numbers("message").tolist()
    for query_id, index in zip(ids, indices, strict=True):
        key = _digest_of(query_id), window.watermark
        earlier = known.pop(key, None)
        known[key] = FullId(*key, earlier.start if earlier else _place(messages, index), end)
    return replace(window, full_ids=tuple(known.values())[-_MAX_ENTRIES:])


def met_full_ids(
    window: JoinWindow, messages: Sequence[TopicRecord], records: Records
) -> Flags | None:
    """Whether each record's query id was full when the record first arrived."""
    if not window.full_ids:
        return None
    known, digest_of = defaultdict(list), cache(_digest_of)
    for each in window.full_ids:
        known[each.digest].append(each)
    ids, indices = records.column("id").to_pylist(), records.numbers("message").tolist()
    is_full = (
        any(
            each.start <= _place(messages, index) < (each.end, 0)
            for each in known.get(digest_of(query_id), ())
        )
        for query_id, index in zip(ids, indices, strict=True)
    )
    return np.fromiter(is_full, bool, len(ids))


def _scope_of(partition: str) -> str:
    return _LOCAL_SCOPE if is_local(partition) else partition


def _in_batches(names: Iterator[str]) -> Iterator[list[str]]:
    while some := list(islice(names, _KEYS_PER_COMMIT)):
        yield some


def _digest_of(query_id: str | None) -> str:
    """A short stand-in for a query id, since ids may be long and every commit writes the window."""
    return digest((query_id or "").encode()).hex()


def _place(messages: Sequence[TopicRecord], index: int) -> tuple[int, int]:
    """A record's offset, and its line in the message: a bundle's lines share one offset."""
    offset = messages[index].offset
    return offset, index - bisect_left(messages, offset, key=attrgetter("offset"))
