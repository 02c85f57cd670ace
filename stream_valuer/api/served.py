"""`served_shapley`: exact values from served rankings, in one call."""

import warnings
from collections.abc import Iterable, Mapping, Set
from typing import Any

from stream_valuer.api.values import Values, values_of
from stream_valuer.engine.ingest.join import Join
from stream_valuer.engine.served_once import value_served_once
from stream_valuer.engine.valuation.served import check_served_game
from stream_valuer.errors import InputError
from stream_valuer.formats.cells import RecordError, is_missing, quote, to_name, to_relevant
from stream_valuer.formats.traffic_checks import to_id, to_list
from stream_valuer.records import Change, Players
from stream_valuer.settings import Game, Weights
from stream_valuer.settings.served import ServedSettings
from stream_valuer.traffic import DocumentNumbers, ServedQuery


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

    Raises:
        InputError: For bad input.

    >>> result = served_shapley([["a", "b", "c"]], [["b"]], k=1)
    >>> dict(zip(result.ids, result.values.tolist()))
    {'a': -0.5, 'b': 0.5, 'c': 0.0}
    """
    game = Game(k=k, weights=weights, analyst=analyst)
    settings = ServedSettings(
        owner_pattern, position_bias=position_bias, position_clip=position_clip
    )
    players = Players.chosen(owners=owners is not None or bool(owner_pattern))
    check_served_game(game, has_owners=players is Players.OWNERS)
    rankings, relevant = _per_query(rankings, "rankings"), _per_query(relevant, "relevant")
    if len(rankings) != len(relevant):
        raise InputError(
            f"There are {len(rankings):,} rankings but {len(relevant):,} relevant lists. "
            "Give one for each."
        )
    numbers = _CheckedNumbers()
    join = Join(settings, numbers)
    for row, (ranking, judged) in enumerate(zip(rankings, relevant, strict=True)):
        try:
            grades = None if is_missing(judged) else to_relevant(judged)
            join.add([], ServedQuery(to_list(ranking), None, None, None, grades), 0, 0.0)
        except RecordError as fault:
            raise InputError(f"The queries, row {row}: {fault}") from None
        except TypeError:
            raise InputError(
                f"The queries, row {row}: the ranking must hold ids, not {quote(ranking)}."
            ) from None
    catalog = [] if owners is None else _catalog(owners, numbers.ids, settings)
    report, notes = value_served_once(join.added, numbers.ids, catalog, game, settings)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return values_of(report, players)


class _CheckedNumbers(DocumentNumbers):
    """Checks an id only when it first occurs. As everywhere, 7, 7.0 and "7" are one id."""

    def __missing__(self, cell: Any) -> int:
        name = to_id(cell)
        number = self[cell] = self[name] if name in self else super().__missing__(name)
        return number


def _per_query(values: Any, name: str) -> list[Any]:
    if not isinstance(values, Iterable) or isinstance(values, str | bytes | Mapping | Set):
        raise InputError(f"{name} must have an entry for each query, and not be {quote(values)}.")
    return list(values.to_numpy() if hasattr(values, "to_numpy") else values)


def _catalog(owners: Any, ids: list[str], settings: ServedSettings) -> list[Change]:
    if not hasattr(owners, "items"):
        raise InputError(f"owners must be a map from document id to owner, not {quote(owners)}.")
    known = {
        to_id(key): to_name(owner, "owner")
        for key, owner in owners.items()
        if not is_missing(owner)
    }
    return [Change(each, owner=known.get(each) or settings.owner_of(each)) for each in ids]
