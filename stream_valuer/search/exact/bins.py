"""Count one query's documents in narrow bins of their scores, instead of sorting them.

This is step 2 of the method in `engine/vectors/exact.py`.

Bin 0 takes all scores up to a limit. Past that limit, the bins grow wider with the score as the
gaps between floats do, so that outliers cannot crowd the other documents into a few bins. A
document's *code* is twice its bin, plus 1 if the document is relevant.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stream_valuer.compute import LINE_FLOATS, kernel, prefetch
from stream_valuer.model.arrays import Flags, Floats32, Ints32
from stream_valuer.search.exact.ordering import (
    NO_PLACE,
    ScoredQueries,
    sample_scores,
    score_near_rank,
)
from stream_valuer.search.exact.scores import typical_error, widen
from stream_valuer.search.exact.simd import MASK_BITS, lowest_bit, mask_up_to

Codes: TypeAlias = NDArray[np.uint16]
Labels: TypeAlias = NDArray[np.signedinteger[Any]]

NO_LABEL = -2  # matches no document; -1 would match those without a label
_DROPPED_BITS = 12  # of a float32's 23 mantissa bits, which leaves 2,048 bins to each doubling
_LAST_BIN = 2**14
_SPREAD_RANKS = 8  # the first doubling ends at about this multiple of bin 0's last rank
# The least width of a doubling, in rounding errors, so that few near-ties straddle two bins.
_LEAST_WIDTH = 16 * 2048
_BLOCK, _AHEAD = 512, 2048  # scores that are counted at once, and how far ahead memory is read
_BITS_AT_ONCE = 3  # set bits that are read from a mask without a branch; few masks have more


@kernel
def count_in_bins(
    scored: ScoredQueries,
    q: int,
    codes: Codes,
    n_first: int,
    labels: Labels,
    label: int,
    graded: Ints32,
) -> Ints32:
    """Write each place's code to `codes`, and return how many places have each code.

    Bin 0 gets about `n_first` documents. A place is relevant if its entry in `labels` is `label`,
    or if it is listed in `graded`. The query's left-out place, if any, gets the last bin to itself
    and is not counted.
    """
    line, n, skipped = scored.scores[q], len(scored.rows), scored.left_out[q]
    codes, sample = codes[:n], sample_scores(scored, q)
    low = score_near_rank(sample, n_first, n)
    is_near, bound = label == NO_LABEL, scored.bounds[q]
    for place in graded:
        is_near &= widen(widen(float(line[place]), bound), bound) <= float(low)
    # Every relevant document is in bin 0, so all later ones are worth 0 in any order. They go to
    # bin 2, and the empty bin 1 keeps them from being chosen as bin 0's neighbours.
    if is_near:
        counts, n_far = np.zeros(8, np.int32), 0
        for i in range(n):
            codes[i] = 4 * (line[i] > low)
            n_far += line[i] > low
        counts[0], counts[4] = n - n_far, n_far
    else:
        high = score_near_rank(sample, min(_SPREAD_RANKS * n_first, (n + n_first) // 2), n)
        least = _LEAST_WIDTH * typical_error(float(low), bound)
        width = np.float32(max(float(high - low), least, 1e-30)) if low < np.inf else np.float32(1)
        counts, n_codes = np.empty(2 * _LAST_BIN + 4, np.int32), 0
        for first in range(0, n, _BLOCK):
            block, own = slice(first, first + _BLOCK), codes[first : first + _BLOCK]
            needed = 2 * _encode(line[block], low, width, labels[block], np.int32(label), own) + 4
            counts[n_codes:needed], n_codes = 0, max(n_codes, needed)
            _count(own, counts, line[first + _AHEAD :])
        counts = counts[:n_codes]
    for place in graded:
        counts[codes[place]] -= 1
        codes[place] |= 1
        counts[codes[place]] += 1
    if skipped != NO_PLACE:
        counts[codes[skipped]] -= 1
        codes[skipped] = len(counts) - 2
    return counts


@kernel
def pick_bins(codes: Codes, n_documents: int, chosen: Flags, places: Ints32) -> int:
    """Write the places of the chosen bins' documents to `places`, and return their number."""
    last = len(chosen) - 1
    while last and not chosen[last]:
        last -= 1
    n_near = n_picked = 0
    for first in range(0, n_documents, MASK_BITS):
        mask = mask_up_to(codes, first, 2 * last + 1)
        while True:
            # Written whether or not a bit is left, since a branch would often be mispredicted.
            for _ in range(_BITS_AT_ONCE):
                places[np.uint64(n_near)] = first + lowest_bit(mask)
                n_near += mask != 0
                mask &= mask - 1
            if not mask:
                break
    for place in places[:n_near]:
        places[np.uint64(n_picked)] = place
        n_picked += place < n_documents and chosen[np.uint32(codes[np.uint32(place)] >> 1)]
    return n_picked


@kernel
def _count(codes: Codes, counts: Ints32, coming: Floats32) -> None:
    """Count the codes, and meanwhile prefetch as many of the `coming` scores."""
    n_whole = len(codes) - len(codes) % LINE_FLOATS
    for first in range(0, n_whole, LINE_FLOATS):
        prefetch(coming, first)
        for i in range(LINE_FLOATS):
            counts[codes[np.uint64(first + i)]] += 1
    for code in codes[n_whole:]:
        counts[code] += 1


@kernel
def _encode(
    scores: Floats32,
    low: np.float32,
    width: np.float32,
    labels: Labels,
    label: np.int32,
    codes: Codes,
) -> int:
    """Write the scores' codes and return the last bin in use. All in 32 bits, to vectorise."""
    first, last = np.float32(width).view(np.int32), np.int32(0)
    for i in range(len(codes)):
        # Positive floats are in the order of their bits.
        steps = np.int32(np.float32(abs(scores[i] - low) + width).view(np.int32) - first)
        later = min(np.int32(np.int32(steps >> _DROPPED_BITS) + 1), np.int32(_LAST_BIN))
        own = later if scores[i] > low else np.int32(0)
        codes[i] = 2 * own + (labels[i] == label)
        last = max(last, own)
    return int(np.int64(last))
