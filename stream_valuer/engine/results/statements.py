"""Payout statements: a budget split by value, with the queries that the split covers."""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pyarrow as pa

from stream_valuer.engine.results.estimates import error_in_words
from stream_valuer.engine.results.report import Coverage, Report
from stream_valuer.errors import InputError
from stream_valuer.games.payouts.ranges import claim_ranges
from stream_valuer.games.payouts.split import parse_amount, split_budget
from stream_valuer.model.arrays import Floats, Ints
from stream_valuer.model.records import Players
from stream_valuer.settings import Game, PayoutSettings

_ANALYST = "analyst"
_RANGE = ["amount_low", "amount_high"]
_MONEY = pa.decimal128(38, 2)


@dataclass(frozen=True)
class Statement:
    budget: Decimal
    coverage: Coverage
    sampled: bool
    # id, amount, kind, value, total, stderr if sampled, and the range; largest amount first
    table: pa.Table
    estimated_error: float | None  # of the values that it pays by
    game: Game

    def summary(self) -> str:
        coverage = self.coverage
        span = "".join(
            f" {word} {edge}"
            for word, edge in (("since", coverage.since), ("until", coverage.until))
            if edge
        )
        # Rounded down, so that 100% means all.
        percent = 1000 * coverage.settled_queries // coverage.queries / 10
        return (
            f"{self.budget:,.2f} is split over {coverage.queries:,} queries{span}, "
            f"{percent:g}% of them settled."
            + (
                f" The split is not exact. {error_in_words(self.estimated_error)}"
                if coverage.settled_share < 1
                else ""
            )
            + (" The values are sampled: see their standard errors." if self.sampled else "")
            + ("" if coverage.complete else " Some partitions are missing from this worker's view.")
            + self._about_ranges()
            + self._about_the_game()
        )

    def _about_the_game(self) -> str:
        if self.game.adds_up:
            return ""
        return (
            f" With {self.game.variant}, values do not add up to the utility: documents are paid "
            "by their values, and not for shares of it."
        )

    def _about_ranges(self) -> str:
        if self.coverage.missing_evidence:
            return f" {self.coverage.missing_evidence}"
        [first] = self.table.slice(0, 1).to_pylist()
        if self.table[_RANGE[0]].null_count == len(self.table):
            return ""
        example = ""
        if first[_RANGE[0]] is not None:
            low, high = (first[name] for name in _RANGE)
            example = f": {low:,} to {high:,} for the largest, {first['amount']:,}"
        # In regression, the evidence from heads overstates the variance, often many times over.
        about = "at least" if self.game.task == "regression" else "about"
        return (
            " As many other queries of the same kind would pay within each amount's range "
            f"{about} 19 times in 20{example}."
        )

    def self_contained(self) -> pa.Table:
        """The table for export. A file has no summary, so each row also says what it covers."""
        table, coverage = self.table, self.coverage
        for name, value in (
            ("queries", pa.scalar(coverage.queries)),
            ("settled_share", pa.scalar(coverage.settled_share)),
            ("since", pa.scalar(coverage.since, pa.string())),
            ("until", pa.scalar(coverage.until, pa.string())),
        ):
            table = table.append_column(name, pa.repeat(value, len(table)))
        table = table.select(
            [*(name for name in table.column_names if name not in _RANGE), *_RANGE]
        )
        error = pa.scalar(self.estimated_error, pa.float64())
        table = table.append_column("estimated_error", pa.repeat(error, len(table)))
        if note := self._about_the_game().strip():
            table = table.append_column("note", pa.repeat(note, len(table)))
        return table


def make_statement(report: Report, budget: str, settings: PayoutSettings, game: Game) -> Statement:
    amount, base = parse_amount(budget, "budget"), parse_amount(settings.base, "base")
    if not report.coverage.queries:
        raise InputError("No query falls in this span, so no value is positive: nothing to pay.")
    has_owners = report.corpus.has_owners and game.values_owners
    owners = settings.by == "owner" or (settings.by == "auto" and has_owners)
    players, n_queries = Players.chosen(owners=owners), report.coverage.queries
    scores, present = report.scores(players), report.present(players)
    ids, totals = report.names(players).column_of(present), scores.totals[present]
    stderr = None if (of_totals := scores.stderr(present)) is None else of_totals / n_queries
    kinds = [pa.repeat("owner" if owners else "document", len(ids))]
    if game.analyst:
        analyst = pa.array([_ANALYST])
        ids, kinds = pa.chunked_array([*ids.chunks, analyst]), [*kinds, analyst]
        totals = np.append(totals, scores.analyst)
        stderr = None if stderr is None else np.append(stderr, report.analyst(players)[1] or 0.0)
    cents = split_budget(amount, totals, settings.rule, base)
    columns = {
        "id": ids,
        "amount": _as_money(cents),
        "kind": pa.chunked_array(kinds),
        "value": totals / n_queries,
        "total": totals,
    }
    table = pa.table(columns if stderr is None else {**columns, "stderr": stderr})
    ends = _ranges(report, players, present, totals, float(amount), float(base), settings)
    amounts = np.asarray(table["amount"].cast(pa.float64()))
    for name, end, outward in zip(_RANGE, ends, (np.minimum, np.maximum), strict=True):
        end = outward(end, amounts)  # rounding to cents may have moved the amount out of its range
        table = table.append_column(name, pa.array(end, from_pandas=True).cast(_MONEY, safe=False))
    by_total = np.argsort(-totals, kind="stable")
    ordered = table.take(by_total[np.argsort(-cents[by_total], kind="stable")])
    error = report.coverage.error_of(players)
    return Statement(amount, report.coverage, stderr is not None, ordered, error, game)


def _as_money(cents: np.ndarray) -> pa.Array:
    whole = pa.decimal128(_MONEY.precision, 0)
    # Cents that do not fit into 64 bits come as Python's integers.
    return pa.array(cents, whole if cents.dtype == object else None).cast(whole).view(_MONEY)


def _ranges(
    report: Report,
    players: Players,
    present: Ints,
    totals: Floats,
    budget: float,
    base: float,
    settings: PayoutSettings,
) -> Floats:
    """The low and high ends of each amount's range. NaN where there is none, as for the analyst."""
    ends, n_queries = np.full((2, len(totals)), np.nan), report.coverage.queries
    if (evidence := report.evidence(players)) is None or n_queries < 2:
        return ends
    is_positive = settings.rule == "positive"
    ends[:, : len(present)] = claim_ranges(
        evidence.totals[present],
        evidence.squares[present],
        None if evidence.products is None else evidence.products[present],
        n_queries,
        report.stake,
        settings.rule,
    )
    whole = (np.maximum(totals, 0) if is_positive else totals).sum()
    ends = ends * ((budget - base) / (whole or 1.0)) + base / len(totals)
    ends = np.array([ends.min(axis=0), ends.max(axis=0)])  # a negative factor swaps the ends
    return np.minimum(ends, budget) if is_positive else ends
