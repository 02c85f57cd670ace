"""Number one query's players from the nearest, and list each owner's K nearest documents."""

from typing import NamedTuple

import numpy as np

from stream_valuer.compute import LOOKAHEAD, kernel, prefetch
from stream_valuer.games.batch import EMPTY, KernelBatch, Rules, find_slot, new_keys
from stream_valuer.model.arrays import Ints32

NO_ENTRY = -1


class PlayerOrder(NamedTuple):
    """One query's players in order, with the documents that can be in a coalition's top K.

    An owner's *position* is their rank by nearest document. Each owner's K nearest documents are
    *entries*, which are numbered from the nearest too. In the documents' game, positions, entries
    and ranks are all the same, so the arrays stay empty and ordering costs nothing.
    """

    n_positions: int
    n_entries: int
    owners: Ints32  # by position
    firsts: Ints32  # by position: its nearest entry
    ranks: Ints32  # by entry: its index in the ranking
    positions: Ints32  # by entry
    following: Ints32  # by entry: the same owner's next entry, or NO_ENTRY
    reach: Ints32  # by entry: how many positions have an entry that is no farther


@kernel
def order_players(rules: Rules, batch: KernelBatch, query: int) -> PlayerOrder:
    """Order the players that have a document in a query's ranking."""
    rows, owner_of, k = batch.rows[query], batch.owners, len(rules.weights)
    most_positions = min(len(rows), batch.n_owners) if rules.by_owner else 0
    most_entries = min(len(rows), most_positions * k)
    owners, firsts = np.empty(most_positions, np.int32), np.empty(most_positions, np.int32)
    ranks, positions = np.empty(most_entries, np.int32), np.empty(most_entries, np.int32)
    following, reach = np.empty(most_entries, np.int32), np.empty(most_entries, np.int32)
    if not rules.by_owner:
        return PlayerOrder(len(rows), len(rows), owners, firsts, ranks, positions, following, reach)

    keys = new_keys(most_positions)
    counts, latest = np.empty(len(keys), np.int32), np.empty(len(keys), np.int32)
    n_positions = entry = 0
    for rank in range(len(rows)):
        prefetch(owner_of, rows[min(rank + LOOKAHEAD, len(rows) - 1)])
        owner = owner_of[np.uint32(rows[rank])]
        slot = np.uint32(find_slot(keys, owner))
        if keys[slot] == EMPTY:
            keys[slot], counts[slot] = owner, 0
            owners[n_positions], firsts[n_positions], positions[entry] = owner, entry, n_positions
            n_positions += 1
        elif counts[slot] < k:
            positions[entry], following[latest[slot]] = positions[latest[slot]], entry
        else:
            continue
        ranks[entry], following[entry], reach[entry] = rank, NO_ENTRY, n_positions
        counts[slot] += 1
        latest[slot] = entry
        entry += 1
        if entry == most_entries:
            break
    return PlayerOrder(n_positions, entry, owners, firsts, ranks, positions, following, reach)
