"""On any executor, the values and the evidence are those of a local run."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir

import numpy as np
import pytest

from stream_valuer import InputError, knn_shapley, value_logs
from tests.support.jobs import Watched, assert_same_values, searches_and_clicks, write_log
from tests.support.seams import tiny_tasks

RANDOM = np.random.default_rng(0)
VECTORS, ASKED = RANDOM.standard_normal((300, 6)), RANDOM.standard_normal((60, 6))
CLASSES = VECTORS, RANDOM.integers(3, size=300), ASKED, RANDOM.integers(3, size=60)
# One target lies outside the labels' range, and each slice has another range of targets.
NUMBERS = VECTORS[:40], RANDOM.random(40), ASKED, np.append(np.linspace(0.3, 0.6, 59), 3)
SAMPLED = {"method": "sampled", "sample_epsilon": 0.2, "seed": 3}


@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        (CLASSES, {"analyst": True, "metric": "cosine"}),
        (CLASSES, {"owners": np.arange(300) % 7}),
        (CLASSES, SAMPLED | {"weights": "distance"}),
        (CLASSES[:2], {}),
        (NUMBERS, SAMPLED | {"task": "regression"}),
        (NUMBERS, {"task": "regression", "method": "sampled"}),
        (NUMBERS[:2], SAMPLED | {"task": "regression"}),
    ],
)
def test_slices_of_the_queries_add_up(tmp_path, arrays, options):
    with tiny_tasks(), Watched() as executor:
        found = knn_shapley(*arrays, k=3, **options, executor=executor, scratch=tmp_path)
    assert executor.n_tasks > 3
    assert_same_values(found, knn_shapley(*arrays, k=3, **options))
    assert not list(tmp_path.iterdir())


def test_scratch_needs_an_executor(tmp_path):
    with pytest.raises(InputError, match="`scratch` is for the workers of an `executor`"):
        knn_shapley(*CLASSES, scratch=tmp_path)


def test_an_interrupt_leaves_nothing_behind(tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    with tiny_tasks(), Watched(interrupt) as executor, pytest.raises(KeyboardInterrupt):
        knn_shapley(*CLASSES, executor=executor, scratch=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_process_with_another_working_directory(tmp_path):
    searches, clicks = searches_and_clicks(500)
    write_log(tmp_path / "s.jsonl", searches), write_log(tmp_path / "c.parquet", clicks)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        executor.submit(int).result()  # so that it starts in this directory
        with chdir(tmp_path), tiny_tasks():
            found = value_logs("s.jsonl", "c.parquet", executor=executor, scratch=".")
            assert_same_values(found, value_logs("s.jsonl", "c.parquet"))
            assert_same_values(knn_shapley(*CLASSES, executor=executor), knn_shapley(*CLASSES))
