"""Exact values of a linear game without a full sort.

This module drives steps 2 to 7 of the method in `engine/vectors/exact.py`; read that first. It
connects `search/exact`, which counts and orders documents, to `games/exact/binned.py`, which values
the bins. A document's *place* is its position in corpus order.
"""

from typing import NamedTuple

import numpy as np

from stream_valuer.compute import kernel
from stream_valuer.games.batch import KernelBatch, grade_table, make_batch, relevance
from stream_valuer.games.exact import binned
from stream_valuer.games.plan import Plan
from stream_valuer.games.types import Judgments, RowAttributes, Shares
from stream_valuer.model.arrays import Floats, Ints32
from stream_valuer.model.records import Ranking
from stream_valuer.search.exact.bins import NO_LABEL, Codes, Labels, count_in_bins, pick_bins
from stream_valuer.search.exact.ordering import (
    GROUP,
    ScoredQueries,
    Workspace,
    is_too_shallow,
    put_in_order,
)
from stream_valuer.search.exact.scores import Columns
from stream_valuer.search.exact.ties import break_ties

_HEAD_DIVISOR = 128  # the nearest 1/128 is always sorted, which costs little beside counting all
_TOTALS_AT_ONCE = 2**14  # so many totals stay in the cache while a group of queries adds to them


class _BinnedRules(NamedTuple):
    weights: Floats
    c: Floats
    ranks: Floats
    labels: Labels  # by place
    first_ranks: int  # roughly the least number of documents in bin 0
    copies: Ints32  # one place for each vector that several documents share
    tied_ranks: int  # up to this rank, bins that hold such copies are sorted


class BinnedGame:
    """Plays the documents' game. Totals are by place, not by row, so writes are sequential."""

    def __init__(
        self, plan: Plan, columns: Columns, attributes: RowAttributes, *, has_short_cuts: bool
    ) -> None:
        c, labels = plan.coefficients, attributes.labels[columns.rows]
        labels = labels.astype(np.int16 if labels.max() < 2**15 else np.int32)  # less to read
        copies, tied = columns.copies.places, binned.tied_ranks(columns.copies.spread)
        first = len(labels) // _HEAD_DIVISOR if has_short_cuts else len(labels)
        ranks = binned.rank_table(c)
        self._rules = _BinnedRules(plan.rules.weights, c, ranks, labels, first, copies, tied)
        self._attributes, self._has_analyst = attributes, plan.game.analyst

    def play(
        self,
        scored: ScoredQueries,
        space: Workspace,
        judgments: Judgments,
        n_head: int,
        into: Shares,
    ) -> Ranking:
        """Add the queries' values to `into`, and return each query's `n_head` nearest rows.

        `n_head` must not exceed `scored.exact_ranks`.
        """
        head = Ranking(np.empty((len(judgments), n_head), np.int32))
        batch = make_batch(head, judgments, self._attributes)
        utility, paid = _play(self._rules, batch, scored, space, head.rows, into.totals)
        into.utility += utility
        into.analyst += utility - paid if self._has_analyst else 0.0
        return head


@kernel
def _play(
    rules: _BinnedRules,
    batch: KernelBatch,
    scored: ScoredQueries,
    space: Workspace,
    heads: Ints32,
    totals: Floats,
) -> tuple[float, float]:
    """Add to `totals` and fill `heads`. Return the utility, and the documents' share of it."""
    utility = paid = 0.0
    for first in range(0, len(heads), GROUP):
        tables = []
        for q in range(first, min(first + GROUP, len(heads))):
            codes = space.codes[q - first]
            worth, due, values, table = _value_query(rules, batch, scored, q, space, codes)
            utility, paid = utility + worth, paid + due
            for i in range(heads.shape[1]):
                heads[q, i] = scored.rows[space.places[space.order[i]]]
            for i in range(len(values)):
                totals[np.uint32(space.places[np.uint32(space.order[i])])] += values[i]
            if table.any():  # all zero if no averaged bin has a value, so the pass can be skipped
                tables.append((table, codes[: len(scored.rows)]))
        for start in range(0, len(scored.rows), _TOTALS_AT_ONCE):
            for table, codes in tables:
                _add_by_code(table, codes[start : start + _TOTALS_AT_ONCE], totals[start:])
    return utility, paid


@kernel
def _value_query(
    rules: _BinnedRules,
    batch: KernelBatch,
    scored: ScoredQueries,
    q: int,
    space: Workspace,
    codes: Codes,
) -> tuple[float, float, Floats, Floats]:
    """Value one query.

    Returns its utility, the sum of its documents' values, the sorted documents' values in the order
    of `space.order`, and a table of all other documents' values by code. Each document's code is
    written to `codes`.
    """
    rows, places, order = scored.rows, space.places, space.order
    label, (keys, grades) = batch.query_labels[q], grade_table(batch, q)
    first = batch.relevant_starts[q]
    graded = np.empty(batch.relevant_starts[q + 1] - first if label < 0 else 0, np.int32)
    for i in range(len(graded)):
        graded[i] = scored.place_of[batch.relevant_rows[first + i]]
    # A query with grades sorts every bin that has a relevant document, so it starts with a head of
    # just the first bin.
    n_first = max(rules.first_ranks, 4 * scored.exact_ranks)
    wanted, depth = (label, n_first) if label >= 0 else (NO_LABEL, 1)
    counts = count_in_bins(scored, q, codes, n_first, rules.labels, wanted, graded)
    bins = binned.average_bins(counts, rules.ranks)
    chosen, table = np.zeros(len(counts) // 2, np.bool_), np.empty(len(counts))
    n_tied = np.searchsorted(bins.edges[:-1], rules.tied_ranks) if label >= 0 else 0
    for place in rules.copies:
        b = codes[np.uint32(place)] >> 1
        chosen[b] |= b < n_tied

    while True:
        n_head = binned.choose_bins(bins, depth, label < 0, chosen)
        n_picked = pick_bins(codes, len(rows), chosen, places)
        if is_too_shallow(put_in_order(scored, q, space, n_picked, n_head)):
            depth = 4 * max(depth, n_head)
            continue
        relevances = np.empty(n_picked)
        for i in range(n_picked):
            place = np.uint32(places[i])
            relevances[i] = codes[place] & 1
            if label < 0 and relevances[i]:
                relevances[i] = relevance(rows[place], label, batch.labels, keys, grades)
        values = _in_order(relevances, order)
        paid, square, error = binned.value_bins(bins, chosen, rules.c, values, table)
        has_added = binned.choose_across_edges(bins, square, chosen)
        if error > binned.allowed_error(square):
            binned.choose_more_bins(bins, square, chosen)
        elif not has_added:
            break

    if break_ties(scored, q, space, relevances, rules.c, binned.spare_error(square, error)):
        values = _in_order(relevances, order)
        paid, _, _ = binned.value_bins(bins, chosen, rules.c, values, table)
    worth = 0.0
    for i in range(min(n_picked, len(rules.weights))):
        worth += rules.weights[i] * relevances[order[i]]
    return worth, paid, values, table


@kernel
def _in_order(relevances: Floats, order: Ints32) -> Floats:
    ordered = np.empty(len(relevances))
    for i in range(len(ordered)):
        ordered[i] = relevances[np.uint32(order[i])]
    return ordered


@kernel
def _add_by_code(table: Floats, codes: Codes, totals: Floats) -> None:
    for i in range(len(codes)):
        totals[i] += table[codes[i]]
