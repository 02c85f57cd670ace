"""Plain float64 search, and corpora that are hard for float32."""

import numpy as np

METRICS = ["euclidean", "cosine", "dot"]


def keys_of(vectors, query, metric):
    vectors, query = vectors.astype(np.float64), query.astype(np.float64)
    if metric == "dot":
        return -(vectors * query).sum(axis=1)
    if metric == "euclidean":
        return ((vectors - query) ** 2).sum(axis=1)
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return ((units - query / np.linalg.norm(query)) ** 2).sum(axis=1) / 2


def true_order(vectors, rows, queries, metric):
    rows = np.asarray(rows)
    orders = [np.argsort(keys_of(vectors[rows], query, metric), kind="stable") for query in queries]
    return rows[np.array(orders)]


def recall_of(found, vectors, rows, queries, metric):
    """The share of `found` that is as near as the true last neighbour."""
    shares = []
    for line, query in zip(found, queries, strict=True):
        keys = keys_of(vectors, query, metric)
        shares.append(np.mean((keys[line] <= np.sort(keys[rows])[len(line) - 1]) & (line >= 0)))
    return np.mean(shares)


def every_row(vectors):
    return np.arange(len(vectors), dtype=np.int32)


def clustered(n_points, dimension=12, seed=0):
    """Points around centres that are the same for every seed."""
    centers = np.random.default_rng(99).normal(size=(20, dimension))
    random = np.random.default_rng(seed)
    points = random.choice(centers, n_points) + 0.5 * random.normal(size=(n_points, dimension))
    return points.astype(np.float32)


def _every(points, step):
    return (np.arange(len(points)) % step == 0)[:, None]


HARDSHIPS = {
    "plain": lambda points: points,
    "far from the origin": lambda points: points + 1e4,
    "tiny": lambda points: points * 1e-30,
    "huge": lambda points: points * 1e14,
    "outliers": lambda points: np.where(_every(points, 97), points * 1e14, points),
    "tiny with outliers": lambda points: points * np.where(_every(points, 97), 1e14, 1e-25),
    "clusters far apart": lambda points: points + np.where(_every(points, 2), 1e5, -1e5),
    "duplicates": lambda points: points[np.arange(len(points)) % 3],
    "all equal": lambda points: np.ones_like(points),
}


def hard_case(hardship, n_documents, n_queries):
    points = HARDSHIPS[hardship](clustered(n_documents + n_queries)).astype(np.float32)
    return points[n_queries:], points[:n_queries]
