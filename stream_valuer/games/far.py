"""The `far` tail: what the documents beyond a query's head are worth, estimated cell by cell.

A query puts the cells in order, which gives every far document an estimated rank. Ranks are
grouped into bands, and bands at similar distances trade documents, since the estimate is rough.
The linear games' recursion then runs on the bands, with their shares of relevant documents in
place of relevances. A far document of relevance m and prominence u receives

    base + u (m gain - loss)

with its cell's three terms. These add up over queries in *slots*: `base` and `loss` have one for
each cell, and `gain` has one for each pair of a label and a cell that holds a document.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from stream_valuer.arrays import Floats, Floats32, Ints, Ints32
from stream_valuer.compute import kernel

T = TypeVar("T", bound=np.generic)

_BANDS_PER_DOUBLING = 3
_BALANCING_ROUNDS = 6


class CellOrders(NamedTuple):
    """Where the cells lie for each of some queries. A key grows with the distance."""

    keys: Floats  # (n_queries, n_cells): the mean key of each cell's documents
    cells: Ints  # the same shape: the cells by their keys
    blurs: Floats  # above 0: by about this much, a key must be lower for its cell to come first


class Bands(NamedTuple):
    """Runs of ranks beyond the head. Band b has the ranks edges[b] + 1 to edges[b + 1]."""

    edges: Ints
    sizes: Floats
    mean_coefficients: Floats


def _bands(coefficients: Floats, n_head: int) -> Bands:
    n_bands = math.ceil(_BANDS_PER_DOUBLING * math.log2(len(coefficients) / n_head))
    edges = np.unique(np.geomspace(n_head, len(coefficients), n_bands + 1).round().astype(np.int64))
    sizes = np.diff(edges).astype(np.float64)
    return Bands(edges, sizes, np.add.reduceat(coefficients, edges[:-1]) / sizes)


class Census(NamedTuple):
    """The alive rows by cell and by *pair* of a label and a cell. A *mass* sums prominences."""

    cell_of_row: Ints32
    prominence: Floats32
    labels: Ints32
    cell_sizes: Floats
    cell_masses: Floats
    cell_peaks: Floats  # the largest prominence
    # Label l has the entries from starts[l + 1] up to starts[l + 2]; -1, no label, comes first.
    member_starts: Ints
    members: Ints32  # rows
    member_pairs: Ints32
    pair_starts: Ints
    pair_cells: Ints32
    pair_masses: Floats


@dataclass(frozen=True)
class FarCounts:
    """What the tail needs to know about one state of the corpus."""

    census: Census
    coefficients: Floats
    _bands: dict[int, Bands] = field(default_factory=dict)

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
        n_groups = int(labels.max(initial=-1)) + 2
        most_pairs = min(len(rows), n_groups * n_cells)
        census = Census(
            _read_only(cell_of_row),
            _read_only(prominence),
            _read_only(labels),
            cell_sizes=np.zeros(n_cells),
            cell_masses=np.zeros(n_cells),
            cell_peaks=np.zeros(n_cells),
            member_starts=np.zeros(n_groups + 1, np.int64),
            members=np.empty(len(rows), np.int32),
            member_pairs=np.empty(len(rows), np.int32),
            pair_starts=np.zeros(n_groups + 1, np.int64),
            pair_cells=np.empty(most_pairs, np.int32),
            pair_masses=np.zeros(most_pairs),
        )
        _count(census, _read_only(rows), np.full(n_cells, -1))
        return cls(census, coefficients)

    @property
    def n_slots(self) -> int:
        """The cells' bases, then their losses, then the pairs' gains. This order is stored."""
        return 2 * len(self.census.cell_sizes) + int(self.census.pair_starts[-1])

    def bands(self, n_head: int) -> Bands:
        """The bands beyond a head of this size."""
        if n_head not in self._bands:
            self._bands[n_head] = _bands(self.coefficients, n_head)
        return self._bands[n_head]

    def spread(self, slots: Floats, totals: Floats) -> None:
        """Add each alive row's share of `slots` to `totals`."""
        _spread(self.census, slots, totals)


def add_far_tail(
    counts: FarCounts,
    orders: CellOrders,
    head_rows: Ints32,
    query_labels: Ints32,
    totals: Floats,
    slots: Floats,
) -> None:
    """Add the corrections of the `head` values to `totals`, and the far shares to `slots`.

    `head_rows` has at least K distinct alive rows for each query, or all. A query with the label
    -1 is skipped.
    """
    if head_rows.shape[1] >= len(counts.coefficients):
        return
    _add_queries(
        counts.census,
        counts.bands(head_rows.shape[1]),
        counts.coefficients,
        orders,
        _read_only(head_rows),
        _read_only(query_labels),
        totals,
        slots,
    )


def _read_only(array: NDArray[T]) -> NDArray[T]:
    """A view of one type for arrays and memory maps, so that each kernel compiles once."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@kernel
def _count(census: Census, rows: Ints32, latest_pair: Ints) -> None:
    starts, labels = census.member_starts, census.labels
    for row in rows:
        starts[labels[row] + 1] += 1
    for group in range(1, len(starts)):
        starts[group] += starts[group - 1]
    for row in rows:  # filling each group from its end turns the ends into starts
        starts[labels[row] + 1] -= 1
        census.members[starts[labels[row] + 1]] = row

    n_pairs = 0
    for group in range(len(starts) - 1):
        for member in range(starts[group], starts[group + 1]):
            row = census.members[member]
            cell, prominence = census.cell_of_row[row], census.prominence[row]
            if latest_pair[cell] < census.pair_starts[group]:
                latest_pair[cell] = n_pairs
                census.pair_cells[n_pairs] = cell
                n_pairs += 1
            census.member_pairs[member] = latest_pair[cell]
            census.pair_masses[latest_pair[cell]] += prominence
            census.cell_sizes[cell] += 1
            census.cell_masses[cell] += prominence
            census.cell_peaks[cell] = max(census.cell_peaks[cell], prominence)
        census.pair_starts[group + 1] = n_pairs


@kernel
def _spread(census: Census, slots: Floats, totals: Floats) -> None:
    n_cells = len(census.cell_sizes)
    for member in range(len(census.members)):
        row, pair = census.members[member], census.member_pairs[member]
        cell = census.pair_cells[pair]
        net = slots[2 * n_cells + pair] - slots[n_cells + cell]
        totals[row] += slots[cell] + census.prominence[row] * net


@kernel
def _value_bands(
    bands: Bands, mixing: Floats, c: Floats, highest_base: float, estimated: Floats, terms: Floats
) -> float:
    """Turn the estimated bands' relevant shares into their terms. Return what the head loses."""
    n_bands = len(estimated)
    for band in range(n_bands):
        terms[0, band] = terms[1, band] = terms[2, band] = 0.0
    later = 0.0
    for true in range(n_bands - 1, -1, -1):
        share = 0.0
        for band in range(n_bands):
            share += mixing[true, band] * estimated[band]
        gain, last = bands.mean_coefficients[true], c[bands.edges[true + 1] - 1]
        # The mean value here. Where all documents are alike, it does not depend on their ranks.
        mean = share * last - later
        base = min(max(mean, 0.0), highest_base)
        loss = share * gain - mean + base
        for band in range(n_bands):
            terms[0, band] += mixing[band, true] * base
            terms[1, band] += mixing[band, true] * loss
            terms[2, band] += mixing[band, true] * gain
        later += share * (c[bands.edges[true] - 1] - last)
    return later


@kernel
def _add_queries(
    census: Census,
    bands: Bands,
    c: Floats,
    orders: CellOrders,
    head_rows: Ints32,
    query_labels: Ints32,
    totals: Floats,
    slots: Floats,
) -> None:
    n_cells, n_head, edges = len(census.cell_sizes), head_rows.shape[1], bands.edges
    sizes, masses, relevant = np.empty(n_cells), np.empty(n_cells), np.empty(n_cells)
    bases, losses, gains = np.empty(n_cells), np.empty(n_cells), np.empty(n_cells)
    n_bands = len(bands.sizes)
    shares, keys, factors = np.empty(n_bands), np.empty(n_bands), np.empty(n_bands)
    mixing, terms = np.empty((n_bands, n_bands)), np.empty((3, n_bands))
    for query in range(len(query_labels)):
        group = query_labels[query] + 1
        if not 0 < group < len(census.member_starts) - 1:
            continue
        n_relevant = census.member_starts[group + 1] - census.member_starts[group]
        first_pair, end_pair = census.pair_starts[group], census.pair_starts[group + 1]

        # Count the far documents: all, less the head.
        for cell in range(n_cells):
            sizes[cell], masses[cell] = census.cell_sizes[cell], census.cell_masses[cell]
            relevant[cell] = 0.0
        for pair in range(first_pair, end_pair):
            relevant[census.pair_cells[pair]] = census.pair_masses[pair]
        for i in range(n_head):
            row = head_rows[query, i]
            cell = census.cell_of_row[row]
            sizes[cell] -= 1
            masses[cell] -= census.prominence[row]
            if census.labels[row] + 1 == group:
                relevant[cell] -= census.prominence[row]
                n_relevant -= 1
        if n_relevant == 0:
            continue

        order = orders.cells[query]
        _share_out(order, orders.keys[query], sizes, masses, relevant, edges, shares, keys)
        _mix(keys, orders.blurs[query], bands.sizes, factors, mixing)
        head_loss = _value_bands(bands, mixing, c, c[n_head + n_relevant - 1], shares, terms)
        _collect(order, sizes, masses, edges, terms, bases, losses, gains)

        # No far document is truly worth more than the head's last coefficient, either way.
        largest = c[n_head - 1]
        for cell in range(n_cells):
            peak = min(census.cell_peaks[cell], masses[cell])
            if relevant[cell] > 0:
                largest = max(largest, bases[cell] + peak * (gains[cell] - losses[cell]))
            if relevant[cell] < masses[cell]:
                largest = max(largest, peak * losses[cell] - bases[cell])
        scale = c[n_head - 1] / largest

        for cell in range(n_cells):
            slots[cell] += scale * bases[cell]
            slots[n_cells + cell] += scale * losses[cell]
        for pair in range(first_pair, end_pair):
            slots[2 * n_cells + pair] += scale * gains[census.pair_cells[pair]]
        for i in range(n_head):
            row = head_rows[query, i]
            cell = census.cell_of_row[row]
            net = gains[cell] * (census.labels[row] + 1 == group) - losses[cell]
            # The slots will pay this row as if it were far, so that much is taken back.
            totals[row] -= scale * (head_loss + bases[cell] + census.prominence[row] * net)


@kernel
def _share_out(
    order: Ints,
    cell_keys: Floats,
    sizes: Floats,
    masses: Floats,
    relevant: Floats,
    edges: Ints,
    shares: Floats,
    keys: Floats,
) -> None:
    """Lay the cells along the ranks, and find each band's relevant share and mean key."""
    band, rank, found, key_sum = 0, float(edges[0]), 0.0, 0.0
    for cell in order:
        if sizes[cell] == 0:
            continue
        share, key, end = relevant[cell] / masses[cell], cell_keys[cell], rank + sizes[cell]
        while band < len(shares) and edges[band + 1] <= end:
            run, size = edges[band + 1] - rank, edges[band + 1] - edges[band]
            shares[band], keys[band] = (found + share * run) / size, (key_sum + key * run) / size
            band, rank, found, key_sum = band + 1, rank + run, 0.0, 0.0
        found += share * (end - rank)
        key_sum += key * (end - rank)
        rank = end


@kernel
def _mix(keys: Floats, blur: float, sizes: Floats, factors: Floats, mixing: Floats) -> None:
    """Set mixing[a, b] to the share of band a's documents that truly belong in band b."""
    n = len(keys)
    for a in range(n):
        factors[a] = 1.0
        for b in range(a + 1):
            gap = (keys[a] - keys[b]) / blur
            mixing[a, b] = mixing[b, a] = math.exp(-min(gap * gap / 2, 50.0))
    # Bands trade equal numbers of documents, so no value is lost. Sinkhorn's scaling brings each
    # band's trade close to its size, the last round keeps it below, and the rest stay at home.
    for round_number in range(_BALANCING_ROUNDS):
        for a in range(n):
            reach = 0.0
            for b in range(n):
                reach += mixing[a, b] * factors[b]
            if round_number < _BALANCING_ROUNDS - 1:
                factors[a] = math.sqrt(factors[a] * sizes[a] / reach)
            else:
                factors[a] = min(factors[a], sizes[a] / reach)
    for a in range(n):
        staying, per_document = 1.0, factors[a] / sizes[a]
        for b in range(n):
            mixing[a, b] *= per_document * factors[b]
            staying -= mixing[a, b]
        mixing[a, a] += staying


@kernel
def _collect(
    order: Ints,
    sizes: Floats,
    masses: Floats,
    edges: Ints,
    terms: Floats,
    bases: Floats,
    losses: Floats,
    gains: Floats,
) -> None:
    """Average the bands' terms over each cell's ranks; loss and gain per unit of prominence."""
    band, rank = 0, float(edges[0])
    for cell in order:
        base = loss = gain = 0.0
        end = rank + sizes[cell]
        while rank < end:
            if rank == edges[band + 1]:
                band += 1
            run = min(end, edges[band + 1]) - rank
            base += run * terms[0, band]
            loss += run * terms[1, band]
            gain += run * terms[2, band]
            rank += run
        if sizes[cell] > 0:
            base, loss, gain = base / sizes[cell], loss / masses[cell], gain / masses[cell]
        bases[cell], losses[cell], gains[cell] = base, loss, gain
