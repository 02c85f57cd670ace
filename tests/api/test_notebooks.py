"""Frames, sparse matrices and the result, as a notebook uses them."""

import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from stream_valuer import InputError, Valuer, knn_shapley

DOCUMENTS, ASKED = {"age": [20, 70], "kg": [70, 20]}, {"kg": [70], "age": [20]}
LABELS = ["cat", "dog"]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_columns_match_by_name(frame, tmp_path):
    result = knn_shapley(frame(DOCUMENTS), LABELS, frame(ASKED), ["cat"], k=1)
    assert result.values.tolist() == [1, 0]
    with pytest.raises(InputError, match="lack the corpus's columns 'age'"):
        knn_shapley(frame(DOCUMENTS), LABELS, frame({"kg": [1], "cm": [2]}), ["cat"])
    lists = frame({"embedding": [[0.0, 1.0], [5.0, 1.0]]})
    assert knn_shapley(lists, LABELS, lists["embedding"][:1], ["cat"], k=1)[0] == 1
    with Valuer.create(tmp_path, frame(DOCUMENTS), LABELS, k=1, index="flat") as valuer:
        valuer.add_queries(frame(ASKED), ["cat"])
        assert valuer.values().values.tolist() == [1, 0]
    with Valuer(tmp_path) as valuer, pytest.warns(UserWarning, match="by position"):
        valuer.add_queries(frame(ASKED), ["cat"])


def test_indexes_and_masks_are_warned_of():
    documents = pd.DataFrame(DOCUMENTS, index=["a", "b"])
    with pytest.warns(UserWarning, match=r"ids=vectors\.index") as caught:
        knn_shapley(documents, LABELS, [[0, 0]], ["cat"])
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="`vectors` and `labels` disagree"):
        knn_shapley(
            documents, pd.Series(LABELS, ["b", "a"]), [[0, 0]], ["cat"], ids=documents.index
        )
    with pytest.warns(UserWarning, match="mask"):
        knn_shapley([[0], [1], [5]], None, [[5]], k=1, relevant=[[0, 0, 1]])


@pytest.mark.parametrize(
    "convert", [sparse.csr_matrix, sparse.coo_array, lambda a: a.astype(ml_dtypes.bfloat16)]
)
def test_other_arrays(convert):
    vectors = np.array([[0.5, 0], [0, 4]])
    result = knn_shapley(convert(vectors), LABELS, convert(vectors[:1]), ["cat"], k=1)
    assert result.values.tolist() == [1, 0]


def test_a_sparse_matrix_that_does_not_fit():
    with pytest.raises(InputError, match=r"would take 44\.7 GiB"):
        knn_shapley(sparse.csr_matrix((100_000, 60_000)), None, [[0]])


def test_the_result_is_a_table():
    result = knn_shapley([[0], [1]], LABELS, [[0]], ["cat"], k=1, ids=[7, "b"])
    assert (len(result), result[7], result["b"], "c" in result) == (2, 1, 0, False)
    assert result.row("7").items() >= {"id": "7", "value": 1, "total": 1}.items()
    assert result.to_frame().iloc[:, :3].to_numpy().tolist() == [["7", 1, 1], ["b", 0, 0]]
    assert repr(result).splitlines()[1].split() == ["1", "'7'"]
    with pytest.raises(KeyError):
        result[0]


def test_texts_need_no_vectors(tmp_path):
    settings = {"embedder": "tests.formats.support:embed", "index": "flat", "k": 1}
    with Valuer.create(tmp_path, texts=["a", "bcd"], labels=LABELS, **settings) as valuer:
        assert valuer.add_queries(texts=["a"], labels=["cat"], ids=["q"]) == 1
        assert valuer.values()["0"] == 1


def test_errors_name_arguments():
    with pytest.raises(InputError, match='Use task="regression" for'):
        knn_shapley([[0]], [0.5], [[0]], [1])
    with pytest.raises(InputError, match="the id '--k' is"):
        knn_shapley([[0], [1]], None, [[0]], ids=["--k", "--k"])
