"""Budgets are split to the cent."""

from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest

from stream_valuer.errors import InputError
from stream_valuer.games.payouts.split import parse_amount, split_budget


def split(budget, totals, rule="positive", base="0"):
    amounts = split_budget(Decimal(budget), np.array(totals, float), rule, Decimal(base))
    return [str(Decimal(f"{cents}e-2")) for cents in amounts]


@pytest.mark.parametrize(
    ("arguments", "amounts"),
    [
        (("100", [1, 1, 1]), ["33.34", "33.33", "33.33"]),
        (("1", [1, -1, 0, 2]), ["0.33", "0.00", "0.00", "0.67"]),
        (("0.01", [0, 1, 2, 2]), ["0.00", "0.00", "0.01", "0.00"]),
        (("0", [1, 2]), ["0.00", "0.00"]),
        (("9", [5e-324, 1e-323]), ["3.00", "6.00"]),
        (("9", [1.5e308, 1.5e308, 1e-300]), ["4.50", "4.50", "0.00"]),
        (("100", [3, -1], "affine"), ["150.00", "-50.00"]),
        (("100", [3, -1], "affine", "80"), ["70.00", "30.00"]),
        (("100", [-3, -1], "affine", "140"), ["40.00", "60.00"]),
        (("1", [1, -1, 0], "affine", "1"), ["0.34", "0.33", "0.33"]),
    ],
)
def test_known_splits(arguments, amounts):
    assert split(*arguments) == amounts


@pytest.mark.parametrize("rule", ["positive", "affine"])
@pytest.mark.parametrize("budget", ["0.07", "1000.00", "999999999999999.99"])
def test_amounts_add_up_and_the_largest_remainders_round_up(rule, budget):
    totals = np.random.default_rng(0).normal(0.5, 1, 500)
    base = Fraction(3, 100) if rule == "affine" else 0
    weights = [Fraction(total if rule == "affine" else max(total, 0)) for total in totals]
    slope = (Fraction(budget) - base) / sum(weights)
    due = [100 * (slope * weight + Fraction(base, 500)) for weight in weights]

    with localcontext(prec=3):
        paid = [100 * Fraction(x) for x in split(budget, totals, rule, "0.03" if base else "0")]

    excess = [amount - claim for amount, claim in zip(paid, due, strict=True)]
    assert sum(paid) == 100 * Fraction(budget)
    assert max(excess) - min(excess) <= 1
    assert max(map(abs, excess)) < 1


def split_in_fractions(cents, totals, rule, base_cents):
    weights = [Fraction(total if rule == "affine" else max(total, 0)) for total in totals]
    slope = (cents - base_cents) / sum(weights)
    due = [slope * weight + Fraction(base_cents, len(totals)) for weight in weights]
    paid = [claim // 1 for claim in due]
    for player in sorted(range(len(due)), key=lambda at: -float(due[at] % 1))[: cents - sum(paid)]:
        paid[player] += 1
    return paid


@pytest.mark.parametrize("cents", [1, 7, 6000, 10**8 + 1, 10**13, 10**17 - 1])
@pytest.mark.parametrize("rule", ["positive", "affine"])
def test_floats_never_change_a_cent(rule, cents):
    random = np.random.default_rng(cents)
    for n in random.integers(2, 60, 15):
        whole = random.integers(-1, 5, n) + 5.0 * (np.arange(n) == 0)
        nearly_tied = whole * (1 + random.integers(-2, 3, n) * 2.0**-52)
        cancelling = np.array([1 + 2.0**-30, -1, 2.0**-40])  # affine amounts pass 64 bits
        for totals in (whole, whole / 3, nearly_tied, random.lognormal(0, 3, n), cancelling):
            base = int(random.choice([0, cents // 2, cents])) if rule == "affine" else 0
            paid = split_budget(Decimal(cents) / 100, totals, rule, Decimal(base) / 100)
            assert paid.tolist() == split_in_fractions(cents, totals.tolist(), rule, base)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("1", [0, -1]), "No value is positive"),
        (("1", []), "nobody to pay"),
        (("1", [1, np.nan]), "Total 1 is not a finite number"),
        (("-1", [1]), "budget must be an amount from 0"),
        (("0.001", [1]), "budget must be a whole number of cents"),
        (("1", [1], "equal"), "rule must be one of"),
        (("1", [1], "positive", "1"), "belongs to the affine rule"),
        (("1", [1], "affine", "NaN"), "base must be an amount"),
        (("1", [0, 0], "affine"), "add up to 0"),
        (("1", [0.1, 0.2, -0.3], "affine"), "add up to 0"),
        (("1", [1, -2], "affine"), "lowest value. Choose a base above"),
        (("1", [2, -1], "affine", "2"), "lowest value. Choose a base below"),
    ],
)
def test_splits_that_make_no_sense_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        split(*arguments)


@pytest.mark.parametrize(
    ("text", "amount"),
    [("1000", "1000.00"), (" 0.5 ", "0.50"), ("1e3", "1000.00"), ("2.500", "2.50"), ("-0", "0.00")],
)
def test_amounts_are_parsed_to_cents(text, amount):
    assert str(parse_amount(text, "budget")) == amount


@pytest.mark.parametrize(
    "text",
    [
        "",
        "$5",
        "1,000",
        "-5",
        "nan",
        "snan",
        "inf",
        "0.005",
        "1e999999999",
        "1e-999999999",
        "1e" + "9" * 30,
        pytest.param("9" * 10_000, id="long"),
    ],
)
def test_bad_amounts_are_refused_by_name(text):
    with pytest.raises(InputError, match=r"^--budget must be .{10,150}$"):
        parse_amount(text, "--budget")
