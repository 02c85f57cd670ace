"""Documents' values in the linear games, when most documents are only counted in bins.

These are steps 3 and 5 of the method in `engine/vectors/exact.py`; read that first.

A bin holds the ranks lo + 1..hi, with n documents of which r are relevant. Let A be the mean of c
over those ranks. Averaged over all orders within the bin, a document of relevance m gets

    m A - (r - m) / (n - 1) (A - c_hi) - the losses of later bins

A bin's *loss* is what it costs each document of a nearer bin: r / n (c_lo - c_hi). Both formulas
are exact where r is 0 or n. They assume only that c never rises.

These bins are *chosen*, which means that their documents are sorted instead of averaged:

- the nearest bins, with about 1,024 ranks or 1/128 of the corpus;
- near bins that hold documents with equal vectors;
- bins that hold a document that the query grades;
- bins with both relevant and other documents, if c falls too far across them;
- bins on both sides of an edge, if rounding across that edge could matter;
- further bins, until the expected error is small enough.

Throughout, `counts` has two entries for each bin: its irrelevant documents, then its relevant ones.
`square` is the sum of the squares of the query's values, and errors are squared too.
"""

from typing import NamedTuple

import numpy as np

from stream_valuer.compute import kernel
from stream_valuer.model.arrays import Flags, Floats, Ints32

# The most that c may fall across an averaged bin: in absolute terms, and as a share of c.
MAX_FALL, _MAX_SHARE = 2e-5, 1 / 256
# The allowed expected error, as a share of the L2 norm of a query's values: from averaging alone,
# and with near-ties. An error that is spread evenly over one bin can reach 1.73 times its expected
# size, and 1.73 * 5.7e-5 is just below 1e-4.
_AVERAGING_TOLERANCE, _TOLERANCE = 5e-5, 5.7e-5
_WORST_CASE = 8e-5  # the allowed share for errors that do not average out


def steep_ranks(c: Floats) -> int:
    """How many first ranks need float64, because swapping two would move a value too much."""
    steep = np.flatnonzero(c[:-1] - c[1:] > min(MAX_FALL, 1e-4 * c[0]))
    return int(steep[-1]) + 2 if len(steep) else 0


def tied_ranks(tie_spread: float) -> int:
    """The rank up to which bins must be sorted if they hold documents with equal vectors.

    Such documents keep corpus order for every query, so their averaging errors add up over queries
    instead of cancelling. Past rank r, the error is about `tie_spread / r` of a typical value.
    """
    return int(tie_spread / _WORST_CASE)


def rank_table(c: Floats) -> Floats:
    """For each rank r from 0: c_r and the sum of c over later ranks, adjacent in memory."""
    # Summing from the far end keeps the small terms' digits.
    return np.column_stack([np.append(c[0], c), np.append(np.cumsum(c[::-1])[::-1], 0.0)])


class Bins(NamedTuple):
    """One query's bins, with the values and the error that averaging would give each."""

    counts: Ints32
    edges: Ints32  # bin b holds the ranks edges[b] + 1..edges[b + 1]
    c: Floats  # at each edge
    others: Floats  # the value of a document that is not relevant, before later bins' losses
    relevant: Floats  # the same for a relevant document
    losses: Floats  # what the bin costs each document of a nearer bin
    errors: Floats  # the expected sum of squared errors, if c falls evenly


@kernel
def average_bins(counts: Ints32, ranks: Floats) -> Bins:
    """Average each bin but the last, which is for a left-out row. `ranks` is a `rank_table`."""
    n_bins = len(counts) // 2 - 1
    edges, c, sums = np.zeros(n_bins + 1, np.int32), np.empty(n_bins + 1), np.empty(n_bins + 1)
    rank = 0
    for b in range(n_bins):
        rank += counts[2 * b] + counts[2 * b + 1]
        edges[b + 1] = rank
    for b in range(n_bins + 1):
        c[b], sums[b] = ranks[np.uint32(edges[b]), 0], ranks[np.uint32(edges[b]), 1]
    others, relevant, losses, errors = np.empty((4, n_bins))
    for b in range(n_bins):  # no branches, so that it is vectorised
        n, r = np.float64(edges[b + 1] - edges[b]), np.float64(counts[2 * b + 1])
        size, rest = max(n, 1.0), max(n - 1, 1.0)
        both = np.divide(1.0, size * rest)
        share, fall = both * rest, c[b] - c[b + 1]
        mean = (sums[b] - sums[b + 1]) * share
        push = (mean - c[b + 1]) * both * size
        others[b], relevant[b] = -r * push, mean + (1 - r) * push
        losses[b] = r * share * fall
        errors[b] = (fall * share) ** 2 * (n - r) * r * (n + 2) * rest * share * (1 / 6)
    return Bins(counts, edges, c, others, relevant, losses, errors)


@kernel
def choose_bins(bins: Bins, depth: int, is_graded: bool, chosen: Flags) -> int:
    """Mark in `chosen` the bins that cover the first `depth` ranks, and the steep mixed bins.

    Returns the number of documents in the former. Averaging needs relevances of 0 or 1, so a query
    with grades also chooses every bin that has a relevant document.
    """
    counts, c, n_bins = bins.counts, bins.c, len(bins.losses)
    for b in range(n_bins):
        is_steep = c[b] - c[b + 1] > min(MAX_FALL, _MAX_SHARE * c[b + 1])
        chosen[b] |= (counts[2 * b + 1] > 0) & (is_graded | ((counts[2 * b] > 0) & is_steep))
    n_first = min(int(np.searchsorted(bins.edges, depth)), n_bins)
    chosen[:n_first] = True
    choose_across_edges(bins, np.inf, chosen)
    return int(np.int64(bins.edges[n_first]))


@kernel
def choose_across_edges(bins: Bins, square: float, chosen: Flags) -> bool:
    """Choose a bin and its two neighbours where rounding across their edges could matter.

    Among near-ties, rounding may put a relevant document on the wrong side of an edge. Sorting both
    sides mends that. Returns whether any non-empty bin was newly chosen.
    """
    counts, edges, c, n_bins = bins.counts, bins.edges, bins.c, len(bins.losses)
    limit, has_added = min(MAX_FALL, _WORST_CASE * np.sqrt(square)), False
    for b in range(n_bins):
        first, end = np.uint32(max(b - 1, 0)), np.uint32(min(b + 2, n_bins))
        if c[first] - c[end] > limit and counts[2 * b + 1]:
            n_others = counts[2 * first] + counts[2 * b] + counts[2 * end - 2]
            for near in range(first, end if n_others else first):
                has_added |= not chosen[near] and edges[near + 1] > edges[near]
                chosen[near] = True
    return has_added


@kernel
def value_bins(
    bins: Bins, chosen: Flags, c: Floats, ordered: Floats, table: Floats
) -> tuple[float, float, float]:
    """Value all documents in one pass, from the farthest bin to the nearest.

    `ordered` comes with the relevances of the chosen bins' documents, nearest first, and is
    overwritten with their values. `table` gets the other documents' values by code, and 0 for the
    chosen bins. Returns the sum of all values, the sum of their squares, and the expected squared
    error of averaging.
    """
    counts, edges, _, others, relevant, losses, errors = bins
    n_left, loss = len(ordered), 0.0
    paid = square = error = 0.0
    table[-2:] = 0.0
    for step in range(len(losses) - 1, -1, -1):
        b = np.uint32(step)  # unsigned indices spare numba's test for negative ones
        even, odd = np.uint32(2 * b), np.uint32(2 * b + 1)
        if chosen[b]:
            table[even] = table[odd] = 0.0
            for rank in range(edges[b + 1] - 1, edges[b] - 1, -1):
                n_left -= 1
                m, here = ordered[np.uint32(n_left)], c[np.uint32(rank)]
                value = ordered[np.uint32(n_left)] = m * here - loss
                loss += m * (c[np.uint32(max(rank - 1, 0))] - here)
                paid += value
                square += value * value
        else:
            other, value = others[b] - loss, relevant[b] - loss
            table[even], table[odd] = other, value
            to_others, to_relevant = counts[even] * other, counts[odd] * value
            loss += losses[b]
            paid += to_others + to_relevant
            square += to_others * other + to_relevant * value
            error += errors[b]
    return paid, square, error


@kernel
def allowed_error(square: float) -> float:
    """The squared error that averaging may cause."""
    return _AVERAGING_TOLERANCE**2 * square


@kernel
def spare_error(square: float, error: float) -> float:
    """The squared error that near-ties may add, after averaging has caused `error`."""
    return _TOLERANCE**2 * square - error


@kernel
def choose_more_bins(bins: Bins, square: float, chosen: Flags) -> None:
    """Keep averaging the farthest bins, within 1 / 1.1 of the allowed error; choose the rest."""
    errors, error = bins.errors, 0.0
    for b in range(len(errors) - 1, -1, -1):
        error += 0.0 if chosen[b] else errors[b]
        chosen[b] |= (errors[b] > 0) & (1.1 * error > allowed_error(square))
