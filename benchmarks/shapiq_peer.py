"""Times shapiq's KNN-Shapley on all cores. It runs in its own environment, on Python 3.12 up."""

import os
import sys
import time

import numpy as np
from joblib import Parallel, delayed
from shapiq.explainer.nn import KNNExplainer
from sklearn.neighbors import KNeighborsClassifier


def totals(
    vectors: np.ndarray, labels: np.ndarray, asked: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    model, summed = KNeighborsClassifier(5).fit(vectors, labels), np.zeros(len(vectors))
    for vector, label in zip(asked, wanted, strict=True):
        explainer = KNNExplainer(model, class_index=model.classes_.tolist().index(label))
        # The baseline comes last. `to_first_order_array` would take quadratic time.
        summed += explainer.explain(vector).values[:-1]
    return summed


def main(corpus_path: str, queries_path: str, result_path: str) -> None:
    corpus, queries = dict(np.load(corpus_path)), dict(np.load(queries_path))
    n_jobs = os.cpu_count() or 1

    def value(n_queries: int) -> np.ndarray:
        jobs = (
            delayed(totals)(
                corpus["vector"], corpus["label"], queries["vector"][some], queries["label"][some]
            )
            for some in np.array_split(np.arange(n_queries), n_jobs)
        )
        return np.asarray(np.sum(parallel(jobs), axis=0) / n_queries)

    with Parallel(n_jobs) as parallel:
        value(n_jobs)  # starts its worker processes
        start = time.perf_counter()
        values = value(len(queries["label"]))
        np.savez(result_path, seconds=time.perf_counter() - start, values=values)


if __name__ == "__main__":
    main(*sys.argv[1:])
