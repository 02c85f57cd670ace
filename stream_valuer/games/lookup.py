"""A small hash table for kernels, so that no query needs an array as long as the corpus."""

import numpy as np

from stream_valuer.arrays import Ints32
from stream_valuer.compute import kernel

EMPTY = -1


@kernel
def new_keys(n_keys: int) -> Ints32:
    """Empty slots for `n_keys` keys, sparse enough that most look-ups end at the first."""
    return np.full(4 * n_keys + 64, EMPTY, np.int32)


@kernel
def find_slot(keys: Ints32, key: int) -> int:
    """The slot that holds `key`, or else the empty one where it belongs."""
    # Multiplying by the golden ratio spreads consecutive keys evenly.
    slot = ((key * 0x9E3779B9) & 0xFFFFFFFF) * len(keys) >> 32
    while keys[slot] != key and keys[slot] != EMPTY:
        slot = slot + 1 if slot + 1 < len(keys) else 0
    return slot
