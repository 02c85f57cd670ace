"""`served_shapley`: exact values from served rankings, in one call."""

import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from stream_valuer.api.values import Values, values_of
from stream_valuer.api.wording import naming_arguments
from stream_valuer.engine import check_served_game, value_records
from stream_valuer.errors import InputError
from stream_valuer.formats.fields.cells import is_missing, quote, to_name
from stream_valuer.formats.traffic.cells import to_id
from stream_valuer.formats.traffic.memory import records_from_lists
from stream_valuer.model.records import Change, Players
from stream_valuer.settings import Game, Weights
from stream_valuer.settings.served import ServedSettings


@naming_arguments()
def served_shapley(
    rankings: Iterable[Iterable[Any]],
    relevant: Iterable[Iterable[Any] | Mapping[Any, float] | None],
    k: int = Game.k,
    *,
    weights: Weights = Game.weights,
    analyst: bool = Game.analyst,
    owners: Mapping[Any, Any] | None = None,
    owner_pattern: str | None = ServedSettings.owner_pattern,
    position_bias: float = ServedSettings.position_bias,
    position_clip: float = ServedSettings.position_clip,
    semivalue: str = Game.semivalue,
    votes: Iterable[float | bool | str | None] | None = None,
) -> Values:
    """The Shapley value of each served document, or of each owner, whatever the retriever.

    Args:
        rankings: For each query, the ids that were served, best first.
        relevant: For each query, the relevant ids, a map from id to a grade in [0, 1], or None.
        k: How many of the first documents answer a query.
        weights: "uniform" or "dcg".
        analyst: Whether the analyst, who runs the search, gets a share.
        owners: A map from document id to owner. If given, the result is per owner.
        owner_pattern: A regular expression that finds the owner in any other id. If given, the
            result is per owner. Documents without one play together as "(no owner)".
        position_bias: Count a relevant id at rank r as r to this power, as suits clicks.
        position_clip: The most that one such click may count.
        semivalue: "shapley", "banzhaf", "loo" or "beta:A,B", such as "beta:16,1".
        votes: For each query, a vote on its answer: from -1 to 1, True, False, "up" or None.

    Raises:
        InputError: For bad input.

    >>> result = served_shapley([["a", "b", "c"]], [["b"]], k=1)
    >>> dict(zip(result.ids, result.values.tolist()))
    {'a': -0.5, 'b': 0.5, 'c': 0.0}
    """
    game = Game(k=k, weights=weights, analyst=analyst, semivalue=semivalue)
    settings = ServedSettings(
        owner_pattern, position_bias=position_bias, position_clip=position_clip
    )
    players = Players.chosen(owners=owners is not None or bool(owner_pattern))
    if players is Players.OWNERS:
        game.check_owners()
    check_served_game(game, has_owners=players is Players.OWNERS)
    catalog_of = None if owners is None else partial(_catalog, owners, settings)
    report, notes = value_records(
        records_from_lists(rankings, relevant, votes), game, settings, catalog_of
    )
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return values_of(report, players)


def _catalog(owners: Any, settings: ServedSettings, ids: list[str]) -> list[Change]:
    if not hasattr(owners, "items"):
        raise InputError(f"owners must be a map from document id to owner, not {quote(owners)}.")
    known = {
        to_id(key): to_name(owner, "owner")
        for key, owner in owners.items()
        if not is_missing(owner)
    }
    return [Change(each, owner=known.get(each) or settings.owner_of(each)) for each in ids]
