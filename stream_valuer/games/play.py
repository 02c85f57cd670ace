"""Play a block of queries by a plan."""

from stream_valuer.games.batch import make_batch
from stream_valuer.games.linear import play_linear
from stream_valuer.games.plan import Plan
from stream_valuer.games.types import Goals, Players, Shares
from stream_valuer.records import Ranking


def play(
    plan: Plan,
    ranking: Ranking,
    goals: Goals,
    players: Players,
    into: Shares,
    *,
    paper_tail: bool = False,
) -> None:
    """Add each query's Shapley values to `into`, which no other thread may use meanwhile."""
    if plan.by_owner or not plan.game.is_linear:
        raise ValueError("This plan is not for the documents of a linear game.")
    if ranking.rows.size == 0:
        return
    batch = make_batch(ranking, goals, players)
    utility, paid = play_linear(plan.rules, batch, plan.coefficients, paper_tail, into.totals)
    into.utility += utility
    if plan.game.analyst:
        into.analyst += utility - paid
