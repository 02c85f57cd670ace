"""One query's players, numbered from the nearest, and the documents of theirs that matter."""

from typing import NamedTuple

import numpy as np

from stream_valuer.arrays import Ints32
from stream_valuer.compute import kernel
from stream_valuer.games.batch import Batch, Rules
from stream_valuer.games.lookup import EMPTY, find_slot, new_keys
from stream_valuer.prefetch import LOOKAHEAD, prefetch

NO_ENTRY = -1


class Seating(NamedTuple):
    """An owner's *seat* is their rank by nearest document; their K nearest are *entries*.

    Entries are numbered from the nearest too. In the documents' game a seat, an entry and a rank
    are the same thing, so the arrays stay empty and seating costs nothing.
    """

    n_seats: int
    n_entries: int
    owners: Ints32  # by seat
    firsts: Ints32  # by seat: its nearest entry
    ranks: Ints32  # by entry: its index in the ranking
    seats: Ints32  # by entry
    following: Ints32  # by entry: the same seat's next one, or NO_ENTRY
    reach: Ints32  # by entry: how many seats have an entry that is no farther


@kernel
def seat_players(rules: Rules, batch: Batch, query: int) -> Seating:
    """Seat the players that have a document in a query's ranking."""
    rows, owner_of, k = batch.rows[query], batch.owners, len(rules.weights)
    most_seats = min(len(rows), batch.n_owners) if rules.by_owner else 0
    most_entries = min(len(rows), most_seats * k)
    owners, firsts = np.empty(most_seats, np.int32), np.empty(most_seats, np.int32)
    ranks, seats = np.empty(most_entries, np.int32), np.empty(most_entries, np.int32)
    following, reach = np.empty(most_entries, np.int32), np.empty(most_entries, np.int32)
    if not rules.by_owner:
        return Seating(len(rows), len(rows), owners, firsts, ranks, seats, following, reach)

    keys = new_keys(most_seats)
    counts, latest = np.empty(len(keys), np.int32), np.empty(len(keys), np.int32)
    n_seats = entry = 0
    for rank in range(len(rows)):
        prefetch(owner_of, rows[min(rank + LOOKAHEAD, len(rows) - 1)])
        owner = owner_of[np.uint32(rows[rank])]
        slot = np.uint32(find_slot(keys, owner))
        if keys[slot] == EMPTY:
            keys[slot], counts[slot] = owner, 0
            owners[n_seats], firsts[n_seats], seats[entry] = owner, entry, n_seats
            n_seats += 1
        elif counts[slot] < k:
            seats[entry], following[latest[slot]] = seats[latest[slot]], entry
        else:
            continue
        ranks[entry], following[entry], reach[entry] = rank, NO_ENTRY, n_seats
        counts[slot] += 1
        latest[slot] = entry
        entry += 1
        if entry == most_entries:
            break
    return Seating(n_seats, entry, owners, firsts, ranks, seats, following, reach)
