"""Weighing the corrections of sampled settling, and estimating the error that remains."""

import math
from dataclasses import dataclass

import numpy as np

from stream_valuer.engine.valuation.corrections import COLUMNS, noise_of, square_of
from stream_valuer.model.arrays import Floats
from stream_valuer.model.corpus import Corpus
from stream_valuer.model.records import Players
from stream_valuer.store.entries import Drift
from stream_valuer.store.manifest import StoreManifest
from stream_valuer.store.tally import RunningTally, Sums


@dataclass(frozen=True)
class Estimator:
    manifest: StoreManifest
    corpus: Corpus
    drift: Drift | None

    def correct(self, tally: RunningTally, n_settled: int, players: Players) -> float | None:
        """Add the correction to a game's totals. Returns their relative L2 error, if known."""
        sums, is_owners = tally.sums, players is Players.OWNERS
        n_inexact = sums.queries - n_settled
        is_sampled = sums.owners_sampled_queries if is_owners else sums.sampled_queries
        if not (sums.queries and (sums.corrected_queries or is_sampled)):
            return self.by_drift(n_inexact, sums.queries, players)
        length = self.corpus.n_owners if is_owners else self.corpus.n_rows
        totals, correction = (tally.column(column, length) for column in COLUMNS[players])
        variances = tally.column("owner_variances" if is_owners else "document_variances", length)
        error = max(0.0, variances.sum()) if is_sampled else 0.0  # squared, like all below
        if not sums.corrected_queries:
            if (unsampled := self.by_drift(n_inexact, sums.queries, players)) is None:
                return None
            return math.hypot(_relative(error, square_of(totals)), unsampled)

        size, (noise, scatter) = square_of(correction), noise_of(tally, players)
        weight = _weight(size, noise, sums.correction_sample)
        exact_size = square_of(totals + weight * correction)
        if self.manifest.has_paper_tail:
            weight = 0.0
        added, withheld = self._balanced(weight * correction, sums, players)
        totals += added
        # Queries that no sample has reached are taken to drift as the others do.
        whole, bias = max(1.0, n_inexact / sums.corrected_queries), max(0.0, size - noise)
        error += (whole - weight) ** 2 * bias + weight**2 * noise + whole * scatter + withheld
        return _relative(error, exact_size)

    def by_drift(self, n_inexact: int, n_queries: int, players: Players) -> float | None:
        """Estimate the error without a sample, assuming the drift of the latest settling."""
        if n_queries and not n_inexact:
            return 0.0
        if not (n_queries and self.drift):
            return None
        is_owners = players is Players.OWNERS
        relative = self.drift.owners_relative_l2 if is_owners else self.drift.relative_l2
        return None if relative is None else relative * n_inexact / n_queries

    def _balanced(self, correction: Floats, sums: Sums, players: Players) -> tuple[Floats, float]:
        """Adjust a correction so that values still add up to the utility.

        Returns the correction to add, and the squared norm of what was withheld from it.
        """
        gained, game = float(correction.sum()), self.manifest.game
        if game.analyst and players is Players.OWNERS:
            sums.owners_analyst -= gained
        elif game.analyst:
            sums.analyst -= gained
        elif game.adds_up and gained:  # the surplus is utility that the index missed
            withheld = np.abs(correction) * (gained / np.abs(correction).sum())
            return correction - withheld, square_of(withheld)
        return correction, 0.0


def _weight(size: float, noise: float, n_sample: int) -> float:
    """The share of a correction to apply. A small sample's is mostly noise, and would do harm.

    The noise is itself an estimate, so the correction must exceed it by two standard errors.
    """
    clear = size - noise * (1 + 2 / math.sqrt(max(1, n_sample)))
    return clear / size if clear > 0 and size else 0.0


def _relative(error: float, size: float) -> float:
    return math.sqrt(max(0.0, error) / (size or abs(error) or 1.0))


def error_in_words(error: float | None) -> str:
    """A sentence on the estimated error of values that are not exact."""
    if error is None:
        return "The values' error is not known until some queries are settled."
    return f"The values' estimated error is {error:.2%} (relative L2)."
