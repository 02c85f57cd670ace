from datetime import UTC, date, datetime

import numpy as np
import pyarrow as pa
import pytest

from stream_valuer.errors import InputError
from stream_valuer.formats.memory import (
    change_from_values,
    documents_from_arrays,
    queries_from_arrays,
)
from tests.formats.support import CLASSES, NUMBERS, PLANE, embed

VECTORS = [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    "vectors",
    [
        VECTORS,
        ((1, 2.0), (np.float32(3), np.int8(4))),
        np.asfortranarray(VECTORS),
        np.array(VECTORS, ">f2"),
        list(np.array(VECTORS)),
        pa.array(VECTORS),
        pa.table({"a": [1, 3], "b": [2, 4]}),
    ],
)
def test_vectors_of_every_kind(vectors):
    documents = documents_from_arrays(vectors, schema=CLASSES)
    assert documents.vectors.tolist() == VECTORS
    assert documents.vectors.dtype == np.float32
    assert documents.vectors.flags.c_contiguous
    assert (documents.ids, documents.labels, documents.embedded) == (["0", "1"], None, False)


@pytest.mark.parametrize(
    "labels",
    [[3, "4"], np.array([3, 4]), np.array([[3.0], [4.0]]), np.array([b"3", b"4"]), range(3, 5)],
)
def test_labels_of_every_kind(labels):
    assert documents_from_arrays(VECTORS, labels, schema=CLASSES).labels == ["3", "4"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_arrays_that_are_right_are_not_copied(dtype):
    vectors = np.ones((2, 2), dtype)
    for convert in (documents_from_arrays, queries_from_arrays):
        assert convert(vectors, [1, 2], schema=PLANE, keep_float64=True).vectors is vectors


def test_lists_keep_their_precision_on_request():
    documents = documents_from_arrays([[0.1]], [0.1], schema=NUMBERS, keep_float64=True)
    assert (documents.vectors.tolist(), documents.labels) == ([[0.1]], ["0.1"])


def test_texts_stand_in_for_vectors():
    documents = documents_from_arrays(None, texts=["a", "bc"], schema=PLANE)
    assert documents.vectors.tolist() == embed(["a", "bc"]).tolist()
    assert (documents.texts, documents.embedded) == (["a", "bc"], True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"vectors": np.ones(2)}, r"reshape\(1, -1\)"),
        ({"vectors": [1.0, 2.0]}, r"reshape\(1, -1\)"),
        ({"vectors": np.ones((2, 2, 2))}, r"shape \(2, 2, 2\)"),
        ({"vectors": None}, "neither vectors nor texts"),
        ({"vectors": []}, "empty"),
        ({"vectors": [[1, 2], [3]]}, "row 1: the vector has 1 dimensions"),
        ({"vectors": np.array([[1, 2], [3, 1e300]])}, "row 1: .* finite"),
        ({"vectors": np.ones((2, 2), complex)}, "row 0: the vector holds"),
        ({"vectors": [[1, 2], None], "texts": ["a", "b"]}, "row 1: the document has no vector"),
        ({"labels": [1]}, "2 vectors but 1 labels"),
        ({"labels": "ab"}, "must be a list"),
        ({"labels": np.array([1, np.nan])}, "row 1: the document has no label"),
        ({"labels": np.array([1, 0.5])}, "row 1: .*--task regression"),
        ({"owners": [None, "o"]}, "row 0: the document has no owner"),
        ({"ids": [1, "1"]}, "row 1: the id '1' is a duplicate of .*row 0"),
        ({"ids": ["a", "\ud800"]}, "row 1: .*not valid Unicode"),
        ({"texts": [1, 2]}, "row 0: the text must be a string"),
        ({"schema": NUMBERS}, "row 0: the document has no label"),
        ({"schema": NUMBERS, "labels": np.array([1, np.inf])}, "row 1: .*finite"),
    ],
)
def test_bad_documents(arguments, words):
    with pytest.raises(InputError, match=words):
        documents_from_arrays(**{"vectors": VECTORS, "schema": PLANE} | arguments)


def test_queries_mix_labels_and_relevant_ids():
    queries = queries_from_arrays(VECTORS, ["a", None], relevant=[None, {7}], schema=PLANE)
    assert (queries.labels, queries.relevant) == (["a", None], [None, {"7": 1.0}])
    queries = queries_from_arrays(VECTORS, relevant=np.array([[1], [2]]), schema=PLANE)
    assert queries.relevant == [{"1": 1.0}, {"2": 1.0}]
    with pytest.raises(InputError, match="queries, row 1: the query needs a label"):
        queries_from_arrays(VECTORS, ["a", None], schema=PLANE)


@pytest.mark.parametrize(
    "times",
    [
        [datetime(2024, 1, 1), None],
        [datetime(2024, 1, 1, tzinfo=UTC), np.nan],
        [date(2024, 1, 1), np.datetime64("NaT")],
        np.array(["2024-01-01", "NaT"], "M8[ns]"),
        np.array([1_704_067_200_000, np.nan]),
    ],
)
def test_times_of_every_kind(times):
    queries = queries_from_arrays(VECTORS, [0.5, 1], times=times, schema=NUMBERS)
    np.testing.assert_array_equal(queries.times, [1_704_067_200, np.nan])
    assert queries.targets.tolist() == [0.5, 1]


def test_an_absurd_time_in_an_array_names_its_row():
    times = np.array(["2024-01-01", "1970-01-01"], "M8[ns]")
    with pytest.raises(InputError, match=r"row 1: the time .*1970"):
        queries_from_arrays(VECTORS, [1, 2], times=times, schema=PLANE)


def test_a_change_from_values():
    change = change_from_values(np.int64(5), vector=np.array([1, 2]), label=2.0, schema=PLANE)
    assert (change.id, change.vector.tolist(), change.label) == ("5", [1, 2], "2")
    with pytest.raises(InputError, match="Document 'd': the vector has 3"):
        change_from_values("d", vector=[1, 2, 3], schema=PLANE)
