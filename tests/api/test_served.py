"""`served_shapley`."""

import numpy as np
import pytest

from stream_valuer import InputError, knn_shapley, served_shapley


def by_id(result):
    return dict(zip(result.ids, result.values, strict=True))


@pytest.mark.parametrize("by_owner", [False, True])
def test_it_equals_the_values_of_a_whole_corpus_with_vectors(by_owner):
    rng = np.random.default_rng(0)
    vectors, queries = rng.normal(size=(300, 3)), rng.normal(size=(40, 3))
    order = np.linalg.norm(vectors - queries[:, None], axis=2).argsort(axis=1)
    rankings = [row[: rng.integers(2, 150)] for row in order]
    relevant = [rng.choice(ranking, 2) for ranking in rankings]
    owners, game = rng.integers(0, 12, 300), {"k": 4, "weights": "dcg", "analyst": True}
    whole = knn_shapley(
        vectors, None, queries, relevant=relevant, owners=owners if by_owner else None, **game
    )
    served = served_shapley(
        rankings, relevant, owners=dict(enumerate(owners)) if by_owner else None, **game
    )
    assert dict.fromkeys(whole.ids, 0) | by_id(served) == pytest.approx(by_id(whole), abs=1e-9)
    assert (served.analyst, served.utility) == pytest.approx((whole.analyst, whole.utility))
    assert served.exact


def test_position_bias_recovers_the_values_of_true_relevance_from_simulated_clicks():
    rng = np.random.default_rng(0)
    rankings = rng.permuted(np.tile(np.arange(10), (10_000, 1)), axis=1)
    is_relevant = rng.random(rankings.shape) < rankings / 10
    is_seen = rng.random(rankings.shape) < 1 / np.arange(1, 11)

    def values(flags, **options):
        relevant = [row[chosen].tolist() for row, chosen in zip(rankings, flags, strict=True)]
        return served_shapley(rankings, relevant, k=3, **options).values

    truth, clicks = values(is_relevant), is_relevant & is_seen
    assert np.linalg.norm(values(clicks, position_bias=1) - truth) < 0.1 * np.linalg.norm(truth)
    assert np.linalg.norm(values(clicks) - truth) > 0.4 * np.linalg.norm(truth)


def test_ids_of_any_type_repeats_and_unranked_ids():
    with pytest.warns(UserWarning, match="earn nothing: 1, such as '9'"):
        result = served_shapley([[7, "7", 8.0], []], [["8", 9], None], k=1)
    assert by_id(result) == {"7": -0.25, "8": 0.25}


@pytest.mark.parametrize(
    ("rankings", "relevant"),
    [
        ([[1, 1, 2], [3]], [[2], []]),
        ([["1", "2", "1"], ["3"]], [[2], []]),
        ([np.array([1, 2], np.int32), np.array([3])], [{2}, None]),
        (np.array([[1, 2], [3, 3]], np.uint8), [{"2": 1, "1": 0, "9": 0}, {}]),
        (np.array([["1", "2"], ["3", "3"]]), [("2",), ()]),
        ([[1, 2], [3.0]], [[2.0], []]),
    ],
)
def test_any_kind_of_list(rankings, relevant):
    assert by_id(served_shapley(rankings, relevant, k=1)) == {"1": -0.25, "2": 0.25, "3": 0}


def test_documents_without_an_owner_play_as_one():
    result = served_shapley([["a/1", "x", "y"]], [["x", "y"]], k=3, owner_pattern="^(.+)/")
    assert by_id(result) == pytest.approx({"a": 0, "(no owner)": 2 / 3})


@pytest.mark.parametrize(
    ("rankings", "options", "words"),
    [
        (["abc"], {}, "row 0: the ranking must be a list"),
        ([[["a"]]], {}, "one string or whole number"),
        ([[1, 2.5]], {}, "not an exact whole number"),
        ([["a", ""]], {}, "missing or empty"),
        ([["a", None]], {}, "missing or empty"),
        ([["a"], ["b"]], {}, "2 rankings but 1"),
        ([["a"]], {"weights": "distance"}, "Distance weights need vectors"),
        ([["a"]], {"owner_pattern": "("}, "not a regular expression"),
        ([["a"]], {"position_bias": -1}, "from 0 to 10"),
    ],
)
def test_bad_input(rankings, options, words):
    with pytest.raises(InputError, match=words):
        served_shapley(rankings, [["a"]], **options)
