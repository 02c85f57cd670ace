"""Exact KNN-Shapley values against the whole corpus. Start here to read the exact kernel.

Settling and one-shot valuation both call `value_in_full`. The method is that of Jia et al.,
"Efficient Task-Specific Data Valuation for Nearest Neighbor Algorithms" (VLDB 2019), Theorem 1.

Formula
-------
Number one query's N documents from the nearest, and let m_i be the relevance of the i-th. In a
*linear* game, whose utility is a weighted sum of the K nearest relevances, that document's value is

    s_i = m_i c_i - sum over j > i of m_j (c_{j-1} - c_j)

where c_i is the weight that it can expect when it joins a coalition. In the paper's game,
c_i = min(i, K) / (i K). `games/exact/linear.py` gives c for the other linear games.

Method
------
The paper sorts all N documents for each query. Far from the query, however, c hardly changes from
one rank to the next, so most documents need only be counted. Paths are inside `stream_valuer/`.

1. Score. One float32 matrix product gives a block of queries a *score* for every document, which
   grows with the distance (`search/exact/product.py`, driven by `Ranker.score` in
   `search/exact/ranking.py`). `search/exact/scores.py` bounds each score's rounding error.
2. Count. For each query, count the relevant and the other documents in narrow *bins* of their
   scores (`search/exact/bins.py`).
3. Choose the bins whose inner order matters: the nearest, and those in which a relevant document
   could move a value too much (`games/exact/binned.py`).
4. Sort the documents of the chosen bins by score, and order near-ties in the first ranks by float64
   distance (`search/exact/ordering.py`).
5. Value. Apply the formula to each sorted document, and its average over all orders to each other
   bin (`games/exact/binned.py`). If the expected error is too large, choose more bins and go back
   to step 4.
6. Break ties. Order the later near-ties by float64 distance too, where a swap would move the values
   too much (`search/exact/ties.py`).
7. Add the values to the totals (`engine/vectors/binned.py`, which also drives steps 2 to 6).

Up to 8,192 documents, every document is sorted and no bin is averaged. Other games, and corpora of
up to 256 documents, replace steps 2 to 7 with a full ranking (`rank_in_full`) and `games/play.py`.
A game for which `games/plan.py` finds no quick exact algorithm is sampled. The owners' linear game
on a large corpus usually ranks only each owner's K nearest (`search/exact/owners.py`).

Accuracy
--------
The seven steps sample nothing and leave no document out.

- The first 256 ranks, and all ranks at which c is steep, are in the order of float64 distances. The
  error bound of step 1 proves which scores are too close to trust.
- Averaging a bin is exact if all of its documents are relevant, or none is. A mixed bin is averaged
  only if c falls by at most 2e-5 across it.
- Steps 5 and 6 keep the expected error of a query's values below 1e-4 of their L2 norm. This is an
  expectation over the orders within bins and near-ties, not a worst-case bound.
- Averaging keeps the sum of the values, so Shapley values still add up to the utility.
- A query's values do not depend on its block or on the number of cores.

Cost
----
With d dimensions, a query takes O(N d) time for the product and O(N) for counting and adding. The
radix sort is linear too, and usually sees about max(1,024, N / 128) documents.

A block's scores take 4 N bytes per query, and blocks shrink to keep that within about 1.2 GB. Each
core needs about 40 N bytes for buffers and totals. The corpus's vectors are never copied.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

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

# A callback that gets the positions of a few queries and their nearest documents. It runs on the
# thread that found them, and must not keep the arrays. An exception from it stops the valuation.
Watcher = Callable[[slice, Ranking], None]

_DEFAULT_HEAD = 100
_SMALL_CORPUS = 8192  # up to this size, short cuts gain too little to be worth their error
_BINNED_QUERIES_PER_CALL = 32  # to the kernel, if no game needs the memory of a full ranking
# Picking out each owner's K nearest beats a full sort if K is at most `_SMALL_K` and the picked
# documents are at most `_FEW_ENTRIES` of the corpus.
_SMALL_K, _FEW_ENTRIES = 32, 0.25


@dataclass(frozen=True)
class Plans:
    """How to play each game for some queries. It depends on all of them, so slices share it."""

    games: dict[Players, Plan]
    multiples: dict[Players, Ints]  # of the plan's quota, for each query

    @classmethod
    def of(
        cls,
        version: CorpusVersion,
        game: Game,
        sampling: Sampling,
        games: Sequence[Players],
        targets: Floats,
        n_planned: int,
        n_left_out: int,
    ) -> Self:
        plans = {
            players: plan_for(
                version, game, sampling, n_planned, targets, players, n_left_out=n_left_out
            )
            for players in games
            if players in version.games
        }
        multiples = {
            players: _quota_multiples(plan, version, sampling, targets)
            for players, plan in plans.items()
        }
        return cls(plans, multiples)

    def __getitem__(self, which: slice) -> Self:
        return type(self)(self.games, {key: each[which] for key, each in self.multiples.items()})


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
    planned: Plans | None = None,
) -> RunningTally:
    """Value the queries against every row of `version`, in each of the `games` that it has.

    `watch` sees at least the `n_head` nearest documents of each query, in their float64 order.
    `n_planned` is the number of queries that share the sampling budget, by default these alone.
    `left_out` names, for each query, one row that takes no part in its game.
    `planned` is for queries that are a slice of those that were planned together.
    """
    rows, attributes, n_left_out = version.rows, version.attributes, int(left_out is not None)
    if len(rows) <= n_left_out or not len(queries):
        return version.tally(len(queries), None, None)
    n_head = min(n_head or max(game.k, _DEFAULT_HEAD), len(rows) - n_left_out)
    planned = planned or Plans.of(
        version, game, sampling, games, queries.targets, n_planned or len(queries), n_left_out
    )
    plans, multiples = planned.games, planned.multiples
    judgments, exact_ranks = version.judgments(queries, seeds), n_head

    # Each game takes its own fastest path, so its values do not depend on which others are played.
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

    states = ranker.score(
        queries.vectors,
        rows,
        distances=game.needs_distances,
        start=start,
        consume=consume,
        exact_ranks=exact_ranks,
        left_out=left_out,
        queries_per_call=_BINNED_QUERIES_PER_CALL
        if binned and (entries or Players.OWNERS not in plans)
        else 1,
    )
    summed = {players: add_up([each[players] for each in states]) for players in plans}
    if binned:
        documents = summed[Players.DOCUMENTS]
        by_place, documents.totals = documents.totals, np.zeros_like(documents.totals)
        documents.totals[rows] = by_place[: len(rows)]
    return version.tally(len(queries), summed.get(Players.DOCUMENTS), summed.get(Players.OWNERS))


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
    """Plan one game, so that a sampled mean over `n_queries` queries keeps its error bound.

    If `sample_epsilon` is set, the plan is made for targets clipped to the labels' range, so that
    one stray target cannot make it too costly. `_quota_multiples` gives such queries more samples.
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


def _owners_entries(version: CorpusVersion, k: int) -> tuple[Ints32, Ints] | None:
    """The `owners` and `starts` for `rank_for_owners`, or None if a full sort is as quick."""
    owners = version.corpus.owner_of_row[version.rows].astype(np.int32)
    starts = np.append(0, np.cumsum(np.minimum(np.bincount(owners), k)))
    return (owners, starts) if starts[-1] <= _FEW_ENTRIES * len(owners) and k <= _SMALL_K else None


def _quota_multiples(
    plan: Plan, version: CorpusVersion, sampling: Sampling, targets: Floats
) -> Ints:
    """For each query, the multiple of the plan's quota of permutations that it gets."""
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
