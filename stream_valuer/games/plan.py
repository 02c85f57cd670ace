"""Choose the algorithm for a game and, if it samples, the number of permutations."""

import math
from dataclasses import dataclass
from functools import cached_property

from stream_valuer.errors import InputError
from stream_valuer.games import costs
from stream_valuer.games.batch import Rules
from stream_valuer.games.exact.linear import coefficients, rank_weights
from stream_valuer.games.exact.owners import MAX_OWNERS_IN_TOP
from stream_valuer.games.exact.regression import moments
from stream_valuer.games.sampled.monte_carlo import Quota
from stream_valuer.games.sampled.stopping import choose_quota, utility_span
from stream_valuer.model.arrays import Floats
from stream_valuer.model.records import Players
from stream_valuer.settings import Game, Sampling, StoreSettings

# Exact values count as cheap if all queries take at most CHEAP_SECONDS, or if one query takes at
# most CHEAP_QUERY_SECONDS plus the time of CHEAP_RANKINGS rankings.
CHEAP_SECONDS = 10.0
CHEAP_QUERY_SECONDS = 1e-3
CHEAP_RANKINGS = 20
MOST_SECONDS = 3_600.0  # a plan that would take longer is refused

DEFAULT_ERROR = 0.01  # of the utility's span

LIVE_QUOTA = Quota(8, 8)
LIVE_TOP_SETS_SECONDS = 50e-6
LIVE_POLYNOMIAL_SECONDS = 50e-3


@dataclass(frozen=True)
class Plan:
    """How to play a game on rankings of up to `n_documents` rows. Threads may share one."""

    game: Game
    n_documents: int
    players: Players
    quota: Quota | None = None  # None: exact
    seed: int = 0

    def __post_init__(self) -> None:
        if self.players is Players.OWNERS:
            self.game.check_owners()

    @property
    def exact(self) -> bool:
        return self.quota is None

    @cached_property
    def rules(self) -> Rules:
        game = self.game
        return Rules(
            rank_weights(game),
            int(game.analyst),
            game.task == "regression",
            game.weights == "distance",
            self.players is Players.OWNERS,
        )

    @cached_property
    def coefficients(self) -> Floats:
        return coefficients(self.game, self.n_documents)

    @cached_property
    def moments(self) -> Floats:
        return moments(self.game, self.n_documents)


def choose_plan(
    game: Game,
    sampling: Sampling,
    *,
    n_documents: int,
    n_owners: int | None,
    n_queries: int,
    label_range: tuple[float, float],
    target_range: tuple[float, float],
) -> Plan:
    """The plan for `n_queries` queries against the whole corpus.

    Raises `InputError` if the values would take too long. `n_owners` is None for the documents'
    game. The ranges matter for regression only.
    """
    players = Players.chosen(owners=n_owners is not None)
    n_documents, n_queries = max(1, int(n_documents)), max(1, int(n_queries))
    n_players = n_documents if n_owners is None else max(1, int(n_owners))
    exact = Plan(game, n_documents, players)
    if not game.adds_up:  # sampling estimates only Shapley values of the default utility
        if sampling.method == "sampled":
            raise game.refusal("--method sampled", "Drop the method: exact values are quick.")
        return exact
    per_query = costs.exact_seconds(game, n_documents, None if n_owners is None else n_players)
    exact_seconds = per_query * n_queries
    is_cheap = exact_seconds <= CHEAP_SECONDS or per_query <= (
        CHEAP_QUERY_SECONDS + CHEAP_RANKINGS * costs.ranking_seconds(n_documents)
    )
    if is_cheap and sampling.method != "sampled":
        return exact
    if sampling.method == "exact":
        if exact_seconds <= MOST_SECONDS:
            return exact
        raise InputError(_why_not_exact(game, n_players, players, n_queries, exact_seconds))

    span = planned_span(game, label_range, target_range, sampling.sample_epsilon)
    error = sampling.sample_epsilon or DEFAULT_ERROR * span
    quota = choose_quota(game, sampling, error, span, n_players, players, n_queries)
    pair_seconds = 2 * costs.permutation_seconds(game, n_documents, n_players)
    sampled_seconds = quota.most_pairs * pair_seconds * n_queries
    if sampling.method == "auto" and exact_seconds <= min(sampled_seconds, MOST_SECONDS):
        return exact
    if sampled_seconds > MOST_SECONDS and quota.most_pairs > 1:
        raise InputError(
            f"Sampling to within {error:.3g} at k = {game.k}, where utilities span {span:.3g}, "
            f"would take {costs.in_words(sampled_seconds)} on one core. Raise sample_epsilon "
            "(ten times the error takes a hundredth of the time), or lower k."
        )
    return Plan(game, n_documents, players, quota, sampling.seed)


def planned_span(
    game: Game,
    label_range: tuple[float, float],
    target_range: tuple[float, float],
    error: float | None,
) -> float:
    """The utility span to plan a quota for.

    If `error` is set, the span is never 0, because `far_targets.py` divides by it.
    """
    return utility_span(game, label_range, target_range) or error or 0.0


def live_plan(game: Game, sampling: Sampling, *, n_documents: int, n_owners: int | None) -> Plan:
    """The plan for the live path, which ranks `n_documents` (K*) documents for each query.

    The game among those documents is played exactly if that is quick, and else with a few
    permutations.
    """
    players = Players.chosen(owners=n_owners is not None)
    n_documents = max(1, int(n_documents))
    n_positions = None if n_owners is None else min(int(n_owners), n_documents)
    enumerates = costs.exact_algorithm(game, players) == "top_sets"
    allowed = LIVE_TOP_SETS_SECONDS if enumerates else LIVE_POLYNOMIAL_SECONDS
    if not game.adds_up or costs.exact_seconds(game, n_documents, n_positions) <= allowed:
        return Plan(game, n_documents, players)
    return Plan(game, n_documents, players, LIVE_QUOTA, sampling.seed)


def live_error_bound(game: Game, settings: StoreSettings) -> float | None:
    """The most that a document's live value for one query can differ from its exact value.

    The bound assumes that the index found the true K* nearest. Only linear games have one.
    """
    if not game.is_linear:
        return None
    if game.semivalue == "shapley":
        return settings.epsilon
    return max(settings.epsilon, float(coefficients(game, settings.n_neighbors(game))[-1]))


def _why_not_exact(
    game: Game, n_players: int, players: Players, n_queries: int, seconds: float
) -> str:
    if players is Players.OWNERS and game.is_linear and math.isinf(seconds):
        cause = f"need a top K of at most {MAX_OWNERS_IN_TOP} owners"
    else:
        queries = "1 query" if n_queries == 1 else f"{n_queries:,} queries"
        cause = f"would take {costs.in_words(seconds)} on one core for {queries}"
    return (
        f"Exact {game.task} values with {game.weights} weights for {n_players:,} "
        f"{players} at k = {game.k} {cause}. "
        "Set method to auto or sampled, or lower k."
    )
