"""Counting one query's documents in fine bins of their scores, in place of sorting them.

Bin 0 takes all scores up to a limit. Past it the bins grow wider with the score, as floats do,
so that outliers cannot crowd the rest together. A document's *code* is twice its bin, plus 1 if
it is relevant.
"""

import numpy as np
from numpy.typing import NDArray

from stream_valuer.arrays import Flags, Floats32, Ints32
from stream_valuer.compute import kernel
from stream_valuer.search.exact.ordering import NO_PLACE, ScoredQueries, Workspace, score_near_rank

NO_LABEL = -2  # unlike -1, no document has it
_DROPPED_BITS = 12  # of a float's 23, which leaves 2,048 bins to each doubling
_LAST_BIN = 2**14
_SPREAD_RANKS = 8  # the first doubling ends at about so many times the ranks of bin 0


@kernel
def count_in_bins(
    scored: ScoredQueries,
    q: int,
    space: Workspace,
    n_first: int,
    labels: Ints32,
    label: int,
    graded: Ints32,
) -> Ints32:
    """Write `space.codes`, with about `n_first` documents in bin 0, and count each code.

    Relevant are the places whose entry in `labels` is `label`, and the places `graded`. A place
    that is left out gets a last bin to itself, and is not counted.
    """
    line, n, skipped = scored.scores[q], len(scored.rows), scored.left_out[q]
    codes, low = space.codes[:n], score_near_rank(scored, q, min(n_first, n // 4))
    is_near = label == NO_LABEL
    for place in graded:
        is_near &= line[place] <= low
    if is_near:  # nothing beyond bin 0 is relevant, so one bin takes it all
        counts, n_far = np.zeros(6, np.int32), 0
        for i in range(n):
            codes[i] = 2 * (line[i] > low)
            n_far += line[i] > low
        counts[0], counts[2] = n - n_far, n_far
    else:
        high = score_near_rank(scored, q, min(_SPREAD_RANKS * n_first, n // 2))
        width = np.maximum(high - low, np.float32(1e-30))
        last = _encode(line, low, width, labels, np.int32(label), codes)
        counts = np.zeros(2 * last + 4, np.int32)
        for i in range(n):
            counts[codes[i]] += 1
    for place in graded:
        counts[codes[place]] -= 1
        codes[place] |= 1
        counts[codes[place]] += 1
    if skipped != NO_PLACE:
        counts[codes[skipped]] -= 1
        codes[skipped] = len(counts) - 2
    return counts


@kernel
def pick_bins(space: Workspace, n_documents: int, chosen: Flags) -> int:
    """List the places in the chosen bins in `space.places`, and return their number."""
    codes, places, n_picked = space.codes, space.places, 0
    for i in range(n_documents):
        places[np.uint64(n_picked)] = i  # always, since a branch would often be mispredicted
        n_picked += chosen[np.uint32(codes[i] >> 1)]
    return n_picked


@kernel
def _encode(
    scores: Floats32,
    low: np.float32,
    width: np.float32,
    labels: Ints32,
    label: np.int32,
    codes: NDArray[np.uint16],
) -> int:
    """Return the last bin in use. All steps are in 32 bits, so that they are vectorised."""
    first, last = np.float32(width).view(np.int32), np.int32(0)
    for i in range(len(codes)):
        # Positive floats are in the order of their bits.
        steps = np.int32(np.float32(abs(scores[i] - low) + width).view(np.int32) - first)
        later = min(np.int32(np.int32(steps >> _DROPPED_BITS) + 1), np.int32(_LAST_BIN))
        own = later if scores[i] > low else np.int32(0)
        codes[i] = 2 * own + (labels[i] == label)
        last = max(last, own)
    return int(np.int64(last))
