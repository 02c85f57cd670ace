"""`python -m benchmarks.product N DIMENSION` prints the queries a second of NumPy's product."""

import sys
import time

import numpy as np

_BLOCK, _MOST_SCORES, _PAIRS = 1000, 2**29, 3 * 10**8


def main(n_documents: int, dimension: int) -> None:
    some = np.random.default_rng(0).random((_BLOCK, dimension), np.float32)
    vectors, block = np.resize(some, (n_documents, dimension)), some[: _MOST_SCORES // n_documents]
    scores = np.ones((len(block), n_documents), np.float32)  # its pages are mapped beforehand
    n_rounds, start = max(1, _PAIRS // scores.size), time.perf_counter()
    for _ in range(n_rounds):
        np.matmul(block, vectors.T, out=scores)
    print(n_rounds * len(block) / (time.perf_counter() - start))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
