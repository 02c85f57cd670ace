"""The join on a stream: what one batch changes, given the stored records of its query ids."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import structs

from stream_valuer.engine.served import join_state
from stream_valuer.engine.served.join import (
    GradedRankings,
    Joined,
    Match,
    admit,
    count_matches,
    join,
)
from stream_valuer.engine.served.join_state import JoinStates
from stream_valuer.engine.served.rankings import Grouped, mix
from stream_valuer.engine.served.stored import decode_states, encode_states
from stream_valuer.engine.served.values import value_rankings
from stream_valuer.engine.state.journal import Part
from stream_valuer.engine.state.periods import group_by_period
from stream_valuer.engine.valuation.evidence import Asked
from stream_valuer.games.types import RowAttributes
from stream_valuer.model.arrays import (
    Flags,
    Ints,
    Ints32,
    distinct,
    list_of_items,
    read_only,
)
from stream_valuer.model.ids import IdTable, checksums, normal_ids
from stream_valuer.model.records import Change
from stream_valuer.model.served_corpus import ServedCorpus
from stream_valuer.model.traffic import NO_DOCUMENT, TEXT, Records, as_list, as_lists
from stream_valuer.settings.served import ServedSettings
from stream_valuer.store import examples
from stream_valuer.store.entries import JoinWindow, PartOffsets
from stream_valuer.store.examples import QUERY
from stream_valuer.store.manifest import StoreManifest


class Numbering:
    """Numbers one batch's ids. An id that the corpus lacks gets a number after the corpus's."""

    def __init__(self, known: IdTable, corpus: ServedCorpus, settings: ServedSettings) -> None:
        if len(known) < corpus.n_ids:
            known.add(pa.array(corpus.ids.texts[len(known) : corpus.n_ids], TEXT), keep=False)
        self.n_known, self._texts = corpus.n_ids, corpus.ids.texts
        self._known, self._new, self._settings = known, IdTable(), settings

    def number(self, ids: pa.Array) -> Ints32:
        """An id that the corpus has as it stands is not normalised, so old documents stay whole."""
        numbers = self._known.find(ids)
        if len(missed := np.flatnonzero(numbers < 0)):
            normal = normal_ids(ids.take(missed), urls=self._settings.normalize_urls)
            found = self._known.find(normal)
            new = self._new.add(normal.filter(found < 0))
            found[found < 0] = np.where(new < 0, NO_DOCUMENT, self.n_known + new)
            numbers[missed] = found
        return numbers

    def resolved(self, records: Records) -> Records:
        """With each judged id as `number` reads it now, so that no later document can claim it."""
        starts, ids = records.lists("judged")
        if (normal := normal_ids(ids, urls=self._settings.normalize_urls)) is ids:
            return records
        ids = pc.if_else(self._known.find(ids) >= 0, ids, normal)
        return records.replace(judged=as_lists(starts, ids))

    def name(self, numbers: Ints32) -> pa.Array:
        is_new = numbers >= self.n_known
        new = iter(self._new.ids().take(numbers[is_new] - self.n_known).to_pylist())
        texts, n_known = self._texts, self.n_known
        ids = [None if n < 0 else texts[n] if n < n_known else next(new) for n in numbers.tolist()]
        return pa.array(ids, TEXT)


@dataclass(frozen=True)
class Update:
    """A joined batch. It can be committed once the corpus has `missing_documents`."""

    numbering: Numbering
    records: Records  # the stored records and then the new ones, with ids in `judged`
    is_saved: Flags  # the records of the query ids that have changed, less repeats and rejections
    before: Joined | None  # of those ids; None if they had no records
    after: Joined
    n_new_ids: int
    n_repeats: int
    too_many: Ints  # the new records that their query id had no room for
    too_large: Ints  # the new records whose documents the corpus had no room for
    served: Ints32  # the distinct documents that the accepted new records rank, ascending

    @cached_property
    def new_documents(self) -> list[str]:
        return list(self.numbering.name(self._new_numbers).to_pylist())

    @property
    def n_ids(self) -> int:
        """The size of the corpus, if nobody else adds to it."""
        return self.numbering.n_known + len(self._new_numbers)

    def missing_documents(self, corpus: ServedCorpus) -> list[Change]:
        """The new documents, and the deleted ones that are served again."""
        changes = [
            Change(each)
            for each in self.new_documents
            if not 0 <= corpus.ids.find(each) < corpus.n_ids
        ]
        if corpus.n_documents < corpus.n_ids:
            served = self._in_corpus(corpus, self.served)
            served = served[(served >= 0) & (served < corpus.n_ids)]
            changes += corpus.returning(served[corpus.deleted[served]].tolist())
        return changes

    def holds_for(self, corpus: ServedCorpus) -> bool:
        """Whether this update may still be committed, now that the corpus has its documents.

        If it rejected queries because the corpus was full, its own documents must have got numbers
        below `n_ids`. A rebuilt join rejects every query with a higher one.
        """
        numbers = self._in_corpus(corpus, self._new_numbers)
        return not len(self.too_large) or bool(numbers.max(initial=-1) < self.n_ids)

    def feedback(self) -> dict[str, int]:
        """How the counts of feedback change. Some may fall."""
        counts = count_matches(self.after.matches[self.is_saved])
        counts.subtract(count_matches(self.records.numbers("match")[self.is_saved]))
        return {match: n for match, n in counts.items() if n}

    def n_unranked(self) -> int:
        """How many more relevant ids lie outside their query's ranking."""
        return len(self.after.unranked()) - (len(self.before.unranked()) if self.before else 0)

    def states(self, corpus: ServedCorpus) -> dict[str, bytes]:
        """The records of each query id that has changed, as they are stored."""
        starts, documents = self.records.documents("ranking")
        ranking = as_lists(starts, self._in_corpus(corpus, documents))
        records = self.records.replace(
            ranking=ranking, match=self.after.matches, time=self.after.grouped.times
        )
        return encode_states(records, self.after.grouped, self.is_saved)

    def parts(
        self, corpus: ServedCorpus, manifest: StoreManifest, window: JoinWindow
    ) -> Iterator[Part]:
        """The new contributions less the old ones, for each period that has any."""
        assert manifest.served is not None
        sides = [self.after, self.before] if self.before else [self.after]
        rankings = GradedRankings.concat([each.graded(manifest.game.k) for each in sides])
        signs = np.where(np.arange(len(rankings.lengths)) < len(self.after.offsets), 1.0, -1.0)
        offsets = np.concatenate([each.offsets for each in sides])
        rankings = replace(rankings, documents=self._rows(corpus, window, rankings, offsets))
        times = np.concatenate([each.queries.times for each in sides])
        ids = self.records.column("id").take(np.concatenate([each.queries.rows for each in sides]))
        texts = pa.concat_arrays([each.texts("text") for each in sides])
        keys = np.concatenate([_example_keys(each) for each in sides])
        attributes = RowAttributes(
            corpus.label_of_row, np.zeros(0), corpus.owner_of_row, corpus.n_owners
        )
        for period, which in group_by_period(times, manifest.settings.period):
            some = rankings.take(which)
            values = value_rankings(some, manifest.game, manifest.served, attributes, corpus.labels)
            facts = examples.records(QUERY, keys[which], offsets[which], times[which])
            asked = _asked(facts, ids.take(which), texts.take(which))
            tally = structs.replace(
                values.tally(signs[which], asked), versions=(corpus.version,) * 2
            )
            # Unserved documents may have a query's label too, so its values are not exact.
            tally.sums.sealed_queries = int(signs[which][np.asarray(some.labels.is_valid())].sum())
            yield Part(period, PartOffsets(corpus.version, b""), None, tally)

    @property
    def _new_numbers(self) -> Ints32:
        return self.served[self.served >= self.numbering.n_known]

    def _in_corpus(self, corpus: ServedCorpus, documents: Ints32) -> Ints32:
        """`documents`, with the batch's numbers for new documents replaced by the corpus's."""
        if not (is_new := documents >= self.numbering.n_known).any():
            return documents
        given = np.full(int(documents.max()) + 1 - self.numbering.n_known, NO_DOCUMENT, np.int32)
        new = self._new_numbers - self.numbering.n_known
        given[new[new < len(given)]] = corpus.ids.find_all(self.new_documents)[new < len(given)]
        documents = documents.copy()
        documents[is_new] = given[documents[is_new] - self.numbering.n_known]
        return documents

    def _rows(
        self, corpus: ServedCorpus, window: JoinWindow, rankings: GradedRankings, offsets: Ints
    ) -> Ints32:
        """The rows that the queries met, so that late feedback pays the owners of their time."""
        documents = self._in_corpus(corpus, rankings.documents)
        if corpus.n_rows == corpus.n_ids:
            return documents
        edits = np.repeat(join_state.edits_met(window, offsets), rankings.lengths)
        rows = corpus.rows_met(np.maximum(documents, 0).astype(np.int64), edits)
        return np.where(documents < 0, documents, rows).astype(np.int32)


def plan_update(
    numbering: Numbering,
    states: JoinStates,
    new: Records,
    settings: ServedSettings,
    *,
    watermark: int,
    limit: int,
    is_full: Flags | None = None,
) -> Update:
    """Join new records, whose rankings are numbered, with the stored ones of their query ids.

    `limit` is the most documents that the corpus may have. `is_full` marks new records that are to
    be rejected as too many for their id.
    """
    new, too_large = numbering.resolved(new), _beyond_limit(new, numbering.n_known, limit)
    found = states.load(as_list(new.column("id").unique().drop_null()))
    stored = unexpired(decode_states(found, numbering.name), numbering, settings, watermark)
    records, n_stored = Records.concat([stored, new]) if len(stored) else new, len(stored)
    grouped = Grouped(records.numbered("judged", numbering.number), numbering.name)

    is_stored, is_fresh = np.arange(len(records)) < n_stored, np.zeros(len(records), bool)
    is_fresh[n_stored:] = ~too_large
    admitted = admit(
        grouped, None if is_full is None else np.append(np.zeros(n_stored, bool), is_full)
    )
    is_added = is_fresh & admitted.is_new
    has_changed = np.zeros(grouped.n_groups, bool)
    has_changed[grouped.groups[is_added | (is_stored & (admitted.times < grouped.times))]] = True
    was_saved = is_stored & has_changed[grouped.groups]

    before = join(grouped, settings.feedback_window, was_saved) if was_saved.any() else None
    grouped = copy.copy(grouped)
    grouped.times = read_only(admitted.times)
    after = join(grouped, settings.feedback_window, was_saved | is_added)

    changed = grouped.ids.filter(has_changed[: len(grouped.ids)])
    n_old_ids = pc.sum(pc.is_in(changed, pa.array(list(found), TEXT))).as_py() or 0
    served = grouped.documents[np.repeat(is_added, np.diff(grouped.starts))]
    return Update(
        numbering,
        records,
        was_saved | is_added,
        before,
        after,
        n_new_ids=len(changed) - n_old_ids,
        n_repeats=int(np.count_nonzero(is_fresh & ~is_added & ~admitted.is_excess)),
        too_many=np.flatnonzero((is_fresh & admitted.is_excess)[n_stored:]),
        too_large=np.flatnonzero(too_large),
        served=distinct(served[served >= 0])[0].astype(np.int32),
    )


def unexpired(
    stored: Records, numbering: Numbering, settings: ServedSettings, watermark: int
) -> Records:
    """The stored records that outlast the watermark. Dropping the others changes no value."""
    if stored.numbers("offset").min(initial=watermark) >= watermark:
        return stored
    grouped = Grouped(stored.numbered("judged", numbering.number), numbering.name)
    is_kept, is_retired = join(grouped, settings.feedback_window).expire(watermark)
    matches = np.where(is_retired, Match.RETIRED, stored.numbers("match"))
    return stored.replace(match=matches).take(is_kept)


def _beyond_limit(new: Records, n_known: int, limit: int) -> Flags:
    """The records whose new documents the corpus has no room for, if earlier ones go first."""
    starts, documents = new.documents("ranking")
    is_beyond = np.zeros(len(new), bool)
    if documents.max(initial=0) >= max(limit, n_known):
        added: set[int] = set()
        for row in np.unique(list_of_items(starts)[documents >= n_known]).tolist():
            ranked = documents[starts[row] : starts[row + 1]]
            more = set(ranked[ranked >= n_known].tolist()) - added
            is_beyond[row] = bool(more) and n_known + len(added) + len(more) > limit
            if not is_beyond[row]:
                added |= more
    return is_beyond


def _example_keys(joined: Joined) -> np.ndarray:
    """By query: the key under which its examples are stored, and later withdrawn.

    One message may hold many queries, so a key needs the id as well as the offset. A query of
    several records may have moved to another period, and withdrawing its examples there must leave
    the new ones alone. So its key has its time too.
    """
    queries = joined.queries
    ids = joined.grouped.records.column("id").take(queries.rows)
    keys = (checksums(ids) << 31 ^ joined.offsets).astype(np.uint64)
    return np.where(queries.n_records > 1, mix(keys, queries.times), keys)


def _asked(facts: np.ndarray, ids: pa.Array, texts: pa.Array) -> Asked:
    return Asked(facts, as_list(ids), as_list(texts) if texts.null_count < len(texts) else [])
