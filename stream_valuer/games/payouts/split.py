"""Split a budget among players by their totals, so that the amounts add up to the cent."""

import math
from decimal import Context, Decimal, InvalidOperation

import numpy as np

from stream_valuer.errors import InputError
from stream_valuer.model.arrays import Floats
from stream_valuer.model.limits import MAX_BUDGET
from stream_valuer.settings import PayoutRule

_CENT = Decimal("0.01")
_PRECISION_BITS = 128  # totals become whole numbers; the largest has this many bits
_ROUNDING = 1e-12  # a sum this small relative to its terms is treated as 0


def parse_amount(text: str, name: str) -> Decimal:
    """The amount of money in `text`, with two decimals. Errors call it `name`."""
    try:
        amount = Decimal(text)
    except InvalidOperation:
        raise InputError(
            f"{name} must be an amount such as 1000.00, with no currency sign and no thousands "
            f"separator, not {text[:40]!r}."
        ) from None
    return _from_cents(_to_cents(amount, name))


def split_budget(
    budget: Decimal, totals: Floats, rule: PayoutRule = "positive", base: Decimal = Decimal(0)
) -> list[Decimal]:
    """Each player's amount. Leftover cents go to the largest remainders, ties in player order.

    `positive` pays in proportion to the positive totals. `affine` pays a * total + base / N, with
    the `a` that uses up the budget, so an amount may be negative.

    >>> split_budget(Decimal("1.00"), np.array([1.0, -1.0, 2.0]))
    [Decimal('0.33'), Decimal('0.00'), Decimal('0.67')]
    """
    cents, base_cents = _to_cents(budget, "budget"), _to_cents(base, "base")
    if len(totals) == 0:
        raise InputError("There is nobody to pay. Add documents and queries first.")
    if not np.isfinite(totals).all():
        raise InputError(
            f"Total {np.flatnonzero(~np.isfinite(totals))[0]} is not a finite number, so no "
            "budget can be split by it."
        )
    if rule == "positive":
        numerators, denominator = _positive_claims(cents, base_cents, totals)
    elif rule == "affine":
        numerators, denominator = _affine_claims(cents, base_cents, totals)
    else:
        raise InputError(f"rule must be one of positive, affine, not {rule!r}.")

    amounts = [numerator // denominator for numerator in numerators]
    remainders = np.array([numerator % denominator / denominator for numerator in numerators])
    for player in np.argsort(-remainders, kind="stable")[: cents - sum(amounts)].tolist():
        amounts[player] += 1
    decimals = {amount: _from_cents(amount) for amount in set(amounts)}
    return [decimals[amount] for amount in amounts]


def _positive_claims(cents: int, base_cents: int, totals: Floats) -> tuple[list[int], int]:
    if base_cents:
        raise InputError("A base belongs to the affine rule. Choose that rule, or drop the base.")
    if totals.max() <= 0:
        raise InputError(
            "No value is positive, so the positive rule has nobody to pay. Add queries, or choose "
            "the affine rule with a base."
        )
    weights = _whole_numbers(np.maximum(totals, 0.0))
    return [cents * weight for weight in weights], sum(weights)


def _affine_claims(cents: int, base_cents: int, totals: Floats) -> tuple[list[int], int]:
    n_players, by_value = len(totals), cents - base_cents
    if by_value == 0:
        return [cents] * n_players, n_players
    weights = _whole_numbers(totals)
    whole = sum(weights)
    if abs(whole) <= _ROUNDING * sum(map(abs, weights)):
        raise InputError(
            "The values add up to 0, so no multiple of them adds up to the budget. Choose the "
            "positive rule, or a base equal to the budget, which pays everybody the same."
        )
    if (whole > 0) != (by_value > 0):
        sign, side = ("more", "below") if whole > 0 else ("less", "above")
        raise InputError(
            f"The values add up to {sign} than 0, so with a base of {_from_cents(base_cents)} the "
            f"affine rule would pay most for the lowest value. Choose a base {side} the budget."
        )
    slope, offset = abs(by_value) * n_players, base_cents * abs(whole)
    return [slope * weight + offset for weight in weights], abs(whole) * n_players


def _whole_numbers(totals: Floats) -> list[int]:
    """`totals` times a power of two, so that all further arithmetic is exact."""
    _, exponent = math.frexp(np.abs(totals).max())
    return list(map(int, np.ldexp(totals, _PRECISION_BITS - exponent).tolist()))


def _to_cents(amount: Decimal, name: str) -> int:
    amount = Decimal(amount)
    shown = str(amount)[:40]
    if not (amount.is_finite() and 0 <= amount <= MAX_BUDGET):
        raise InputError(f"{name} must be an amount from 0 to {MAX_BUDGET:,}, not {shown}.")
    context = Context(prec=40)  # the caller's own context may round
    if amount.quantize(_CENT, context=context) != amount:
        raise InputError(f"{name} must be a whole number of cents, not {shown}. Round it.")
    return int(amount.scaleb(2, context=context))


def _from_cents(cents: int) -> Decimal:
    return Decimal(f"{cents}e-2")
