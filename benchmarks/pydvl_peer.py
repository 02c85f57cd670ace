"""Times pyDVL's KNN-Shapley on all cores. It runs in its own environment, which has NumPy 1."""

import os
import sys
import time

import numpy as np
from joblib import parallel_config
from pydvl.valuation import Dataset, KNNShapleyValuation
from sklearn.neighbors import KNeighborsClassifier


def main(corpus_path: str, queries_path: str, result_path: str) -> None:
    corpus, queries = np.load(corpus_path), np.load(queries_path)
    documents = Dataset(corpus["vector"], corpus["label"])

    def value(n_queries: int) -> np.ndarray:
        asked = Dataset(queries["vector"][:n_queries], queries["label"][:n_queries])
        valuation = KNNShapleyValuation(KNeighborsClassifier(5), asked, progress=False)
        with parallel_config(n_jobs=os.cpu_count()):
            result = valuation.fit(documents).result
        return np.asarray(result.values)[np.argsort(result.indices)]

    value(2 * (os.cpu_count() or 1))  # starts its worker processes
    start = time.perf_counter()
    values = value(len(queries["label"]))
    np.savez(result_path, seconds=time.perf_counter() - start, values=values)


if __name__ == "__main__":
    main(*sys.argv[1:])
