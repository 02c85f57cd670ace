"""Choosing the width, the hashes per table and the tables of LSH (Jia et al., Theorem 3).

Two points at distance D share a hash with a chance f(D). A table needs all its m hashes to agree,
and a query's candidates are its buckets in all L tables. Cosine is hashed on unit vectors. With
D_mean the mean distance to a random document, and D_K* to the K*-th neighbour, `init` reports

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

import numpy as np

from stream_valuer.arrays import Floats

_WIDTHS = (1.5, 2.0, 3.0, 4.0, 6.0, 8.0)  # in units of the distance to the K*-th neighbour
_MAX_HASHES = 40
_MAX_TABLES = 10**9
_N_QUANTILES = 256
_MAX_RANKS = 128
# Costs in multiply-adds of a matrix product, the unit in which a scan costs N d.
_HASH_COST, _LOOK_UP_COST, _ENTRY_COST = 100, 5000, 100
_CANDIDATE_COST, _CANDIDATE_COST_PER_DIMENSION = 2000, 20


@dataclass(frozen=True)
class LshPlan:
    width: float
    n_hashes: int
    n_tables: int
    contrast: float  # C_K*: the mean distance over the mean distance to the K*-th neighbour
    exponent: float  # g(C_K*): a query costs about N to this power
    cost_in_scans: float


def collision_chance(distances: Floats, width: float) -> Floats:
    """f_h: the chance that one Gaussian hash puts two points so far apart in the same slot."""
    ratio = width / np.clip(distances, width * 1e-12, width * 1e12)
    inside = np.vectorize(math.erf, otypes=[np.float64])(ratio / math.sqrt(2))
    chance: Floats = inside + math.sqrt(2 / math.pi) / ratio * np.expm1(-(ratio**2) / 2)
    return chance


def plans(
    near: Floats, pairs: Floats, shape: tuple[int, int], miss_chance: float, stretch: float
) -> list[LshPlan]:
    """Ways to find all of a query's neighbours except with `miss_chance`, the cheapest first.

    `near` holds sample queries' distances to their K* neighbours, nearest first, and `pairs`
    their distances to random documents. `shape` is the corpus's. The plans allow for neighbours
    that are `stretch` times as far.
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
            found.append(LshPlan(width, n_hashes, n_tables, mean / reach, exponent, scans))
    return sorted(found, key=lambda plan: plan.cost_in_scans)


def _enough_tables(in_bucket: Floats, stride: int, at_least: float, miss_chance: float) -> int:
    """The theorem takes every query for an average one; add tables for those that are harder."""
    log_miss = np.log1p(-in_bucket)
    n_tables = math.ceil(min(at_least, _MAX_TABLES))
    while n_tables < _MAX_TABLES:
        union_bounds = np.minimum(stride * np.exp(n_tables * log_miss).sum(axis=1), 1)
        if union_bounds.mean() <= miss_chance:
            break
        n_tables = math.ceil(n_tables * 1.15)
    return n_tables
