"""Parquet and Arrow (Feather) files."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import Column, Field, Places, RawBatch
from stream_valuer.formats.fields.paths import is_opened, nested_cell
from stream_valuer.formats.files.source import Source

ARROW_FILE_MAGIC = b"ARROW1"
ARROW_MAGICS = (ARROW_FILE_MAGIC, b"\xff\xff\xff\xff")  # the second begins a stream
PARQUET_MAGIC = b"PAR1\x15"

_BUFFER_BYTES = 2**18
_UNNAMED_INDEX = "__index_level_0__"
_BAD_METADATA = (ValueError, LookupError, TypeError, AttributeError)


def read_parquet(source: Source) -> Iterator[RawBatch]:
    """Read only the columns in use, a few pages at a time, to bound memory."""
    with source.seekable() as file:
        parquet = pq.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)

        def read(names: list[str], size: int = source.batch_size) -> Iterator[pa.RecordBatch]:
            yield from parquet.iter_batches(size, columns=names, use_threads=False)

        def head(name: str) -> Iterator[pa.RecordBatch]:
            return read([name], source.finder.sample_size)

        yield from _batches(source, parquet.schema_arrow, parquet.metadata.num_rows, head, read)


def read_arrow(source: Source) -> Iterator[RawBatch]:
    """Read Arrow's file format or its stream format."""
    if not source.head.startswith(ARROW_FILE_MAGIC):
        stream = pa.ipc.open_stream(source.stream)
        yield from _peeked_batches(source, stream.schema, None, iter(stream))
        return
    with source.seekable() as file:
        reader = pa.ipc.open_file(file)
        batches = partial(map, reader.get_batch, range(reader.num_record_batches))
        has_index = _pandas_index(reader.schema, None)[1] is not None
        n_rows = sum(map(len, batches())) if has_index else None
        yield from _peeked_batches(source, reader.schema, n_rows, batches())


def arrow_batches(source: Source) -> Iterator[pa.RecordBatch]:
    """The batches of Arrow's file format or its stream format, as they are."""
    if not source.head.startswith(ARROW_FILE_MAGIC):
        yield from pa.ipc.open_stream(source.stream)
        return
    with source.seekable() as file:
        reader = pa.ipc.open_file(file)
        yield from map(reader.get_batch, range(reader.num_record_batches))


def _peeked_batches(
    source: Source, schema: pa.Schema, n_rows: int | None, batches: Iterator[pa.RecordBatch]
) -> Iterator[RawBatch]:
    first: list[pa.RecordBatch] = []
    while (
        sum(map(len, first)) < source.finder.sample_size
        and (batch := next(batches, None)) is not None
    ):
        first.append(batch)
    return _batches(source, schema, n_rows, lambda _: first, lambda _: chain(first, batches))


def _batches(
    source: Source,
    schema: pa.Schema,
    n_rows: int | None,
    head: Callable[[str], Iterable[pa.RecordBatch]],
    read: Callable[[list[str]], Iterable[pa.RecordBatch]],
) -> Iterator[RawBatch]:
    """Choose the columns of a Parquet or Arrow table, and yield its batches.

    `head` reads the start of one column, as a sample. `read` reads the given columns in full.
    """
    if n_rows == 0:  # an empty part file must not choose the columns for the others
        return
    finder = source.finder
    paths = list(_paths(schema, finder.flags))
    steps = dict(paths)
    index, numbers = _pandas_index(schema, n_rows)
    if index in steps or (index == _UNNAMED_INDEX and finder.folder):
        numbers = None

    def sample(key: str) -> list[Any]:
        if key in steps and schema.get_field_index(steps[key][0]) < 0:  # two columns share the name
            return []
        if key not in steps:
            return list((numbers or ())[: finder.sample_size])
        # An unreadable column is an error only if it turns out to be needed.
        with suppress(pa.ArrowException, ValueError, OverflowError, OSError):
            for table in even_tables(head(steps[key][0]), steps[key][:1], finder.sample_size):
                array = _array(table, steps[key])
                return list(_column(array[:16] if array.type.num_fields else array, "id"))
        return []

    names = [name for name, _ in paths] + ([index] if index and numbers else [])
    layout = finder.find(names, source.name, sample, index=index)
    if finder.task != "regression" and not finder.settings.class_codes:
        layout.class_names.extend(_class_names(schema, layout.columns.get("label")))
        if layout.class_names != finder.layouts[0].class_names:
            raise InputError(
                f"{source.name} names its classes unlike the first part. Save it again."
            )
    needed = list(dict.fromkeys(steps[key][0] for key in layout.names if key in steps))
    needed = needed or schema.names[:1]
    start = 0
    for table in even_tables(read(needed), needed, source.batch_size):
        rows = range(start, start + len(table))
        columns = {
            name: _column(_array(table, steps[key]), name)
            if key in steps
            else [numbers.start + row * numbers.step for row in rows if numbers]
            for name, key in layout.columns.items()
        }
        if layout.dimensions:
            arrays = {key: _array(table, steps[key]) for key in layout.dimensions}
            columns["vector"] = _side_by_side(arrays, layout.dimensions, source.name)
        yield RawBatch(Places(f"{source.name}, row", rows), columns, class_names=layout.class_names)
        start += len(table)


def _paths(
    fields: Iterable[pa.Field], flags: list[str], above: tuple[str, ...] = ()
) -> Iterator[tuple[str, list[str]]]:
    """Each column's dotted name, with the field names that lead to the column."""
    for field in fields:
        steps = (*above, field.name)
        yield ".".join(steps), list(steps)
        if pa.types.is_struct(field.type) and is_opened(".".join(steps), flags):
            yield from _paths(field.type, flags, steps)


def _array(table: pa.Table, steps: list[str]) -> pa.Array:
    array = table[steps[0]].combine_chunks()
    for step in steps[1:]:
        array = array.flatten()[array.type.get_field_index(step)]
    return array


def _pandas_index(schema: pa.Schema, n_rows: int | None) -> tuple[str | None, range | None]:
    """The name of a pandas index, and its values if it is a range stored only in the metadata."""
    with suppress(*_BAD_METADATA):
        (index,) = schema.pandas_metadata["index_columns"]
        if isinstance(index, str):
            return index, None
        numbers = range(index["start"], index["stop"], index["step"])
        if n_rows in (None, len(numbers)) and (index["name"] or numbers != range(len(numbers))):
            return str(index["name"] or _UNNAMED_INDEX), numbers
    return None, None


def _class_names(schema: pa.Schema, column: str | None) -> list[str]:
    """The class names that Hugging Face's metadata gives for a label column."""
    with suppress(*_BAD_METADATA):
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        return list(map(str, nested_cell(features, column or "")["names"]))
    return []


def even_tables(
    batches: Iterable[pa.RecordBatch], names: list[str], size: int
) -> Iterator[pa.Table]:
    """The columns `names`, regrouped into tables of `size` rows. The last may be smaller."""
    pending = None
    for batch in batches:
        table = pa.Table.from_batches([batch.select(names)])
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
    # Arrow cannot decode the string views of polars' categories, but it can list them.
    if pa.types.is_dictionary(array.type) and array.type.value_type != pa.string_view():
        array = array.dictionary_decode()
    if pa.types.is_map(array.type):
        if array.type.key_type.num_fields:  # nested keys cannot be keys of a dict
            return list(array.to_pylist())
        return [cell and dict(cell) for cell in array.to_pylist()]
    if name == "vector" and (matrix := _matrix(array)) is not None:
        return matrix
    if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
        return np.asarray(array.to_numpy(zero_copy_only=False))
    cells: list[Any] = array.to_pylist()
    if pa.types.is_struct(array.type) and name == "relevant":
        # pandas saves maps as one struct that has every row's keys.
        return [cell and {k: v for k, v in cell.items() if v is not None} for cell in cells]
    return cells


def _matrix(array: pa.Array) -> Column | None:
    """Equally long numeric lists as a matrix, without Python objects. None for other columns."""
    is_list = isinstance(array, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray)
    if not is_list or array.null_count or not _is_numeric(array.type.value_type):
        return None
    lengths = array.value_lengths().to_numpy()
    if lengths.min() != lengths.max():
        return None
    numbers = np.array(array.flatten().to_numpy(zero_copy_only=False))
    return numbers.reshape(len(array), lengths[0])


def _side_by_side(arrays: dict[str, pa.Array], dimensions: list[str], name: str) -> Column:
    matrix = np.empty((len(dimensions), len(arrays[dimensions[0]])), np.float32)
    for row, key in zip(matrix, dimensions, strict=True):
        column = arrays[key]
        if not _is_numeric(column.type):
            raise InputError(
                f"{name}: the column {key!r} holds {column.type}, so it cannot be a dimension. "
                "Save it as numbers, or name the vector's columns with --vector-column."
            )
        with np.errstate(all="ignore"):  # what overflows is rejected as infinite
            row[:] = column.to_numpy(zero_copy_only=False)
    return matrix.T


def _is_numeric(kind: pa.DataType) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal)
    return any(test(kind) for test in tests)
