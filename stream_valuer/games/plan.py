"""Which algorithm values a game."""

from dataclasses import dataclass
from functools import cached_property

from stream_valuer.arrays import Floats
from stream_valuer.games.batch import Rules
from stream_valuer.games.linear import coefficients, rank_weights
from stream_valuer.settings import Game, Sampling


@dataclass(frozen=True)
class Plan:
    """How to play a game on rankings of up to `n_documents` rows. Threads may share one."""

    game: Game
    n_documents: int
    by_owner: bool

    @property
    def exact(self) -> bool:
        return True

    @cached_property
    def rules(self) -> Rules:
        game = self.game
        return Rules(
            rank_weights(game),
            int(game.analyst),
            game.task == "regression",
            game.weights == "distance",
            self.by_owner,
        )

    @cached_property
    def coefficients(self) -> Floats:
        return coefficients(self.game, self.n_documents)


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
    """The plan for valuing `n_queries` queries against the whole corpus."""
    return Plan(game, n_documents, n_owners is not None)


def live_plan(game: Game, sampling: Sampling, *, n_documents: int, n_owners: int | None) -> Plan:
    """The plan for the live path, which ranks `n_documents` (K*) documents a query."""
    return Plan(game, n_documents, n_owners is not None)
