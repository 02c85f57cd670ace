import os
import subprocess
import sys

import numpy as np
import pytest

from stream_valuer.search.exact import product
from stream_valuer.search.exact.product import new_scores, write_scores
from stream_valuer.search.exact.scores import Columns, widen
from stream_valuer.search.frame import squares
from tests.search.reference import HARDSHIPS, METRICS, clustered, every_row, hard_case


@pytest.fixture(params=[False, True], ids=["plain", "paired"])
def either_product(request, monkeypatch):
    monkeypatch.setattr(product, "adds_beside_products", lambda: request.param)


def scored(columns, queries):
    scores = new_scores(len(queries), len(columns.rows))
    probes = write_scores(columns, queries.astype(float), scores)
    return scores[: len(queries), : len(columns.rows)], probes


def scores_of(columns, queries):
    return scored(columns, queries)[0]


@pytest.mark.usefixtures("either_product")
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(
    ("n", "dimension"), [(1, 1), (63, 14), (64, 15), (65, 16), (1100, 47), (9, 94), (9, 200)]
)
def test_scores_are_the_matrix_product_and_have_the_same_bits_in_any_block(n, dimension, metric):
    vectors, queries = clustered(2 * n, dimension), clustered(13, dimension, seed=1)
    columns = Columns(vectors, every_row(vectors)[::-2], metric)
    scores = scores_of(columns, queries)
    expected = columns.probes(queries).lines.astype(float) @ columns.matrix()
    np.testing.assert_allclose(scores, expected, atol=1e-5)
    for some in (slice(0, 1), slice(5, 12), slice(12, 13)):
        assert (scores_of(columns, queries[some]) == scores[some]).all()


@pytest.mark.usefixtures("either_product")
@pytest.mark.parametrize("hardship", HARDSHIPS)
@pytest.mark.parametrize("repeats", [1, 70])
def test_rounding_stays_within_its_bound(hardship, repeats):
    vectors, queries = (np.tile(each, repeats) for each in hard_case(hardship, 300, 5))
    assert_within_bound(vectors, np.vstack([queries, queries * 1e3, queries * 1e6]), "euclidean")


@pytest.mark.usefixtures("either_product")
@pytest.mark.parametrize("metric", ["euclidean", "dot"])
def test_the_bound_holds_where_every_rounding_leans_one_way(metric):
    random = np.random.default_rng(0)
    points = np.repeat(random.uniform(1, 8, (150, 1)) * 2**-13, 195, axis=1)
    points[:, :3] = random.normal(size=(150, 1))
    points = np.vstack([points, -points]).astype(np.float32)
    assert_within_bound(points, points[np.argsort(points[:, 0])[-40:]], metric)


def assert_within_bound(vectors, queries, metric):
    columns = Columns(vectors, every_row(vectors), metric)
    scores, probes = scored(columns, queries)
    moved, asked = columns.frame.documents(vectors), columns.frame.queries(queries)
    if metric == "dot":
        exact = -(asked @ moved.T) / (probes.gains[:, None] * columns.frame.scale)
    else:
        exact = probes.lines[:, -1:] * (squares(moved) / 2 - asked @ moved.T)
    for low, high, bound in zip(
        np.minimum(scores, exact), np.maximum(scores, exact), probes.bounds, strict=True
    ):
        assert (high <= [widen(score, bound) for score in low]).all()


def test_copies_are_counted():
    vectors = clustered(100)
    copies = Columns(vectors, every_row(vectors), "cosine").copies
    assert (len(copies.places), copies.spread) == (0, 0)
    twice = np.vstack([vectors, vectors])
    copies = Columns(twice, every_row(twice), "cosine").copies
    assert (sorted(copies.places % 100), copies.spread) == (list(range(100)), 0.5)


@pytest.mark.long
@pytest.mark.skipif(os.uname().machine != "x86_64", reason="The features are those of x86.")
@pytest.mark.parametrize("features", ["", "+avx"])
def test_the_product_on_narrower_registers(features, tmp_path):
    processor = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": features}
    environment = os.environ | processor | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", "-q", "-k", "same_bits or near_float64"]
    files = [__file__, "tests/engine/vectors/test_exact.py"]
    subprocess.run(command + files, env=environment, check=True)
