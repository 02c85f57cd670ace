"""Documents, queries and changes from lists, NumPy arrays, sparse matrices and frames."""

import math
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import Column, Field, Places, RawBatch
from stream_valuer.formats.checks import (
    CorpusChecker,
    check_changes,
    check_queries,
    refuse_empty_changes,
)
from stream_valuer.formats.fields.cells import quote
from stream_valuer.model.limits import MAX_DENSE_BYTES
from stream_valuer.model.records import Change, Documents, Queries, Schema


def documents_from_arrays(
    vectors: Any,
    labels: Any = None,
    *,
    ids: Any = None,
    owners: Any = None,
    texts: Any = None,
    schema: Schema,
    keep_float64: bool = False,
) -> Documents:
    """A checked corpus. Without vectors the texts are embedded; without ids, rows are numbered."""
    batch = _batch(
        "documents", {"vector": vectors, "text": texts, "label": labels, "id": ids, "owner": owners}
    )
    if len(batch) == 0:
        raise InputError("The corpus is empty. Give at least one document.")
    return CorpusChecker(schema, keep_float64=keep_float64).check(batch)


def queries_from_arrays(
    vectors: Any,
    labels: Any = None,
    *,
    relevant: Any = None,
    times: Any = None,
    texts: Any = None,
    ids: Any = None,
    schema: Schema,
    keep_float64: bool = False,
) -> Queries:
    """Checked queries. Each has a label (its target, in regression) or relevant ids."""
    batch = _batch(
        "queries",
        {
            "vector": vectors,
            "text": texts,
            "label": labels,
            "relevant": relevant,
            "time": times,
            "id": ids,
        },
    )
    decoded = check_queries(batch, schema, keep_float64=keep_float64)
    batch.raise_first_fault()
    return decoded.queries


def change_from_values(
    document_id: Any,
    *,
    vector: Any = None,
    label: Any = None,
    owner: Any = None,
    text: Any = None,
    schema: Schema,
) -> Change:
    """A checked change to one document. What is left at None stays as it is."""
    if hasattr(vector, "__array__"):
        vector = _as_array(vector)
    batch = RawBatch(
        Places("Document", [quote(document_id)]),
        {
            "id": [document_id],
            "vector": [vector],
            "label": [label],
            "owner": [owner],
            "text": [text],
        },
    )
    return refuse_empty_changes(check_changes(batch, schema), batch.places)[0]


def deletion_of(document_id: Any) -> Change:
    """A change that deletes a document. As everywhere, the ids 7, 7.0 and "7" are the same."""
    batch = RawBatch(
        Places("Document", [quote(document_id)]), {"id": [document_id], "delete": [True]}
    )
    return check_changes(batch, Schema("euclidean", "classification"))[0]


def _batch(kind: str, given: dict[Field, Any]) -> RawBatch:
    if given["vector"] is None and given["text"] is None:
        raise InputError(f"The {kind} have neither vectors nor texts. Give one of the two.")
    columns = {
        name: _vector_column(values, kind) if name == "vector" else _column(values, name, kind)
        for name, values in given.items()
        if values is not None
    }
    (first_name, first), *others = columns.items()
    for name, column in others:
        if len(column) != len(first):
            raise InputError(
                f"The {kind} have {len(first):,} {first_name}s but {len(column):,} "
                f"{_plural(name)}. Give one for each."
            )
    return RawBatch(Places(f"The {kind}, row", range(len(first))), columns)


def _column(values: Any, name: Field, kind: str) -> Column:
    """One cell for each record. A list stays a list: NumPy would make [1, "a"] all text."""
    if hasattr(values, "__array__"):
        array = _as_array(values)
        if array.shape[1:] == (1,) and len(array) and np.ndim(array[0, 0]):
            array = array[:, 0]  # a frame whose one column holds lists
        if array.ndim == 1 or (array.ndim == 2 and name in ("relevant", "vector")):
            return array
        if array.ndim == 2 and array.shape[1] == 1:
            return array[:, 0]
        found = f"an array of shape {array.shape}"
    elif hasattr(values, "toarray"):
        found = "a sparse matrix"
    elif isinstance(values, Iterable) and not isinstance(values, str | bytes | Mapping | Set):
        return list(values)
    else:
        found = quote(values)
    shape = "row of numbers" if name == "vector" else "entry"
    raise InputError(
        f"The {_plural(name)} of the {kind} must be a list or array with one {shape} for each, "
        f"not {found}."
    )


def _vector_column(values: Any, kind: str) -> Column:
    if hasattr(values, "toarray"):
        if (n_bytes := math.prod(values.shape) * max(values.dtype.itemsize, 4)) > MAX_DENSE_BYTES:
            raise InputError(
                f"The sparse vectors of the {kind} would take {n_bytes / 2**30:,.1f} GiB as an "
                f"array, and the limit is {MAX_DENSE_BYTES >> 30} GiB. Reduce their dimensions, as "
                "TruncatedSVD does, or pass vectors.toarray() if you have the memory."
            )
        values = values.toarray()
    if hasattr(values, "select_dtypes"):  # mixed bool and number columns would give an object array
        values = values.astype(dict.fromkeys(values.select_dtypes(bool), np.float32))
    column = _column(values, "vector", kind)
    if len(column) and isinstance(column[0], int | float | np.number):
        raise InputError(
            f"The vectors of the {kind} must have the shape (n, dimension), not ({len(column)},). "
            "Use reshape(1, -1) for one vector, or reshape(-1, 1) for one number each."
        )
    if isinstance(column, list) and column and hasattr(column[0], "__array__"):
        return [_as_array(cell) if hasattr(cell, "__array__") else cell for cell in column]
    return column


def _as_array(values: Any) -> NDArray[Any]:
    """Convert to NumPy. bfloat16, which NumPy lacks, becomes float32 without loss."""
    if str(getattr(values, "dtype", "")) == "torch.bfloat16":
        values = values.float()
    array = np.asarray(values)
    return array.astype(np.float32) if array.dtype.name == "bfloat16" else array


def _plural(name: Field) -> str:
    return "relevant lists" if name == "relevant" else f"{name}s"
