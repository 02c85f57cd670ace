"""Rough estimates of seconds per query on one core, only good enough to choose an algorithm."""

import math
from typing import Literal, TypeAlias

from stream_valuer.games.exact.owners import MAX_OWNERS_IN_TOP
from stream_valuer.model.records import Players
from stream_valuer.settings import Game

Algorithm: TypeAlias = Literal["linear", "regression", "owners", "top_sets"]

NANOSECOND = 1e-9


def exact_algorithm(game: Game, players: Players) -> Algorithm:
    """The fastest exact algorithm for a game."""
    by_owner = players is Players.OWNERS
    if game.is_linear:
        return "owners" if by_owner else "linear"
    return "top_sets" if by_owner or game.weights == "distance" else "regression"


def ranking_seconds(n_documents: int) -> float:
    """The cost of ranking the corpus, which every algorithm needs first."""
    return 12 * n_documents * NANOSECOND


def exact_seconds(game: Game, n_documents: int, n_owners: int | None) -> float:
    """The cost of `exact_algorithm`; infinite where it cannot be run at all."""
    n_players = n_documents if n_owners is None else n_owners
    width, depth = min(game.k, n_documents), min(game.k, n_players)
    algorithm = exact_algorithm(game, Players.chosen(owners=n_owners is not None))
    if algorithm == "top_sets":
        return _count_sets(n_players, depth) * (20 + 5 * width) * NANOSECOND
    if algorithm == "owners":
        if depth > MAX_OWNERS_IN_TOP:
            return math.inf
        # Only relevant documents cost much, and half of them may be.
        n_relevant = min(n_documents, n_players * game.k) / 2
        each = 40 * width + width * depth * (1 + depth / 40)
        return (4 * n_documents + n_relevant * each) * NANOSECOND
    each = 2 * width if algorithm == "regression" and game.weights == "dcg" else 0
    return n_documents * (4 + each) * NANOSECOND


def permutation_seconds(game: Game, n_documents: int, n_owners: int | None) -> float:
    """The cost of one sampled permutation."""
    width = min(game.k, n_documents)
    n_players = n_documents if n_owners is None else n_owners
    n_picks = width * (1 + math.log(max(1, n_players / width)))
    return n_picks * (40 + 3 * width) * NANOSECOND


def in_words(seconds: float) -> str:
    """A long duration for a message, such as "about 3 hours"."""
    year = 365.25 * 86_400
    if seconds > 1e6 * year:
        return "over a million years"
    for unit, length in (("years", year), ("days", 86_400), ("hours", 3_600)):
        if seconds >= 2 * length:
            return f"about {seconds / length:,.0f} {unit}"
    return f"about {seconds / 60:.0f} minutes"


def _count_sets(n_players: int, most: int) -> float:
    count, of_size = 0.0, 1.0
    for size in range(1, most + 1):
        of_size *= (n_players - size + 1) / size
        count += of_size
        if count == math.inf:
            break
    return count
