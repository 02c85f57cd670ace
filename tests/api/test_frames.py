"""Frames whose columns are not simply floats under the same names."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from stream_valuer import knn_shapley
from stream_valuer.errors import InputError


def test_dummies_and_column_numbers_that_were_saved_as_text():
    documents = pd.DataFrame({0: [0.0, 5.0], 1: [True, False]})
    asked = pd.DataFrame({"1": [True], "0": [0.0]})
    assert knn_shapley(documents, ["a", "b"], asked, ["a"], k=1).values.tolist() == [1, 0]


def test_a_sparse_mask_is_refused():
    with pytest.raises(InputError, match="not a sparse matrix"):
        knn_shapley(np.eye(2), None, [[1, 0]], relevant=sparse.csr_matrix([[1, 0]]))
