"""Split a budget among players by their totals, so that the amounts add up to the cent."""

import math
from dataclasses import dataclass
from decimal import Context, Decimal, InvalidOperation

import numpy as np

from stream_valuer.errors import InputError
from stream_valuer.model.arrays import Flags, Floats, Ints
from stream_valuer.model.limits import MAX_BUDGET
from stream_valuer.settings import PayoutRule

_CENT = Decimal("0.01")
_PRECISION_BITS = 128  # totals become whole numbers; the largest has this many bits
_ROUNDING = 1e-12  # a sum this small relative to its terms is treated as 0
_FLOAT_ERROR = 2.0**-50  # bounds the relative error of a claim that is worked out in floats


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


@dataclass(frozen=True)
class _Claims:
    """Each player is due (slope * weight + offset) / denominator cents."""

    weights: Floats  # whole numbers
    slope: int
    offset: int
    denominator: int

    def rounded(self, cents: int) -> np.ndarray:
        """Round down, and give what is left of `cents` to the largest remainders.

        Floats decide for nearly every player. Where their error could matter, integers do.
        """
        by_value = self.slope / self.denominator * self.weights
        each = self.offset / self.denominator
        due, errors = by_value + each, (np.abs(by_value) + each) * _FLOAT_ERROR
        is_unsure = np.floor(due - errors) != np.floor(due + errors)
        floors = np.floor(due)
        amounts, remainders = np.where(is_unsure, 0, floors).astype(np.int64), due - floors
        if np.abs(due).max() >= 2.0**62:  # affine amounts can be far larger than the budget
            amounts = amounts.astype(object)
        amounts[is_unsure], remainders[is_unsure] = self._exactly(is_unsure)
        if n_left := cents - int(amounts.sum()):
            # Only remainders near the last one that gets a cent can be on the wrong side of it.
            edge = np.sort(remainders)[-n_left]
            is_near = np.abs(remainders - edge) <= 2 * (errors.max() + _FLOAT_ERROR)
            is_above, near = ~is_near & (remainders > edge), np.flatnonzero(is_near)
            order = np.argsort(-self._exactly(near)[1], kind="stable")
            amounts[is_above] += 1
            amounts[near[order[: n_left - is_above.sum()]]] += 1
        return amounts

    def _exactly(self, which: Flags | Ints) -> tuple[np.ndarray, Floats]:
        """The whole cents and the remainders of some players."""
        weights, at = np.unique(self.weights[which], return_inverse=True)
        numerators = self.slope * np.array([*map(int, weights.tolist())], object) + self.offset
        remainders = numerators % self.denominator / self.denominator
        return (numerators // self.denominator)[at], remainders.astype(float)[at]


def split_budget(
    budget: Decimal, totals: Floats, rule: PayoutRule = "positive", base: Decimal = Decimal(0)
) -> np.ndarray:
    """Each player's whole cents. Leftover cents go to the largest remainders, ties in player order.

    `positive` pays in proportion to the positive totals. `affine` pays a * total + base / N, with
    the `a` that uses up the budget, so an amount may be negative.

    >>> split_budget(Decimal("1.00"), np.array([1.0, -1.0, 2.0]))
    array([33,  0, 67])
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
        return _positive_claims(cents, base_cents, totals).rounded(cents)
    if rule == "affine":
        return _affine_claims(cents, base_cents, totals).rounded(cents)
    raise InputError(f"rule must be one of positive, affine, not {rule!r}.")


def _positive_claims(cents: int, base_cents: int, totals: Floats) -> _Claims:
    if base_cents:
        raise InputError("A base belongs to the affine rule. Choose that rule, or drop the base.")
    if totals.max() <= 0:
        raise InputError(
            "No value is positive, so the positive rule has nobody to pay. Add queries, or choose "
            "the affine rule with a base."
        )
    weights = _whole_numbers(np.maximum(totals, 0.0))
    return _Claims(weights, cents, 0, _exact_sum(weights))


def _affine_claims(cents: int, base_cents: int, totals: Floats) -> _Claims:
    n_players, by_value = len(totals), cents - base_cents
    if by_value == 0:
        return _Claims(np.zeros(n_players), 0, cents, n_players)
    weights = _whole_numbers(totals)
    whole = _exact_sum(weights)
    if abs(whole) <= _ROUNDING * _exact_sum(np.abs(weights)):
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
    return _Claims(weights, slope, offset, abs(whole) * n_players)


def _whole_numbers(totals: Floats) -> Floats:
    """`totals` times a power of two, so that all further arithmetic is exact."""
    _, exponent = math.frexp(np.abs(totals).max())
    return np.asarray(np.trunc(np.ldexp(totals, _PRECISION_BITS - exponent)))


def _exact_sum(weights: Floats) -> int:
    """Add up 32 bits of every weight at a time, since those sums fit into 64 bits."""
    total, rest = 0, weights.copy()
    for shift in reversed(range(0, _PRECISION_BITS, 32)):
        digits = np.trunc(rest / 2.0**shift)
        rest -= digits * 2.0**shift
        total += int(digits.sum(dtype=np.int64)) << shift
    return total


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
