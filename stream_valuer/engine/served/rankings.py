"""The first half of the join: which records are one query, and what that query ranked.

Most queries are one record. Others come as pages, as single impressions, or as nested spans. The
result depends only on the set of records, never on their order or on their documents' numbers.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_valuer.compute import kernel
from stream_valuer.model.arrays import Flags, Floats, Ints, Ints32, ranges, read_only, starts_of
from stream_valuer.model.traffic import (
    MAX_RANKING,
    NO_DOCUMENT,
    TEXT,
    Kind,
    Records,
    Timing,
    as_lists,
)

# The ids of some document numbers. They only break ties, so this is called seldom.
NameDocuments = Callable[[Ints32], pa.Array]


class Grouped:
    """Numbered and timed records, with what the steps of the join derive from them."""

    def __init__(self, records: Records, name: NameDocuments) -> None:
        self.records, self.name = records, name
        self.kinds, self.times = records.numbers("kind"), records.numbers("time")
        self.timing, self.places = records.numbers("timing"), records.numbers("place")
        self.starts, self.documents = records.documents("ranking")
        ids = records.column("id").dictionary_encode()
        self.ids = ids.dictionary
        # Records with one id form a group. A query without an id is a group by itself.
        self.groups = np.array(ids.indices.fill_null(-1), np.int64)
        bare = np.flatnonzero(self.groups < 0)
        self.groups[bare] = len(self.ids) + np.arange(len(bare))
        self.n_groups = len(self.ids) + len(bare)

    @cached_property
    def is_impression(self) -> Flags:
        return np.asarray((self.kinds >= Kind.RANKED_ROW) & (self.kinds <= Kind.SCORED_ROW))

    @cached_property
    def own_times(self) -> Floats:
        """0 where a record has no time of its own."""
        return np.where(self.timing == Timing.OWN, self.times, 0.0)

    @cached_property
    def rankings(self) -> tuple[np.ndarray, Flags]:
        """For each record, a hash of its distinct documents, and whether it ranks one twice."""
        return _hash_rankings(self.starts, self.documents, self.new_marks())

    def new_marks(self) -> Ints32:
        """Scratch space for a kernel, with an entry for each document."""
        return np.zeros(int(self.documents.max(initial=0)) + 1, np.int32)

    def earliest_first(self, rows: Ints) -> Ints:
        """The order of `rows` by time. The clock and the kind break ties, and never the arrival."""
        return np.lexsort([self.kinds[rows], self.timing[rows], self.times[rows]])

    def sharing(self, rows: Ints, keys: Ints | None = None) -> Flags:
        """Which of `rows` have the same key as another of them. By default the key is the group."""
        keys = self.groups[rows] if keys is None else keys
        return np.asarray(np.bincount(keys)[keys] > 1)


@dataclass(frozen=True)
class ServedQueries:
    """The queries in some records, ordered by group and, within a group, by time."""

    rows: Ints  # by query: one of its records
    times: Floats  # by query: of its earliest record
    firsts: Ints  # by query: where its ranking starts in `documents`
    lengths: Ints
    # Each document is once in its ranking. The entry -n is a gap of n places that no page fills,
    # so that a page with a large offset takes no more room than another.
    documents: Ints32
    query_of: Ints  # by record; -1 for feedback, and for a ranking that does not count
    n_clashes: int  # pages and impressions whose place another had taken

    @property
    def n_records(self) -> Ints:
        """By query, without its feedback."""
        return np.bincount(self.query_of + 1, minlength=len(self.rows) + 1)[1:]

    def digests(self, grouped: Grouped) -> np.ndarray:
        """By record: a hash of the query that the record is part of, or 0."""
        documents = read_only(self.documents[ranges(self.firsts, self.lengths)])
        starts = read_only(starts_of(self.lengths))
        rankings, _ = _hash_rankings(starts, documents, grouped.new_marks())
        by_query = mix(rankings, self.times, grouped.timing[self.rows], self.n_records)
        return np.asarray(np.append(by_query, np.uint64(0))[self.query_of])


def find_queries(grouped: Grouped, is_live: Flags) -> ServedQueries:
    """Put the rankings among the live records together."""
    rows = _served_rows(grouped, is_live)
    places = _places(grouped, rows)
    leaders = rows.copy()  # for each row, the row that stands for its query
    if (shared := grouped.sharing(rows)).any():
        leaders[shared] = _leaders(grouped, rows[shared], places[shared])
    heads = rows[leaders == rows]
    number = np.full(len(grouped.records), -1)
    number[heads] = np.arange(len(heads))
    queries, times = number[leaders], grouped.times[heads]
    np.minimum.at(times, queries, grouped.times[rows])
    places = _pages_as_offsets(grouped, rows, queries, places)

    firsts, lengths = grouped.starts[heads], np.diff(grouped.starts)[heads]
    documents, n_clashes = grouped.documents, 0
    # The ranking of most queries is that of their one record, and needs no copy.
    needs_layout = grouped.sharing(rows, queries) | (places != 0) | grouped.rankings[1][rows]
    if needs_layout.any():
        pieces = rows[needs_layout], queries[needs_layout], places[needs_layout]
        laid_out, starts, more, n_clashes = _lay_out_pieces(grouped, *pieces)
        firsts[laid_out], lengths[laid_out] = len(documents) + starts[:-1], np.diff(starts)
        documents = read_only(np.concatenate([documents, more]))

    order = _ordered(grouped, heads, [grouped.groups[heads], times], (firsts, lengths, documents))
    number[rows] = np.argsort(order)[queries]
    return ServedQueries(
        heads[order], times[order], firsts[order], lengths[order], documents, number, n_clashes
    )


def mix(*columns: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row of some numeric columns."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        bits = (column + 0.0).view(np.uint64) if column.dtype == float else column.astype(np.uint64)
        for factor in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93):
            hashes = (hashes ^ bits) * np.uint64(factor)
            hashes ^= hashes >> np.uint64(31)
    return hashes


def _served_rows(grouped: Grouped, is_live: Flags) -> Ints:
    """The records whose documents somebody saw, and that no better record describes."""
    ranks = is_live & (grouped.kinds != Kind.FEEDBACK) & (grouped.kinds != Kind.SPAN)
    if "span" in grouped.records:
        ranks[_nested_spans(grouped, is_live, ranks)] = False
    has_list = np.zeros(grouped.n_groups, bool)
    has_list[grouped.groups[ranks & ~grouped.is_impression]] = True
    return np.flatnonzero(ranks & ~(grouped.is_impression & has_list[grouped.groups]))


def _nested_spans(grouped: Grouped, is_live: Flags, ranks: Flags) -> Ints:
    """The rankings of retrievers that another retriever called. Only the outermost was served."""
    spans, parents = grouped.records.numbers("span"), grouped.records.numbers("parent")
    rows = np.flatnonzero(is_live & (spans != 0))
    rows = rows[grouped.sharing(rows)]
    rows = rows[np.argsort(parents[rows])]  # if a span names two parents, the greater one counts
    keys = list(zip(grouped.groups[rows].tolist(), spans[rows].tolist(), strict=True))
    children = defaultdict(list)
    for key, parent in dict(zip(keys, parents[rows].tolist(), strict=True)).items():
        children[key[0], parent].append(key)
    is_retriever = ranks | ((grouped.kinds == Kind.SPAN) & (grouped.places > 0))
    retrievers, nested = set(compress(keys, is_retriever[rows])), set()
    for outer in retrievers:
        below = [*children[outer]]
        while below:
            if (key := below.pop()) not in retrievers:
                below += children[key]
            elif key != outer:
                nested.add(key)
    return rows.compress([key in nested for key in keys])


def _places(grouped: Grouped, rows: Ints) -> Floats:
    """The rows' places, with ranks and page numbers counted from 0."""
    kinds, places = grouped.kinds[rows], grouped.places[rows]
    is_counted = (kinds >= Kind.NUMBERED_PAGE) & (kinds <= Kind.RANKED_EVENT)
    if is_counted.any():
        # A log counts from 1, unless a rank or page number of the same query id is 0.
        groups, bases = grouped.groups[rows[is_counted]], np.ones(grouped.n_groups)
        bases[groups[places[is_counted] == 0]] = 0
        places[is_counted] -= bases[groups]
    return np.asarray(places)


def _pages_as_offsets(grouped: Grouped, rows: Ints, queries: Ints, places: Floats) -> Floats:
    """Turn page numbers into offsets. A query's page size is the length of its longest page."""
    pages = np.flatnonzero(grouped.kinds[rows] == Kind.NUMBERED_PAGE)
    if not len(pages):
        return places
    sizes, places = np.zeros(len(rows), np.int64), places.copy()
    np.maximum.at(sizes, queries, np.diff(grouped.starts)[rows])
    places[pages] = np.minimum(places[pages] * sizes[queries[pages]], MAX_RANKING)
    return places


def _leaders(grouped: Grouped, rows: Ints, places: Floats) -> Ints:
    """For rows that share their query id, the row that stands for each one's query.

    A row at the first place starts a query, unless an earlier row has started the same one. Any
    other row belongs to the last query that started before it, or else to the first.
    """
    kinds, groups, hashes = grouped.kinds[rows], grouped.groups[rows], grouped.rankings[0][rows]
    is_scored = kinds == Kind.SCORED_ROW
    # A first page or an event that is seen again is no new search. A table that scores a document
    # twice for one id holds several searches, which only their times tell apart.
    by_time = (kinds == Kind.QUERY) | (kinds == Kind.RANKED_ROW)
    if is_scored.any():
        _, pairs = np.unique(mix(groups[is_scored], hashes[is_scored]), return_inverse=True)
        by_time |= is_scored & np.isin(groups, groups[is_scored][grouped.sharing(pairs, pairs)])
    searches = mix(groups, hashes * ~grouped.is_impression[rows], grouped.own_times[rows] * by_time)

    starting = np.flatnonzero((places == 0) | is_scored)
    starting = starting[grouped.earliest_first(rows[starting])]
    _, earliest, which = np.unique(searches[starting], return_index=True, return_inverse=True)
    leaders, heads = np.full(len(rows), -1), rows[starting[earliest]]
    leaders[starting] = heads[which]
    if len(later := np.flatnonzero(leaders < 0)):
        leaders[later] = _latest_before(grouped, heads, rows[later])
    return leaders


def _latest_before(grouped: Grouped, heads: Ints, rows: Ints) -> Ints:
    """For each later page or impression, the row that starts its query.

    That is the last of its group's `heads` before it, or else the first one after it. In a group
    without any head, the earliest of `rows` starts the only query.
    """
    groups = grouped.groups
    heads = heads[_ordered(grouped, heads, [groups[heads], grouped.times[heads]])]
    fallback = np.zeros(grouped.n_groups, np.int64)
    latest_first = rows[grouped.earliest_first(rows)[::-1]]
    fallback[groups[latest_first]] = latest_first
    fallback[groups[heads[::-1]]] = heads[::-1]
    leaders = fallback[groups[rows]]
    choosing = np.flatnonzero(np.bincount(groups[heads], minlength=len(fallback))[groups[rows]] > 1)
    both = np.concatenate([heads, rows[choosing]])
    keys = groups[both] * len(both) + np.unique(grouped.times[both], return_inverse=True)[1]
    before = heads[np.maximum(keys[: len(heads)].searchsorted(keys[len(heads) :], "right") - 1, 0)]
    is_own = groups[before] == groups[rows[choosing]]
    leaders[choosing[is_own]] = before[is_own]
    return np.asarray(leaders)


def _lay_out_pieces(
    grouped: Grouped, rows: Ints, queries: Ints, places: Floats
) -> tuple[Ints, Ints, Ints32, int]:
    """The queries that the rows belong to, their rankings end to end, and the number of clashes."""
    is_scored = grouped.kinds[rows] == Kind.SCORED_ROW
    order = _ordered(grouped, rows, [queries, places, grouped.times[rows] * ~is_scored])
    rows, queries, places = rows[order], queries[order], np.where(is_scored, -1, places)[order]
    laid_out, first_pieces = np.unique(queries, return_index=True)
    firsts, lengths = grouped.starts[rows], np.diff(grouped.starts)[rows]
    documents = np.empty(lengths.sum() + len(rows), np.int32)  # a gap may precede each piece
    pieces = np.append(first_pieces, len(rows)), firsts, lengths, places.astype(np.int64)
    starts, n_clashes = _lay_out(*pieces, grouped.documents, grouped.new_marks(), documents)
    return laid_out, starts, documents[: starts[-1]], n_clashes


def _ordered(
    grouped: Grouped,
    rows: Ints,
    keys: list[np.ndarray],
    rankings: tuple[Ints, Ints, Ints32] | None = None,
) -> Ints:
    """The order of `rows` by `keys`, of which the first is a number from 0 up.

    Ties go by the ids in the rows' rankings. Among scored rows the later id goes first, as in
    trec_eval.
    """
    order = np.argsort(keys[0], kind="stable")
    at = np.flatnonzero(grouped.sharing(rows, keys[0])[order])
    order[at] = order[at][np.lexsort([key[order[at]] for key in reversed(keys)])]
    is_tied = np.all([np.diff(key[order[at]]) == 0 for key in keys], axis=0)
    if is_tied.any():
        at = at[np.append(is_tied, False) | np.append(False, is_tied)]
        tied, starts = order[at], grouped.starts
        firsts, lengths, documents = rankings or (
            starts[rows],
            np.diff(starts)[rows],
            grouped.documents,
        )
        ranked = np.maximum(documents[ranges(firsts[tied], lengths[tied])], NO_DOCUMENT)
        ids = grouped.name(ranked).fill_null("")
        joined = pc.binary_join(as_lists(starts_of(lengths[tied]), ids), pa.scalar("\0", TEXT))
        by_ids = np.array(pc.rank(joined, tiebreaker="dense"), np.int64)
        by_ids[grouped.kinds[rows[tied]] == Kind.SCORED_ROW] *= -1
        has_own_time = grouped.timing[rows[tied]] == Timing.OWN
        order[at] = tied[np.lexsort([has_own_time, by_ids, *(key[tied] for key in keys[::-1])])]
    return order


@kernel
def _hash_rankings(starts: Ints, documents: Ints32, marks: Ints32) -> tuple[np.ndarray, Flags]:
    hashes, repeats = np.empty(len(starts) - 1, np.uint64), np.zeros(len(starts) - 1, np.bool_)
    for row in range(len(hashes)):
        code = np.uint64(1)
        for document in documents[starts[row] : starts[row + 1]]:
            if document >= 0:
                if marks[np.uint32(document)] == row + 1:
                    repeats[row] = True
                    continue
                marks[np.uint32(document)] = row + 1
            code = (code + np.uint64(document + 2)) * np.uint64(0x9E3779B97F4A7C15)
            code ^= code >> np.uint64(29)
        hashes[row] = code
    return hashes, repeats


@kernel
def _lay_out(
    first_pieces: Ints,
    firsts: Ints,
    lengths: Ints,
    places: Ints,
    documents: Ints32,
    marks: Ints32,
    laid_out: Ints32,
) -> tuple[Ints, int]:
    """Write each query's pieces one after another, with the gaps between them.

    A document counts at its first place. A piece whose place is taken moves down, and one with the
    place -1 follows the piece before it. Returns where each ranking starts, and how many moved.
    """
    starts, n_clashes, end = np.zeros(len(first_pieces), np.int64), 0, 0
    for query in range(len(starts) - 1):
        covered = written = 0  # places: those that the pieces claim, and those in `laid_out`
        for piece in range(first_pieces[query], first_pieces[query + 1]):
            gap = places[piece] - max(covered, written)
            if gap > 0:
                laid_out[end] = -gap
                end, written = end + 1, written + gap
            before = end
            for at in range(lengths[piece]):
                document = documents[firsts[piece] + at]
                if document == NO_DOCUMENT:
                    if places[piece] + at < covered:
                        continue
                elif marks[document] == query + 1:
                    continue
                else:
                    marks[document] = query + 1
                laid_out[end] = document
                end += 1
            written += end - before
            n_clashes += end > before and 0 <= places[piece] < covered
            covered = max(covered, places[piece] + lengths[piece])
        starts[query + 1] = end
    return starts, n_clashes
