"""Values against the whole corpus, for settling and for one-shot use."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from stream_valuer.engine.valuation.corpus_version import CorpusVersion, add_up
from stream_valuer.engine.valuation.single_queries import play_with_moments
from stream_valuer.engine.vectors.binned import BinnedGame
from stream_valuer.games.exact.binned import steep_ranks
from stream_valuer.games.plan import Plan, choose_plan
from stream_valuer.games.sampled.far_targets import multiples_of_quota
from stream_valuer.games.types import Judgments, RowAttributes, Shares
from stream_valuer.model.arrays import Floats, Ints, Ints32, Vectors
from stream_valuer.model.records import Players, Queries, Ranking
from stream_valuer.search.exact.ordering import EXACT_RANKS, ScoredQueries, Workspace
from stream_valuer.search.exact.owners import rank_for_owners
from stream_valuer.search.exact.ranking import Ranker, rank_in_full
from stream_valuer.settings import Game, Sampling
from stream_valuer.store.tally import RunningTally

logger = logging.getLogger(__name__)

# Sees a few queries' nearest documents, on the thread that found them, and may not keep the
# arrays. What it raises ends the work.
Watcher = Callable[[slice, Ranking], None]

_DEFAULT_HEAD = 100
_SMALL_CORPUS = 8192  # up to here, short cuts gain too little to be worth their error
_BINNED_HANDFUL = 32  # queries for each call from Python, if none needs room for a full ranking
# Picking out each owner's K nearest beats a full sort up to this K, and this share of the corpus.
_SMALL_K, _FEW_ENTRIES = 32, 0.25


def make_ranker(vectors: Vectors, game: Game) -> Ranker:
    return Ranker(vectors, game.metric, exact_ranks=game.k, radius=game.radius)


def plan_for(
    version: CorpusVersion,
    game: Game,
    sampling: Sampling,
    n_queries: int,
    targets: Floats,
    players: Players,
    *,
    n_left_out: int = 0,
) -> Plan:
    """How to value one game, such that a sampled mean over `n_queries` keeps its guarantee.

    Under a set `sample_epsilon`, it is made for targets within the labels' range. So no target
    can make it fail where it succeeds without any.
    """
    label_range = _label_range(version)
    if sampling.sample_epsilon:
        targets = np.clip(targets, *label_range)
    return choose_plan(
        game,
        sampling,
        n_documents=len(version.rows) - n_left_out,
        n_owners=version.n_active_owners if players is Players.OWNERS else None,
        n_queries=n_queries,
        label_range=label_range,
        target_range=_range(targets) if len(targets) else label_range,
    )


def value_in_full(
    ranker: Ranker,
    version: CorpusVersion,
    queries: Queries,
    seeds: Ints,
    game: Game,
    sampling: Sampling,
    *,
    games: Sequence[Players],
    watch: Watcher,
    n_planned: int | None = None,
    n_head: int | None = None,
    left_out: Ints32 | None = None,
) -> RunningTally:
    """Play the documents' game, the owners', or both, as far as `version` has them.

    `watch` sees at least the `n_head` nearest documents of each query, in their float64 order.
    `left_out` names, for each query, one row that takes no part in its game.
    """
    rows, attributes, n_left_out = version.rows, version.attributes, int(left_out is not None)
    if len(rows) <= n_left_out or not len(queries):
        return version.tally(len(queries), None, None)
    n_head = min(n_head or max(game.k, _DEFAULT_HEAD), len(rows) - n_left_out)
    n_planned, targets = n_planned or len(queries), queries.targets
    plans = {
        players: plan_for(
            version, game, sampling, n_planned, targets, players, n_left_out=n_left_out
        )
        for players in games
        if players in version.games
    }
    multiples = {
        players: _multiples(plan, version, sampling, targets) for players, plan in plans.items()
    }
    judgments, exact_ranks = version.judgments(queries, seeds), n_head

    # Each game takes the shortest way that it has, whichever other game is played.
    has_short_cuts, binned, entries = game.is_linear and len(rows) > _SMALL_CORPUS, None, None
    uses_c = game.is_linear or game.utility == "soft"
    if uses_c and (plan := plans.get(Players.DOCUMENTS)) and plan.exact:
        exact_ranks = max(n_head, steep_ranks(plan.coefficients))
        if game.is_linear and len(rows) > EXACT_RANKS:
            columns = ranker.columns(rows)
            binned = BinnedGame(plan, columns, attributes, has_short_cuts=has_short_cuts)
    if has_short_cuts and Players.OWNERS in plans:
        entries = _owners_entries(version, game.k)

    def start() -> dict[Players, Shares]:
        return {
            players: version.no_shares(players, sampled=not plan.exact)
            for players, plan in plans.items()
        }

    def consume(
        shares: dict[Players, Shares], which: slice, scored: ScoredQueries, space: Workspace
    ) -> None:
        some, ranking = judgments[which], None
        for players, plan in plans.items():
            into = shares[players]
            if binned and players is Players.DOCUMENTS:
                head = binned.play(scored, space, some, n_head, into)
            elif entries and players is Players.OWNERS:
                head = Ranking(np.empty((len(some), n_head), np.int32))
                for q in range(len(some)):
                    ranked = rank_for_owners(scored, q, space, *entries)
                    play_with_moments(
                        plan, Ranking(ranked[None]), some[q : q + 1], attributes, into
                    )
                    head.rows[q] = ranked[:n_head]
            else:
                head = ranking = ranking or rank_in_full(scored, space, game.metric, game.radius)
                _play_ranked(plan, multiples[players][which], ranking, some, attributes, into)
        watch(which, head)

    parts = ranker.score(
        queries.vectors,
        rows,
        distances=game.needs_distances,
        start=start,
        consume=consume,
        exact_ranks=exact_ranks,
        left_out=left_out,
        handful=_BINNED_HANDFUL if binned and (entries or Players.OWNERS not in plans) else 1,
    )
    summed = {players: add_up([each[players] for each in parts]) for players in plans}
    if binned:
        documents = summed[Players.DOCUMENTS]
        by_place, documents.totals = documents.totals, np.zeros_like(documents.totals)
        documents.totals[rows] = by_place[: len(rows)]
    return version.tally(len(queries), summed.get(Players.DOCUMENTS), summed.get(Players.OWNERS))


def _owners_entries(version: CorpusVersion, k: int) -> tuple[Ints32, Ints] | None:
    """The last arguments of `rank_for_owners`, or None if a full sort is as quick."""
    owners = version.corpus.owner_of_row[version.rows].astype(np.int32)
    starts = np.append(0, np.cumsum(np.minimum(np.bincount(owners), k)))
    return (owners, starts) if starts[-1] <= _FEW_ENTRIES * len(owners) and k <= _SMALL_K else None


def _multiples(plan: Plan, version: CorpusVersion, sampling: Sampling, targets: Floats) -> Ints:
    """How many times the plan's quota each query gets."""
    error = sampling.sample_epsilon
    if plan.exact or plan.game.task != "regression" or not error:
        return np.ones(len(targets), np.int64)
    n_players = version.n_active_owners if plan.players is Players.OWNERS else plan.n_documents
    label_range = _label_range(version)
    multiples, n_short = multiples_of_quota(plan, n_players, label_range, targets, error)
    if n_short:
        logger.warning(
            f"The values of {plan.players} may err by more than sample_epsilon ({error:g}): "
            f"{n_short:,} of {len(targets):,} queries have a target too far outside the labels' "
            f"range of {label_range[0]:g} to {label_range[1]:g} to be sampled that finely. They "
            "are counted, and the standard errors include them. Check the queries' targets."
        )
    return multiples


def _play_ranked(
    plan: Plan,
    multiples: Ints,
    ranking: Ranking,
    judgments: Judgments,
    attributes: RowAttributes,
    into: Shares,
) -> None:
    if plan.quota is None or multiples.max() == 1:
        play_with_moments(plan, ranking, judgments, attributes, into)
        return
    for q, multiple in enumerate(multiples.tolist()):
        own, one = replace(plan, quota=plan.quota.times(multiple)), slice(q, q + 1)
        play_with_moments(own, ranking[one], judgments[one], attributes, into)


def _label_range(version: CorpusVersion) -> tuple[float, float]:
    return _range(version.attributes.numbers[version.rows])


def _range(numbers: Floats) -> tuple[float, float]:
    known = numbers[~np.isnan(numbers)]
    return (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
