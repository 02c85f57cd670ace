"""`knn_shapley`, from raw vectors to values."""

import doctest
from itertools import product

import numpy as np
import pytest

import stream_valuer
from stream_valuer import InputError, knn_shapley
from stream_valuer.api import one_shot, valuer
from tests.games.enumeration import shapley_by_enumeration

LINE = [[1], [2], [3], [4], [5]]


def test_the_public_names():
    names = ["InputError", "StoreError", "StreamValuerError", "Valuer", "Values"]
    names += ["knn_shapley", "served_shapley", "value_logs"]
    assert stream_valuer.__all__ == names
    assert [getattr(stream_valuer, name).__name__ for name in names] == names


@pytest.mark.parametrize("module", [one_shot, valuer])
def test_docstring_examples(module):
    result = doctest.testmod(module)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize(
    ("options", "expected", "analyst"),
    [
        ({}, [0.25, -0.25, 0.25, 0.25, 0], 0),
        ({"weights": "dcg"}, [0.363147, -0.25, 0.25, 0.25, 0], 0),
        ({"weights": "distance"}, [0.441204, -0.289352, 0.290509, 0.273611, -0.049306], 0),
        ({"analyst": True}, [0.075, -0.175, 0.075, 0.075, 0], 0.45),
        ({"k": 1, "owners": list("aabcc")}, [1 / 3] * 3, 0),
    ],
)
def test_the_worked_example(options, expected, analyst):
    result = knn_shapley(LINE, [1, 0, 1, 1, 0], [[0]], [1], **{"k": 2} | options)
    assert result.values == pytest.approx(expected, abs=1e-6)
    assert result.analyst == pytest.approx(analyst)
    assert result.exact
    assert result.stderr is None


@pytest.mark.parametrize(
    ("task", "weights", "metric"),
    list(
        product(
            ["classification", "regression"],
            ["uniform", "dcg", "distance"],
            ["euclidean", "cosine", "dot"],
        )
    ),
)
def test_every_game_equals_enumeration(task, weights, metric):
    random = np.random.default_rng(0)
    for n, k, n_owners, analyst in product([1, 3, 6], [1, 4], [0, 1, 3], [False, True]):
        vectors, labels = random.normal(size=(n, 3)), random.integers(0, 3, n)
        vectors[-1] = vectors[0]
        queries, judgments = np.array([vectors[0], random.normal(size=3)]), random.integers(0, 3, 2)
        judgments[0] = labels[0]
        owners = random.integers(0, n_owners, n).tolist() if n_owners else None
        game = dict(k=k, metric=metric, task=task, weights=weights, owners=owners, analyst=analyst)  # noqa: C408
        result = knn_shapley(vectors, labels, queries, judgments, **game)
        expected = [
            shapley_by_enumeration(vectors, labels, query, goal, **game)
            for query, goal in zip(queries, judgments, strict=True)
        ]
        values, share, utility = (np.mean(each, axis=0) for each in zip(*expected, strict=True))
        assert result.values == pytest.approx(values, abs=1e-9), game
        assert (result.analyst, result.utility) == pytest.approx((share, utility), abs=1e-9)


def test_feedback_needs_no_labels_and_reports_unknown_ids():
    relevant = [["a", "c", "d", "nobody"], []]
    with pytest.warns(UserWarning, match="1 of the relevant ids"):
        result = knn_shapley(LINE, None, [[0], [0]], k=2, ids=list("abcde"), relevant=relevant)
    assert result.ids == list("abcde")
    assert result.totals == pytest.approx([0.25, -0.25, 0.25, 0.25, 0])
    assert result.n_queries == 2


def test_a_label_that_no_document_has_is_counted_and_adds_nothing():
    with pytest.warns(UserWarning, match="spelling"):
        result = knn_shapley(LINE, list("ababa"), [[0]], ["c"])
    assert result.n_queries == 1
    assert not result.values.any()


def test_float64_far_from_the_origin_keeps_its_precision(sample):
    shifted = sample.vectors.astype(float) + 1e7, sample.query_vectors.astype(float) + 1e7
    result = knn_shapley(shifted[0], sample.labels, shifted[1], sample.query_labels)
    assert result.totals == pytest.approx(sample.totals(), abs=1e-4)


def test_sampled_values_say_so(sample):
    arrays = sample.vectors, sample.labels, sample.query_vectors, sample.query_labels
    result = knn_shapley(*arrays, method="sampled", seed=3)
    assert not result.exact
    assert result.stderr.shape == result.values.shape
    assert np.abs(result.values - sample.totals() / result.n_queries).max() < 0.01
    assert np.array_equal(result.values, knn_shapley(*arrays, method="sampled", seed=3).values)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([[1], [2]], [0.5, 0.51], [[0]], [0.5]), {}, "regression"),
        (([[1], [2]], [1, float("nan")], [[0]], [1]), {}, "[Rr]ow 1"),
        (([[1], [2]], [1, 0], [[0, 0]], [1]), {}, "dimension"),
        (([[1], [2]], [1, 0], np.zeros((0, 1)), []), {}, "no queries"),
        (([[1], [2]], [1, 0], [[0]], [1]), {"k": 0}, "k must be"),
        (([[1], [2]], [1, 0], [[0]], [1]), {"k": 2.5}, "k must be"),
        (([[1], [2]], [1, 0], [[0]], [1]), {"metric": "l2"}, "euclidean, cosine, dot"),
    ],
)
def test_bad_input_names_its_cause(arguments, options, message):
    with pytest.raises(InputError, match=message):
        knn_shapley(*arguments, **options)


def test_an_exact_request_that_would_take_hours_is_refused(sample):
    arrays = sample.vectors, sample.labels, sample.query_vectors, sample.query_labels
    with pytest.raises(InputError, match="sampled"):
        knn_shapley(*arrays, k=9, weights="distance", method="exact")
