"""Join feedback to the served queries that share its id, and value what changes.

`Joiner` joins one batch with the stored states, and `Join` has the matching rules. The result
depends on the set of records, not on their order.

The state of one query id is a list that is never changed in place. Every entry notes how it was
counted, so a later record takes back exactly what was added, even after other entries expire.
"""

from collections import Counter
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Literal, TypeAlias

import msgspec
import numpy as np
from msgspec.structs import replace

from stream_valuer.engine.served.id_table import IdTable
from stream_valuer.engine.served.values import value_rankings
from stream_valuer.engine.state.journal import Part
from stream_valuer.engine.state.periods import group_by_period
from stream_valuer.formats.fields.cells import RecordError, quote
from stream_valuer.games.types import RowAttributes
from stream_valuer.model.arrays import Ints
from stream_valuer.model.records import Change
from stream_valuer.model.served_corpus import ServedCorpus
from stream_valuer.model.traffic import (
    MAX_RANKING,
    MAX_RECORDS_PER_ID,
    WHOLE_ANSWER,
    DocumentNumbers,
    Feedback,
    GradedRankings,
    JoinedQuery,
    ServedQuery,
    TrafficRecord,
    query_id_of,
)
from stream_valuer.settings import ServedSettings
from stream_valuer.store.entries import JoinWindow, PartOffsets
from stream_valuer.store.manifest import StoreManifest

Match: TypeAlias = Literal["matched", "no_query", "not_ranked", "outside_window"]
_TABLE_RECORDS = 500  # a smaller batch is not worth loading the table's kernels


class JoinedFeedback(msgspec.Struct, frozen=True, array_like=True, tag=1, gc=False):
    """Feedback as the join holds it."""

    offset: int
    time: float
    has_own_time: bool
    document_id: str | None  # an id, not a number, so that a stray click adds no document
    grade: float
    match: Match
    rank: int = WHOLE_ANSWER
    # The matched query's index in the state; -1 if there is none, or if it has expired.
    query: int = -1


JoinState: TypeAlias = list[JoinedQuery | JoinedFeedback]

encode_state = msgspec.msgpack.Encoder().encode
decode_state = msgspec.msgpack.Decoder(JoinState).decode


class FullIdError(RecordError):
    def __init__(self, query_id: str | None) -> None:
        super().__init__(
            "too_large",
            f"the query id {quote(query_id)} already has {MAX_RECORDS_PER_ID:,} records. "
            "Give each query an id of its own.",
        )


@dataclass(frozen=True)
class Arrivals:
    """Decoded records, each with where and when the service's own log took it in."""

    records: Sequence[TrafficRecord]
    offsets: Sequence[int]
    times: Sequence[float]
    # Indices of the records whose query id was full on arrival. It may have room again.
    full: Container[int] = ()


@dataclass(frozen=True)
class Joined:
    join: "Join"
    states: dict[str, JoinState]  # only the states that changed
    n_new_ids: int
    faults: dict[int, RecordError]  # by index among the records
    n_known: int  # how many documents the corpus had before the batch
    new_documents: list[str]  # numbered from `n_known` on

    @property
    def n_ids(self) -> int:
        """The number of document ids that this join saw. Other workers may have added more."""
        return self.n_known + len(self.new_documents)

    def fits(self, corpus: ServedCorpus) -> bool:
        """Whether the corpus has given the new documents the numbers that this join assumed."""
        end = min(self.n_ids, corpus.n_ids)
        return corpus.ids.texts[self.n_known : end] == self.new_documents

    def encoded(self) -> dict[str, bytes]:
        return {query_id: encode_state(state) for query_id, state in self.states.items()}


class Joiner:
    """Joins batches with the stored states, and values the changes. Use it in a transaction."""

    def __init__(self, manifest: StoreManifest, settings: ServedSettings) -> None:
        self._manifest, self._settings = manifest, settings
        # The corpus's document numbers, followed by provisional ones for the last batch's new
        # documents. The first `_n_certain` are confirmed.
        self._numbers, self._n_certain = DocumentNumbers(), 0
        self._table = IdTable()

    def join(
        self,
        corpus: ServedCorpus,
        load: Callable[[Sequence[str]], dict[str, bytes]],
        watermark: int,
        new: Arrivals,
        limit: int,
    ) -> Joined:
        """Join a batch. A query that would take the corpus beyond `limit` documents is a fault."""
        numbers, faults = self._numbers_of(corpus), {}
        join = Join(self._settings, numbers, keep_text=self._manifest.settings.keep_query_text)
        ids = list(map(query_id_of, new.records))
        found = load([each for each in set(ids) if each is not None])
        before = {key: expire(decode_state(state), watermark) for key, state in found.items()}
        states: dict[str | None, JoinState] = dict(before.items())
        rankings, full = self._known_numbers(corpus, new.records), new.full
        add, known, safe, empty = join.add, numbers.ids, limit - MAX_RANKING, JoinState()
        for at, (key, record, offset, time, ranking) in enumerate(
            zip(ids, new.records, new.offsets, new.times, rankings, strict=True)
        ):
            try:
                if len(known) > safe and isinstance(record, ServedQuery):
                    _check_room(numbers, record, limit)
                states[key] = add(states.get(key, empty), record, offset, time, ranking, at in full)
            except RecordError as fault:
                faults[at] = fault
        changed = {key: new for key, new in states.items() if key and new is not before.get(key)}
        n_new_ids = len(changed.keys() - found.keys())
        return Joined(join, changed, n_new_ids, faults, corpus.n_ids, known[corpus.n_ids :])

    def missing_documents(self, corpus: ServedCorpus, joined: Joined, start: int) -> list[Change]:
        """The changes that add or restore the documents ranked from offset `start` on."""
        changes = list(map(Change, joined.new_documents[corpus.n_ids - joined.n_known :]))
        if corpus.n_documents < corpus.n_ids:
            rankings = (query.ranking for query in joined.join.added if query.offset >= start)
            served = np.unique(np.fromiter(chain.from_iterable(rankings), np.int64))
            served = served[served < corpus.n_ids]
            changes += corpus.returning(served[corpus.deleted[served]].tolist())
        return changes

    def parts(self, corpus: ServedCorpus, join: "Join", window: JoinWindow) -> Iterator[Part]:
        """The new contributions less the old ones, for each period that has any."""
        added, game = join.added, self._manifest.game
        if not (queries := added + join.taken_back):
            return
        if corpus.n_rows > corpus.n_ids:
            queries = _with_rows(queries, corpus, window)
        attributes = RowAttributes(
            corpus.label_of_row, np.zeros(0), corpus.owner_of_row, corpus.n_owners
        )
        rankings = GradedRankings.of(queries, game.k)
        values = value_rankings(rankings, game, self._settings, attributes, corpus.labels)
        times = np.array([query.time for query in queries])
        is_labelled = np.array([bool(each) for each in rankings.labels or [None]])
        for period, which in group_by_period(times, self._manifest.settings.period):
            signs = np.zeros(len(queries))
            signs[which] = np.where(which < len(added), 1, -1)
            tally = replace(values.tally(signs), versions=(corpus.version, corpus.version))
            # Unserved documents may have a query's label too, so its values are not exact.
            tally.sums.sealed_queries = int((signs * is_labelled).sum())
            yield Part(period, PartOffsets(corpus.version, b""), None, tally)

    def _known_numbers(
        self, corpus: ServedCorpus, records: Sequence[TrafficRecord]
    ) -> Sequence[list[int] | None]:
        if len(records) < _TABLE_RECORDS:
            return [None] * len(records)
        self._table.follow(corpus.ids.texts, corpus.n_ids)
        found = iter(self._table.find([r.ranking for r in records if type(r) is ServedQuery]))
        return [next(found) if type(each) is ServedQuery else None for each in records]

    def _numbers_of(self, corpus: ServedCorpus) -> DocumentNumbers:
        numbers, start = self._numbers, self._n_certain
        actual = corpus.ids.texts[start : corpus.n_ids]
        if numbers.ids[start:] != actual:  # another worker's came first, or the batch was refused
            for document_id in numbers.ids[start:]:
                del numbers[document_id]
            numbers.ids[start:] = actual
            numbers.update(zip(actual, range(start, corpus.n_ids), strict=True))
        self._n_certain = corpus.n_ids
        return numbers


class Join:
    """Adds records to states, and gathers what that changes. Make one for each batch."""

    def __init__(
        self, settings: ServedSettings, numbers: DocumentNumbers, *, keep_text: bool = False
    ) -> None:
        self._keep_text = keep_text
        self._window, self._numbers = settings.feedback_window, numbers
        self._added: dict[int, JoinedQuery] = {}  # keyed by id(query)
        self.taken_back: list[JoinedQuery] = []
        self.feedback: Counter[Match] = Counter()  # changes, so some may be negative

    @property
    def added(self) -> list[JoinedQuery]:
        return list(self._added.values())

    @property
    def n_queries(self) -> int:
        """The net number of queries added."""
        return len(self._added) - len(self.taken_back)

    @property
    def n_unranked(self) -> int:
        """The net number of relevant ids added that their query did not rank."""
        taken_back = sum(len(query.unranked) for query in self.taken_back)
        return sum(len(query.unranked) for query in self._added.values()) - taken_back

    def add(
        self,
        state: JoinState,
        record: TrafficRecord,
        offset: int,
        arrival: float,
        known: list[int] | None = None,
        is_full: bool = False,
    ) -> JoinState:
        """Return the new state of the record's query id, or the same list if nothing changed.

        `arrival` stands in for a missing time. A repeated record keeps its earliest time. A query
        without an id takes an empty state, and leaves it empty. A full state accepts only repeats.
        `known` has the numbers of a query's documents, with -1 for those not looked up yet.
        """
        time = arrival if record.time is None else record.time
        is_full = is_full or len(state) >= MAX_RECORDS_PER_ID
        if isinstance(record, Feedback):
            return self._add_feedback(state, record, offset, time, is_full)
        if not (state or is_full):
            query = self._new_query(record, offset, time, known)
            self._added[id(query)] = query
            return state if record.id is None else [query]
        return self._add_query(state, record, offset, time, known, is_full)

    def _new_query(
        self, record: ServedQuery, offset: int, time: float, known: list[int] | None
    ) -> JoinedQuery:
        numbers = self._numbers
        ranking = known or list(map(numbers.__getitem__, record.ranking))
        if -1 in (distinct := set(ranking)):
            pairs = zip(ranking, record.ranking, strict=True)
            ranking = [numbers[name] if number < 0 else number for number, name in pairs]
            distinct = set(ranking)
        if len(distinct) < len(ranking):
            ranking = list(dict.fromkeys(ranking))
        grades, unranked = {}, []
        if record.relevant:
            # Beside a long ranking, a search for each id would take quadratic time.
            ranks = dict(zip(ranking, range(len(ranking)), strict=True))
            for document_id, grade in record.relevant.items():
                if grade > 0:
                    if (rank := ranks.get(numbers.get(document_id, -1))) is None:
                        unranked.append(document_id)
                    else:
                        grades[rank] = grade
            unranked.sort()
        is_own, text = record.time is not None, record.text if self._keep_text else None
        return JoinedQuery(
            offset, time, is_own, record.id, ranking, grades, grades, record.label, unranked, text
        )

    def _add_query(
        self,
        state: JoinState,
        record: ServedQuery,
        offset: int,
        time: float,
        known: list[int] | None,
        is_full: bool,
    ) -> JoinState:
        ranking = None  # slow to look up, and mostly the state has only early feedback
        for at, old in enumerate(state):
            if isinstance(old, JoinedQuery) and _same_time(old, record):
                ranking = ranking or list(map(self._numbers.get, dict.fromkeys(record.ranking)))
                if old.ranking == ranking:
                    merged = _merged(old, self._new_query(record, offset, time, known))
                    if merged == old:
                        return state
                    return self._rejoin(self._with_query(state, at, merged))
        if is_full:
            raise FullIdError(record.id)
        query = self._new_query(record, offset, time, known)
        self._added[id(query)] = query
        return self._rejoin([*state, query])

    def _add_feedback(
        self, state: JoinState, record: Feedback, offset: int, time: float, is_full: bool
    ) -> JoinState:
        document_id, grade = record.document_id, record.grade
        for at, old in enumerate(state):
            if (
                isinstance(old, JoinedFeedback)
                and (old.document_id, old.grade) == (document_id, grade)
                and _same_time(old, record)
            ):
                if time >= old.time:
                    return state
                return self._rejoin([*state[:at], replace(old, time=time), *state[at + 1 :]])
        if is_full:
            raise FullIdError(record.query_id)
        match, at, rank = self._find(state, document_id, time)
        self.feedback[match] += 1
        is_own = record.time is not None
        state = [*state, JoinedFeedback(offset, time, is_own, document_id, grade, match, rank, at)]
        query = state[at]
        if at >= 0 and isinstance(query, JoinedQuery) and grade > query.grades.get(rank, 0):
            return self._with_query(state, at, replace(query, grades=query.grades | {rank: grade}))
        return state

    def _find(
        self, state: JoinState, document_id: str | None, time: float
    ) -> tuple[Match, int, int]:
        """Match feedback to a query. Returns the outcome, the query's index and the judged rank.

        Feedback belongs to the last matching query at or before its time. If there is none, it
        belongs to the first one after it.
        """
        document = None if document_id is None else self._numbers.get(document_id, -1)
        match: Match = "no_query"
        found = []
        for at, query in enumerate(state):
            if not isinstance(query, JoinedQuery):
                continue
            try:
                rank = WHOLE_ANSWER if document is None else query.ranking.index(document)
            except ValueError:
                match = "not_ranked" if match == "no_query" else match
                continue
            if abs(query.time - time) > self._window:
                match = "outside_window"
            else:
                found.append((query, at, rank))
        if not found:
            return match, -1, WHOLE_ANSWER
        if len(found) > 1:
            times = [query.time for query, _, _ in found]
            best = max((each for each in times if each <= time), default=min(times))
            found = [each for each in found if each[0].time == best]
            # Ties go by ids, since numbers depend on the order in which documents were served.
            name = self._numbers.ids.__getitem__
            found.sort(
                key=lambda each: (each[2], [*map(name, each[0].ranking)], each[0].has_own_time)
            )
        return "matched", found[0][1], found[0][2]

    def _rejoin(self, state: JoinState) -> JoinState:
        """Match all feedback again. Changes `state` in place, so pass a new list."""
        grades = {
            at: dict(query.fixed_grades)
            for at, query in enumerate(state)
            if isinstance(query, JoinedQuery)
        }
        for index, old in enumerate(state):
            if isinstance(old, JoinedQuery) or (old.match == "matched" and old.query < 0):
                continue  # feedback stays matched to a query that has expired
            match, at, rank = self._find(state, old.document_id, old.time)
            self.feedback[old.match] -= 1
            self.feedback[match] += 1
            state[index] = replace(old, match=match, rank=rank, query=at)
            if at >= 0:
                _raise_grade(grades[at], rank, old.grade)
        for at, query in enumerate(list(state)):
            if isinstance(query, JoinedQuery) and query.grades != grades[at]:
                state = self._with_query(state, at, replace(query, grades=grades[at]))
        return state

    def _with_query(self, state: JoinState, at: int, query: JoinedQuery) -> JoinState:
        old = state[at]
        if self._added.pop(id(old), None) is None and isinstance(old, JoinedQuery):
            self.taken_back.append(old)
        self._added[id(query)] = query
        return [*state[:at], query, *state[at + 1 :]]


def expire(state: JoinState, watermark: int) -> JoinState:
    """The state without the records below the offset `watermark`. No value changes."""
    kept = [at for at, entry in enumerate(state) if entry.offset >= watermark]
    if len(kept) == len(state):
        return state
    new_index = {at: index for index, at in enumerate(kept)}
    left: JoinState = []
    for at in kept:
        entry = state[at]
        if isinstance(entry, JoinedFeedback):
            left.append(replace(entry, query=new_index.get(entry.query, -1)))
            continue
        fixed = dict(entry.fixed_grades)
        for other in state:
            if isinstance(other, JoinedFeedback) and other.query == at and other.offset < watermark:
                _raise_grade(fixed, other.rank, other.grade)
        left.append(replace(entry, fixed_grades=fixed))
    return left


def _same_time(old: JoinedQuery | JoinedFeedback, record: TrafficRecord) -> bool:
    return (old.time if old.has_own_time else None) == record.time


def _merged(old: JoinedQuery, new: JoinedQuery) -> JoinedQuery:
    """Merge two records of one query. The result does not depend on their order."""
    fixed = dict(old.fixed_grades)
    for rank, grade in new.fixed_grades.items():
        _raise_grade(fixed, rank, grade)
    return replace(
        old,
        time=min(old.time, new.time),
        fixed_grades=fixed,
        label=min(filter(None, (old.label, new.label)), default=None),
        text=min(filter(None, (old.text, new.text)), default=None),
        unranked=sorted({*old.unranked, *new.unranked}),
    )


def _raise_grade(grades: dict[int, float], rank: int, grade: float) -> None:
    if grade > grades.get(rank, 0):
        grades[rank] = grade


def _check_room(numbers: DocumentNumbers, query: ServedQuery, limit: int) -> None:
    n_new = len({each for each in query.ranking if each not in numbers})
    if n_new and len(numbers) + n_new > limit:
        raise RecordError(
            "too_large",
            f"the ranking would bring the corpus beyond {limit:,} documents. Check that it lists "
            "lasting ids, or raise --max-served-documents.",
        )


def _with_rows(
    queries: list[JoinedQuery], corpus: ServedCorpus, window: JoinWindow
) -> list[JoinedQuery]:
    """Replace documents by the rows that each query met, so late feedback pays the right owner."""
    lengths = [len(query.ranking) for query in queries]
    documents = np.fromiter(chain.from_iterable(query.ranking for query in queries), np.int64)
    edits = _edits_met(window, np.array([query.offset for query in queries]))
    rows = corpus.rows_met(documents, np.repeat(edits, lengths)).tolist()
    ends = np.cumsum(lengths).tolist()
    return [
        replace(query, ranking=rows[end - length : end])
        for query, end, length in zip(queries, ends, lengths, strict=True)
    ]


def _edits_met(window: JoinWindow, offsets: Ints) -> Ints:
    """The corpus's `last_edit` when each offset was taken in, or the oldest that is remembered."""
    starts, edits = np.array(window.edits or [(0, 0)], np.int64).T
    return np.asarray(edits[np.maximum(starts.searchsorted(offsets, "right") - 1, 0)])
