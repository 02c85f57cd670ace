"""The far tail's bands: runs of cells at similar distances, on which the recursion runs."""

import math
from typing import NamedTuple, Self

import numpy as np

from stream_valuer.arrays import Floats, Ints
from stream_valuer.compute import kernel, reassociating_kernel

_LEVELS = 512  # cells are sorted by counting, into so many steps of distance
_BITS_OF_ONE = int(np.float64(1).view(np.int64))
_BAND_GROWTH = 1.3  # a band ends once it has raised the rank by this factor
_MAX_BANDS = math.ceil(math.log(2**31, _BAND_GROWTH)) + 1
_BALANCING_ROUNDS = 5


class Bands(NamedTuple):
    """One query's bands. Band b has the ranks from edges[b] + 1 to edges[b + 1]."""

    of_level: Ints
    edges: Ints
    keys: Floats  # the documents' mean key
    shares: Floats  # of relevant documents
    factors: Floats
    mixing: Floats  # [a, b]: the share of a's documents that truly belong in b
    true_terms: Floats  # base, loss and gain at the band's ranks
    terms: Floats  # and for the documents that were put in the band

    @classmethod
    def empty(cls) -> Self:
        n = _MAX_BANDS
        of_level, edges = np.empty(_LEVELS, np.int64), np.empty(n + 1, np.int64)
        keys, shares, factors = np.empty((3, n))
        return cls(of_level, edges, keys, shares, factors, np.empty((n, n)), *np.empty((2, 3, n)))


class FarCells(NamedTuple):
    """One query's far documents, by cell and by level."""

    levels: Ints
    sizes: Floats
    masses: Floats
    relevant: Floats  # their mass
    scales: Floats  # make the mean prominence 1
    level_sizes: Floats
    level_keys: Floats  # summed over the documents
    level_relevant: Floats

    @classmethod
    def empty(cls, n_cells: int) -> Self:
        return cls(np.empty(n_cells, np.int64), *np.empty((4, n_cells)), *np.empty((3, _LEVELS)))


@kernel
def make_bands(keys: Floats, bits: Ints, n_head: int, far: FarCells, bands: Bands) -> int:
    """Group the cells into levels, and the levels into bands. Return the number of bands."""
    top = _BITS_OF_ONE + 1
    for cell in range(len(keys)):
        top = max(top, bits[cell])
    step = (_LEVELS - 1) / (top - _BITS_OF_ONE)
    for level in range(_LEVELS):
        far.level_sizes[level] = far.level_keys[level] = far.level_relevant[level] = 0.0
    for cell in range(len(keys)):
        level = far.levels[cell] = int((bits[cell] - _BITS_OF_ONE) * step)
        far.level_sizes[level] += far.sizes[cell]
        far.level_keys[level] += far.sizes[cell] * keys[cell]
        far.level_relevant[level] += far.scales[cell] * far.relevant[cell]

    last = _LEVELS - 1
    while far.level_sizes[last] == 0:
        last -= 1
    n, size, key, relevant, bands.edges[0] = 0, 0.0, 0.0, 0.0, n_head
    for level in range(_LEVELS):
        bands.of_level[level] = n if level <= last else 0
        size += far.level_sizes[level]
        key += far.level_keys[level]
        relevant += far.level_relevant[level]
        if level == last or size >= (_BAND_GROWTH - 1) * bands.edges[n]:
            bands.keys[n], bands.shares[n] = key / size, relevant / size
            bands.edges[n + 1] = bands.edges[n] + int(size)
            n, size, key, relevant = n + 1, 0.0, 0.0, 0.0
    return n


@reassociating_kernel
def mix_bands(bands: Bands, n: int) -> None:
    """Let bands trade equal numbers of documents, the more the closer their keys are."""
    edges, keys, factors, mixing = bands.edges, bands.keys, bands.factors, bands.mixing
    for a in range(n):
        factors[a] = 1.0
        for b in range(a + 1):
            gap = min(keys[a] - keys[b], 10.0)
            mixing[a, b] = mixing[b, a] = math.exp(-gap * gap / 2)
    # Sinkhorn's scaling brings each band's trade close to its size. The last round keeps it
    # below, and the other documents stay where they are.
    for rounds_left in range(_BALANCING_ROUNDS, -1, -1):
        for a in range(n):
            reach = 0.0
            for b in range(n):
                reach += mixing[a, b] * factors[b]
            full = (edges[a + 1] - edges[a]) / reach
            factors[a] = math.sqrt(factors[a] * full) if rounds_left else min(factors[a], full)
    for a in range(n):
        traded, per_document = 0.0, factors[a] / (edges[a + 1] - edges[a])
        for b in range(n):
            mixing[a, b] *= per_document * factors[b]
            traded += mixing[a, b]
        mixing[a, a] += 1 - traded


@reassociating_kernel
def value_bands(
    bands: Bands, n: int, c: Floats, c_sums: Floats, highest_base: float
) -> tuple[float, float]:
    """Fill in the terms. Return what each head document loses, and what all documents gain."""
    true_terms = bands.true_terms
    later = surplus = 0.0
    for a in range(n - 1, -1, -1):
        share, low, high = 0.0, bands.edges[a], bands.edges[a + 1]
        for b in range(n):
            share += bands.mixing[a, b] * bands.shares[b]
        gain = (c_sums[high - 1] - c_sums[low - 1]) / (high - low)
        # The band's mean value. A prominent document does not get more of it: where all are
        # relevant, their values do not depend on their ranks.
        mean = share * c[high - 1] - later
        base = min(max(mean, 0.0), highest_base)
        true_terms[0, a], true_terms[1, a], true_terms[2, a] = (
            base,
            share * gain - mean + base,
            gain,
        )
        later += share * (c[low - 1] - c[high - 1])
        surplus += mean * (high - low)
    for term in range(3):
        for a in range(n):
            total = 0.0
            for b in range(n):
                total += bands.mixing[a, b] * true_terms[term, b]
            bands.terms[term, a] = total
    return later, surplus - later * bands.edges[0]
