"""Weighing the corrections of sampled settling, and estimating the error that remains."""

import math
from dataclasses import dataclass

from stream_valuer.corpus import Corpus
from stream_valuer.engine.valuation.corrections import COLUMNS, n_players, noise_of
from stream_valuer.engine.valuation.drift import square_of
from stream_valuer.records import Players
from stream_valuer.store.entries import Drift
from stream_valuer.store.manifest import StoreManifest
from stream_valuer.store.tally import RunningTally


@dataclass(frozen=True)
class Estimator:
    manifest: StoreManifest
    corpus: Corpus
    drift: Drift | None

    def correct(self, tally: RunningTally, n_settled: int, players: Players) -> float | None:
        """Add the correction to a game's totals. Returns their relative L2 error, if known."""
        sums, (column, corrections) = tally.sums, COLUMNS[players]
        n_inexact, length = sums.queries - n_settled, n_players(self.corpus, players)
        is_owners = players is Players.OWNERS
        is_sampled = sums.owners_sampled_queries if is_owners else sums.sampled_queries
        if not (sums.queries and (sums.corrected_queries or is_sampled)):
            return self.by_drift(n_inexact, sums.queries, players)
        totals, error = tally.column(column, length), 0.0
        if is_sampled:
            error += max(
                0.0,
                tally.column(
                    "owner_variances" if is_owners else "document_variances", length
                ).sum(),
            )
        if sums.corrected_queries:
            correction, (noise, scatter) = (
                tally.column(corrections, length),
                noise_of(tally, players),
            )
            size = square_of(correction)
            bias = max(0.0, size - noise)
            # A small sample is mostly noise, and would make things worse if it were taken in full.
            # Its noise is itself uncertain, so it must stand out by two standard errors of that.
            clear = size - noise * (1 + 2 / math.sqrt(max(1, sums.correction_sample)))
            weight = clear / size if clear > 0 and not self.manifest.has_paper_tail else 0.0
            totals += weight * correction
            # Queries that no sample has reached are taken to drift as the others do.
            whole = max(1.0, n_inexact / sums.corrected_queries)
            error += (whole - weight) ** 2 * bias + weight**2 * noise + whole * scatter
            n_inexact = 0
        if (unsampled := self.by_drift(n_inexact, sums.queries, players)) is None:
            return None
        return math.sqrt(max(0.0, error) / (square_of(totals) or error or 1.0) + unsampled**2)

    def by_drift(self, n_inexact: int, n_queries: int, players: Players) -> float | None:
        """With no sample to go by, live values are taken to err as they did when last settled."""
        if n_queries and not n_inexact:
            return 0.0
        if not (n_queries and self.drift):
            return None
        is_owners = players is Players.OWNERS
        relative = self.drift.owners_relative_l2 if is_owners else self.drift.relative_l2
        return None if relative is None else relative * n_inexact / n_queries


def error_in_words(error: float | None) -> str:
    """For values that are not exact."""
    if error is None:
        return "Their error is not known until some are settled."
    return f"Their estimated error is {error:.2%} (relative L2)."
