"""Each query's own values, where the games return only sums over queries.

The trick is to give each query its own copy of its players, so that no two queries' values add up.
"""

from dataclasses import dataclass

import numpy as np

from stream_valuer.compute import kernel
from stream_valuer.engine.valuation.corpus_version import OwnerShares
from stream_valuer.games.batch import (
    KernelBatch,
    Rules,
    grade_table,
    is_worthless,
    make_batch,
    relevance,
)
from stream_valuer.games.plan import Plan
from stream_valuer.games.play import play
from stream_valuer.games.player_order import order_players
from stream_valuer.games.types import Judgments, RowAttributes, Shares
from stream_valuer.model.arrays import Floats, Ints, Ints32, distinct, read_only
from stream_valuer.model.records import Players, Ranking


@dataclass(frozen=True)
class QueryShares:
    """One game's values, with an entry for each query and player. Any other value is 0."""

    queries: Ints  # indices among the queries that were valued, ascending
    players: Ints  # rows, or owners
    values: Floats

    def products(self) -> Floats:
        """Each value times what its query gives to all the players."""
        return np.asarray(self.values * np.bincount(self.queries, self.values)[self.queries])


def at_ranks(ranking: Ranking, ranks: Ints | Ints32) -> Ranking:
    """The entries of a ranking at the given ranks of each query."""
    distances = ranking.log_distances
    return Ranking(
        np.take_along_axis(ranking.rows, ranks, 1),
        None if distances is None else np.take_along_axis(distances, ranks, 1),
    )


def relevances_of(ranking: Ranking, judgments: Judgments, attributes: RowAttributes) -> Floats:
    """The relevance of each ranked row, in the shape of the ranking."""
    return _relevances(make_batch(ranking, judgments, attributes))


def document_values(
    plan: Plan, ranking: Ranking, judgments: Judgments, attributes: RowAttributes
) -> Floats:
    """Each ranked row's value in the game among the ranked rows, in the shape of the ranking."""
    shares = _play_apart(plan, ranking, judgments, attributes, None, ranking.rows.size)
    return shares.totals.reshape(ranking.rows.shape)


def play_with_moments(
    plan: Plan, ranking: Ranking, judgments: Judgments, attributes: RowAttributes, into: Shares
) -> None:
    """Like `play`, but for owners it also sums the squares and products of per-query values.

    Documents get their squares from the heads. Owners cannot, since they earn beyond the head too.
    """
    if plan.players is Players.DOCUMENTS or attributes.owners is None or not ranking.rows.size:
        play(plan, ranking, judgments, attributes, into)
        return
    assert isinstance(into, OwnerShares)
    if len(judgments) == 1 and attributes.n_owners <= ranking.rows.size:
        alone = OwnerShares.zeros(len(into.totals), not plan.exact)
        play(plan, ranking, judgments, attributes, alone)
        alone.squares, alone.products = np.square(alone.totals), alone.totals * alone.totals.sum()
        into.add(alone)
        return
    if 2 * plan.game.k * attributes.n_owners < ranking.rows.shape[1]:
        ranking = _owners_nearest(plan, ranking, judgments, attributes)
    rows, owner_of = read_only(ranking.rows, np.int32), read_only(attributes.owners, np.int32)
    players, queries, owners = _number_owners(rows, owner_of, int(attributes.n_owners))
    apart = _play_apart(plan, ranking, judgments, attributes, players, len(owners))
    present, at = distinct(owners)
    for column, values in (
        (into.totals, apart.totals),
        (into.variances, apart.variances),
        (into.squares, np.square(apart.totals)),
        (into.products, QueryShares(queries, owners, apart.totals).products()),
    ):
        if column is not None and values is not None:
            column[present] += np.bincount(at, values)
    into.utility += apart.utility
    into.analyst += apart.analyst
    into.analyst_variance += apart.analyst_variance


def _owners_nearest(
    plan: Plan, ranking: Ranking, judgments: Judgments, attributes: RowAttributes
) -> Ranking:
    """Keep each owner's K nearest documents. The others do not play, and are costly to copy."""
    ranks = _playing_ranks(plan.rules, make_batch(ranking, judgments, attributes))
    return at_ranks(ranking, ranks) if ranks.size else ranking


def _play_apart(
    plan: Plan,
    ranking: Ranking,
    judgments: Judgments,
    attributes: RowAttributes,
    owners: Ints32 | None,
    n_players: int,
) -> Shares:
    """Play with each entry of each ranking as a separate row. `owners` has each entry's owner."""
    rows, is_regression = ranking.rows.ravel(), plan.game.task == "regression"
    places = np.arange(len(rows), dtype=np.int32).reshape(ranking.rows.shape)
    numbers = attributes.numbers.take(rows) if is_regression else np.zeros(len(rows))
    own = RowAttributes(
        attributes.labels.take(rows), numbers, owners, n_players, attributes.classes
    )
    if len(judgments.relevant_rows):
        grades = relevances_of(ranking, judgments, attributes)
        is_graded = (grades > 0) & (judgments.labels < 0)[:, None]
        starts = np.append(0, np.cumsum(is_graded.sum(axis=1)))
        graded = starts, places[is_graded], grades[is_graded]
        judgments = Judgments(judgments.labels, judgments.targets, *graded, judgments.seeds)
    shares = Shares.zeros(n_players, not plan.exact)
    play(plan, Ranking(places, ranking.log_distances), judgments, own, shares)
    return shares


@kernel
def _relevances(batch: KernelBatch) -> Floats:
    found = np.zeros(batch.rows.shape)
    for query in range(len(found)):
        if not is_worthless(batch, query):
            rows, label, labels = batch.rows[query], batch.query_labels[query], batch.labels
            keys, grades = grade_table(batch, query)
            for rank in range(len(rows)):
                found[query, rank] = relevance(rows[rank], label, labels, keys, grades)
    return found


@kernel
def _playing_ranks(rules: Rules, batch: KernelBatch) -> Ints32:
    """Each query's ranks that play. Empty if their number varies; in full rankings it does not."""
    ranks = np.empty((0, 0), np.int32)
    for query in range(len(batch.rows)):
        order = order_players(rules, batch, query)
        if query == 0:
            ranks = np.empty((len(batch.rows), order.n_entries), np.int32)
        if order.n_entries != ranks.shape[1]:
            return np.empty((0, 0), np.int32)
        for entry in range(order.n_entries):
            ranks[query, entry] = order.ranks[entry]
    return ranks


@kernel
def _number_owners(rows: Ints32, owner_of: Ints32, n_owners: int) -> tuple[Ints32, Ints, Ints]:
    """Number the (query, owner) pairs. Returns each entry's pair, and the queries and owners."""
    most = len(rows) * min(rows.shape[1], n_owners)
    players, latest = np.empty(rows.size, np.int32), np.full(n_owners, -1, np.int32)
    queries, owners, n_pairs = np.empty(most, np.int64), np.empty(most, np.int64), 0
    for query in range(len(rows)):
        first = n_pairs
        for rank in range(rows.shape[1]):
            owner = owner_of[rows[query, rank]]
            if latest[owner] < first:
                latest[owner], queries[n_pairs], owners[n_pairs] = n_pairs, query, owner
                n_pairs += 1
            players[query * rows.shape[1] + rank] = latest[owner]
    return players, queries[:n_pairs], owners[:n_pairs]
