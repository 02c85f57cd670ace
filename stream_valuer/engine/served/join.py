"""The join of feedback with queries, as one function of a set of records.

A batch job calls `join` once for each share of the query ids. A store calls it twice for each
batch, on the stored records of the batch's ids without and with the new ones, and commits the
difference. `rankings.py` puts the queries together, and this module gives them their feedback.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_valuer.compute import kernel
from stream_valuer.engine.served.rankings import Grouped, ServedQueries, find_queries, mix
from stream_valuer.formats.fields.cells import RecordError, quote
from stream_valuer.model.arrays import (
    Flags,
    Floats,
    Ints,
    Ints32,
    list_of_items,
    ranges,
    starts_of,
)
from stream_valuer.model.traffic import (
    MAX_RANKING,
    MAX_RECORDS_PER_ID,
    NO_DOCUMENT,
    TEXT,
    Kind,
    Timing,
)


class Match(IntEnum):
    """What became of a feedback record. The numbers are stored, and the names are shown."""

    NONE = 0  # the record is no feedback
    NO_QUERY = 1
    NOT_RANKED = 2
    OUTSIDE_WINDOW = 3
    MATCHED = 4
    RETIRED = 5  # for any record: it is only kept so that a repeat of it is recognised


_NO_QUERY, _NOT_RANKED, _OUTSIDE_WINDOW, _MATCHED = map(int, list(Match)[1:5])
_READING = int(Timing.READING)


@dataclass(frozen=True)
class GradedRankings:
    """Some queries' rankings end to end, each cut after its top K and all that may be relevant."""

    lengths: Ints  # by query, in entries of `documents`
    documents: Ints32  # the entry -n is a gap of n places
    grades: Floats  # for each of `documents`
    whole_grades: Floats  # by query: the grade of its whole answer
    votes: Floats  # by query; 0 if it has none
    labels: pa.Array  # by query

    @classmethod
    def concat(cls, parts: Sequence["GradedRankings"]) -> Self:
        arrays = ("lengths", "documents", "grades", "whole_grades", "votes")
        return cls(
            **{name: np.concatenate([getattr(each, name) for each in parts]) for name in arrays},
            labels=pa.concat_arrays([each.labels for each in parts]),
        )

    def take(self, queries: Ints) -> Self:
        """Some of the queries, in ascending order."""
        if len(queries) == len(self.lengths):
            return self
        items = ranges(starts_of(self.lengths)[queries], self.lengths[queries])
        by_query = self.whole_grades[queries], self.votes[queries], self.labels.take(queries)
        return type(self)(
            self.lengths[queries], self.documents[items], self.grades[items], *by_query
        )


@dataclass(frozen=True)
class Admitted:
    """Which records the join takes."""

    is_new: Flags  # neither a repeat of an earlier record, nor too many for its query id
    is_excess: Flags
    times: Floats  # for a record that came again without a time, that of its earliest arrival


def admit(grouped: Grouped, is_full: Flags | None = None) -> Admitted:
    """Find the repeats, and the records beyond the limits of their id. Earlier rows come first.

    `is_full` marks records that are to be refused unless they are repeats.
    """
    is_feedback = grouped.kinds == Kind.FEEDBACK
    originals = np.minimum(
        *(_first_alike(grouped, each, _all_columns) for each in (is_feedback, ~is_feedback))
    )
    is_first = originals == np.arange(len(originals))
    # An addition is a query that comes again with other judgments. It is refused with its query.
    firsts = _first_alike(grouped, grouped.kinds == Kind.QUERY, _query_columns)
    is_addition = firsts != np.arange(len(firsts))
    is_excess = (
        np.zeros(len(firsts), bool) if is_full is None else is_full & is_first & ~is_addition
    )
    # Impressions, span links and additions are many and small, so they have a higher limit.
    is_light = (grouped.kinds >= Kind.RANKED_ROW) | is_addition
    for which, limit in ((~is_light, MAX_RECORDS_PER_ID), (is_light, MAX_RANKING)):
        rows = np.flatnonzero(which & is_first & ~is_excess)
        if len(rows := rows[np.bincount(grouped.groups[rows])[grouped.groups[rows]] > limit]):
            rows = rows[np.argsort(groups := grouped.groups[rows], kind="stable")]
            groups.sort()
            is_excess[rows[np.arange(len(rows)) - groups.searchsorted(groups) >= limit]] = True
    is_excess |= is_excess[firsts]
    times = grouped.times.copy()
    np.minimum.at(times, originals[~is_first], grouped.times[~is_first])
    return Admitted(is_first & ~is_excess, is_excess[originals], times)


def full_id_error(query_id: str) -> RecordError:
    return RecordError(
        "too_large",
        f"the query id {quote(query_id)} already has {MAX_RECORDS_PER_ID:,} records, or "
        f"{MAX_RANKING:,} impressions. Give each query an id of its own.",
    )


@dataclass(frozen=True)
class Joined:
    """Queries, and the judgments that have found them."""

    grouped: Grouped
    queries: ServedQueries
    query_of: Ints  # by record: the query that it is part of or feedback on, else -1
    matches: np.ndarray  # by record: a `Match`
    # By judgment, that is, for each item of the column `judged`.
    rows: Ints
    # The index of the document's entry in the ranking, where a gap is one entry. It is -1 for the
    # whole answer, and where the query did not rank the document.
    ranks: Ints

    @cached_property
    def offsets(self) -> Ints:
        """By query: where the service's log first took any part of it in."""
        offsets, parts = self.grouped.records.numbers("offset"), self.queries.query_of >= 0
        firsts = offsets[self.queries.rows]
        np.minimum.at(firsts, self.queries.query_of[parts], offsets[parts])
        return np.asarray(firsts)

    def unranked(self) -> Ints32:
        """The documents that a query calls relevant and did not rank, once for each such query."""
        documents, queries = self._judged, self.queries.query_of[self.rows]
        is_lost = (queries >= 0) & (self.ranks < 0) & (documents >= 0) & (self._grades > 0)
        _, distinct = np.unique(queries[is_lost] << 32 | documents[is_lost], return_index=True)
        return np.asarray(documents[is_lost][np.sort(distinct)])

    def texts(self, name: str) -> pa.Array:
        """By query: its text or label. Where its records differ, the least one."""
        if (column := self.grouped.records.column(name)).null_count == len(column):
            return pa.nulls(len(self.queries.rows), TEXT)
        rows = np.flatnonzero((self.queries.query_of >= 0) & np.asarray(column.is_valid()))
        if self.grouped.sharing(rows, self.queries.query_of[rows]).any():
            rows = rows[np.asarray(pc.sort_indices(column.take(rows)))[::-1]]
        chosen = np.full(len(self.queries.rows), -1)
        chosen[self.queries.query_of[rows]] = rows
        return column.take(pa.array(chosen, mask=chosen < 0))

    def graded(self, k: int) -> GradedRankings:
        queries, labels = self.queries, self.texts("label")
        of, grades = self.query_of[self.rows], self._grades
        is_ranked = (self.ranks >= 0) & (grades > 0)
        lengths = np.where(labels.is_valid(), queries.lengths, np.minimum(queries.lengths, k))
        np.maximum.at(lengths, of[is_ranked], self.ranks[is_ranked] + 1)
        starts, is_whole = starts_of(lengths), (of >= 0) & (self._judged == NO_DOCUMENT)
        by_rank, whole = np.zeros(starts[-1]), np.zeros(len(lengths))
        np.maximum.at(by_rank, starts[of[is_ranked]] + self.ranks[is_ranked], grades[is_ranked])
        np.maximum.at(whole, of[is_whole], grades[is_whole])
        documents = queries.documents[ranges(queries.firsts, lengths)]
        return GradedRankings(lengths, documents, by_rank, whole, self._votes(), labels)

    def n_clicked(self) -> int:
        """How many results have the full grade from feedback."""
        is_matched = self.matches[self.rows] == Match.MATCHED
        items = np.flatnonzero(is_matched & (self.ranks >= 0) & (self._grades == 1))
        results = np.sort(self.query_of[self.rows[items]] << 32 | self.ranks[items])
        return int(np.count_nonzero(np.diff(results, prepend=-1)))

    def n_lowered_grades(self) -> int:
        """How often feedback gave 0 after a higher grade, which stands all the same."""
        items = np.flatnonzero(self.matches[self.rows] == Match.MATCHED)
        items = items[np.isnan(self.grouped.records.numbers("vote")[self.rows[items]])]
        if not len(items) or np.ptp(self._grades[items]) == 0:
            return 0
        targets = self.query_of[self.rows[items]] << 32 | self.ranks[items] + 1
        order = np.lexsort([self.grouped.times[self.rows[items]], targets])
        # Only a 0 takes a judgment back. A weaker action may follow a stronger one.
        grades, is_same = self._grades[items[order]], np.diff(targets[order]) == 0
        return int(np.count_nonzero(is_same & (grades[:-1] > 0) & (grades[1:] == 0)))

    def expire(self, watermark: int) -> tuple[Flags, Flags]:
        """Which records outlast the watermark, and which of them must never count from now on.

        A store takes a query's values back by joining its records again, so that must give the same
        query as before. If a query would come out differently without the expired records of its
        id, all queries of that id expire.
        """
        grouped, is_current = self.grouped, self.offsets >= watermark
        is_kept, is_retired = self._outlasting(watermark, is_current)
        if np.isin(grouped.groups[self.queries.rows[is_current]], grouped.groups[~is_kept]).any():
            is_left = is_kept & ~is_retired & (self.matches != Match.RETIRED)
            left = find_queries(grouped, is_left).digests(grouped)
            changed = grouped.groups[is_left & (left != self.queries.digests(grouped))]
            is_current &= ~np.isin(grouped.groups[self.queries.rows], changed)
            return self._outlasting(watermark, is_current)
        return is_kept, is_retired

    def _outlasting(self, watermark: int, is_current: Flags) -> tuple[Flags, Flags]:
        """As `expire`, given the queries that stay. Feedback stays as long as its query does."""
        grouped, has_query = self.grouped, self.query_of >= 0
        has_current_query = np.append(is_current, False)[self.query_of]
        is_kept = has_current_query | (grouped.records.numbers("offset") >= watermark)
        is_orphan, is_feedback = has_query & ~has_current_query, grouped.kinds == Kind.FEEDBACK
        # Impressions and inner spans would start to count once the better ranking is gone.
        has_loss = np.isin(grouped.groups, grouped.groups[(~is_kept | is_orphan) & ~is_feedback])
        is_outranked = ~has_query & ~is_feedback & (grouped.kinds != Kind.SPAN)
        return is_kept, is_orphan | (is_outranked & has_loss)

    @cached_property
    def _judged(self) -> Ints32:
        return self.grouped.records.documents("judged")[1]

    @cached_property
    def _grades(self) -> Floats:
        return np.asarray(self.grouped.records.lists("grades")[1].to_numpy())

    def _votes(self) -> Floats:
        """By query. The latest vote counts, and of two at one time the lower."""
        cast, votes = self.grouped.records.numbers("vote"), np.zeros(len(self.queries.rows))
        rows = np.flatnonzero(~np.isnan(cast) & (self.query_of >= 0))
        rows = rows[np.lexsort([-cast[rows], self.grouped.times[rows]])]
        votes[self.query_of[rows]] = cast[rows]
        return votes


def join(grouped: Grouped, window: float, is_live: Flags | None = None) -> Joined:
    """Give each feedback record to a query of its id. Only the live records take part.

    Feedback belongs to the last query before it that ranks its document and lies within the window.
    If there is none, it belongs to the first such query after it. Of two queries at one time, it
    takes the one that ranks its document higher.
    """
    is_retired = grouped.records.numbers("match") == Match.RETIRED
    is_live = ~is_retired if is_live is None else is_live & ~is_retired
    queries = find_queries(grouped, is_live)
    judged_starts, judged = grouped.records.documents("judged")
    rows = list_of_items(judged_starts)
    is_feedback = (is_live & (grouped.kinds == Kind.FEEDBACK))[rows]

    # Feedback may choose among all queries of its id. A query's own judgments have no choice.
    first_queries = starts_of(np.bincount(grouped.groups[queries.rows], minlength=grouped.n_groups))
    groups, own = grouped.groups[rows], queries.query_of[rows]
    found, ranks, causes = _find(
        np.where(is_feedback, first_queries[groups], own),
        np.where(is_feedback, first_queries[groups + 1], own + (own >= 0)),
        judged,
        grouped.times[rows],
        np.where(is_feedback, grouped.timing[rows], _READING).astype(np.int8),
        queries.times,
        grouped.timing[queries.rows],
        queries.firsts,
        queries.lengths,
        queries.documents,
        float(window),
    )
    query_of, matches = queries.query_of.copy(), (is_retired * Match.RETIRED).astype(np.int8)
    query_of[rows[is_feedback]] = found[is_feedback]
    matches[rows[is_feedback]] = causes[is_feedback]
    return Joined(grouped, queries, query_of, matches, rows, ranks)


def count_matches(matches: np.ndarray) -> Counter[str]:
    """Feedback by what became of it, under the names that the status shows."""
    counts = np.bincount(matches, minlength=len(Match))
    return Counter({each.name.lower(): int(counts[each]) for each in list(Match)[1:5]})


def _first_alike(
    grouped: Grouped, among: Flags, columns: Callable[[Grouped, Ints], list[np.ndarray]]
) -> Ints:
    """For each record, the first one with its id and `columns`. Only those `among` are compared."""
    firsts, rows = np.arange(len(among)), np.flatnonzero(among)
    if len(rows := rows[grouped.sharing(rows)]):
        hashes = mix(grouped.groups[rows], *columns(grouped, rows))
        _, first, which = np.unique(hashes, return_index=True, return_inverse=True)
        firsts[rows] = rows[first[which]]
    return firsts


def _query_columns(grouped: Grouped, rows: Ints) -> list[np.ndarray]:
    return [grouped.own_times[rows], grouped.rankings[0][rows]]


def _all_columns(grouped: Grouped, rows: Ints) -> list[np.ndarray]:
    records = grouped.records
    starts, judged = records.documents("judged")
    sums = np.append(np.uint64(0), mix(judged, records.lists("grades")[1].to_numpy()).cumsum())
    votes = records.numbers("vote")[rows]
    # Someone may vote up, down and up again, and then only the arrivals tell the votes apart.
    is_live_vote = (grouped.timing[rows] == Timing.ARRIVAL) & ~np.isnan(votes)
    is_live_vote &= grouped.kinds[rows] == Kind.FEEDBACK
    return [
        *(each[rows] for each in (grouped.kinds, grouped.places)),
        np.where(is_live_vote, -grouped.times[rows], grouped.own_times[rows]),
        grouped.rankings[0][rows],
        np.diff(grouped.starts)[rows],  # a page's length counts, even where it repeats a document
        sums[starts[rows + 1]] - sums[starts[rows]],
        np.nan_to_num(votes, nan=2),
        *(records.numbers(name)[rows] for name in ("span", "parent") if name in records),
        *(
            np.asarray(records.column(name).take(rows).dictionary_encode().indices.fill_null(-1))
            for name in ("text", "label")
            if name in records
        ),
    ]


@kernel
def _find(
    first_queries: Ints,
    end_queries: Ints,
    judged: Ints32,
    times: Floats,
    timing: np.ndarray,
    query_times: Floats,
    query_timing: np.ndarray,
    firsts: Ints,
    lengths: Ints,
    documents: Ints32,
    window: float,
) -> tuple[Ints, Ints, np.ndarray]:
    """For each judgment: its query among the candidates, the rank that it judges, and a `Match`."""
    found, ranks = np.full(len(judged), -1), np.full(len(judged), -1)
    causes = np.full(len(judged), _NO_QUERY, np.int8)
    for item in range(len(judged)):
        time, best, best_place = times[item], -1, 0
        for query in range(first_queries[item], end_queries[item]):
            is_same_time = best >= 0 and query_times[query] == query_times[best]
            if best >= 0 and query_times[query] > time and not is_same_time:
                break
            rank, place = -1, 0
            if judged[item] != NO_DOCUMENT:
                rank, ranking = 0, documents[firsts[query] : firsts[query] + lengths[query]]
                while rank < len(ranking) and ranking[rank] != judged[item]:
                    rank, place = rank + 1, place + max(-ranking[rank], 1)
                if rank == len(ranking):
                    causes[item] = max(causes[item], _NOT_RANKED)
                    continue
            # Times from different clocks say nothing about how far apart two records are.
            is_comparable = timing[item] == query_timing[query] != _READING
            if is_comparable and abs(query_times[query] - time) > window:
                causes[item] = max(causes[item], _OUTSIDE_WINDOW)
            elif not is_same_time or place < best_place:
                best, best_place, ranks[item], causes[item] = query, place, rank, _MATCHED
        found[item] = best
    return found, ranks, causes
