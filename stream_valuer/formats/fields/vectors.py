"""Build a checked matrix from a batch's vectors, embedding texts where vectors are missing."""

from contextlib import suppress
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_valuer.formats.batch import Column, RawBatch
from stream_valuer.formats.fields.cells import RecordError, as_number, is_missing, quote, to_text
from stream_valuer.formats.fields.lists import from_bytes, parse_vector
from stream_valuer.model.arrays import Vectors
from stream_valuer.model.limits import MAX_DIMENSION, MAX_MAGNITUDE
from stream_valuer.model.records import Embedder, Schema

# A shorter string might be one number written in digits, which is also valid base64.
_SHORTEST_SURE_BASE64 = 33


def to_vector(cell: object) -> Vectors:
    """A cell as a 1-D array. Its length and values are not checked here."""
    if isinstance(cell, str):
        return parse_vector(cell)
    if isinstance(cell, bytes):
        return from_bytes(cell)
    if isinstance(cell, np.ndarray):
        if cell.ndim == 1 and cell.dtype.kind in "biuf":
            return cell
        cell = cell.tolist()
    if not isinstance(cell, list | tuple):
        detail = f"the vector must be a list of numbers or base64 of float32, not {quote(cell)}."
        raise RecordError("malformed", detail)
    with suppress(msgspec.ValidationError, OverflowError):
        return np.array(msgspec.convert(cell, list[float]))
    numbers = [np.nan if item is None else as_number(item) for item in cell]
    if None in numbers:
        position = numbers.index(None)
        raise RecordError(
            "malformed",
            f"the vector holds {quote(cell[position])} at position {position}. "
            "Give one number for each dimension.",
        )
    return np.array(numbers)


def has_vector(batch: RawBatch) -> list[bool]:
    """Which records bring a vector of their own."""
    column = batch.columns.get("vector")
    if isinstance(column, np.ndarray) and column.ndim > 1:
        return [True] * len(batch)
    return [not is_missing(cell) for cell in batch.cells("vector")]


def check_vectors(batch: RawBatch, schema: Schema, *, keep_float64: bool = False) -> Vectors:
    """The batch's vectors as a matrix, with one row per record.

    Records without a vector have their text embedded. Bad records are rejected in `batch`, and
    their rows hold no meaningful values.
    """
    matrix = _as_matrix(batch.columns.get("vector"))
    if matrix is not None and _length_fault(matrix.shape[1], schema.dimension) is None:
        matrix = _cast(matrix, keep_float64)
        embedded: set[int] = set()
    else:
        rows = batch.convert("vector", to_vector)
        embedded = _fill_from_texts(batch, rows, schema.embed)
        matrix = _stack(batch, rows, schema, keep_float64, embedded)
    for row, fault in _value_faults(matrix, schema).items():
        batch.reject(row, _about_text(fault) if row in embedded else fault)
    for row in embedded:
        if not matrix[row].any():
            detail = "the embedder makes nothing of the text: its vector is zero. Reword it."
            batch.reject(row, RecordError("zero_vector", detail))
    return matrix


def _as_matrix(column: Column | None) -> NDArray[Any] | None:
    """The fast path: convert a whole column at once. None if its cells differ in type or length."""
    if column is None or len(column) == 0:
        return None
    if isinstance(column, np.ndarray):
        return column if column.ndim == 2 and column.dtype.kind in "biuf" else None
    kinds = set(map(type, column))
    with suppress(msgspec.ValidationError, ValueError, OverflowError):
        if kinds == {list}:
            return np.array(msgspec.convert(column, list[list[float]]))
        if kinds == {str} and len(column[0]) >= _SHORTEST_SURE_BASE64:
            blobs = msgspec.convert(column, list[bytes])
            if len(set(map(len, blobs))) == 1 and len(blobs[0]) % 4 == 0:
                return np.frombuffer(bytearray().join(blobs), "<f4").reshape(len(blobs), -1)
    return None


def _cast(array: NDArray[Any], keep_float64: bool) -> Vectors:
    is_wide = keep_float64 and not np.can_cast(array.dtype, np.float32)
    with np.errstate(all="ignore"):  # what overflows is rejected as infinite
        return np.ascontiguousarray(array, dtype=np.float64 if is_wide else np.float32)


def _fill_from_texts(
    batch: RawBatch, rows: list[Vectors | None], embed: Embedder | None
) -> set[int]:
    """Fill the gaps in `rows` by embedding those records' texts. Returns their row numbers."""
    cells = batch.cells("text")
    texts = {}
    for row, vector in enumerate(rows):
        if vector is None and row not in batch.faults:
            try:
                texts[row] = _embeddable(cells[row], embed)
            except RecordError as fault:
                batch.reject(row, fault)
    if texts and embed:
        for row, result in zip(texts, _embed_each(list(texts.values()), embed), strict=True):
            if isinstance(result, RecordError):
                batch.reject(row, result)
            else:
                rows[row] = result
    return set(texts)


def _embeddable(cell: object, embed: Embedder | None) -> str:
    text = "" if is_missing(cell) else to_text(cell)
    if embed is None:
        remedy = "Text cannot stand in for it, as no embedder is set." if text else "Add one."
        raise RecordError("missing_vector", f"the record has no vector. {remedy}")
    if not text.strip():
        raise RecordError("missing_vector", "the record has no vector and no text. Add one.")
    return text


def _embed_each(texts: list[str], embed: Embedder) -> list[Vectors | RecordError]:
    """Embed all texts in one call. If that fails, bisect, so that only the bad texts fail."""
    try:
        return list(embed(texts))
    except Exception as error:
        embed(["test"])  # raises if the embedder is broken, in which case no text is to blame
        if len(texts) == 1:
            return [_retry(texts[0], embed, error)]
    middle = len(texts) // 2
    return _embed_each(texts[:middle], embed) + _embed_each(texts[middle:], embed)


def _retry(text: str, embed: Embedder, first_error: Exception) -> Vectors | RecordError:
    with suppress(Exception):
        return np.asarray(embed([text])[0])
    cause = quote(str(first_error.__cause__ or first_error))
    return RecordError("malformed", f"the embedder fails on this text with {cause}. Change it.")


def _stack(
    batch: RawBatch,
    rows: list[Vectors | None],
    schema: Schema,
    keep_float64: bool,
    embedded: set[int],
) -> Vectors:
    """Stack the vectors into a matrix, rejecting those of the wrong length."""
    present = {
        row: vector
        for row, vector in enumerate(rows)
        if vector is not None and row not in batch.faults
    }
    dimension = schema.dimension or _first_good_length(list(present.values()), schema)
    fitting = {}
    for row, vector in present.items():
        fault = _length_fault(len(vector), dimension)
        if fault is None and dimension is None:
            fault = _value_faults(_cast(vector[None], False), schema)[0]
        if fault is None:
            fitting[row] = vector
        else:
            batch.reject(row, _about_text(fault) if row in embedded else fault)
    if not fitting:
        return np.zeros((len(rows), dimension or 0), np.float32)
    good = _cast(np.array(list(fitting.values())), keep_float64)
    matrix = np.zeros((len(rows), good.shape[1]), good.dtype)
    matrix[list(fitting)] = good
    return matrix


def _first_good_length(vectors: list[Vectors], schema: Schema) -> int | None:
    for vector in vectors:
        has_good_length = _length_fault(len(vector), None) is None
        if has_good_length and not _value_faults(_cast(vector[None], False), schema):
            return len(vector)
    return None


def _length_fault(length: int, dimension: int | None) -> RecordError | None:
    if length == 0:
        return RecordError("missing_vector", "the vector is empty. Give its numbers.")
    if length > MAX_DIMENSION:
        detail = f"the vector has {length:,} dimensions. Reduce them to at most {MAX_DIMENSION:,}."
        return RecordError("too_large", detail)
    if dimension not in (None, length):
        return RecordError(
            "wrong_dimension",
            f"the vector has {length:,} dimensions where {dimension:,} are expected. "
            "Make all vectors with the same model.",
        )
    return None


def _value_faults(matrix: Vectors, schema: Schema) -> dict[int, RecordError]:
    """The faults of rows that are not finite, too large, or zero under the cosine metric.

    The squared norms single out the few rows that need a closer look.
    """
    with np.errstate(all="ignore"):
        squares = np.einsum("ij,ij->i", matrix, matrix)
    faults = {}
    for row in np.flatnonzero(~(squares < MAX_MAGNITUDE**2 / 2)).tolist():
        beyond = np.flatnonzero(~(np.abs(matrix[row]) <= MAX_MAGNITUDE))
        if len(beyond):
            faults[row] = RecordError(
                "not_finite",
                f"the vector holds {matrix[row, beyond[0]]:g} at position {beyond[0]}. "
                f"Every number must be finite and within ±{MAX_MAGNITUDE:g}.",
            )
    if schema.metric == "cosine":
        zero = RecordError(
            "zero_vector",
            "the vector is zero, so it has no cosine distance. Remove it or use another metric.",
        )
        faults |= dict.fromkeys(np.flatnonzero(squares < np.finfo(np.float32).tiny).tolist(), zero)
    return faults


def _about_text(fault: RecordError) -> RecordError:
    return RecordError(fault.reason, f"once its text is embedded, {fault}")
