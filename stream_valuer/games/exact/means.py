"""Documents' Shapley values where a coalition is worth the mean relevance of its *voters*.

Under `soft`, the voters are the coalition's K nearest documents, or all if it has fewer. Under
`threshold`, they are its documents within the radius. A coalition without voters is worth the
query's *baseline*, which is the chance of guessing its class. So the values add up to the utility
less the baseline.
"""

import math

import numpy as np

from stream_valuer.compute import kernel
from stream_valuer.games.batch import KernelBatch, grade_table, is_worthless, relevance
from stream_valuer.games.types import Judgments, RowAttributes
from stream_valuer.model.arrays import Flags, Floats, Ints32
from stream_valuer.model.records import Ranking
from stream_valuer.settings import Game

_ON_THE_EDGE = 1e-12  # so that rounding cannot exclude a document that lies exactly at the radius


def baselines(judgments: Judgments, attributes: RowAttributes) -> Floats:
    """For each query: 1 / C if its label is one of the corpus's C classes, and else 0."""
    classes = attributes.classes
    if classes is None:
        raise ValueError("The soft and threshold utilities need the corpus's classes.")
    return np.isin(judgments.labels, classes) / max(len(classes), 1)


def within(ranking: Ranking, radius: float) -> Flags:
    """Which of the ranked documents lie within `radius`, in the shape of the ranking."""
    if ranking.log_distances is None:
        raise ValueError("The threshold utility needs a ranking with distances.")
    return ranking.log_distances <= math.log(radius) + _ON_THE_EDGE


def largest_gain(game: Game, n_documents: int) -> float:
    """The most that one query can give a document: to the nearest, if no other is relevant."""
    if game.utility == "threshold":
        return 1.0
    n = max(n_documents, 1)
    return 1 / game.k + _soft_terms(game.k, n)[0] / n


@kernel
def add_soft_terms(batch: KernelBatch, k: int, guesses: Floats, totals: Floats) -> float:
    """Add the terms that turn the `uniform` game's values into `soft` ones. Return the utility."""
    n_queries, n = batch.rows.shape
    own, others = _soft_terms(k, n)
    utility, found = 0.0, np.empty(n)
    for query in range(n_queries):
        if not is_worthless(batch, query):
            _read_relevances(batch, query, batch.rows[query], found)
            utility += found[:k].mean()
            _share(batch.rows[query], found, own, others, guesses[query], totals)
    return utility


@kernel
def play_threshold(batch: KernelBatch, inside: Flags, guesses: Floats, totals: Floats) -> float:
    """Add to `totals`, and return the utility. The order of the ranks does not matter."""
    utility = 0.0
    for query in range(len(inside)):
        rows = batch.rows[query][inside[query]]
        if not len(rows):
            utility += guesses[query]
        elif not is_worthless(batch, query):
            found, harmonic = np.empty(len(rows)), (1 / np.arange(1, len(rows) + 1)).sum()
            _read_relevances(batch, query, rows, found)
            utility += found.mean()
            _share(rows, found, harmonic, 1 - harmonic, guesses[query], totals)
    return utility


@kernel
def _soft_terms(k: int, n: int) -> tuple[float, float]:
    """The `own` and `others` factors of `_share` for the soft utility.

    They arise because a coalition of s < K documents weights each by 1/s, not by 1/K.
    """
    own = others = 0.0
    for size in range(1, min(k, n) + 1):
        own += 1 / size - 1 / k
        others -= 1 / size if size > 1 else 0.0
    return own, others


@kernel
def _read_relevances(batch: KernelBatch, query: int, rows: Ints32, found: Floats) -> None:
    label, labels, (keys, grades) = (
        batch.query_labels[query],
        batch.labels,
        grade_table(batch, query),
    )
    for i in range(len(rows)):
        found[i] = relevance(rows[i], label, labels, keys, grades)


@kernel
def _share(
    rows: Ints32, found: Floats, own: float, others: float, guess: float, totals: Floats
) -> None:
    """Each of n rows gets (`own` * its relevance + `others` * the rest's mean - `guess`) / n."""
    n, total = len(rows), found.sum()
    per_other = others / max(n - 1, 1)
    slope, level = (own - per_other) / n, (per_other * total - guess) / n
    for i in range(n):
        totals[np.uint32(rows[i])] += slope * found[i] + level
