"""Documents' values in the linear games, when most documents are only counted in bins.

A bin holds the ranks lo + 1..hi, with n documents of which r are relevant. With A the mean of c
over those ranks, and averaged over the bin's orders, a document gets

    m A - (r - m) / (n - 1) (A - c_hi) - the losses of later bins

and the bin's own loss is r / n (c_lo - c_hi). That is exact where r is 0 or n. Bins over which c
changes too much are sorted instead. Nothing is assumed of c but that it never rises.

`counts` has two entries for each bin: its other documents, and its relevant ones.

Sorted are the nearest bins, with about 1,024 ranks or 1/128 of the corpus, and more if many vectors
are equal; those with a document that the query names; mixed ones over which c falls too far; and
further ones until the expected error is small enough.
"""

import numpy as np

from stream_valuer.arrays import Flags, Floats, Ints32
from stream_valuer.compute import kernel

# The most that c may fall over an averaged bin: in all, and as a share of itself.
MAX_FALL, _MAX_SHARE = 2e-5, 1 / 256
# The error that averaging may be expected to leave, as a share of the length of a query's values.
_TOLERANCE = 4e-5


def steep_ranks(c: Floats) -> int:
    """How many ranks need float64, because to swap two of them would move a value too much."""
    steep = np.flatnonzero(c[:-1] - c[1:] > min(MAX_FALL, 1e-4 * c[0]))
    return int(steep[-1]) + 2 if len(steep) else 0


def tied_ranks(tie_spread: float) -> int:
    """How many ranks to sort for the sake of documents with equal vectors.

    These keep corpus order for every query, so their errors add up where others' cancel. Past
    rank r, that comes to about `tie_spread / r` of a typical value.
    """
    return int(tie_spread / (2 * _TOLERANCE))


def sums_from(c: Floats) -> Floats:
    """Entry i is the sum of `c[i:]`. Summing from the far end keeps the small terms' digits."""
    return np.append(np.cumsum(c[::-1])[::-1], 0.0)


@kernel
def choose_bins(counts: Ints32, c: Floats, depth: int, is_graded: bool, chosen: Flags) -> int:
    """Choose the bins to sort: those of the first `depth` ranks, whose size is returned, and more.

    Grades differ, so a query that has them averages no bin with a relevant document.
    """
    lo = n_head = 0
    for b in range(len(chosen) - 1):
        others, relevant = counts[2 * b], counts[2 * b + 1]
        hi = lo + others + relevant
        if lo < depth:
            chosen[b], n_head = True, hi
        else:
            before, last = c[np.uint32(lo - 1)], c[np.uint32(hi - 1)]
            is_steep = before - last > min(MAX_FALL, _MAX_SHARE * last)
            chosen[b] |= (relevant > 0) & (is_graded | ((others > 0) & is_steep))
        lo = hi
    return n_head


@kernel
def value_bins(
    counts: Ints32, chosen: Flags, c: Floats, sums: Floats, ordered: Floats, table: Floats
) -> tuple[float, float, float]:
    """Write the value of each code in `table`, which gets 0 for the chosen bins.

    `ordered` has the relevances of those bins' documents from the nearest on, and gets their
    values. Returns the sum of all values, the sum of their squares, and its expected error.
    """
    hi, n_left = len(c), len(ordered)
    loss = paid = square = error = 0.0
    for b in range(len(chosen) - 1, -1, -1):
        even, odd = np.uint32(2 * b), np.uint32(2 * b + 1)  # unsigned indices need no test
        others, relevant = counts[even], counts[odd]
        size = others + relevant
        lo = hi - size
        table[even] = table[odd] = 0.0
        if chosen[np.uint32(b)]:
            for rank in range(hi - 1, lo - 1, -1):
                n_left -= 1
                m = ordered[n_left]
                value = ordered[n_left] = m * c[rank] - loss
                loss += m * (c[max(rank - 1, 0)] - c[rank])
                paid += value
                square += value * value
        elif size:
            before, last = c[np.uint32(lo - 1)], c[np.uint32(hi - 1)]
            share, per_other = _shares(size)
            mean = (sums[np.uint32(lo)] - sums[np.uint32(hi)]) * share
            push = (mean - last) * per_other
            other = -relevant * push - loss
            value = other + mean + push
            table[even], table[odd] = other, value
            loss += relevant * share * (before - last)
            paid += others * other + relevant * value
            square += others * other * other + relevant * value * value
            error += _error(others, relevant, c[np.uint32(lo)] - last)
        hi = lo
    return paid, square, error


@kernel
def is_close_enough(square: float, error: float) -> bool:
    return error <= _TOLERANCE**2 * square


@kernel
def choose_more_bins(counts: Ints32, c: Floats, square: float, chosen: Flags) -> None:
    """Average bins from the far end while the error allows, with room to spare; choose the rest."""
    hi, error = len(c), 0.0
    for b in range(len(chosen) - 1, -1, -1):
        others, relevant = counts[2 * b], counts[2 * b + 1]
        lo = hi - others - relevant
        if others and relevant and not chosen[b]:
            error += _error(others, relevant, c[lo] - c[hi - 1])
            chosen[b] = not is_close_enough(square, 1.5 * error)
        hi = lo


@kernel
def _error(others: int, relevant: int, fall: float) -> float:
    """The expected sum of squared errors in a bin over which c falls evenly."""
    size = others + relevant
    share, per_other = _shares(size)
    return fall * fall * others * relevant * (size + 2) * share * per_other * (1 / 6)


@kernel
def _shares(size: int) -> tuple[float, float]:
    """1 / size and 1 / (size - 1), by one division."""
    rest = float(max(size - 1, 1))
    both = 1 / (size * rest)
    return both * rest, both * size
