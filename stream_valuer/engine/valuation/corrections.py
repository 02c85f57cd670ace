"""Correct the live values of unsettled queries by the drift of a settled sample.

Live values err mostly by a bias that repeats from query to query. If d is the sample's mean drift
(exact minus live values), the *correction* for n other queries is n times d. It is stored
unweighted, with the expected squared norm of its noise. Both add up over segments, so a reader can
weigh the correction of any span by how far it stands out from its noise.
"""

from collections.abc import Sequence

import numpy as np

from stream_valuer.model.arrays import Floats
from stream_valuer.model.records import Players
from stream_valuer.store.tally import Column, CorrectionColumn, RunningTally

# The columns of each game's totals and of their correction.
COLUMNS: dict[Players, tuple[Column, CorrectionColumn]] = {
    Players.DOCUMENTS: ("documents", "document_corrections"),
    Players.OWNERS: ("owners", "owner_corrections"),
}


def correction_for(
    n_rest: int, drifts: Sequence[RunningTally], sizes: Sequence[int]
) -> RunningTally:
    """The correction for `n_rest` queries, from the drift and size of each sampled group.

    The noise is estimated from the differences between groups, so a single group gives no
    correction.
    """
    correction, n_sample = RunningTally(), sum(sizes)
    if len(sizes) < 2:
        return correction
    correction.sums.corrected_queries, correction.sums.correction_sample = n_rest, n_sample
    for players, (column, into) in COLUMNS.items():
        if not (length := max(len(drift.columns.get(column, ())) for drift in drifts)):
            continue
        totals = [drift.column(column, length) for drift in drifts]
        mean = np.sum(totals, axis=0) / n_sample
        spreads = (square_of(total - n * mean) / n for total, n in zip(totals, sizes, strict=True))
        variance = sum(spreads) / (len(sizes) - 1)  # of one query's drift
        correction.columns[into] = n_rest * mean
        _set_noise(correction, players, n_rest**2 * variance / n_sample, n_rest * variance)
    return correction


def take_correction(tally: RunningTally) -> RunningTally:
    """Remove the correction from `tally`, and return it as a tally of its own."""
    taken, sums = RunningTally(), tally.sums
    for players, (_, column) in COLUMNS.items():
        if column in tally.columns:
            taken.columns[column] = tally.columns.pop(column)
        _set_noise(taken, players, *noise_of(tally, players))
        _set_noise(tally, players, 0.0, 0.0)
    taken.sums.corrected_queries, sums.corrected_queries = sums.corrected_queries, 0
    taken.sums.correction_sample, sums.correction_sample = sums.correction_sample, 0
    return taken


def move_correction(old: RunningTally, new: RunningTally) -> None:
    """Move a correction to recomputed live values, adjusted to give the same corrected totals."""
    correction, shift = take_correction(old), RunningTally(old)
    shift.subtract(new)
    for column, into in COLUMNS.values():
        if into in correction.columns:
            correction.column(into, len(shift.columns[column]))[:] += shift.columns[column]
    new.add(correction)


def pooled(earlier: RunningTally, later: RunningTally, left: float) -> RunningTally:
    """Combine two samples' corrections, weighted by the samples' sizes.

    `left` is the share of the queries corrected by `earlier` that is still unsettled.
    """
    n_earlier, n_later = earlier.sums.correction_sample, later.sums.correction_sample
    if not n_earlier:
        return later
    both, weight = RunningTally(), n_later / (n_earlier + n_later)
    factors = ((earlier, (1 - weight) * left), (later, weight))
    both.sums.correction_sample = n_earlier + n_later
    both.sums.corrected_queries = round(sum(f * each.sums.corrected_queries for each, f in factors))
    for players, (_, column) in COLUMNS.items():
        for each, factor in factors:
            if column in each.columns:
                both.column(column, len(each.columns[column]))[:] += factor * each.columns[column]
        noise = sum(factor**2 * noise_of(each, players)[0] for each, factor in factors)
        _set_noise(both, players, noise, sum(f * noise_of(each, players)[1] for each, f in factors))
    return both


def noise_of(tally: RunningTally, players: Players) -> tuple[float, float]:
    """The noise of a tally's correction, and the scatter of the corrected queries' own drifts."""
    sums = tally.sums
    if players is Players.OWNERS:
        return sums.owners_noise, sums.owners_scatter
    return sums.documents_noise, sums.documents_scatter


def _set_noise(tally: RunningTally, players: Players, noise: float, scatter: float) -> None:
    if players is Players.OWNERS:
        tally.sums.owners_noise, tally.sums.owners_scatter = noise, scatter
    else:
        tally.sums.documents_noise, tally.sums.documents_scatter = noise, scatter


def square_of(vector: Floats) -> float:
    """The squared L2 norm. Avoids `linalg.norm`, whose BLAS threads would slow the ranking."""
    return float(np.square(vector).sum())
