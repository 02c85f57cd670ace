"""Estimate, cell by cell, what the documents beyond a query's head are worth.

`add_far_tail` is the entry point, and the package's docstring gives its steps. A query groups the
cells into *bands* of ranks, by their distance. The linear games' formula then runs on the bands,
with their shares of relevant documents in place of relevances. A far document of relevance m and
prominence u receives

    base + u (m gain - loss)

where base, gain and loss are its cell's three *terms*. The terms add up over queries in *slots*:
base and loss have a slot for each cell, and gain has a slot for each *pair* of a label and a cell
that has a document with that label. The *mass* of some documents is the sum of their prominences.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from stream_valuer.compute import kernel, reassociating_kernel
from stream_valuer.model.arrays import Floats, Floats32, Ints, Ints32, read_only

_LEVELS = 512  # cells are sorted by counting them into so many *levels* of distance
_BITS_OF_ONE = int(np.float64(1).view(np.int64))
_BAND_GROWTH = 1.3  # a band ends once it has raised the rank by this factor
_MAX_BANDS = math.ceil(math.log(2**31, _BAND_GROWTH)) + 1
_BALANCING_ROUNDS = 5


class _Census(NamedTuple):
    """Counts and masses of the alive rows, by cell and by pair of a label and a cell."""

    cell_of_row: Ints32
    prominence: Floats32
    labels: Ints32
    cell_sizes: Floats
    cell_masses: Floats
    cell_peaks: Floats  # the largest prominence
    # A label's *group* is one more than the label, so that -1, no label, has one too.
    group_sizes: Ints
    pair_starts: Ints  # group g has the pairs from pair_starts[g] up to pair_starts[g + 1]
    pair_cells: Ints
    pair_masses: Floats


@dataclass(frozen=True)
class FarCounts:
    """What the estimate needs to know about one corpus version."""

    census: _Census
    rows: Ints32
    pair_of_member: Ints32  # for each of `rows`
    coefficients: Floats
    coefficient_sums: Floats

    @classmethod
    def of(
        cls,
        cell_of_row: Ints32,
        prominence: Floats32,
        n_cells: int,
        labels: Ints32,
        rows: Ints32,
        coefficients: Floats,
    ) -> Self:
        """Count `rows`. Other rows have no effect, not even on the numbering of the slots."""
        by_row = read_only(cell_of_row), read_only(prominence), read_only(labels)
        by_cell = np.zeros(n_cells), np.zeros(n_cells), np.zeros(n_cells)
        group_sizes = np.zeros(int(labels.max(initial=-1)) + 2, np.int64)
        rows, codes = read_only(rows), np.empty(len(rows), np.int64)
        _count(rows, *by_row, *by_cell, group_sizes, codes)

        if len(group_sizes) * n_cells <= 4 * len(rows):  # counting is quicker than sorting
            occurs = np.bincount(codes) > 0
            pairs, pair_of_member = occurs.nonzero()[0], (occurs.cumsum(dtype=np.int32) - 1)[codes]
        else:
            pairs, inverse = np.unique(codes, return_inverse=True)
            pair_of_member = inverse.astype(np.int32)
        starts = pairs.searchsorted(np.arange(len(group_sizes) + 1) * n_cells)
        masses = np.bincount(pair_of_member, prominence[rows]).astype(np.float64)
        census = _Census(*by_row, *by_cell, group_sizes, starts, pairs % n_cells, masses)
        return cls(census, rows, pair_of_member, coefficients, coefficients.cumsum())

    @property
    def n_slots(self) -> int:
        """Slots hold bases by cell, losses by cell, then gains by pair. This order is stored."""
        return 2 * len(self.census.cell_sizes) + len(self.census.pair_cells)

    def spread(self, slots: Floats, totals: Floats) -> None:
        """Add each alive row's share of `slots` to `totals`."""
        _spread(self.census, self.rows, self.pair_of_member, slots, totals)


def add_far_tail(
    counts: FarCounts,
    cell_keys: Floats,
    blurs: Floats,
    head_rows: Ints32,
    query_labels: Ints32,
    totals: Floats,
    slots: Floats,
) -> float:
    """Add the corrections of the `head` values to `totals`, and the far shares to `slots`.

    For each query, `cell_keys` grow with the cells' distances, and `blurs` has the gap between two
    keys, above 0, that leaves their order in doubt. `head_rows` has at least K distinct alive rows
    for each query, or else all alive rows. A query with the label -1 is skipped.

    Returns what all documents gain together. That is 0 unless the game has an analyst, who pays it.
    """
    c, n_head = counts.coefficients, head_rows.shape[1]
    if n_head >= len(c) or c[n_head - 1] == 0:
        return 0.0
    # Measure keys in blurs, starting at 1. The bits of such a float are a cheap logarithm, which
    # gives the cell's level.
    keys = cell_keys - cell_keys.min(axis=1, keepdims=True)
    keys /= blurs[:, None]
    keys += 1
    return _add_queries(
        counts.census,
        c,
        counts.coefficient_sums,
        keys,
        keys.view(np.int64),
        read_only(head_rows),
        read_only(query_labels),
        _FarCells.empty(keys.shape[1]),
        _Bands.empty(),
        totals,
        slots,
    )


class _Bands(NamedTuple):
    """One query's bands. Band b has the ranks from edges[b] + 1 to edges[b + 1]."""

    of_level: Ints  # each level's band
    edges: Ints
    keys: Floats  # the documents' mean key
    shares: Floats  # of relevant documents
    factors: Floats  # scratch space for `_mix_bands`
    mixing: Floats  # [a, b]: the share of a's documents that truly belong in b
    true_terms: Floats  # base, loss and gain at the band's ranks
    terms: Floats  # the same, averaged over where the band's documents truly belong

    @classmethod
    def empty(cls) -> Self:
        n = _MAX_BANDS
        of_level, edges = np.empty(_LEVELS, np.int64), np.empty(n + 1, np.int64)
        keys, shares, factors = np.empty((3, n))
        return cls(of_level, edges, keys, shares, factors, np.empty((n, n)), *np.empty((2, 3, n)))


class _FarCells(NamedTuple):
    """One query's far documents, by cell and by level."""

    levels: Ints  # each cell's level
    sizes: Floats
    masses: Floats
    relevant: Floats  # the mass of the relevant documents
    scales: Floats  # the factor that makes the cell's mean prominence 1
    level_sizes: Floats
    level_keys: Floats  # summed over the documents
    level_relevant: Floats

    @classmethod
    def empty(cls, n_cells: int) -> Self:
        return cls(np.empty(n_cells, np.int64), *np.empty((4, n_cells)), *np.empty((3, _LEVELS)))


@kernel
def _add_queries(
    census: _Census,
    c: Floats,
    c_sums: Floats,
    keys: Floats,
    key_bits: Ints,
    head_rows: Ints32,
    query_labels: Ints32,
    far: _FarCells,
    bands: _Bands,
    totals: Floats,
    slots: Floats,
) -> float:
    n_cells, n_head = len(far.sizes), head_rows.shape[1]
    bases, losses, gains = bands.terms[0], bands.terms[1], bands.terms[2]
    gained = 0.0
    for query in range(len(query_labels)):
        label, head = query_labels[query], head_rows[query]
        if not 0 <= label < len(census.group_sizes) - 1:
            continue
        n_relevant = _leave_out(census, head, label, far)
        if n_relevant == 0:
            continue
        n_bands = _make_bands(keys[query], key_bits[query], n_head, far, bands)
        _mix_bands(bands, n_bands)
        head_loss, surplus = _value_bands(bands, n_bands, c, c_sums, c[n_head + n_relevant - 1])

        # No far document truly gains or loses more than c at the head's last rank. Scale the
        # estimate down if one would.
        largest = c[n_head - 1]
        for cell in range(n_cells):
            band = bands.of_level[far.levels[cell]]
            peak = min(census.cell_peaks[cell] * far.scales[cell], far.sizes[cell])
            most_gained = bases[band] + peak * (gains[band] - losses[band])
            largest = max(largest, most_gained * (far.relevant[cell] > 0))
            most_lost = peak * losses[band] - bases[band]
            largest = max(largest, most_lost * (far.relevant[cell] < far.masses[cell]))
        limit = c[n_head - 1] / largest

        gained += limit * surplus
        for cell in range(n_cells):
            band = bands.of_level[far.levels[cell]]
            slots[cell] += limit * bases[band]
            slots[n_cells + cell] += limit * far.scales[cell] * losses[band]
        for pair in range(census.pair_starts[label + 1], census.pair_starts[label + 2]):
            cell = census.pair_cells[pair]
            gain = gains[bands.of_level[far.levels[cell]]]
            slots[2 * n_cells + pair] += limit * far.scales[cell] * gain
        for row in head:
            cell = census.cell_of_row[row]
            band = bands.of_level[far.levels[cell]]
            net = far.scales[cell] * (gains[band] * (census.labels[row] == label) - losses[band])
            # The slots will pay this row as if it were far, so that much is taken back.
            totals[row] -= limit * (head_loss + bases[band] + census.prominence[row] * net)
    return gained


@kernel
def _leave_out(census: _Census, head: Ints32, label: int, far: _FarCells) -> int:
    """Count the documents outside `head`. Return how many of them are relevant."""
    n_relevant: int = census.group_sizes[label + 1]
    for cell in range(len(far.sizes)):
        far.sizes[cell], far.masses[cell] = census.cell_sizes[cell], census.cell_masses[cell]
        far.relevant[cell] = 0.0
    for pair in range(census.pair_starts[label + 1], census.pair_starts[label + 2]):
        far.relevant[census.pair_cells[pair]] = census.pair_masses[pair]
    for row in head:
        cell = census.cell_of_row[row]
        far.sizes[cell] -= 1
        far.masses[cell] -= census.prominence[row]
        if census.labels[row] == label:
            far.relevant[cell] -= census.prominence[row]
            n_relevant -= 1
    for cell in range(len(far.sizes)):
        far.scales[cell] = far.sizes[cell] / far.masses[cell] if far.sizes[cell] else 0.0
    return n_relevant


@kernel
def _make_bands(keys: Floats, bits: Ints, n_head: int, far: _FarCells, bands: _Bands) -> int:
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
def _mix_bands(bands: _Bands, n: int) -> None:
    """Let bands trade equal numbers of documents, the more the closer their keys are."""
    edges, keys, factors, mixing = bands.edges, bands.keys, bands.factors, bands.mixing
    for a in range(n):
        factors[a] = 1.0
        for b in range(a + 1):
            gap = min(keys[a] - keys[b], 10.0)
            mixing[a, b] = mixing[b, a] = math.exp(-gap * gap / 2)
    # Sinkhorn's scaling brings the number of documents that each band trades close to its size. The
    # last round keeps that number below the size, and the untraded documents stay in their band.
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
def _value_bands(
    bands: _Bands, n: int, c: Floats, c_sums: Floats, highest_base: float
) -> tuple[float, float]:
    """Fill in the bands' terms. Return each head document's loss, and all documents' gain."""
    true_terms = bands.true_terms
    later = surplus = 0.0
    for a in range(n - 1, -1, -1):
        share, low, high = 0.0, bands.edges[a], bands.edges[a + 1]
        for b in range(n):
            share += bands.mixing[a, b] * bands.shares[b]
        gain = (c_sums[high - 1] - c_sums[low - 1]) / (high - low)
        # The band's mean value goes into the base, which ignores prominence: where all documents
        # are relevant, their values do not depend on their ranks.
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


@kernel
def _count(
    rows: Ints32,
    cell_of_row: Ints32,
    prominence: Floats32,
    labels: Ints32,
    sizes: Floats,
    masses: Floats,
    peaks: Floats,
    group_sizes: Ints,
    pair_codes: Ints,
) -> None:
    for member in range(len(rows)):
        row = rows[member]
        cell, group = cell_of_row[row], labels[row] + 1
        sizes[cell] += 1
        masses[cell] += prominence[row]
        peaks[cell] = max(peaks[cell], prominence[row])
        group_sizes[group] += 1
        pair_codes[member] = group * len(sizes) + cell


@kernel
def _spread(census: _Census, rows: Ints32, pairs: Ints32, slots: Floats, totals: Floats) -> None:
    n_cells, cell_of_row, prominence = len(census.cell_sizes), census.cell_of_row, census.prominence
    for member in range(len(rows)):
        row = rows[member]
        net = slots[2 * n_cells + pairs[member]] - slots[n_cells + cell_of_row[row]]
        totals[row] += slots[cell_of_row[row]] + prominence[row] * net
