"""Documents' values in the linear games, when most documents are only counted in bins.

A bin holds the ranks lo + 1..hi, with n documents of which r are relevant. With A the mean of c
over those ranks, and averaged over the bin's orders, a document gets

    m A - (r - m) / (n - 1) (A - c_hi) - the losses of later bins

and the bin's own loss is r / n (c_lo - c_hi). That is exact where r is 0 or n. Bins over which c
changes too much are sorted instead. Nothing is assumed of c but that it never rises.

`counts` has two entries for each bin: its other documents, and its relevant ones.

Sorted are the nearest bins, with about 1,024 ranks or 1/128 of the corpus; near ones with equal
vectors; those with a document that the query names; mixed ones over which c falls too far; both
sides of an edge that matters; and further ones until the expected error is small enough.
"""

from typing import NamedTuple

import numpy as np

from stream_valuer.compute import kernel
from stream_valuer.model.arrays import Flags, Floats, Ints32

# The most that c may fall over an averaged bin: in all, and as a share of itself.
MAX_FALL, _MAX_SHARE = 2e-5, 1 / 256
# The expected error, as a share of the length of a query's values: from averaging, and in all.
# An error that is spread evenly over one bin can reach 1.73 times its expected size.
_AVERAGING_TOLERANCE, _TOLERANCE = 5e-5, 5.7e-5
_WORST_CASE = 8e-5  # likewise, for errors that do not average out


def steep_ranks(c: Floats) -> int:
    """How many ranks need float64, because to swap two of them would move a value too much."""
    steep = np.flatnonzero(c[:-1] - c[1:] > min(MAX_FALL, 1e-4 * c[0]))
    return int(steep[-1]) + 2 if len(steep) else 0


def tied_ranks(tie_spread: float) -> int:
    """Up to which rank to sort the bins that hold documents with equal vectors.

    These keep corpus order for every query, so their errors add up where others' cancel. Past
    rank r, that comes to about `tie_spread / r` of a typical value.
    """
    return int(tie_spread / _WORST_CASE)


def rank_table(c: Floats) -> Floats:
    """Line r has c at rank r, and its sum over later ranks, so that one fetch brings both."""
    # Summing from the far end keeps the small terms' digits.
    return np.column_stack([np.append(c[0], c), np.append(np.cumsum(c[::-1])[::-1], 0.0)])


class Bins(NamedTuple):
    """What each of a query's bins comes to if it is averaged."""

    counts: Ints32
    edges: Ints32  # bin b holds the ranks edges[b] + 1..edges[b + 1]
    c: Floats  # at each edge
    others: Floats  # the value of a document that is not relevant, before later bins' losses
    relevant: Floats  # likewise
    losses: Floats
    errors: Floats  # the expected sum of squared errors, if c falls evenly


@kernel
def average_bins(counts: Ints32, ranks: Floats) -> Bins:
    """`ranks` is a `rank_table`. The last bin is left out."""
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
    """Choose the bins to sort: those of the first `depth` ranks, whose size is returned, and more.

    Grades differ, so a query that has them averages no bin with a relevant document.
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
    """Rounding may put a relevant document on the wrong side of an edge, among near-ties.

    Where that could move values of this squared length too much, choose its bin's neighbours too.
    Says whether that has added any document.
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
    """Write the value of each code in `table`, which gets 0 for the chosen bins.

    `ordered` has the relevances of those bins' documents from the nearest on, and gets their
    values. Returns the sum of all values, the sum of their squares, and its expected error.
    """
    counts, edges, _, others, relevant, losses, errors = bins
    n_left, loss = len(ordered), 0.0
    paid = square = error = 0.0
    table[-2:] = 0.0
    for step in range(len(losses) - 1, -1, -1):
        b = np.uint32(step)  # unsigned indices need no test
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
    """What averaging may leave, squared, in values of that squared length."""
    return _AVERAGING_TOLERANCE**2 * square


@kernel
def spare_error(square: float, error: float) -> float:
    """What near-ties may add to the error of averaging."""
    return _TOLERANCE**2 * square - error


@kernel
def choose_more_bins(bins: Bins, square: float, chosen: Flags) -> None:
    """Average bins from the far end while the error allows, with room to spare; choose the rest."""
    errors, error = bins.errors, 0.0
    for b in range(len(errors) - 1, -1, -1):
        error += 0.0 if chosen[b] else errors[b]
        chosen[b] |= (errors[b] > 0) & (1.1 * error > allowed_error(square))
