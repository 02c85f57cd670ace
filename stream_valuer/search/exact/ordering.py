"""Sort some of one query's documents: by float32 score, and near-ties in the head by float64.

This is step 4 of the method in `engine/vectors/exact.py`. `put_in_order` is the entry point. It
sorts the scores with a radix sort, finds the ranks that rounding leaves in doubt, and measures the
float64 distances of only those documents.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_valuer.compute import kernel
from stream_valuer.model.arrays import Floats, Floats32, Ints32, Vectors
from stream_valuer.search.exact.scores import typical_error, widen
from stream_valuer.search.exact.simd import MASK_BITS
from stream_valuer.search.shortlist import offer_rows, sort_heap

EXACT_RANKS = 256
NO_PLACE = -1
GROUP = 4  # queries whose codes are kept, so that they share one pass over the totals
# Float32 is trusted at rank 256 if rounding moves a document by at most this share of its rank.
# Later ranks weigh less, so the share grows with the square root of the rank.
_BLUR = 2e-4
_STEPS = 16  # the blur is checked each time the rank has grown by 1/16
_SAMPLE_SIZE = 1024

# The radix sort is unsigned throughout, which spares numba's test for negative indices.
_ONE, _HALF = np.uint32(1), np.uint64(32)


class ScoredQueries(NamedTuple):
    """A few queries with their scores, and the corpus that they were scored against."""

    queries: Floats
    scores: Floats32  # by query and place; the lines are longer than the corpus
    left_out: Ints32  # by query: the place that takes no part in its game, or NO_PLACE
    gains: Floats  # gains, shifts, offsets and bounds are those of `Probes`
    shifts: Floats
    offsets: Floats32
    bounds: Floats
    vectors: Vectors
    rows: Ints32  # by place
    place_of: Ints32  # by row
    metric_code: int
    exact_ranks: int
    distances: bool  # whether rankings must carry distances


class Workspace(NamedTuple):
    """One thread's buffers, with an entry per document. Only touched pages take memory."""

    places: Ints32  # the documents to put in order
    scores: Floats32  # those documents' scores
    order: Ints32  # indices into `places` and `scores`, nearest first
    keys: Ints32  # `keys` and `items` are scratch space
    items: NDArray[np.uint64]
    codes: NDArray[np.uint16]  # by query of a group, and by place: the code from `bins.py`


def new_workspace(n_documents: int) -> Workspace:
    kinds = np.int32, np.float32, np.int32, np.int32, np.uint64
    size = n_documents + MASK_BITS + 1  # a last mask reaches past the end
    buffers: list[NDArray[Any]] = [np.empty(size, kind) for kind in kinds]
    buffers.append(np.empty((GROUP, size), np.uint16))
    return Workspace(*buffers)


@kernel
def put_in_order(
    scored: ScoredQueries, q: int, space: Workspace, n_picked: int, n_head: int
) -> Floats:
    """Sort the first `n_picked` of `space.places`, and write the result to `space.order`.

    The places must be in corpus order, and must include the query's `n_head` lowest scores. Returns
    the float64 keys that were measured; with `scored.distances`, these are the keys of the first
    ranks. If `n_head` is too small to be sure of the exact ranks, returns a single NaN instead:
    test for that with `is_too_shallow`.
    """
    line, places = scored.scores[q], space.places
    scores, order = space.scores[:n_picked], space.order[:n_picked]
    if n_head == 0:
        return np.full(1, np.nan)
    for i in range(n_picked):
        scores[i] = line[np.uint32(places[i])]
    _sort_scores(scores, scored.offsets[q], (space.keys, space.items), order)

    head, bound = order[:n_head], scored.bounds[q]
    exact_ranks = max(scored.exact_ranks, blurred_ranks(scores, order, bound))
    n_doubtful, n_seen = _find_doubtful(
        scores, head, bound, exact_ranks, scored.distances, space.keys
    )
    if n_seen == n_head and n_head < n_players(scored, q):
        return np.full(1, np.nan)

    return measure_ranks(scored, q, space, space.keys[:n_doubtful])


@kernel
def is_too_shallow(keys: Floats) -> bool:
    """Whether this result of `put_in_order` asks for another try with a longer head."""
    return len(keys) == 1 and math.isnan(keys[0])


@kernel
def measure_ranks(scored: ScoredQueries, q: int, space: Workspace, ranks: Ints32) -> Floats:
    """Put the documents at these ranks in their float64 order, and return their keys."""
    places, order, n = space.places, space.order, len(ranks)
    rows, position_of = np.empty(n, np.int32), space.items  # free once the scores are sorted
    for i in range(n):
        place = places[order[ranks[i]]]
        rows[i], position_of[place] = scored.rows[place], order[ranks[i]]
    keys, nearest = np.full(n, np.inf), np.full(n, NO_PLACE, np.int32)
    query, vectors = scored.queries[q], scored.vectors
    offer_rows(query, rows, vectors, scored.place_of, scored.metric_code, keys, nearest)
    sort_heap(keys, nearest)
    for i in range(n):
        order[ranks[i]] = position_of[nearest[i]]
    return keys


@kernel
def blurred_ranks(scores: Floats32, order: Ints32, bound: Floats) -> int:
    """The rank up to which rounding is too coarse for the gaps between scores, or 0.

    This happens in tight clusters that lie far apart.
    """
    blurred, rank = 0, EXACT_RANKS
    while rank < len(order):
        step = rank // _STEPS
        score = np.float64(scores[order[rank]])
        gap = (score - scores[order[rank - step]]) * _STEPS  # across as many ranks again
        if typical_error(score, bound) > gap * _BLUR * math.sqrt(rank / EXACT_RANKS):
            blurred = rank + 2 * step
        rank += step
    return blurred


@kernel
def n_players(scored: ScoredQueries, q: int) -> int:
    return len(scored.rows) - int(scored.left_out[q] != NO_PLACE)


@kernel
def sample_scores(scored: ScoredQueries, q: int) -> Ints32:
    """A sample of one query's scores, at evenly spaced places, as integers that sort alike."""
    bits, n = scored.scores[q].view(np.int32), len(scored.rows)
    sample = np.empty(_SAMPLE_SIZE, np.int32)
    for i in range(_SAMPLE_SIZE):
        sample[i] = _flipped(bits[np.uint64(i * n // _SAMPLE_SIZE)])
    return sample


@kernel
def score_near_rank(sample: Ints32, rank: int, n_documents: int) -> np.float32:
    """Estimate the score at `rank` from a sample. From the last rank on, it is infinite."""
    if rank >= n_documents - 1:
        return np.float32(np.inf)
    # Bisection only counts, which is vectorised, where selection would branch.
    found, n_below = -(2**31), rank * _SAMPLE_SIZE // n_documents
    for bit in range(31, -1, -1):
        limit, count = np.int32(found + (1 << bit)), np.int32(0)
        for i in range(_SAMPLE_SIZE):
            count = np.int32(count + (sample[i] < limit))
        found += (1 << bit) * int(count <= n_below)
    return np.float32(np.int32(_flipped(np.int32(found))).view(np.float32))


@kernel
def _flipped(bits: np.int32) -> np.int32:
    """Turn a float's bits into an integer that sorts as the float does, or the reverse."""
    return np.int32(bits ^ (bits >> 31 & 0x7FFFFFFF))


@kernel
def _find_doubtful(
    scores: Floats32,
    order: Ints32,
    bound: Floats,
    exact_ranks: int,
    whole_head: bool,
    doubtful: Ints32,
) -> tuple[int, int]:
    """List in `doubtful` the ranks that need float64.

    These are near-ties among the exact ranks, and later documents that may truly belong there. With
    `whole_head`, all exact ranks are listed. Each true score is within one `widen` of the computed
    score, so two documents more than two widenings apart are certainly in order, and sorting the
    listed ranks moves no row across such a gap.

    Returns how many ranks are listed, and the rank that follows the first such gap past the exact
    ranks. If there is no such gap, that rank is `len(order)`.
    """
    count, limit = 0, -np.inf
    for rank in range(len(order)):
        score = np.float64(scores[order[rank]])
        is_tied = score <= limit
        if rank >= exact_ranks and not is_tied:
            return count, rank
        if is_tied and (count == 0 or doubtful[count - 1] != rank - 1):
            doubtful[count] = rank - 1
            count += 1
        if is_tied or whole_head:
            doubtful[count] = rank
            count += 1
        if rank < exact_ranks:
            limit = widen(widen(score, bound), bound)
    return count, len(order)


@kernel
def _sort_scores(
    scores: Floats32, offset: np.float32, scratch: tuple[Ints32, NDArray[np.uint64]], out: Ints32
) -> None:
    """Write the scores' indices to `out`, lowest score first, by a stable two-pass radix sort.

    Scores are first rounded, in place, to the precision of `abs(score) + offset`. Near zero a float
    has far more digits than are accurate in a sum of products. Without those digits a sort key has
    about 24 bits, so two passes suit any distribution. `scratch` has an entry per score.
    """
    keys, items = scratch
    lowest, highest = _round_to_keys(scores, offset, keys)
    n_bits = math.frexp(highest - lowest)[1]
    shift = np.uint32(n_bits // 2)
    mask = np.uint32(2 ** (n_bits // 2) - 1)
    low = np.zeros(2 ** (n_bits // 2), dtype=np.uint32)
    high = np.zeros(2 ** (n_bits - n_bits // 2), dtype=np.uint32)
    for i in range(len(scores)):
        key = np.uint32(keys[i] - lowest)
        low[key & mask] += _ONE
        high[key >> shift] += _ONE
    _counts_to_starts(low)
    _counts_to_starts(high)
    for i in range(len(scores)):
        key = np.uint32(keys[i] - lowest)
        slot = low[key & mask]
        low[key & mask] = slot + _ONE
        items[slot] = np.uint64(i) << _HALF | key >> shift
    for item in items[: len(scores)]:
        slot = high[np.uint32(item)]
        high[np.uint32(item)] = slot + _ONE
        out[slot] = item >> _HALF


@kernel
def _round_to_keys(scores: Floats32, offset: np.float32, keys: Ints32) -> tuple[int, int]:
    """Round the scores and write integer keys that sort alike. Return the keys' extremes."""
    zero = np.float32(offset).view(np.int32)
    lowest, highest = np.int32(2**31 - 1), np.int32(-(2**31))
    for i in range(len(scores)):
        size = np.float32(abs(scores[i]) + offset)
        # Positive floats are in the order of their bits.
        steps = np.int32(size.view(np.int32) - zero)
        key = np.int32(-steps) if scores[i] < 0 else steps
        keys[i], scores[i] = key, np.copysign(size - offset, scores[i])
        lowest, highest = min(lowest, key), max(highest, key)
    return int(np.int64(lowest)), int(np.int64(highest))


@kernel
def _counts_to_starts(counts: NDArray[np.uint32]) -> None:
    total = np.uint32(0)
    for digit in range(len(counts)):
        counts[digit], total = total, np.uint32(total + counts[digit])
