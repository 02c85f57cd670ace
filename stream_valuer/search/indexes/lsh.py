"""The `lsh` index: the paper's p-stable hashing, in memory-mapped tables.

A hash is floor((w.x + b) / width), and two points at distance D share it with a chance f(D). Two
points share a table's bucket if all its m hashes agree. A query's candidates are the documents in
its buckets in all L tables. Cosine is hashed on unit vectors.

The build chooses the width, m and L after Theorem 3 of Jia et al. Let D_mean be the mean distance
to a random document, and D_K* that to the K*-th neighbour. `init` reports:

    C_K*              the relative contrast, D_mean / D_K*
    g                 log f(D_K*) / log f(D_mean); a query costs about N^g, so near 1 is no gain
    width             from 1.5 to 8 times D_K*
    hashes_per_table  m, from 1 to log N / log(1 / f(D_mean)), and at most 40
    tables            L, at least log(delta / K*) / log(1 - f(D_K*)^m)
    delta             the chance that a query misses any of its K* neighbours
    cost_in_scans     the expected cost of a query, where a scan costs 1

L is raised until the sample's own distances predict a miss for at most delta / 2 of its queries.
The cheapest plan that fits the memory limit is taken.
"""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from stream_valuer.compute import kernel, map_slices
from stream_valuer.errors import InputError
from stream_valuer.model.arrays import Flags, Floats, Floats32, Ints32
from stream_valuer.search.distances import CorpusVectors
from stream_valuer.search.exact.scan import scan_once
from stream_valuer.search.frame import chunks, squares
from stream_valuer.search.indexes.base import BuildJob, IndexBackend
from stream_valuer.search.indexes.manifest import Parameters
from stream_valuer.search.indexes.space import Space
from stream_valuer.search.shortlist import Shortlist

_WIDTHS = (1.5, 2.0, 3.0, 4.0, 6.0, 8.0)  # in units of the distance to the K*-th neighbour
_MAX_HASHES = 40
_MAX_TABLES = 10**9
_N_QUANTILES = 256
_MAX_RANKS = 128
# Costs in multiply-adds of a matrix product, the unit in which a scan costs N d.
_HASH_COST, _LOOK_UP_COST, _ENTRY_COST = 100, 5000, 100
_CANDIDATE_COST, _CANDIDATE_COST_PER_DIMENSION = 2000, 20

# Both files are little-endian. A table of N documents is N + 1 bucket starts, then N places,
# grouped by bucket.
_HASHES, _TABLES = "hashes.f32", "tables.i32"
_BATCH_HASHES = 512
_BATCH_ENTRIES = 2**21
_STAND_IN_STRETCH = 1.15  # real queries lie further from their neighbours than documents do
# A query is scanned instead if its last neighbour is this easy to miss.
_HOPELESS_MISS_CHANCE = 0.25
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class _Plan:
    width: float
    n_hashes: int
    n_tables: int
    contrast: float  # C_K*: the mean distance over the mean distance to the K*-th neighbour
    exponent: float  # g(C_K*): a query costs about N to this power
    cost_in_scans: float


class LshBackend(IndexBackend):
    def __init__(self, folder: Path, corpus: CorpusVectors, parameters: Parameters) -> None:
        self._space = Space.load(folder, corpus.metric)
        self._rows = corpus.rows
        self._width = float(parameters["width"]) * self._space.frame.scale
        n_tables, n_hashes = int(parameters["tables"]), int(parameters["hashes_per_table"])
        shape = (n_tables, n_hashes, self._space.dimension + 1)
        self._hashes = np.asarray(np.memmap(folder / _HASHES, "<f4", "r", shape=shape))
        tables = np.memmap(folder / _TABLES, "<i4", "r", shape=(n_tables, 2 * len(corpus) + 1))
        self._tables = np.asarray(tables)

    @classmethod
    def build(cls, folder: Path, job: BuildJob) -> Parameters:
        space = Space.create(folder, job.corpus, euclidean=True)
        plan = _choose_plan(job, space)
        if plan.cost_in_scans > 1:
            job.notes.append(
                f"LSH is expected to cost {plan.cost_in_scans:.1f} times as much as a scan here "
                f"(C_K* = {plan.contrast:.2f}, g = {plan.exponent:.2f}). Use --index auto, or a "
                "larger --epsilon or --delta."
            )
        _write_tables(folder, job, space, plan)
        return {
            "C_K*": plan.contrast,
            "g": plan.exponent,
            "width": plan.width / space.frame.scale,
            "hashes_per_table": plan.n_hashes,
            "tables": plan.n_tables,
            "delta": job.settings.delta,
            "cost_in_scans": plan.cost_in_scans,
        }

    def fill(self, shortlist: Shortlist, surplus: float = 1.0) -> None:
        queries = self._space.queries(shortlist.queries)
        buckets = _buckets(queries, self._hashes, len(self._rows))
        seen = np.empty(len(self._rows), dtype=np.bool_)
        for q, line in enumerate(buckets):
            seen[:] = False
            _mark(line, self._tables, seen)
            shortlist.offer(self._rows[None, seen], q)

        # The tables are unreliable far beyond the distances that they were planned for, so scan for
        # the queries whose last neighbour lies that far.
        corpus = shortlist.corpus
        gaps = self._space.documents(corpus.vectors[corpus.rows[shortlist.places[:, 0]]]) - queries
        n_tables, n_hashes, _ = self._hashes.shape
        chance = collision_chance(np.sqrt(squares(gaps.astype(np.float64))), self._width)
        lost = (1 - chance**n_hashes) ** n_tables > _HOPELESS_MISS_CHANCE
        shortlist.refill(lost & (shortlist.places[:, 0] >= 0), partial(scan_once, rows=self._rows))


def _choose_plan(job: BuildJob, space: Space) -> _Plan:
    corpus, sample, settings = job.corpus, job.sample, job.settings
    queries = space.queries(sample.queries).astype(np.float64)

    def distances(rows: Ints32) -> Floats:
        gaps = (
            space.documents(corpus.vectors[line]) - query
            for line, query in zip(rows, queries, strict=True)
        )
        return np.sqrt([squares(gap) for gap in gaps])

    strangers = np.random.default_rng(0).choice(corpus.rows, (len(queries), 128))
    # A query that misses a neighbour seldom misses many, so a low delta brings high recall too.
    delta = min(settings.delta, max(sample.n * (1 - settings.recall) / 2, 1e-3))
    shape = (len(corpus), space.dimension)
    # Half of delta is the margin for the luck of one draw of hashes and of the sample.
    stretch = _STAND_IN_STRETCH if sample.has_stand_ins else 1.0
    options = _candidate_plans(
        distances(sample.neighbors), distances(strangers), shape, delta / 2, stretch
    )

    def megabytes(plan: _Plan) -> float:
        per_table = 2 * len(corpus) + 1 + plan.n_hashes * (space.dimension + 1)
        return 4 * plan.n_tables * per_table / 2**20

    for plan in options:
        if megabytes(plan) <= settings.index_memory_mb:
            return plan
    smallest = min(options, key=megabytes)
    raise InputError(
        f"LSH needs at least {math.ceil(megabytes(smallest)):,} MB for this corpus "
        f"(C_K* = {smallest.contrast:.2f}, g = {smallest.exponent:.2f}), over the limit of "
        f"{settings.index_memory_mb:,} MB. Raise --index-memory-mb, --epsilon or --delta, or use "
        "--index auto."
    )


def _candidate_plans(
    near: Floats, pairs: Floats, shape: tuple[int, int], miss_chance: float, stretch: float
) -> list[_Plan]:
    """Plans under which a query misses any neighbour with at most `miss_chance`, cheapest first.

    `near` holds sample queries' distances to their K* neighbours, nearest first, and `pairs` their
    distances to random documents. `shape` is the corpus's. The plans allow for neighbours that are
    `stretch` times as far as the sample's.
    """
    n_documents, dimension = shape
    n_neighbors = near.shape[1]
    mean = float(pairs.mean()) or 1.0
    reach = float(near[:, -1].mean()) or mean / 1000
    spread = np.quantile(pairs, (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES)
    # With a large K*, one rank stands for the `stride` nearer ones.
    stride = math.ceil(n_neighbors / _MAX_RANKS)
    near = near[:, ::-stride] * stretch
    candidate_cost = _CANDIDATE_COST + _CANDIDATE_COST_PER_DIMENSION * dimension

    found = []
    for width in (reach * factor for factor in _WIDTHS):
        p_reach, p_mean = collision_chance(np.array([reach, mean]), width).tolist()
        p_near, p_spread = collision_chance(near, width), collision_chance(spread, width)
        exponent = math.log(p_reach) / math.log(p_mean)
        # With so many hashes, a bucket holds about one random document. Fewer are often cheaper.
        most = min(max(1, math.ceil(math.log(n_documents) / -math.log(p_mean))), _MAX_HASHES)
        for n_hashes in range(1, most + 1):
            by_theorem = math.log(miss_chance / n_neighbors) / math.log1p(-(p_reach**n_hashes))
            n_tables = _enough_tables(p_near**n_hashes, stride, by_theorem, miss_chance)
            in_bucket = p_spread**n_hashes
            in_any = -np.expm1(n_tables * np.log1p(-in_bucket))
            per_table = n_hashes * (dimension + _HASH_COST) + _LOOK_UP_COST
            per_table += n_documents * in_bucket.mean() * _ENTRY_COST
            cost = n_tables * per_table + n_documents * in_any.mean() * candidate_cost
            scans = float(cost) / (n_documents * max(dimension, 16))
            found.append(_Plan(width, n_hashes, n_tables, mean / reach, exponent, scans))
    return sorted(found, key=lambda plan: plan.cost_in_scans)


def _enough_tables(in_bucket: Floats, stride: int, at_least: float, miss_chance: float) -> int:
    """Raise the theorem's number of tables, which suits an average query, for harder ones."""
    log_miss = np.log1p(-in_bucket)
    n_tables = math.ceil(min(at_least, _MAX_TABLES))
    while n_tables < _MAX_TABLES:
        union_bounds = np.minimum(stride * np.exp(n_tables * log_miss).sum(axis=1), 1)
        if union_bounds.mean() <= miss_chance:
            break
        n_tables = math.ceil(n_tables * 1.15)
    return n_tables


def collision_chance(distances: Floats, width: float) -> Floats:
    """f_h: the chance that one Gaussian hash puts two points so far apart in the same slot."""
    ratio = width / np.clip(distances, width * 1e-12, width * 1e12)
    inside = np.vectorize(math.erf, otypes=[np.float64])(ratio / math.sqrt(2))
    chance: Floats = inside + math.sqrt(2 / math.pi) / ratio * np.expm1(-(ratio**2) / 2)
    return chance


def _write_tables(folder: Path, job: BuildJob, space: Space, plan: _Plan) -> None:
    corpus, random = job.corpus, np.random.default_rng(0)
    placed = np.empty((len(corpus), space.dimension), dtype=np.float32)
    for chunk in chunks(len(corpus), space.dimension):
        placed[chunk] = space.documents(corpus.vectors[corpus.rows[chunk]])
    step = max(1, min(_BATCH_HASHES // plan.n_hashes, 16 * _BATCH_ENTRIES // len(corpus)))
    with (folder / _HASHES).open("wb") as hash_file, (folder / _TABLES).open("wb") as table_file:
        for first in range(0, plan.n_tables, step):
            job.progress("Hashing", first, plan.n_tables)
            shape = (min(step, plan.n_tables - first), plan.n_hashes)
            hashes = np.empty((*shape, space.dimension + 1), dtype="<f4")
            hashes[..., :-1] = random.standard_normal((*shape, space.dimension)) / plan.width
            hashes[..., -1] = random.random(shape)
            hash_file.write(hashes.data)
            for buckets in _all_buckets(placed, hashes).T:
                table_file.write(_table(buckets.copy()).astype("<i4", copy=False).data)


def _all_buckets(placed: Floats32, hashes: Floats32) -> Ints32:
    blocks = map_slices(lambda some: _buckets(placed[some], hashes, len(placed)), len(placed))
    return np.concatenate(blocks)


def _buckets(points: Floats32, hashes: Floats32, n_buckets: int) -> Ints32:
    """Each point's bucket in each table."""
    lines = hashes.reshape(-1, hashes.shape[2])
    buckets = np.empty((len(points), len(hashes)), dtype=np.int32)
    step = max(1, _BATCH_ENTRIES // len(lines))
    for first in range(0, len(points), step):
        slots = points[first : first + step] @ lines[:, :-1].T
        slots += lines[:, -1]
        _combine(np.floor(slots, out=slots), n_buckets, buckets[first : first + step])
    return buckets


@kernel
def _combine(slots: Floats32, n_buckets: int, buckets: Ints32) -> None:
    """Mix each table's slots into one bucket. Chance collisions only add a few candidates."""
    n_hashes = slots.shape[1] // buckets.shape[1]
    for i in range(len(slots)):
        for table in range(buckets.shape[1]):
            code = np.uint64(0)
            for j in range(table * n_hashes, (table + 1) * n_hashes):
                slot = np.int64(min(max(slots[i, j], -1e18), 1e18))
                code = (code + np.uint64(slot)) * _MIXER
            buckets[i, table] = (code >> np.uint64(32)) * np.uint64(n_buckets) >> np.uint64(32)


@kernel
def _table(buckets: Ints32) -> Ints32:
    """A counting sort of the documents by bucket."""
    n = len(buckets)
    table = np.zeros(2 * n + 1, dtype=np.int32)
    for bucket in buckets:
        table[bucket] += 1
    for bucket in range(n):
        table[bucket + 1] += table[bucket]
    for place in range(n - 1, -1, -1):
        table[buckets[place]] -= 1
        table[n + 1 + table[buckets[place]]] = place
    return table


@kernel
def _mark(buckets: Ints32, tables: Ints32, seen: Flags) -> None:
    """Mark the documents that share a bucket with one query."""
    for table in range(len(tables)):
        starts, places = tables[table, : len(seen) + 1], tables[table, len(seen) + 1 :]
        for place in places[starts[buckets[table]] : starts[buckets[table] + 1]]:
            seen[place] = True
