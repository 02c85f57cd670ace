"""Putting some of one query's documents in order: a radix sort, and float64 for the head."""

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
# Rounding may blur rank 256 by this share of itself. Later ranks weigh less, and may blur more.
_BLUR = 2e-4
_STEPS = 16  # the blur is checked whenever the rank has grown by one part in so many
_SAMPLE_SIZE = 1024


class ScoredQueries(NamedTuple):
    """A few queries with their scores, and the corpus that they were scored against."""

    queries: Floats
    scores: Floats32  # by query and place; the lines are longer than the corpus
    left_out: Ints32  # by query: the place that takes no part in its game, or NO_PLACE
    gains: Floats  # this and the next three are those of `Probes`
    shifts: Floats
    offsets: Floats32
    bounds: Floats
    vectors: Vectors
    rows: Ints32  # by place
    place_of: Ints32  # by row
    metric_code: int
    exact_ranks: int
    distances: bool  # whether rankings carry them


class Workspace(NamedTuple):
    """One thread's buffers, an entry per document. Only the part in use takes memory."""

    places: Ints32  # the documents to put in order
    scores: Floats32  # theirs
    order: Ints32  # positions in those two, from the nearest on
    keys: Ints32
    items: NDArray[np.uint64]
    codes: NDArray[np.uint16]  # by query of a group, and place: its bin


def new_workspace(n_documents: int) -> Workspace:
    kinds = np.int32, np.float32, np.int32, np.int32, np.uint64
    size = n_documents + MASK_BITS + 1  # a last mask reaches past the end
    buffers: list[NDArray[Any]] = [np.empty(size, kind) for kind in kinds]
    buffers.append(np.empty((GROUP, size), np.uint16))
    return Workspace(*buffers)


@kernel
def n_players(scored: ScoredQueries, q: int) -> int:
    return len(scored.rows) - int(scored.left_out[q] != NO_PLACE)


@kernel
def sample_scores(scored: ScoredQueries, q: int) -> Ints32:
    """Evenly spaced scores of one query, as whole numbers in the same order."""
    bits, n = scored.scores[q].view(np.int32), len(scored.rows)
    sample = np.empty(_SAMPLE_SIZE, np.int32)
    for i in range(_SAMPLE_SIZE):
        sample[i] = _flipped(bits[np.uint64(i * n // _SAMPLE_SIZE)])
    return sample


@kernel
def score_near_rank(sample: Ints32, rank: int, n_documents: int) -> np.float32:
    """A guess, which is infinite from the last rank on."""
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
    """Negative floats are in the reverse order of their bits. This is its own inverse."""
    return np.int32(bits ^ (bits >> 31 & 0x7FFFFFFF))


@kernel
def put_in_order(
    scored: ScoredQueries, q: int, space: Workspace, n_picked: int, n_head: int
) -> Floats:
    """Order the first `n_picked` of `space.places`, which are in corpus order, in `space.order`.

    They must include the `n_head` lowest scores of all. If that is too few to be sure of the
    exact ranks, the result has one entry, NaN. Otherwise it holds the keys that were measured:
    with `scored.distances`, those of the first ranks.
    """
    line, places = scored.scores[q], space.places
    scores, order = space.scores[:n_picked], space.order[:n_picked]
    if n_head == 0:
        return np.full(1, np.nan)
    for i in range(n_picked):
        scores[i] = line[np.uint32(places[i])]
    sort_scores(scores, scored.offsets[q], (space.keys, space.items), order)

    head, bound = order[:n_head], scored.bounds[q]
    exact_ranks = max(scored.exact_ranks, blurred_ranks(scores, order, bound))
    n_doubtful, n_seen = _find_doubtful(
        scores, head, bound, exact_ranks, scored.distances, space.keys
    )
    if n_seen == n_head and n_head < n_players(scored, q):
        return np.full(1, np.nan)

    return measure_ranks(scored, q, space, space.keys[:n_doubtful])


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
def is_too_shallow(keys: Floats) -> bool:
    """Whether `put_in_order` needs a longer head."""
    return len(keys) == 1 and math.isnan(keys[0])


@kernel
def blurred_ranks(scores: Floats32, order: Ints32, bound: Floats) -> int:
    """How far float32 is too coarse for the gaps, as in tight clusters that lie far apart."""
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
def _find_doubtful(
    scores: Floats32,
    order: Ints32,
    bound: Floats,
    exact_ranks: int,
    whole_head: bool,
    doubtful: Ints32,
) -> tuple[int, int]:
    """List the ranks that need float64: near-ties in the head, and rivals for its last place.

    A true score is within one widening, so a rival's computed one is within two. Past a larger
    gap the order is certain, and sorting the listed ranks moves no row across it. Returns how
    many are listed, and the first rank past that gap.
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


# A stable radix sort of float32 scores in two passes, whatever their distribution.

# Unsigned throughout: numba then indexes without testing for a negative index.
_ONE, _HALF = np.uint32(1), np.uint64(32)


@kernel
def sort_scores(
    scores: Floats32, offset: np.float32, scratch: tuple[Ints32, NDArray[np.uint64]], out: Ints32
) -> None:
    """Write the positions of the scores, from the lowest score on.

    Scores are first rounded, in place, to the precision of `abs(score) + offset`. Near zero a
    float has far more digits than a sum of products can earn, and without them a key has about
    24 bits. `scratch` has room for an entry per score.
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
    """Write whole numbers in the order of the scores, and return the lowest and the highest."""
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
