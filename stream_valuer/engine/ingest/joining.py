"""Joining one batch of served records with the stored states, and valuing what that changes."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from msgspec.structs import replace

from stream_valuer.engine.ingest.id_table import IdTable
from stream_valuer.engine.ingest.join import (
    Join,
    JoinState,
    decode_state,
    encode_state,
    expire,
    query_id_of,
)
from stream_valuer.engine.ingest.window import edits_met
from stream_valuer.engine.state.joins import JoinStates
from stream_valuer.engine.state.journal import Part
from stream_valuer.engine.state.periods import group_by_period
from stream_valuer.engine.valuation.served import value_rankings
from stream_valuer.formats.cells import RecordError
from stream_valuer.games.types import RowAttributes
from stream_valuer.records import Change
from stream_valuer.served_corpus import ServedCorpus
from stream_valuer.settings import ServedSettings
from stream_valuer.store.entries import JoinWindow, PartOffsets
from stream_valuer.store.manifest import StoreManifest
from stream_valuer.traffic import (
    MAX_RANKING,
    DocumentNumbers,
    GradedRankings,
    JoinedQuery,
    ServedQuery,
    TrafficRecord,
)

_TABLE_RECORDS = 500  # a smaller batch is not worth loading the table's kernels


@dataclass(frozen=True)
class Arrivals:
    """Decoded records, each with where and when the service's own log took it in."""

    records: Sequence[TrafficRecord]
    offsets: Sequence[int]
    times: Sequence[float]
    full: Container[int] = ()  # the records whose id was full then, though it may be so no more


@dataclass(frozen=True)
class Joined:
    join: Join
    states: dict[str, JoinState]  # those that have changed
    n_new_ids: int
    faults: dict[int, RecordError]  # by index among the records
    n_known: int  # documents that the corpus had
    new_documents: list[str]  # numbered from there on

    @property
    def n_ids(self) -> int:
        """Of the corpus as this join saw it. Other workers may have added more since."""
        return self.n_known + len(self.new_documents)

    def fits(self, corpus: ServedCorpus) -> bool:
        """Whether the corpus has since given the new documents the numbers that they have here."""
        end = min(self.n_ids, corpus.n_ids)
        return corpus.ids.texts[self.n_known : end] == self.new_documents

    def encoded(self) -> dict[str, bytes]:
        return {query_id: encode_state(state) for query_id, state in self.states.items()}


class Joiner:
    """For use during a turn."""

    def __init__(self, manifest: StoreManifest, settings: ServedSettings) -> None:
        self._manifest, self._settings = manifest, settings
        # The corpus's numbers, then those that the last batch's new documents are hoped to get.
        self._numbers, self._n_certain = DocumentNumbers(), 0
        self._table = IdTable()

    def join(
        self, corpus: ServedCorpus, stored: JoinStates, horizon: int, new: Arrivals, limit: int
    ) -> Joined:
        """A query that would bring the documents beyond `limit` is a fault."""
        numbers, faults = self._numbers_of(corpus), {}
        join = Join(self._settings, numbers, keep_text=self._manifest.settings.keep_query_text)
        ids = list(map(query_id_of, new.records))
        found = stored.load([each for each in set(ids) if each is not None])
        before = {key: expire(decode_state(state), horizon) for key, state in found.items()}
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
        """What the corpus needs for the queries from offset `start` on."""
        changes = list(map(Change, joined.new_documents[corpus.n_ids - joined.n_known :]))
        if corpus.n_documents < corpus.n_ids:
            rankings = (query.ranking for query in joined.join.added if query.offset >= start)
            served = np.unique(np.fromiter(chain.from_iterable(rankings), np.int64))
            served = served[served < corpus.n_ids]
            changes += corpus.returning(served[corpus.deleted[served]].tolist())
        return changes

    def parts(self, corpus: ServedCorpus, join: Join, window: JoinWindow) -> Iterator[Part]:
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
    """With rows in place of documents, so late feedback pays the owners of the query's time."""
    lengths = [len(query.ranking) for query in queries]
    documents = np.fromiter(chain.from_iterable(query.ranking for query in queries), np.int64)
    edits = edits_met(window, np.array([query.offset for query in queries]))
    rows = corpus.rows_met(documents, np.repeat(edits, lengths)).tolist()
    ends = np.cumsum(lengths).tolist()
    return [
        replace(query, ranking=rows[end - length : end])
        for query, end, length in zip(queries, ends, lengths, strict=True)
    ]
