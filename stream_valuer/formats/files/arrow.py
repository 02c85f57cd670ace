"""Parquet and Arrow (Feather) files."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import Column, Field, Places, RawBatch
from stream_valuer.formats.files.columns import ColumnMap
from stream_valuer.formats.files.source import Source

ARROW_FILE_MAGIC = b"ARROW1"

_BUFFER_BYTES = 2**18


def read_parquet(source: Source) -> Iterator[RawBatch]:
    """Only the columns in use, and only a few pages of each at a time."""
    with source.seekable() as file:
        parquet = pq.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        layout = source.finder.find(parquet.schema_arrow.names, source.name)
        parts = parquet.iter_batches(source.batch_size, columns=layout.names, use_threads=False)
        yield from _batches(parts, layout, source)


def read_arrow(source: Source) -> Iterator[RawBatch]:
    """Arrow's file format or its stream format."""
    if not source.head.startswith(ARROW_FILE_MAGIC):
        stream = pa.ipc.open_stream(source.stream)
        yield from _batches(stream, source.finder.find(stream.schema.names, source.name), source)
        return
    with source.seekable() as file:
        reader = pa.ipc.open_file(file)
        parts = map(reader.get_batch, range(reader.num_record_batches))
        yield from _batches(parts, source.finder.find(reader.schema.names, source.name), source)


def _batches(
    parts: Iterable[pa.RecordBatch], layout: ColumnMap, source: Source
) -> Iterator[RawBatch]:
    start = 0
    for table in _even_tables(parts, layout.names, source.batch_size):
        columns = {
            name: _column(table[key].combine_chunks(), name) for name, key in layout.columns.items()
        }
        if layout.dimensions:
            columns["vector"] = _side_by_side(table, layout.dimensions, source.name)
        yield RawBatch(Places(f"{source.name}, row", range(start, start + len(table))), columns)
        start += len(table)


def _even_tables(
    parts: Iterable[pa.RecordBatch], names: list[str], size: int
) -> Iterator[pa.Table]:
    pending = None
    for part in parts:
        table = pa.Table.from_batches([part.select(names)])
        table.validate(full=True)  # Arrow trusts a file's offsets, and a damaged one can crash it
        pending = pa.concat_tables([pending, table]) if pending else table
        while len(pending) >= size:
            yield pending.slice(0, size)
            pending = pending.slice(size)
    if pending:
        yield pending


def _column(array: pa.Array, name: Field) -> Column:
    if isinstance(array, pa.ExtensionArray) and name == "vector":
        array = array.storage
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if name == "vector" and (matrix := _matrix(array)) is not None:
        return matrix
    if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
        return np.asarray(array.to_numpy(zero_copy_only=False))
    cells: list[Any] = array.to_pylist()
    if pa.types.is_map(array.type):
        return [None if cell is None else dict(cell) for cell in cells]
    if pa.types.is_struct(array.type) and name == "relevant":
        # pandas saves maps as one struct that has every row's keys.
        return [cell and {k: v for k, v in cell.items() if v is not None} for cell in cells]
    return cells


def _matrix(array: pa.Array) -> Column | None:
    """A column of equally long lists of numbers, with no Python object for each."""
    is_list = isinstance(array, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray)
    if not is_list or array.null_count or not _is_numeric(array.type.value_type):
        return None
    lengths = array.value_lengths().to_numpy()
    if lengths.min() != lengths.max():
        return None
    numbers = np.array(array.flatten().to_numpy(zero_copy_only=False))
    return numbers.reshape(len(array), lengths[0])


def _side_by_side(table: pa.Table, dimensions: list[str], name: str) -> Column:
    matrix = np.empty((len(dimensions), len(table)), np.float32)
    for row, key in zip(matrix, dimensions, strict=True):
        column = table[key]
        if not _is_numeric(column.type):
            raise InputError(
                f"{name}: the column {key!r} holds {column.type}, so it cannot be a dimension. "
                "Save it as numbers, or name the vector's columns with --vector-column."
            )
        with np.errstate(all="ignore"):  # what overflows is rejected as infinite
            row[:] = column.to_numpy()
    return matrix.T


def _is_numeric(kind: pa.DataType) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal)
    return any(test(kind) for test in tests)
