"""`faiss`: inverted lists of 4-bit product codes, scanned with vector instructions."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from stream_valuer.model.arrays import Floats32, Ints32, Vectors
from stream_valuer.search.distances import CorpusVectors
from stream_valuer.search.frame import chunks
from stream_valuer.search.indexes.base import BuildJob, IndexBackend
from stream_valuer.search.indexes.calibration import least_effort
from stream_valuer.search.indexes.manifest import Parameters
from stream_valuer.search.indexes.space import Space
from stream_valuer.search.shortlist import Shortlist

_FILE = "lists.faiss"
_MAX_CODES = 256  # per document, because faiss adds them up in 16 bits
_TRAINING_ROWS_PER_LIST = 48
_USUAL_SHARE = 0.98
_TABLE_ENTRIES = 2**22  # the most entries in the look-up tables of one search call


class FaissBackend(IndexBackend):
    """Scans the `probes` nearest lists, and proposes the `fetch` documents with the best codes."""

    def __init__(self, folder: Path, corpus: CorpusVectors, parameters: Parameters) -> None:
        self._space = Space.load(folder, corpus.metric)
        self._probes, self._fetch = int(parameters["probes"]), int(parameters["fetch"])
        self._some_rows = corpus.rows[:: len(corpus) // 512 + 1]
        self._n_tuned = int(parameters["neighbors"])
        with _faiss() as faiss:
            self._lists = faiss.read_index(str(folder / _FILE))

    @classmethod
    def build(cls, folder: Path, job: BuildJob) -> Parameters:
        space = Space.create(folder, job.corpus, euclidean=False)
        aim, outcomes = job.sample.aim(job.settings.recall), []
        # Codes relative to a list's centroid are finer, but need a table for each list probed.
        # Under `dot` one table serves them all.
        for residual in (True,) if job.corpus.metric == "dot" else (False, True):
            content = _encode(job, space, residual)
            (folder / _FILE).write_bytes(content)
            start: Parameters = {"probes": 1, "fetch": 1, "neighbors": job.sample.n}
            index = cls(folder, job.corpus, start)
            parameters = index._tune(job, aim)
            shortfall = max(0, aim - job.sample.assured_recall(index.fill))
            if shortfall == 0 and index._fetch <= _usual_fetch(job.sample.n):
                return parameters
            outcomes.append((shortfall, -job.sample.rate(index.fill), parameters, content))
        *_, parameters, content = min(outcomes, key=lambda outcome: outcome[:2])
        (folder / _FILE).write_bytes(content)
        return parameters

    def fill(self, shortlist: Shortlist, surplus: float = 1.0) -> None:
        lists = self._lists
        fetch = math.ceil(self._fetch * surplus * max(1, shortlist.n / self._n_tuned))
        probes = self._probes if surplus < 2 else math.ceil(self._probes * surplus)
        fetch, probes = min(fetch, lists.ntotal), min(probes, lists.nlist)
        queries = _padded(self._space.queries(shortlist.queries), lists.d)
        per_query = 16 * lists.M * (probes if lists.by_residual else 1) + fetch
        step = max(1, _TABLE_ENTRIES // per_query)
        with _faiss() as faiss:
            options = faiss.SearchParametersIVF(nprobe=probes)
            for first in range(0, len(queries), step):
                _, rows = lists.search(queries[first : first + step], fetch, params=options)
                shortlist.offer(rows, first)

    def extended(self, vectors: Vectors, rows: Ints32) -> tuple[Self, Ints32]:
        """Add only rows that resemble the indexed ones, since the codes would fit others badly."""
        twin, taken = copy.copy(self), [rows[:0]]
        with _faiss() as faiss:
            twin._lists = lists = faiss.deserialize_index(faiss.serialize_index(self._lists))
            known = _in_lists(self._space, vectors[self._some_rows], lists.d)
            usual = np.quantile(_centroid_distances(lists, known), _USUAL_SHARE)
            for chunk in _batches(len(rows), lists.d):
                placed = _in_lists(self._space, vectors[rows[chunk]], lists.d)
                fits = _centroid_distances(lists, placed) <= usual
                taken.append(rows[chunk][fits])
                lists.add_with_ids(placed[fits], taken[-1].astype(np.int64))
        return twin, np.concatenate(taken)

    def _tune(self, job: BuildJob, aim: float) -> Parameters:
        """Find the fewest probes with a generous fetch, then the smallest fetch with those."""
        job.progress("Calibrating faiss", 0, None)
        lists, n = self._lists, job.sample.n

        def recall(probes: int, fetch: int) -> float:
            self._probes, self._fetch = probes, fetch
            return job.sample.assured_recall(self.fill)

        strict = aim + (1 - aim) / 4  # probing may cause 3/4 of the misses, and the codes the rest
        for generous in (_usual_fetch(n) * factor for factor in (1, 4, 16)):
            probes = least_effort(partial(recall, fetch=generous), strict, 1, lists.nlist)
            if recall(probes, generous) >= strict:
                break
        fetch = least_effort(partial(recall, probes), aim, n, generous)
        self._probes, self._fetch = probes, fetch
        return {
            "lists": lists.nlist,
            "codes": lists.M,
            "encoding": "residual" if lists.by_residual else "direct",
            "probes": probes,
            "fetch": fetch,
            "neighbors": n,
        }


def _usual_fetch(n: int) -> int:
    return 5 * n + 100


def _encode(job: BuildJob, space: Space, residual: bool) -> bytes:
    """Train and fill the lists, and return them as a file's content."""
    corpus = job.corpus
    width = 1 if space.dimension <= 64 else max(2, math.ceil(space.dimension / _MAX_CODES))
    n_codes = 2 * math.ceil(space.dimension / width / 2)
    dimension, n_lists = n_codes * width, math.isqrt(len(corpus))

    job.progress("Training faiss", 0, None)
    shuffled = np.random.default_rng(0).permutation(corpus.rows)
    picked = np.resize(shuffled, max(_TRAINING_ROWS_PER_LIST * n_lists, 256))
    blocks = [space.documents(corpus.vectors[picked[c]]) for c in chunks(len(picked), dimension)]
    training = _padded(np.concatenate(blocks), dimension)
    # Clip outliers: one would take a code of its own, and coarsen the 8-bit tables for the rest.
    extents = np.abs(training).max(axis=1)
    reach = 4 * np.quantile(extents, 0.98)
    training.clip(-reach, reach, out=training)

    with _faiss() as faiss:
        metric = faiss.METRIC_INNER_PRODUCT if corpus.metric == "dot" else faiss.METRIC_L2
        centroids = faiss.IndexFlat(dimension, metric)
        lists = faiss.IndexIVFPQFastScan(centroids, dimension, n_lists, n_codes, 4, metric)
        lists.by_residual = residual
        lists.pq.cp.niter = 10
        lists.cp.min_points_per_centroid = lists.pq.cp.min_points_per_centroid = 1  # no warnings
        lists.train(training)
        for chunk in _batches(len(corpus), dimension):
            job.progress("Filling faiss", chunk.start, len(corpus))
            rows = corpus.rows[chunk]
            placed = _in_lists(space, corpus.vectors[rows], dimension)
            lists.add_with_ids(placed, rows.astype(np.int64))
        return bytes(faiss.serialize_index(lists))


def _centroid_distances(lists: Any, placed: Floats32) -> Floats32:
    """Each document's distance from the centroid of its list."""
    centroids = lists.quantizer.reconstruct_batch(lists.quantizer.assign(placed, 1).ravel())
    distances: Floats32 = np.linalg.norm(placed - centroids, axis=1)
    return distances


def _batches(n_rows: int, dimension: int) -> list[slice]:
    """Large slices of rows, because each addition repacks the end of every list it touches."""
    return chunks(n_rows, dimension // 16 + 1)


def _in_lists(space: Space, vectors: Vectors, dimension: int) -> Floats32:
    return _padded(space.documents(vectors), dimension)


def _padded(vectors: Floats32, dimension: int) -> Floats32:
    if vectors.shape[1] == dimension:
        return vectors
    padded = np.zeros((len(vectors), dimension), dtype=np.float32)
    padded[:, : vectors.shape[1]] = vectors
    return padded


@contextmanager
def _faiss() -> Iterator[Any]:
    """Import faiss and hold it to the calling thread, as its own threads spin while they wait."""
    import faiss

    n_threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    try:
        yield faiss
    finally:
        faiss.omp_set_num_threads(n_threads)
