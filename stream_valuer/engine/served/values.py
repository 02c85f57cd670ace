"""Values from served rankings, query by query.

A document below the last relevant one changes no coalition's utility. So it is worth 0, and the
game without it gives every other document, every owner and the analyst the same value. That makes
a ranking, cut after its last relevant document, as good as the whole corpus.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from zlib import crc32

import numpy as np

from stream_valuer.engine.valuation.evidence import Asked, Heads
from stream_valuer.engine.valuation.single_queries import QueryShares
from stream_valuer.errors import InputError
from stream_valuer.games.exact.linear import rank_weights
from stream_valuer.games.exact.owners import MAX_OWNERS_IN_TOP, ROUNDING
from stream_valuer.games.plan import Plan
from stream_valuer.games.play import play
from stream_valuer.games.types import Judgments, RowAttributes, Shares
from stream_valuer.model.arrays import Floats, Ints, Ints32, distinct
from stream_valuer.model.corpus import ABSENT, Names
from stream_valuer.model.records import Players, Ranking
from stream_valuer.model.traffic import GradedRankings, JoinedQuery
from stream_valuer.settings import Game
from stream_valuer.settings.served import ServedSettings
from stream_valuer.store.examples import QUERY, records
from stream_valuer.store.tally import Packed, Sums, Tally

_plan = lru_cache(maxsize=64)(Plan)  # a plan keeps its coefficients


@dataclass(frozen=True)
class ServedValues:
    """The utilities and values of some served queries, query by query."""

    utilities: Floats  # by query
    heads: Heads  # the documents' game
    owners: QueryShares | None
    has_analyst: bool
    queries: Sequence[JoinedQuery]

    @property
    def documents(self) -> QueryShares:
        return self.heads.shares

    def tally(self, signs: Floats | None = None, *, examples: bool = True) -> Tally:
        """The sparse sum. A query with the sign 0 is left out, and one with -1 taken back."""
        signs = np.ones(len(self.utilities)) if signs is None else signs
        sums = Sums(queries=int(signs.sum()), utility=float(signs @ self.utilities))
        columns = {"documents": _add_up(self.documents, self.documents.values, signs)}
        sums.analyst = self._analyst(self.documents, signs)
        if (owners := self.owners) is not None:
            columns["owners"] = _add_up(owners, owners.values, signs)
            columns["owner_squares"] = _add_up(owners, np.square(owners.values), signs)
            columns["owner_products"] = _add_up(owners, owners.products(), signs)
            sums.owners_analyst = self._analyst(owners, signs)
        asked = self._asked if examples and self.queries else None
        return Tally(sums, columns).beside(self.heads.tally(asked, signs))

    def _analyst(self, shares: QueryShares, signs: Floats) -> float:
        if not self.has_analyst:
            return 0.0
        return float(signs @ self.utilities - (shares.values * signs[shares.queries]).sum())

    @cached_property
    def _asked(self) -> Asked:
        """One message may hold many queries, so a key needs the id as well as the offset."""
        queries = self.queries
        ids, offsets = [each.id for each in queries], np.array([each.offset for each in queries])
        keys = np.array([crc32(each.encode()) if each else 0 for each in ids]) << 31 ^ offsets
        facts = records(QUERY, keys, offsets, [each.time for each in queries])
        return Asked(facts, ids, [each.text for each in queries])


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
    row_of_document: Ints32 | None = None,
) -> ServedValues:
    """Play the documents' game, and the owners' if `attributes` has owners.

    Every ranked document needs a row, which by default is its number. The values are exact, except
    for a query with a label: unserved documents may have that label too.
    """
    check_served_game(game, has_owners=attributes.owners is not None)
    lengths, rows, relevances = rankings.lengths, rankings.documents, rankings.grades
    if row_of_document is not None:
        rows = row_of_document[rows].astype(np.int64)
    if len(rows) and rows.min() < 0:
        raise ValueError("A ranked document has no row.")
    query_of = np.repeat(np.arange(len(lengths)), lengths)
    ranks = np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[query_of]

    if settings.position_bias:
        weights = np.minimum((ranks + 1.0) ** settings.position_bias, settings.position_clip)
        relevances = relevances * weights
    if rankings.whole_grades.any():
        relevances = np.maximum(relevances, rankings.whole_grades[query_of] * (ranks < game.k))
    query_labels = np.full(len(lengths), ABSENT, np.int32)
    if rankings.labels:
        query_labels = labels.find_all(rankings.labels)
        wanted = query_labels[query_of]
        relevances = np.maximum(relevances, (attributes.labels[rows] == wanted) & (wanted >= 0))
    weights = np.append(rank_weights(game), 0)[np.minimum(ranks, game.k)]
    utilities = np.bincount(query_of, relevances * weights, len(lengths)).astype(np.float64)

    # The top K was kept for evidence. Only what lies up to the last relevant document plays.
    relevant, depths = np.flatnonzero(relevances > 0), np.zeros(len(lengths), np.int64)
    np.maximum.at(depths, query_of[relevant], ranks[relevant] + 1)
    plays, values = np.flatnonzero(ranks < depths[query_of]), np.zeros(len(rows))
    values[plays] = _play(game, depths, relevances[plays], None)
    heads = Heads(QueryShares(query_of, rows, values), ranks, relevances, query_labels, game.k)
    owners = None
    if attributes.owners is not None and game.values_owners:
        n_owners = max(attributes.n_owners, 1)
        pairs, positions = distinct(query_of[plays] * n_owners + attributes.owners[rows[plays]])
        values = _play(game, depths, relevances[plays], positions)[: len(pairs)]
        owners = QueryShares(pairs // n_owners, pairs % n_owners, values)
    return ServedValues(utilities, heads, owners, game.analyst, rankings.queries)


def _play(game: Game, lengths: Ints, relevances: Floats, owners: Ints | None) -> Floats:
    """Each entry plays as a row of its own, so that the totals are the single queries' values."""
    n, starts = len(relevances), np.cumsum(lengths) - lengths
    # One more row, which is irrelevant and has its own owner, pads the rankings.
    relevances = np.append(relevances, 0.0)
    owner_of = None if owners is None else np.append(owners, n).astype(np.int32)
    attributes = RowAttributes(np.full(n + 1, ABSENT, np.int32), np.zeros(n + 1), owner_of, n + 1)
    players, shares = Players.chosen(owners=owners is not None), Shares.zeros(n + 1, False)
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
        play(_plan(game, width, players), Ranking(rows), judgments, attributes, shares)
        shorter, width = width, 4 * width
    return shares.totals[:n]


def _add_up(shares: QueryShares, terms: Floats, signs: Floats) -> Packed:
    counted = np.flatnonzero((terms := terms * signs[shares.queries]) != 0)
    (players, at), terms = distinct(shares.players[counted]), terms[counted]
    totals = np.bincount(at, terms)
    # What rounding leaves of values that cancel must not read as a gain or a loss.
    is_left = np.abs(totals) > ROUNDING * np.bincount(at, np.abs(terms))
    return Packed.sparse(players, totals * is_left)
