"""Values from a full ranking of the corpus, for settling and for one-shot use."""

from collections.abc import Callable, Sequence

import numpy as np

from stream_valuer.arrays import Floats, Ints, Vectors
from stream_valuer.engine.valuation.corpus_version import CorpusVersion, add_up
from stream_valuer.games.plan import Plan, choose_plan
from stream_valuer.games.play import play
from stream_valuer.games.types import Shares
from stream_valuer.records import Players, Queries, Ranking
from stream_valuer.search.exact.ranking import Ranker
from stream_valuer.settings import Game, Sampling
from stream_valuer.store.tally import RunningTally

# Sees each block of rankings, on the thread that made it. What it raises ends the work.
Watcher = Callable[[slice, Ranking], None]


def make_ranker(vectors: Vectors, game: Game) -> Ranker:
    return Ranker(vectors, game.metric, exact_ranks=game.k)


def plan_for(
    version: CorpusVersion,
    game: Game,
    sampling: Sampling,
    n_queries: int,
    targets: Floats,
    players: Players,
) -> Plan:
    """How to value one game, such that a sampled mean over `n_queries` keeps its guarantee."""
    return choose_plan(
        game,
        sampling,
        n_documents=len(version.rows),
        n_owners=version.n_active_owners if players is Players.OWNERS else None,
        n_queries=n_queries,
        label_range=_range(version.attributes.numbers[version.rows]),
        target_range=_range(targets),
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
) -> RunningTally:
    """Play the documents' game, the owners', or both."""
    if not len(version.rows):
        return version.tally(len(queries), None, None)
    n_planned = n_planned or len(queries)
    plans = {
        players: plan_for(version, game, sampling, n_planned, queries.targets, players)
        for players in games
    }
    judgments = version.judgments(queries, seeds)

    def start() -> dict[Players, Shares]:
        return {
            players: version.no_shares(players, sampled=not plan.exact)
            for players, plan in plans.items()
        }

    def consume(shares: dict[Players, Shares], which: slice, ranking: Ranking) -> None:
        for players, plan in plans.items():
            play(plan, ranking, judgments[which], version.attributes, shares[players])
        watch(which, ranking)

    distances = game.weights == "distance"
    threads = ranker.rank(
        queries.vectors, version.rows, distances=distances, start=start, consume=consume
    )
    summed = {players: add_up([each[players] for each in threads]) for players in plans}
    return version.tally(len(queries), summed.get(Players.DOCUMENTS), summed.get(Players.OWNERS))


def _range(numbers: Floats) -> tuple[float, float]:
    known = numbers[~np.isnan(numbers)]
    return (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
