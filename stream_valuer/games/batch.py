"""The arguments that every game kernel takes, and the look-up of relevances in them.

Numba compiles a kernel again for each mix of argument types, so `Rules` and `KernelBatch` always
have the same types. Kernels look up rows and owners in small hash tables (`new_keys`, `find_slot`),
so that no query needs an array as long as the corpus.
"""

from typing import NamedTuple

import numpy as np

from stream_valuer.compute import kernel
from stream_valuer.games.types import Judgments, RowAttributes
from stream_valuer.model.arrays import Floats, Ints, Ints32, read_only
from stream_valuer.model.records import Ranking

EMPTY = -1  # an unused slot of a hash table


class Rules(NamedTuple):
    """A `Game`, in a form that kernels can take."""

    weights: Floats  # w_1..w_K; under `distance` only their number counts
    analyst: int  # 1 if a coalition is worth nothing without the analyst, else 0
    regression: bool
    by_distance: bool
    by_owner: bool


class KernelBatch(NamedTuple):
    """A `Ranking`, its `RowAttributes` and `Judgments`, with empty arrays for what is absent."""

    rows: Ints32
    log_distances: Floats
    labels: Ints32
    numbers: Floats
    owners: Ints32
    n_owners: int
    query_labels: Ints32
    targets: Floats
    relevant_starts: Ints
    relevant_rows: Ints32
    relevant_grades: Floats
    seeds: Ints


def make_batch(ranking: Ranking, judgments: Judgments, attributes: RowAttributes) -> KernelBatch:
    """Gather the arguments' arrays as read-only views."""
    no_distances = np.empty((len(judgments), 0))
    log_distances = no_distances if ranking.log_distances is None else ranking.log_distances
    owners = np.empty(0, np.int32) if attributes.owners is None else attributes.owners
    return KernelBatch(
        read_only(ranking.rows, np.int32),
        read_only(log_distances, np.float64),
        read_only(attributes.labels, np.int32),
        read_only(attributes.numbers, np.float64),
        read_only(owners, np.int32),
        int(attributes.n_owners),
        read_only(judgments.labels, np.int32),
        read_only(judgments.targets, np.float64),
        read_only(judgments.relevant_starts, np.int64),
        read_only(judgments.relevant_rows, np.int32),
        read_only(judgments.relevant_grades, np.float64),
        read_only(judgments.seeds, np.int64),
    )


@kernel
def is_worthless(batch: KernelBatch, query: int) -> bool:
    """Whether a classification query has neither a known label nor graded rows."""
    n_graded = batch.relevant_starts[query + 1] - batch.relevant_starts[query]
    return bool(batch.query_labels[query] < 0 and n_graded == 0)


@kernel
def grade_table(batch: KernelBatch, query: int) -> tuple[Ints32, Floats]:
    """A query's graded rows as a hash table. An empty slot has the grade 0."""
    start, stop = batch.relevant_starts[query], batch.relevant_starts[query + 1]
    keys = new_keys(stop - start)
    grades = np.zeros(len(keys))
    for i in range(start, stop):
        slot = find_slot(keys, batch.relevant_rows[i])
        keys[slot] = batch.relevant_rows[i]
        grades[slot] = batch.relevant_grades[i]
    return keys, grades


@kernel
def relevance(row: int, label: int, labels: Ints32, keys: Ints32, grades: Floats) -> float:
    """The relevance of `row`: by the query's `label`, or if that is -1, by its `grade_table`."""
    if label >= 0:
        return 1.0 if labels[np.uint32(row)] == label else 0.0
    return float(grades[find_slot(keys, row)])


@kernel
def new_keys(n_keys: int) -> Ints32:
    """An empty hash table for `n_keys` keys, so sparse that most look-ups try only one slot."""
    return np.full(4 * n_keys + 64, EMPTY, np.int32)


@kernel
def find_slot(keys: Ints32, key: int) -> int:
    """The slot that holds `key`, or else the empty one where it belongs."""
    # Multiplying by the golden ratio spreads consecutive keys evenly.
    slot = ((key * 0x9E3779B9) & 0xFFFFFFFF) * len(keys) >> 32
    while keys[slot] != key and keys[slot] != EMPTY:
        slot = slot + 1 if slot + 1 < len(keys) else 0
    return slot
