"""Values from a full ranking of the corpus, for settling and for one-shot use."""

from collections.abc import Callable, Sequence

import numpy as np

from stream_valuer.arrays import Floats, Ints, Vectors
from stream_valuer.engine.moment import Moment, add_up
from stream_valuer.games.plan import Plan, choose_plan
from stream_valuer.games.play import play
from stream_valuer.games.types import Shares
from stream_valuer.records import Queries, Ranking
from stream_valuer.search.ranking import Ranker
from stream_valuer.settings import Game, Sampling
from stream_valuer.store.tally import RunningTally

# Sees each block of rankings, on the thread that made it. What it raises ends the work.
Watcher = Callable[[slice, Ranking], None]


def make_ranker(vectors: Vectors, game: Game) -> Ranker:
    return Ranker(vectors, game.metric, exact_ranks=game.k)


def plan_for(
    moment: Moment,
    game: Game,
    sampling: Sampling,
    n_queries: int,
    targets: Floats,
    *,
    of_owners: bool,
) -> Plan:
    """How to value one game, such that a sampled mean over `n_queries` keeps its guarantee."""
    return choose_plan(
        game,
        sampling,
        n_documents=len(moment.rows),
        n_owners=moment.n_active_owners if of_owners else None,
        n_queries=n_queries,
        label_range=_range(moment.players.numbers[moment.rows]),
        target_range=_range(targets),
    )


def value_in_full(
    ranker: Ranker,
    moment: Moment,
    queries: Queries,
    seeds: Ints,
    game: Game,
    sampling: Sampling,
    *,
    games: Sequence[bool],
    watch: Watcher,
    n_planned: int | None = None,
) -> RunningTally:
    """Play the documents' game (`False` in `games`), the owners' (`True`), or both."""
    if not len(moment.rows):
        return moment.tally(len(queries), None, None)
    n_planned = n_planned or len(queries)
    plans = {
        of_owners: plan_for(moment, game, sampling, n_planned, queries.targets, of_owners=of_owners)
        for of_owners in games
    }
    goals = moment.goals(queries, seeds)

    def start() -> dict[bool, Shares]:
        return {
            of_owners: moment.no_shares(of_owners=of_owners, sampled=not plan.exact)
            for of_owners, plan in plans.items()
        }

    def consume(shares: dict[bool, Shares], which: slice, ranking: Ranking) -> None:
        for of_owners, plan in plans.items():
            play(plan, ranking, goals[which], moment.players, shares[of_owners])
        watch(which, ranking)

    distances = game.weights == "distance"
    threads = ranker.rank(
        queries.vectors, moment.rows, distances=distances, start=start, consume=consume
    )
    summed = {of_owners: add_up([each[of_owners] for each in threads]) for of_owners in plans}
    return moment.tally(len(queries), summed.get(False), summed.get(True))


def _range(numbers: Floats) -> tuple[float, float]:
    known = numbers[~np.isnan(numbers)]
    return (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
