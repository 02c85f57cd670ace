"""The feedback join's state on the disk: for each query id, its records within the window."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import cache
from itertools import islice
from operator import attrgetter, itemgetter

from msgspec.structs import replace

from stream_valuer.engine.intake import TopicRecord
from stream_valuer.engine.served.join import FullIdError, JoinedFeedback, JoinState
from stream_valuer.engine.state.idempotency import digest
from stream_valuer.engine.state.local import is_local
from stream_valuer.engine.state.transaction import Transaction
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.model.corpus import Corpus
from stream_valuer.model.traffic import ServedQuery, Traffic, TrafficRecord, query_id_of
from stream_valuer.settings import ServedSettings
from stream_valuer.store import keys
from stream_valuer.store.database import Commit
from stream_valuer.store.entries import (
    FullId,
    JoinProgress,
    JoinWindow,
    UnmatchedFeedback,
)

LOCAL_SCOPE = "local"  # a copied store has a new local partition, and keeps the join
_KEYS_PER_COMMIT = 100_000


def scope_of(partition: str) -> str:
    return LOCAL_SCOPE if is_local(partition) else partition


class JoinStates:
    """One partition's join state, for use within a transaction."""

    def __init__(self, transaction: Transaction, name: str) -> None:
        database, partition = transaction.database, transaction.partition(name)
        self._database, self._partition = database, partition
        self._scope = scope = scope_of(partition.name)
        self._states, self._batches = keys.JOIN_STATES / scope, keys.JOIN_BATCHES / scope
        stored = database.get(keys.JOIN_PROGRESS / scope)
        if stored and not self._leads_to_partition(stored):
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

    def oldest_batch(self, horizon: int) -> tuple[int, list[str]] | None:
        """Its end and the ids that it changed, if it lies wholly below the horizon."""
        with closing(self._database.scan(self._batches)) as batches:
            end, ids = next(batches, (None, []))
        return (int(end), ids) if end is not None and int(end) <= horizon else None

    def forget_batch(self, end: int, left: Mapping[str, bytes | None]) -> None:
        """`left` has what remains of its ids' states."""
        commit, old = Commit(), self.progress
        commit.put_encoded(self._states, left)
        commit.delete(self._batches / end)
        n_ids = old.n_ids - sum(state is None for state in left.values())
        self.progress = JoinProgress(old.origin, old.epoch, old.position, n_ids)
        commit.put(keys.JOIN_PROGRESS / self._scope, self.progress)
        self._database.commit(commit)

    def _leads_to_partition(self, progress: JoinProgress) -> bool:
        """Whether it was built from the very records that the partition has counted."""
        partition = self._partition
        is_same_log = (progress.origin, progress.epoch) == (partition.origin, partition.epoch)
        return is_local(partition.name) or (is_same_log and progress.position <= partition.position)

    def _clear(self) -> None:
        """Its progress goes last, so that a crash leaves it to be cleared again."""
        for folder in (self._states, self._batches):
            with closing(self._database.keys_in(folder)) as names:
                for some in _in_lots(names):
                    commit = Commit()
                    commit.put_encoded(folder, dict.fromkeys(some))
                    self._database.commit(commit)
        commit = Commit()
        commit.delete(keys.JOIN_PROGRESS / self._scope)
        self._database.commit(commit)


def _in_lots(names: Iterator[str]) -> Iterator[list[str]]:
    while some := list(islice(names, _KEYS_PER_COMMIT)):
        yield some


# Keeping a partition's `JoinWindow` up to date. Each list in it is bounded.

_LEAST_SECONDS = 600.0  # so that retries and rebalances stay harmless under a short window
_N_MARKS = 32
MAX_ENTRIES = 1024
_N_UNMATCHED = 10


def retention(settings: ServedSettings) -> float:
    """How long a record is held. Feedback may come a window before its query, or one after it."""
    return max(2 * settings.feedback_window, _LEAST_SECONDS)


def with_mark(window: JoinWindow, position: int, now: float, seconds: float) -> JoinWindow:
    step = seconds / _N_MARKS
    earlier = [mark for mark in window.marks if mark[1] // step != now // step]
    return replace(window, marks=(*earlier, (position, now))[-MAX_ENTRIES:])


def with_edit(window: JoinWindow, start: int, last_edit: int) -> JoinWindow:
    if last_edit == (window.edits[-1][1] if window.edits else 0):
        return window
    edits = (*(window.edits or [(0, 0)]), (start, last_edit))
    return replace(window, edits=edits[-MAX_ENTRIES:])


def with_skipped(window: JoinWindow, offsets: Iterable[int]) -> JoinWindow:
    ranges = list(window.skipped)
    for offset in offsets:
        start = ranges.pop()[0] if ranges and ranges[-1][1] == offset else offset
        ranges.append((start, offset + 1))
    return replace(window, skipped=tuple(ranges[-MAX_ENTRIES:]))


def with_unmatched(window: JoinWindow, states: Mapping[str, JoinState]) -> JoinWindow:
    """Early feedback leaves again when its query comes, so what never matches gathers here."""
    kept = [each for each in window.unmatched if each.query_id not in states]
    if len(kept) == len(window.unmatched) == _N_UNMATCHED:
        return window
    for query_id, state in states.items():
        for entry in state:
            if type(entry) is JoinedFeedback and entry.match != "matched":
                kept.append(
                    UnmatchedFeedback(query_id, entry.document_id, entry.match, entry.offset)
                )
        if len(kept) >= _N_UNMATCHED:
            break
    return replace(window, unmatched=tuple(kept[:_N_UNMATCHED]))


def expired(window: JoinWindow, before: float) -> JoinWindow:
    """Without what was taken in before that time."""
    horizon = max([window.horizon, *(offset for offset, time in window.marks if time <= before)])
    n_old_edits = sum(start <= horizon for start, _ in window.edits)
    return replace(
        window,
        horizon=horizon,
        marks=tuple(mark for mark in window.marks if mark[0] > horizon),
        edits=window.edits[max(n_old_edits - 1, 0) :],
        skipped=tuple(each for each in window.skipped if each[1] > horizon),
        ceilings=tuple(each for each in window.ceilings if each[1] > horizon),
        full_ids=tuple(each for each in window.full_ids if each.end > horizon),
        unmatched=tuple(each for each in window.unmatched if each.offset >= horizon),
    )


# Noting where the join's limits rejected records, so that a rebuilt join rejects them too.
#
# By then the corpus may have a rejected query's documents, and what filled an id may have expired.


def with_ceiling(window: JoinWindow, start: int, end: int, n_ids: int) -> JoinWindow:
    """The corpus was full between those offsets."""
    ceilings = list(window.ceilings)
    if ceilings and ceilings[-1][2] == n_ids:
        start = ceilings.pop()[0]
    return replace(window, ceilings=(*ceilings, (start, end, n_ids))[-MAX_ENTRIES:])


def had_room(window: JoinWindow, corpus: Corpus, record: TrafficRecord, offset: int) -> bool:
    """Whether the corpus of that time could take the record's documents."""
    at = bisect_right(window.ceilings, offset, key=itemgetter(0)) - 1
    if at < 0 or offset >= window.ceilings[at][1] or not isinstance(record, ServedQuery):
        return True
    return all(0 <= corpus.ids.find(each) < window.ceilings[at][2] for each in record.ranking)


def with_full_ids(
    window: JoinWindow,
    messages: Sequence[TopicRecord],
    traffic: Traffic,
    faults: Mapping[int, RecordError],
    end: int,
) -> JoinWindow:
    """`faults` are in order. An id that is full stays so at least until the horizon moves."""
    stretches = {(each.digest, each.horizon): each for each in window.full_ids}
    for at, fault in faults.items():
        if isinstance(fault, FullIdError):
            key = _digest_of(query_id_of(traffic.records[at])), window.horizon
            earlier = stretches.pop(key, None)
            start = earlier.start if earlier else _place(messages, traffic.kept[at])
            stretches[key] = FullId(*key, start, end)
    return replace(window, full_ids=tuple(stretches.values())[-MAX_ENTRIES:])


def met_full_ids(
    window: JoinWindow, messages: Sequence[TopicRecord], traffic: Traffic, which: Sequence[int]
) -> set[int]:
    """The indices in `which` of the records whose id was full when they came."""
    if not window.full_ids:
        return set()
    stretches, digest_of = defaultdict(list), cache(_digest_of)
    for each in window.full_ids:
        stretches[each.digest].append(each)
    return {
        index
        for index, at in enumerate(which)
        for each in stretches.get(digest_of(query_id_of(traffic.records[at])), ())
        if each.start <= _place(messages, traffic.kept[at]) < (each.end, 0)
    }


def _digest_of(query_id: str | None) -> str:
    """Ids may be long, and every commit writes the window."""
    return digest((query_id or "").encode()).hex()


def _place(messages: Sequence[TopicRecord], index: int) -> tuple[int, int]:
    """The lines of a bundle share its offset."""
    offset = messages[index].offset
    return offset, index - bisect_left(messages, offset, key=attrgetter("offset"))
