"""Payout statements: a budget split by value, with the queries that the split stands on."""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pyarrow as pa

from stream_valuer.engine.results.report import Coverage, Report
from stream_valuer.errors import InputError
from stream_valuer.games.payouts import parse_amount, split_budget
from stream_valuer.records import Players
from stream_valuer.settings import Game, PayoutSettings

_ANALYST = "analyst"


@dataclass(frozen=True)
class Statement:
    budget: Decimal
    coverage: Coverage
    sampled: bool
    table: pa.Table  # id, amount, kind, value, total and, if sampled, stderr; largest amount first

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
            + (" The values are sampled: see their standard errors." if self.sampled else "")
            + ("" if coverage.complete else " Some partitions are missing from this worker's view.")
        )

    def self_contained(self) -> pa.Table:
        """For a file, which travels without the summary: each row names what it covers."""
        table, coverage = self.table, self.coverage
        for name, value in (
            ("queries", pa.scalar(coverage.queries)),
            ("settled_share", pa.scalar(coverage.settled_share)),
            ("since", pa.scalar(coverage.since, pa.string())),
            ("until", pa.scalar(coverage.until, pa.string())),
        ):
            table = table.append_column(name, pa.repeat(value, len(table)))
        return table


def make_statement(report: Report, budget: str, settings: PayoutSettings, game: Game) -> Statement:
    amount, base = parse_amount(budget, "budget"), parse_amount(settings.base, "base")
    if not report.coverage.queries:
        raise InputError("No query falls in this span, so no value is positive: nothing to pay.")
    owners = settings.by == "owner" or (settings.by == "auto" and report.corpus.has_owners)
    players, n_queries = Players.chosen(owners=owners), report.coverage.queries
    scores, present = report.scores(players), report.present(players)
    ids, totals = report.names(players).name_all(present), scores.totals[present]
    stderr = None if (of_totals := scores.stderr(present)) is None else of_totals / n_queries
    kinds = ["owner" if owners else "document"] * len(ids)
    if game.analyst:
        ids, kinds = [*ids, _ANALYST], [*kinds, _ANALYST]
        totals = np.append(totals, scores.analyst)
        stderr = None if stderr is None else np.append(stderr, report.analyst(players)[1] or 0.0)
    columns = {
        "id": pa.array(ids, pa.string()),
        "amount": pa.array(split_budget(amount, totals, settings.rule, base), pa.decimal128(38, 2)),
        "kind": kinds,
        "value": totals / n_queries,
        "total": totals,
    }
    table = pa.table(columns if stderr is None else {**columns, "stderr": stderr})
    ordered = table.sort_by([("amount", "descending"), ("total", "descending")])
    return Statement(amount, report.coverage, stderr is not None, ordered)
