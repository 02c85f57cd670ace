"""`annoy`: a forest of random splitting trees, memory-mapped."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from stream_valuer.compute import n_cores
from stream_valuer.search.distances import CorpusVectors
from stream_valuer.search.frame import chunks
from stream_valuer.search.indexes.base import BuildJob, IndexBackend
from stream_valuer.search.indexes.calibration import least_effort
from stream_valuer.search.indexes.manifest import Parameters
from stream_valuer.search.indexes.space import Space
from stream_valuer.search.shortlist import Shortlist

_FILE = "forest.ann"
# More trees find more for the same effort; a large corpus gets fewer, to bound the build.
_MIN_TREES, _MAX_TREES, _TREE_ENTRIES = 16, 64, 2**30
_MAX_SEARCH_K = 400_000


class AnnoyBackend(IndexBackend):
    def __init__(self, folder: Path, corpus: CorpusVectors, parameters: Parameters) -> None:
        self._space = Space.load(folder, corpus.metric)
        self._rows = corpus.rows
        self._n_trees = int(parameters["trees"])
        self._search_k = int(parameters["search_k"])
        self._forest = _new_forest(self._space.dimension)
        self._forest.load(str(folder / _FILE))

    @classmethod
    def build(cls, folder: Path, job: BuildJob) -> Parameters:
        corpus, sample = job.corpus, job.sample
        n_trees = _TREE_ENTRIES // (len(corpus) * corpus.vectors.shape[1])
        n_trees = min(max(n_trees, _MIN_TREES), _MAX_TREES)
        _grow(folder, job, n_trees)

        job.progress("Calibrating annoy", 0, None)
        forest = cls(folder, corpus, {"trees": n_trees, "search_k": 1})

        def recall(search_k: int) -> float:
            forest._search_k = search_k
            return sample.assured_recall(forest.fill)

        most = min(len(corpus) * n_trees, _MAX_SEARCH_K + 4 * sample.n)
        search_k = least_effort(recall, sample.aim(job.settings.recall), 4 * sample.n, most)
        return {"trees": n_trees, "search_k": search_k}

    def fill(self, shortlist: Shortlist, surplus: float = 1.0) -> None:
        n = min(math.ceil(shortlist.n * surplus), len(self._rows))
        # A search visits many more rows than it returns, so only a large surplus needs more.
        search_k = self._search_k if surplus < 2 else math.ceil(self._search_k * surplus)
        search_k = min(max(search_k, 2 * n), len(self._rows) * self._n_trees, 2**31 - 1)
        found = np.full((len(shortlist.queries), n), -1, dtype=np.int32)
        for line, query in zip(found, self._space.queries(shortlist.queries), strict=True):
            items = self._forest.get_nns_by_vector(query.tolist(), n, search_k)
            line[: len(items)] = self._rows[items]
        shortlist.offer(found)


def _grow(folder: Path, job: BuildJob, n_trees: int) -> None:
    corpus = job.corpus
    space = Space.create(folder, corpus, euclidean=True)
    forest = _new_forest(space.dimension)
    forest.set_seed(1)
    for chunk in chunks(len(corpus), space.dimension):
        job.progress("Loading annoy", chunk.start, len(corpus))
        placed = space.documents(corpus.vectors[corpus.rows[chunk]])
        for item, vector in enumerate(placed, chunk.start):
            forest.add_item(item, vector.tolist())
    job.progress(f"Growing {n_trees} trees", 0, None)
    forest.build(n_trees, n_cores())
    forest.save(str(folder / _FILE))
    forest.unload()


def _new_forest(dimension: int) -> Any:
    from annoy import AnnoyIndex

    return AnnoyIndex(dimension, "euclidean")
