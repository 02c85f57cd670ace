"""Times cleanlab's data valuation, and the plain share of ten neighbours that agree."""

import sys
import time

import numpy as np
from cleanlab.data_valuation import data_shapley_knn
from sklearn.neighbors import NearestNeighbors


def main(corpus_path: str, result_path: str) -> None:
    corpus = dict(np.load(corpus_path))
    vectors, labels = corpus["vector"], corpus["label"]
    start = time.perf_counter()
    values = data_shapley_knn(labels, features=vectors, metric="euclidean")
    middle = time.perf_counter()
    nearest = NearestNeighbors(n_neighbors=10).fit(vectors).kneighbors(return_distance=False)
    shares = (labels[nearest] == labels[:, None]).mean(axis=1)
    seconds = [middle - start, time.perf_counter() - middle]
    np.savez(result_path, seconds=seconds, values=[values, shares])


if __name__ == "__main__":
    main(*sys.argv[1:])
