"""Building blocks for the algorithms that evaluate a coalition's utility from its top K."""

import math
from typing import NamedTuple

import numpy as np

from stream_valuer.compute import kernel
from stream_valuer.games.batch import KernelBatch, Rules, relevance
from stream_valuer.model.arrays import Floats, Ints32


class Picks(NamedTuple):
    """Some ranks of one query's ranking, with the data that `read_picks` looks up for them."""

    ranks: Ints32
    rows: Ints32
    answers: Floats  # relevances, or labels for regression
    log_distances: Floats


@kernel
def new_picks(n: int) -> Picks:
    return Picks(np.empty(n, np.int32), np.empty(n, np.int32), np.empty(n), np.empty(n))


@kernel
def read_picks(
    rules: Rules,
    batch: KernelBatch,
    query: int,
    graded: tuple[Ints32, Floats],
    picks: Picks,
    n: int,
) -> None:
    """Look up the data for the first `n` of `picks.ranks`.

    Each array has a short loop of its own, so that the cache misses overlap.
    """
    ranks, rows, answers, log_distances = picks
    for i in range(n):
        rows[i] = batch.rows[query, np.uint32(ranks[i])]
    if rules.by_distance:
        for i in range(n):
            log_distances[i] = batch.log_distances[query, np.uint32(ranks[i])]
    if rules.regression:
        for i in range(n):
            answers[i] = batch.numbers[np.uint32(rows[i])]
    else:
        label, labels, (keys, grades) = batch.query_labels[query], batch.labels, graded
        for i in range(n):
            answers[i] = relevance(rows[i], label, labels, keys, grades)


@kernel
def pull(nearest: float, log_distance: float) -> float:
    """A document's distance weight relative to the nearest document's, from log distances.

    Documents at distance 0 all get 1.
    """
    return math.exp(nearest - log_distance) if log_distance > nearest else 1.0


@kernel
def worth(prediction: float, target: float, regression: bool) -> float:
    """The utility of a coalition whose weighted answers add up to `prediction`."""
    return -((prediction - target) ** 2) if regression else prediction
