"""The paper's LSH: its formulas, its limits, and its (epsilon, delta) claim on real data."""

import math

import numpy as np
import pytest

from benchmarks.datasets import icd_10_cm
from stream_valuer.errors import InputError
from stream_valuer.search.indexes import lsh
from stream_valuer.search.indexes.index import build_index, open_index
from stream_valuer.search.indexes.lsh import collision_chance
from stream_valuer.search.searcher import Searcher
from stream_valuer.settings import IndexSettings
from tests.search.reference import clustered, every_row, keys_of, true_order


def build(folder, vectors, n, metric="euclidean", sample_queries=None, **settings):
    rows, settings = every_row(vectors), IndexSettings(**{"index": "lsh", **settings})
    return build_index(folder, vectors, rows, metric, n, settings, sample_queries=sample_queries)


def theorem_1(matches, k, last_value):
    """Values by rank, from that of the last rank."""
    ranks = np.arange(1, len(matches))
    steps = (matches[:-1] - matches[1:]) / np.maximum(ranks, k)
    return last_value + np.append(np.cumsum(steps[::-1])[::-1], 0)


@pytest.mark.parametrize("distance", [0.0, 0.3, 1.0, 5.0])
def test_the_collision_chance_is_that_of_real_hashes(distance):
    random = np.random.default_rng(0)
    slots = np.floor((distance * random.normal(size=200_000) + 2 * random.random(200_000)) / 2)
    chance = collision_chance(np.array([distance]), 2.0)[0]
    assert chance == pytest.approx((slots == 0).mean(), abs=0.005)


def test_the_parameters_follow_theorem_3(tmp_path):
    vectors = clustered(1500)
    found = build(tmp_path / "index", vectors, 10, delta=0.1).parameters
    distances = np.sort([keys_of(vectors, query, "euclidean") for query in vectors[:300]]) ** 0.5
    mean = distances.mean()
    assert found["C_K*"] == pytest.approx(mean / distances[:, 10].mean(), rel=0.05)
    near, far = collision_chance(np.array([mean / found["C_K*"], mean]), found["width"])
    assert found["g"] == pytest.approx(math.log(near) / math.log(far), rel=0.05)
    assert found["tables"] >= math.log(0.1 / 10) / math.log1p(-(near ** found["hashes_per_table"]))


def test_low_contrast_builds_and_says_that_a_scan_is_cheaper(tmp_path):
    noise = np.random.default_rng(0).normal(size=(500, 64)).astype(np.float32)
    report = build(tmp_path / "index", noise, 10)
    assert report.recall >= 0.95
    assert "times as much as a scan" in report.notes[0]


def test_the_memory_limit_is_kept_or_named(tmp_path):
    vectors = clustered(40_000, dimension=4)
    with pytest.raises(InputError, match=r"needs at least .* MB.*limit of 1 MB.*--index auto"):
        build(tmp_path / "index", vectors, 10, index_memory_mb=1, delta=1e-9)
    assert list(tmp_path.iterdir()) == []
    build(tmp_path / "index", vectors[:8000], 10, index_memory_mb=1)
    assert (tmp_path / "index" / "tables.i32").stat().st_size <= 2**20


@pytest.mark.parametrize(
    ("step", "epsilon", "with_samples"),
    [
        (12, 0.1, True),
        (12, 0.1, False),
        pytest.param(1, 0.1, True, marks=pytest.mark.long),
        pytest.param(1, 0.01, False, marks=pytest.mark.long),
    ],
)
def test_values_are_within_epsilon_except_with_chance_delta(
    step, epsilon, with_samples, tmp_path, monkeypatch
):
    data, k, n, delta = icd_10_cm(), 5, round(1 / epsilon), 0.1
    vectors, labels = np.array(data.vectors[::step]), np.asarray(data.labels)[::step]
    picked = np.random.default_rng(0).permutation(len(data.query_vectors))
    queries, query_labels = data.query_vectors[picked[:100]], np.asarray(data.query_labels)[picked]
    samples = data.query_vectors[picked[100:700]] if with_samples else None
    build(tmp_path / "index", vectors, n, "cosine", samples, delta=delta)

    # The tables alone must keep the promise.
    monkeypatch.setattr(lsh, "_HOPELESS_MISS_CHANCE", 1.0)
    rows = every_row(vectors)
    searcher = Searcher(open_index(tmp_path / "index", vectors), vectors, rows, "cosine")
    found = searcher.nearest(queries, n, distances=False).rows
    orders = true_order(vectors, rows, queries, "cosine")
    assert (found != orders[:, :n]).any(axis=1).mean() <= delta

    errors = []
    for head, order, label in zip(found, orders, query_labels, strict=False):
        matches = (labels == label).astype(np.float64)
        exact, live = np.zeros((2, len(rows)))
        exact[order] = theorem_1(matches[order], k, matches[order[-1]] / len(rows))
        live[head] = theorem_1(matches[head], k, 0)
        errors.append(np.abs(exact - live).max())
    assert np.mean(np.array(errors) > epsilon) <= delta
