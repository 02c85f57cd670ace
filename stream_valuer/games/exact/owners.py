"""Owners' values in the linear games, in polynomial time.

A relevant document is worth w_{x+1} to a coalition that has x nearer documents. So each relevant
document is a game of its own: its owner gains by joining, and the owners of nearer documents lose,
because they push it back. Owners with the same number of nearer documents are interchangeable in
that game, and form a *group*.

T[t, x] counts the sets of t other owners that together hold x nearer documents. T is built afresh
from the groups' sizes for each relevant document, with additions alone. Removing an owner from a
running table would need subtraction, which can lose up to K bits. One pass back through the same
steps tells how often each group's members occur in those sets.

Take a document of relevance m, whose owner has a < K nearer documents. Let A other owners have
nearer documents, owner j having n_j. With T_j the table without j, e = 1 with an analyst and else
0, and b(t) = (t + e)! (A - t)! / (A + 1 + e)!,

    its owner gains   m sum of T[t, x] b(t) w_{a+x+1}
    owner j loses     m sum of T_j[t, x] b(t + 1) (w_{a+x+1} - w_{a+x+n_j+1})

Only t, x < K count, so T takes O(K^3) additions. With M owners, at most M K documents matter.
"""

from typing import NamedTuple

import numpy as np

from stream_valuer.compute import kernel, reassociating_kernel
from stream_valuer.games.batch import KernelBatch, Rules, grade_table, is_worthless, relevance
from stream_valuer.games.player_order import order_players
from stream_valuer.model.arrays import Floats, Ints

# With more owners than this in one top K, even the scaled counts could overflow.
MAX_OWNERS_IN_TOP = 600
# A difference this small relative to its terms is rounding error, and is treated as 0.
ROUNDING = 1e-13


class _Tables(NamedTuple):
    """Buffers for the *versions* of T, one after each group is added, stacked in `counts`."""

    counts: Floats
    stakes: Floats  # what one set in each cell of T is worth
    first_rows: Ints  # by version: where it starts in `counts`
    groups: Ints  # by version: the group that is added to make the next version


@kernel
def play_owners(rules: Rules, batch: KernelBatch, totals: Floats) -> tuple[float, float]:
    """Add to `totals`. Return the utility, and the owners' share of it."""
    weights, labels = rules.weights, batch.labels
    width = min(len(weights), batch.rows.shape[1])
    utility = paid = 0.0
    for query in range(len(batch.rows)):
        if is_worthless(batch, query):
            continue
        rows, label = batch.rows[query], batch.query_labels[query]
        keys, grades = grade_table(batch, query)
        order = order_players(rules, batch, query)
        tables = _new_tables(width, min(width, order.n_positions))
        sizes = np.zeros(width + 1, np.int64)  # by group
        # Each group has one cumulative loss. An owner pays what it grew by while they were in the
        # group.
        losses = np.zeros(width + 1)
        group_of = np.zeros(order.n_positions, np.int64)
        losses_before, values = np.zeros(order.n_positions), np.zeros(order.n_positions)

        for entry in range(order.n_entries):
            position = order.positions[entry]
            own = group_of[position]
            values[position] -= losses[own] - losses_before[position]
            sizes[own] -= 1
            m = relevance(rows[order.ranks[entry]], label, labels, keys, grades)
            if m > 0:
                utility += m * weights[entry] if entry < width else 0.0
                n_others = order.reach[entry] - 1
                places = weights[own : min(width, entry + 1)]
                gain = _play_document(m, places, n_others, rules.analyst, sizes, tables, losses)
                values[position] += gain
            group_of[position] = own + 1
            sizes[own + 1] += 1
            losses_before[position] = losses[own + 1]

        for position in range(order.n_positions):
            value = values[position] - (losses[group_of[position]] - losses_before[position])
            totals[order.owners[position]] += value
            paid += value
    return utility, paid


@kernel
def _new_tables(width: int, depth: int) -> _Tables:
    n_rows = 1
    for group in range(1, depth + 1):
        n_rows += min(depth, width // group) + 1
    first_rows, groups = np.empty(depth + 2, np.int64), np.empty(depth + 2, np.int64)
    return _Tables(np.empty(n_rows * width), np.empty((depth + 1) * width), first_rows, groups)


@reassociating_kernel
def _play_document(
    m: float,
    places: Floats,
    n_others: int,
    analyst: int,
    sizes: Ints,
    tables: _Tables,
    losses: Floats,
) -> float:
    """Play one relevant document's game. Return its owner's gain, and add to `losses` by group.

    `places[x]` is the document's weight when other owners bring x nearer documents.
    """
    counts, stakes, first_rows, groups = tables
    width = len(places)
    scale = width / max(width, n_others)  # row t holds the counts times scale ** t
    last = _count_sets(sizes, width, scale, tables)

    # `chance` is b(t). `next_chance` is b(t + 1), for a set that one more owner has joined.
    chance = 1 / ((n_others + 1.0) * (n_others + 2 if analyst else 1))
    gain = outsider_loss = 0.0
    for t in range(first_rows[last + 1] - first_rows[last]):
        next_chance = chance * (t + 1 + analyst) / (n_others - t) if t < n_others else 0.0
        row, worth = (first_rows[last] + t) * width, 0.0
        for x in range(width):
            worth += counts[np.uint64(row + x)] * places[x]
            stakes[np.uint64(t * width + x)] = (chance + next_chance) * places[x]
        gain += chance * worth
        outsider_loss += next_chance * worth
        chance = next_chance / scale

    # An owner who is in none of the counted sets loses `outsider_loss`. Any other owner loses that
    # less the stakes of the sets that they are in.
    for group in range(width, len(sizes)):
        losses[group] += m * outsider_loss
    for version in range(last - 1, -1, -1):
        group, won_back = groups[version], 0.0
        size = sizes[group]
        for t in range(first_rows[version + 1] - first_rows[version]):
            row, ways = (first_rows[version] + t) * width, 1.0
            for s in range(1, min(size, (width - 1) // group - t) + 1):
                ways *= scale * (size - s + 1) / s
                joined, worth = (t + s) * width + s * group, 0.0
                for x in range(t * group, width - s * group):
                    stake = ways * stakes[np.uint64(joined + x)]
                    worth += stake * counts[np.uint64(row + x)]
                    stakes[np.uint64(t * width + x)] += stake
                won_back += s * worth
        loss = outsider_loss - won_back / size
        if loss > ROUNDING * outsider_loss:
            losses[group] += m * loss
    return m * gain


@reassociating_kernel
def _count_sets(sizes: Ints, width: int, scale: float, tables: _Tables) -> int:
    """Build T for x below `width`, and return the number of its last version."""
    counts, _, first_rows, groups = tables
    for x in range(width):
        counts[x] = 0.0
    counts[0] = 1.0
    first_rows[0], first_rows[1], version = 0, 1, 0
    # Large groups come first, because few of their members fit and T stays short.
    for group in range(width - 1, 0, -1):
        size = sizes[group]
        if size == 0:
            continue
        old, new, most = first_rows[version], first_rows[version + 1], (width - 1) // group
        end = new + min(new - old - 1 + size, most) + 1
        for cell in range(new * width, end * width):
            counts[np.uint64(cell)] = 0.0
        for t in range(new - old):
            row, ways = (old + t) * width, 1.0
            for s in range(min(size, most - t) + 1):
                joined = (new + t + s) * width + s * group
                for x in range(t * group, width - s * group):
                    counts[np.uint64(joined + x)] += ways * counts[np.uint64(row + x)]
                ways *= scale * (size - s) / (s + 1)
        groups[version], first_rows[version + 2] = group, end
        version += 1
    return version
