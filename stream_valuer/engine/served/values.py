"""Values from served rankings, query by query.

A document below the last relevant one changes no coalition's utility. So it is worth 0, and the
game without it gives every other document, every owner and the analyst the same value. That makes
a ranking, cut after its last relevant document, as good as the whole corpus.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from stream_valuer.compute import kernel
from stream_valuer.engine.served.join import GradedRankings
from stream_valuer.engine.valuation.evidence import Asked, Heads
from stream_valuer.engine.valuation.single_queries import QueryShares
from stream_valuer.errors import InputError
from stream_valuer.games.exact.linear import coefficients, rank_weights
from stream_valuer.games.exact.owners import MAX_OWNERS_IN_TOP, ROUNDING
from stream_valuer.games.plan import Plan
from stream_valuer.games.play import play
from stream_valuer.games.types import Judgments, RowAttributes, Shares
from stream_valuer.model.arrays import (
    Flags,
    Floats,
    Ints,
    distinct,
    list_of_items,
    read_only,
    starts_of,
)
from stream_valuer.model.corpus import ABSENT, Names
from stream_valuer.model.records import Players, Ranking
from stream_valuer.settings.game import Game
from stream_valuer.settings.served import ServedSettings
from stream_valuer.store.tally import Packed, Sums, Tally

_plan = lru_cache(maxsize=64)(Plan)  # a plan keeps its coefficients
_PLACES_PER_ROUND = 2**19  # of the owners' game, which needs about 120 bytes for each


@dataclass(frozen=True)
class OneGame:
    """What some queries give to the players of one game."""

    shares: QueryShares
    unowned: Floats  # by query: the value of the places that no page filled

    def analyst(self, utilities: Floats, signs: Floats) -> float:
        paid = (self.shares.values * signs[self.shares.queries]).sum()
        return float(((utilities - self.unowned) * signs).sum() - paid)


@dataclass(frozen=True)
class ServedValues:
    """What each of some queries gives."""

    utilities: Floats  # by query
    heads: Heads
    documents: OneGame
    owners: OneGame | None
    has_analyst: bool

    def tally(self, signs: Floats | None = None, asked: Asked | None = None) -> Tally:
        """The sparse sum. A query with the sign 0 is left out, and one with -1 taken back.

        With `asked`, the tally has examples.
        """
        given, signs = signs, np.ones(len(self.utilities)) if signs is None else signs
        sums = Sums(queries=int(signs.sum()), utility=float((signs * self.utilities).sum()))
        shares = self.documents.shares
        columns = {"documents": _add_up(shares, shares.values, signs)}
        sums.unowned = float((signs * self.documents.unowned).sum())
        if self.has_analyst:
            sums.analyst = self.documents.analyst(self.utilities, signs)
        if self.owners is not None:
            shares = self.owners.shares
            columns["owners"] = _add_up(shares, shares.values, signs)
            columns["owner_squares"] = _add_up(shares, np.square(shares.values), signs)
            columns["owner_products"] = _add_up(shares, shares.products(), signs)
            sums.owners_unowned = float((signs * self.owners.unowned).sum())
            if self.has_analyst:
                sums.owners_analyst = self.owners.analyst(self.utilities, signs)
        return Tally(sums, columns).beside(self.heads.tally(asked, given))


def check_served_game(game: Game, *, has_owners: bool) -> None:
    """Refuse a game that cannot be played from rankings alone."""
    if game.task == "regression":
        raise InputError(
            "Regression cannot be valued from served rankings: every document of the corpus "
            "counts in it, served or not. Drop --task regression, or value queries with vectors."
        )
    if game.weights == "distance":
        raise InputError(
            "Distance weights need vectors, which served rankings lack. "
            "Use --weights dcg to count the first ranks more."
        )
    if game.utility != "precision":
        raise game.refusal(
            "served rankings",
            "Unserved documents count in it too: drop --utility, or value queries with vectors.",
        )
    if has_owners and game.values_owners and game.k > MAX_OWNERS_IN_TOP:
        raise InputError(f"Owners of served documents need a k of at most {MAX_OWNERS_IN_TOP}.")


def value_rankings(
    rankings: GradedRankings,
    game: Game,
    settings: ServedSettings,
    attributes: RowAttributes,
    labels: Names,
) -> ServedValues:
    """Play the documents' game, and the owners' if `attributes` has owners.

    The rankings' documents are rows of `attributes`. The values are exact, except for a query with
    a label: unserved documents may have that label too.
    """
    check_served_game(game, has_owners=attributes.owners is not None)
    rows, starts = rankings.documents.astype(np.int64), starts_of(rankings.lengths)
    query_of = list_of_items(starts)
    places = np.arange(len(rows) + 1) if rows.min(initial=0) >= 0 else starts_of(_widths(rows))
    ranks = places[:-1] - places[starts][query_of]
    query_labels = np.full(len(rankings.lengths), ABSENT, np.int32)
    has_label = None
    if rankings.labels.null_count < len(rankings.labels):
        query_labels = labels.find_all(rankings.labels.to_pylist())
        has_label = (rows >= 0) & (query_labels[query_of] >= 0)
        has_label[has_label] = (
            attributes.labels[rows[has_label]] == query_labels[query_of[has_label]]
        )
    relevances = _relevances(rankings, query_of, ranks, has_label, game.k, settings)

    width = max(int(ranks.max(initial=0)) + 1, game.k)
    weights = np.append(rank_weights(game), np.zeros(width - game.k))
    values, utilities = _recursion(
        starts, ranks, read_only(relevances), coefficients(game, width), weights
    )
    if places[-1] > len(rows):
        values *= _widths(rows)
    shares, n_queries = QueryShares(query_of, rows, values), len(utilities)
    owners = None
    if attributes.owners is not None and game.values_owners:
        owners = _owners_game(game, shares, ranks, relevances, attributes, utilities)
    documents = _known_players(shares, n_queries)
    if documents.shares is not shares:
        ranks, relevances = ranks[rows >= 0], relevances[rows >= 0]
    heads = Heads(documents.shares, ranks, relevances, query_labels, game.k)
    return ServedValues(utilities, heads, documents, owners, game.analyst)


def _relevances(
    rankings: GradedRankings,
    query_of: Ints,
    ranks: Ints,
    has_label: Flags | None,
    k: int,
    settings: ServedSettings,
) -> Floats:
    """For each ranked document. A vote scales the grades, or else stands for those of the top K."""
    relevances, votes = rankings.grades, rankings.votes
    if settings.position_bias:
        weights = np.minimum((ranks + 1.0) ** settings.position_bias, settings.position_clip)
        relevances = relevances * weights
    if rankings.whole_grades.any():
        relevances = np.maximum(relevances, rankings.whole_grades[query_of] * (ranks < k))
    if has_label is not None:
        relevances = np.maximum(relevances, has_label)
    if votes.any():
        is_ungraded = np.bincount(query_of, relevances, len(votes)) == 0
        relevances = np.where((is_ungraded & (votes != 0))[query_of], ranks < k, relevances)
        relevances = relevances * np.where(votes != 0, votes, 1)[query_of]
    if rankings.documents.min(initial=0) < 0:
        relevances = relevances * (rankings.documents >= 0)
    return relevances


def _widths(rows: Ints) -> Ints:
    """How many places each entry of a ranking takes."""
    return np.maximum(-rows, 1)


def _known_players(shares: QueryShares, n_queries: int) -> OneGame:
    if not (is_unknown := shares.players < 0).any():
        return OneGame(shares, np.zeros(n_queries))
    known = shares.queries[~is_unknown], shares.players[~is_unknown], shares.values[~is_unknown]
    unowned = np.bincount(shares.queries[is_unknown], shares.values[is_unknown], n_queries)
    return OneGame(QueryShares(*known), unowned.astype(np.float64))


def _owners_game(
    game: Game,
    ranked: QueryShares,
    ranks: Ints,
    relevances: Floats,
    attributes: RowAttributes,
    utilities: Floats,
) -> OneGame:
    """The owners' game, in which each place of a gap has an owner of its own."""
    n_queries = len(utilities)
    if attributes.n_owners == 1 and not game.analyst and ranked.players.min(initial=0) >= 0:
        # A lone player is worth the whole utility. That is every store whose owners are not known.
        shares = QueryShares(np.arange(n_queries), np.zeros(n_queries, np.int64), utilities)
        return OneGame(shares, np.zeros(n_queries))
    # The top K was kept for evidence. Only what lies up to the last relevant document plays.
    relevant, depths = np.flatnonzero(relevances), np.zeros(n_queries, np.int64)
    np.maximum.at(depths, ranked.queries[relevant], ranks[relevant] + 1)
    plays = np.flatnonzero(ranks < depths[ranked.queries])
    rounds = (starts_of(depths) // _PLACES_PER_ROUND)[ranked.queries[plays]]
    found, unowned = [], np.zeros(n_queries)
    for some in np.split(plays, np.flatnonzero(np.diff(rounds)) + 1):
        entries = ranked.queries[some], ranked.players[some], relevances[some]
        known = _known_players(_owner_shares(game, *entries, attributes), n_queries)
        found.append((known.shares.queries, known.shares.players, known.shares.values))
        unowned += known.unowned
    return OneGame(QueryShares(*map(np.concatenate, zip(*found, strict=True))), unowned)


def _owner_shares(
    game: Game, queries: Ints, rows: Ints, relevances: Floats, attributes: RowAttributes
) -> QueryShares:
    """For the entries of whole queries. The owners of unfilled places get negative numbers."""
    assert attributes.owners is not None
    if rows.min(initial=0) < -1:
        places = np.arange(len(rows)).repeat(_widths(rows))
        queries, rows, relevances = queries[places], rows[places], relevances[places]
    present, queries = distinct(queries)
    depths, signs = np.bincount(queries), np.sign(np.bincount(queries, relevances))
    ranks, n_unknown = np.arange(len(rows)) - starts_of(depths)[queries], int(depths.max(initial=0))
    known = attributes.owners[np.maximum(rows, 0)].astype(np.int64)
    n_players = n_unknown + max(attributes.n_owners, 1)
    pairs, positions = distinct(queries * n_players + np.where(rows < 0, ranks, n_unknown + known))
    # A query's relevances all have one sign, and the game is linear in them.
    values = _play_owners(game, depths, np.abs(relevances), positions)[: len(pairs)]
    queries = pairs // n_players
    return QueryShares(present[queries], pairs % n_players - n_unknown, values * signs[queries])


def _play_owners(game: Game, lengths: Ints, relevances: Floats, owners: Ints) -> Floats:
    """Each entry plays as a row of its own, so that the totals are the single queries' values."""
    n, starts = len(relevances), np.cumsum(lengths) - lengths
    # One more row, which is irrelevant and has its own owner, pads the rankings.
    relevances = np.append(relevances, 0.0)
    owner_of = np.append(owners, n).astype(np.int32)
    attributes = RowAttributes(np.full(n + 1, ABSENT, np.int32), np.zeros(n + 1), owner_of, n + 1)
    shares = Shares.zeros(n + 1, False)
    shorter, width = 0, 8
    while shorter < lengths.max(initial=0):
        which = np.flatnonzero((shorter < lengths) & (lengths <= width))
        ranks = np.arange(lengths[which].max(initial=0))
        rows = np.where(ranks < lengths[which, None], starts[which, None] + ranks, n)
        rows = rows.astype(np.int32)
        is_relevant = relevances[rows] > 0
        judgments = Judgments(
            labels=np.full(len(which), ABSENT, np.int32),
            targets=np.zeros(len(which)),
            relevant_starts=np.append(0, np.cumsum(is_relevant.sum(axis=1))),
            relevant_rows=rows[is_relevant],
            relevant_grades=relevances[rows[is_relevant]],
            seeds=which,
        )
        play(_plan(game, width, Players.OWNERS), Ranking(rows), judgments, attributes, shares)
        shorter, width = width, 4 * width
    return shares.totals[:n]


@kernel
def _recursion(
    starts: Ints, ranks: Ints, relevances: Floats, c: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The formula of `games/exact/linear.py`: each entry's value, and each query's utility.

    A gap gets the value of one of its places, which are all worth the same.
    """
    values, utilities = np.empty(len(relevances)), np.zeros(len(starts) - 1)
    for query in range(len(utilities)):
        loss = 0.0
        for entry in range(starts[query + 1] - 1, starts[query] - 1, -1):
            m, rank = relevances[entry], ranks[entry]
            values[entry] = m * c[rank] - loss
            utilities[query] += m * weights[rank]
            loss += m * (c[max(rank - 1, 0)] - c[rank])
    return values, utilities


def _add_up(shares: QueryShares, terms: Floats, signs: Floats) -> Packed:
    counted = np.flatnonzero((terms := terms * signs[shares.queries]) != 0)
    (players, at), terms = distinct(shares.players[counted]), terms[counted]
    totals = np.bincount(at, terms)
    # What rounding leaves of values that cancel must not read as a gain or a loss.
    is_left = np.abs(totals) > ROUNDING * np.bincount(at, np.abs(terms))
    return Packed.sparse(players, totals * is_left)
