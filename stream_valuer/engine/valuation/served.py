"""Values from served rankings, query by query.

A document below the last relevant one changes no coalition's utility. So it is worth 0, and the
game without it gives every other document, every owner and the analyst the same value. That makes
a ranking, cut after its last relevant document, as good as the whole corpus.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from stream_valuer.arrays import Floats, Ints, Ints32
from stream_valuer.corpus import ABSENT, Names
from stream_valuer.errors import InputError
from stream_valuer.games.linear import rank_weights
from stream_valuer.games.owners import MAX_OWNERS_IN_TOP, ROUNDING
from stream_valuer.games.plan import Plan
from stream_valuer.games.play import play
from stream_valuer.games.types import Judgments, RowAttributes, Shares
from stream_valuer.records import Players, Ranking
from stream_valuer.settings import Game
from stream_valuer.settings.served import ServedSettings
from stream_valuer.store.tally import Packed, Sums, Tally
from stream_valuer.traffic import GradedRankings

_plan = lru_cache(maxsize=64)(Plan)  # a plan keeps its coefficients


@dataclass(frozen=True)
class QueryShares:
    """One game's values, with an entry for each query and player. Any other value is 0."""

    queries: Ints  # indices among the queries that were valued, ascending
    players: Ints  # rows, or owners
    values: Floats


@dataclass(frozen=True)
class ServedValues:
    """What each of some queries gives."""

    utilities: Floats  # by query
    documents: QueryShares
    ranks: Ints  # from 0, for each entry of `documents`
    relevances: Floats  # likewise
    owners: QueryShares | None
    has_analyst: bool

    def tally(self, signs: Floats | None = None) -> Tally:
        """The sparse sum. A query with the sign 0 is left out, and one with -1 taken back."""
        signs = np.ones(len(self.utilities)) if signs is None else signs
        sums = Sums(queries=int(signs.sum()), utility=float(signs @ self.utilities))
        columns: dict[str, Packed] = {}
        columns["documents"], paid = _add_up(self.documents, signs)
        sums.analyst = sums.utility - paid if self.has_analyst else 0.0
        if self.owners is not None:
            columns["owners"], paid = _add_up(self.owners, signs)
            sums.owners_analyst = sums.utility - paid if self.has_analyst else 0.0
        return Tally(sums, columns)


def check_served_game(game: Game, *, has_owners: bool) -> None:
    """Refuse what a ranking alone cannot tell."""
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
    if has_owners and game.k > MAX_OWNERS_IN_TOP:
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
    if rankings.labels:
        wanted = labels.find_all(rankings.labels)[query_of]
        relevances = np.maximum(relevances, (attributes.labels[rows] == wanted) & (wanted >= 0))
    weights = np.append(rank_weights(game), 0)[np.minimum(ranks, game.k)]
    utilities = np.bincount(query_of, relevances * weights, len(lengths)).astype(np.float64)

    documents = QueryShares(query_of, rows, _play(game, lengths, relevances, None))
    owners = None
    if attributes.owners is not None:
        n_owners = max(attributes.n_owners, 1)
        pairs, positions = np.unique(
            query_of * n_owners + attributes.owners[rows], return_inverse=True
        )
        values = _play(game, lengths, relevances, positions)[: len(pairs)]
        owners = QueryShares(pairs // n_owners, pairs % n_owners, values)
    return ServedValues(utilities, documents, ranks, relevances, owners, game.analyst)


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


def _add_up(shares: QueryShares, signs: Floats) -> tuple[Packed, float]:
    values = shares.values * signs[shares.queries]
    if len(values) > shares.players.max(initial=0):  # then counting is cheaper than sorting
        players, at = np.arange(shares.players.max() + 1), shares.players
    else:
        players, at = np.unique(shares.players, return_inverse=True)
    totals = np.bincount(at, values).astype("<f8")
    # What rounding leaves of values that cancel must not read as a gain or a loss.
    is_left = np.abs(totals) > ROUNDING * np.bincount(at, np.abs(values))
    packed = Packed(totals[is_left].tobytes(), players[is_left].astype("<i4").tobytes())
    return packed, float(values.sum())
