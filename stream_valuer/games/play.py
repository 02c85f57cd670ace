"""Value a block of ranked queries with the algorithm that a `Plan` calls for."""

from stream_valuer.games.batch import KernelBatch, make_batch
from stream_valuer.games.costs import exact_algorithm
from stream_valuer.games.exact.linear import play_linear
from stream_valuer.games.exact.means import add_soft_terms, baselines, play_threshold, within
from stream_valuer.games.exact.owners import play_owners
from stream_valuer.games.exact.regression import play_regression
from stream_valuer.games.exact.top_sets import play_top_sets
from stream_valuer.games.plan import Plan
from stream_valuer.games.sampled.monte_carlo import play_sampled
from stream_valuer.games.types import Judgments, RowAttributes, Shares
from stream_valuer.model.records import Ranking


def play(
    plan: Plan,
    ranking: Ranking,
    judgments: Judgments,
    attributes: RowAttributes,
    into: Shares,
    *,
    paper_tail: bool = False,
) -> None:
    """Add each query's values to `into`, which no other thread may use meanwhile.

    The game is played among the ranked rows only. `paper_tail` selects the paper's approximation
    for documents in a linear game, which starts the recursion with a value of 0 for the last ranked
    row.
    """
    if ranking.rows.size == 0:
        return
    batch = make_batch(ranking, judgments, attributes)
    _check_fit(plan, batch, into)
    if paper_tail and (plan.rules.by_owner or not plan.exact or not plan.game.is_linear):
        raise ValueError("The paper's tail is for exact values of documents in a linear game.")

    game, analyst = plan.game, 0.0
    if game.utility == "soft":
        play_linear(plan.rules, batch, plan.coefficients, False, into.totals)
        utility = add_soft_terms(batch, game.k, baselines(judgments, attributes), into.totals)
    elif game.radius is not None:
        inside = within(ranking, game.radius)
        utility = play_threshold(batch, inside, baselines(judgments, attributes), into.totals)
    elif plan.quota is None:
        utility, paid = _play_exactly(plan, batch, into, paper_tail)
        analyst = utility - paid if game.analyst else 0.0
    elif into.variances is None:
        raise ValueError("A sampled plan needs shares with variances.")
    else:
        utility, analyst, variance = play_sampled(
            plan.rules, batch, plan.quota, plan.seed, into.totals, into.variances
        )
        into.analyst_variance += variance
    into.utility += utility
    into.analyst += analyst


def _play_exactly(
    plan: Plan, batch: KernelBatch, into: Shares, paper_tail: bool
) -> tuple[float, float]:
    match exact_algorithm(plan.game, plan.players):
        case "linear":
            return play_linear(plan.rules, batch, plan.coefficients, paper_tail, into.totals)
        case "regression":
            return play_regression(plan.rules, batch, plan.moments, into.totals)
        case "owners":
            return play_owners(plan.rules, batch, into.totals)
        case "top_sets":
            return play_top_sets(plan.rules, batch, into.totals)


def _check_fit(plan: Plan, batch: KernelBatch, into: Shares) -> None:
    """Reject arrays whose sizes do not match, because kernels check no bounds."""
    n_queries, n_ranked = batch.rows.shape
    n_players = batch.n_owners if plan.rules.by_owner else len(batch.labels)
    if n_queries != len(batch.query_labels):
        raise ValueError(f"{n_queries} rankings came with {len(batch.query_labels)} judgments.")
    if n_ranked > plan.n_documents:
        raise ValueError(f"A plan for {plan.n_documents} documents was given {n_ranked}.")
    if len(into.totals) < n_players:
        raise ValueError(f"{n_players} players do not fit {len(into.totals)} totals.")
    if plan.rules.by_owner and len(batch.owners) != len(batch.labels):
        raise ValueError("The owners' game needs an owner for every row.")
    if plan.game.needs_distances and batch.log_distances.shape != batch.rows.shape:
        raise ValueError("Distance weights and a radius need a ranking with distances.")
