"""What the other games cost, as ratios to plain classification."""

from typing import Any

import numpy as np

from benchmarks.datasets import synthetic
from benchmarks.harness import Results, median_seconds
from stream_valuer import knn_shapley
from stream_valuer.games.plan import Plan
from stream_valuer.games.play import play
from stream_valuer.games.sampled.monte_carlo import Quota
from stream_valuer.games.types import Judgments, RowAttributes, Shares
from stream_valuer.model.records import Players, Ranking
from stream_valuer.settings import Game

_N_DOCUMENTS, _N_OWNERS, _N_QUERIES = 100_000, 1000, 3000
_PERMUTATION_PAIRS = 50_000


def measure_games() -> Results:
    data, random = synthetic(_N_DOCUMENTS, _N_QUERIES), np.random.default_rng(0)
    owners = random.integers(0, _N_OWNERS, _N_DOCUMENTS)

    def seconds(labels: np.ndarray, judgments: np.ndarray, **game: Any) -> float:
        def run(n: int = _N_QUERIES) -> None:
            knn_shapley(
                data.vectors, labels, data.query_vectors[:n], judgments[:n], method="exact", **game
            )

        run(8)
        return median_seconds(run)

    classes, halves = (data.labels, data.query_labels), (data.labels % 2, data.query_labels % 2)
    numbers = [each + random.standard_normal(len(each)) for each in classes]
    documents = seconds(*classes)
    return {
        "owners_ratio": seconds(*classes, owners=owners) / documents,
        # The owners' walk has most to do when many documents are relevant.
        "owners_two_classes_ratio": seconds(*halves, owners=owners) / seconds(*halves),
        "regression_ratio": seconds(*numbers, task="regression") / documents,
        "permutation_seconds": {str(n): _permutation_seconds(n) for n in (1000, 1_000_000)},
    }


def _permutation_seconds(n_documents: int) -> float:
    """Of the distance-weighted game, on a ranking that is already made."""
    random = np.random.default_rng(0)
    rows = random.permutation(n_documents).astype(np.int32)
    ranking = Ranking(rows[None], np.log(np.sort(1 + random.random((1, n_documents)))))
    labels = random.integers(0, 10, n_documents, np.int32)
    attributes = RowAttributes(labels, np.zeros(n_documents), None, 0)
    no_relevant = np.zeros(2, np.int64), np.zeros(0, np.int32), np.zeros(0)
    judgments = Judgments(labels[:1], np.zeros(1), *no_relevant, np.zeros(1, np.int64))
    quota = Quota(_PERMUTATION_PAIRS, _PERMUTATION_PAIRS)
    plan = Plan(Game(weights="distance"), n_documents, Players.DOCUMENTS, quota)
    shares = Shares.zeros(n_documents, True)
    return median_seconds(lambda: play(plan, ranking, judgments, attributes, shares), 5) / (
        2 * _PERMUTATION_PAIRS
    )
