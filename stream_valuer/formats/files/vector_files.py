"""Read files of vectors a few rows at a time: NumPy's .npz and .npy, .fvecs, and bare text.

An .npz archive has an array for each field. The other formats hold only vectors, so ids, labels and
other fields come from a side table: a file beside the vectors with one row for each.
"""

import io
import math
import os
import re
import tokenize
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import count, zip_longest
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import Column, Field, Places, RawBatch
from stream_valuer.formats.fields.cells import NUMBER
from stream_valuer.formats.files import compression
from stream_valuer.formats.files.column_map import ColumnMap
from stream_valuer.formats.files.columns import ColumnFinder
from stream_valuer.formats.files.source import Source, chunks
from stream_valuer.formats.text import split_lines
from stream_valuer.model.limits import MAX_DIMENSION, MAX_MESSAGE_BYTES

# Array names that mean vectors in an .npz archive, although they would not in a table.
_MATRIX_NAMES = ("x", "data", "arr_0")
_AS_LIST = str.maketrans("\t", ";", '"')
_SIDE_TABLE_SUFFIXES = (".csv", ".tsv", ".parquet", ".jsonl")
_VECTOR_WORD = re.compile(r"vectors?|vecs|tensors?|embeddings?|embs?|$")


def read_npz(source: Source) -> Iterator[RawBatch]:
    """Read an archive that has one array for each field."""
    with source.seekable() as file, zipfile.ZipFile(file) as archive, ExitStack() as stack:
        names = [name[: -len(".npy")] for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise InputError(
                f"{source.name} is a zip archive that holds neither one file nor NumPy arrays. "
                "Unpack it."
            )
        layout = source.finder.match(names)
        layout.dimensions = []
        matrices = [name for usual in _MATRIX_NAMES for name in names if name.lower() == usual]
        if matrices and not layout.has_vector and source.finder.settings.vector_column is None:
            layout.columns["vector"] = matrices[0]
        if layout.columns.get("vector") == "arr_0" and len(names) > 1:
            layout.columns.pop("vector")  # the other unnamed arrays would be silently lost

        def sample(key: str) -> list[Any]:
            with suppress(InputError), archive.open(f"{key}.npy") as member:
                array = _Array(member, key)
                if len(names) == 1 or not key.startswith("arr_"):
                    n_rows = 16 if len(array.shape) > 1 else source.finder.sample_size
                    return list(array.rows(0, min(n_rows, array.shape[0])))
            return []

        layout = source.finder.find(names, source.name, sample, layout=layout)
        arrays = {
            name: _Array(stack.enter_context(archive.open(f"{key}.npy")), f"{source.name}: {key}")
            for name, key in layout.columns.items()
        }
        yield from _batches(arrays, source)


def read_npy(source: Source) -> Iterator[RawBatch]:
    """Read a matrix with one vector in each row."""
    return _batches({"vector": _Array(source.stream, source.name)}, source)


def read_fvecs(source: Source) -> Iterator[RawBatch]:
    """Read float32 vectors, each preceded by its dimension as an int32."""
    dimension = int.from_bytes(source.head[:4], "little")
    if source.head and not 0 < dimension <= MAX_DIMENSION:
        raise InputError(
            f"{source.name} begins with the dimension {dimension:,}, where 1 to "
            f"{MAX_DIMENSION:,} is possible. Check that it is a .fvecs file."
        )
    row_bytes = 4 * (1 + dimension)
    for start in count(0, source.batch_size):
        data = source.stream.read(source.batch_size * row_bytes)
        if not data:
            return
        n_rows, n_left = divmod(len(data), row_bytes)
        rows = np.frombuffer(data, "<i4", n_rows * (1 + dimension)).reshape(n_rows, 1 + dimension)
        odd = np.flatnonzero(rows[:, 0] != dimension)
        if len(odd) or n_left:
            raise InputError(
                f"{source.name}, row {start + (odd[0] if len(odd) else n_rows)}: the vector is cut "
                f"short, or does not have {dimension:,} dimensions. Write the file again."
            )
        places = Places(f"{source.name}, row", range(start, start + n_rows))
        yield RawBatch(places, {"vector": rows[:, 1:].view("<f4").copy()})


def is_bare_text(source: Source) -> bool:
    """Whether a text file holds only vectors, judging by a first line that is all numbers.

    The line 0, 1, 2, ... is taken as a header, unless a metadata file lies beside the file.
    """
    if not source.finder.needs_vectors or source.suffix not in (".tsv", ".csv", ".txt", ""):
        return False
    line, *rest = re.split(r"[\r\n]", source.text_head.lstrip(), maxsplit=1)
    line = line.rstrip().replace('"', "")
    cells = line.replace(",", ".").split("\t") if "\t" in line else line.split(",")
    cells = [cell.strip() for cell in (cells if rest else cells[:-1])]
    if len(cells) < 2 or not all(map(NUMBER.fullmatch, cells)):
        return False
    if any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1)):
        return _find_metadata(source) is not None
    # A headerless CSV may well end in a class column, so it needs a side table to count.
    return ("\t" in line and not source.finder.flags) or _find_side_table(source) is not None


def read_bare_text(source: Source) -> Iterator[RawBatch]:
    """Read one vector from each line, with no header, as the Embedding Projector does."""
    lines = enumerate(split_lines(source.text_blocks(guess_code_page=False), source.name), 1)
    for chunk in chunks((item for item in lines if item[1].strip()), source.batch_size):
        places = Places(f"{source.name}, line", [number for number, _ in chunk])
        cells = [line.decode(errors="replace").strip().translate(_AS_LIST) for _, line in chunk]
        yield RawBatch(places, {"vector": cells})


def with_side_table(
    batches: Iterator[RawBatch],
    source: Source,
    read: Callable[[Path, ColumnFinder, int], Iterator[RawBatch]],
) -> Iterator[RawBatch]:
    """Join vectors, row by row, with the other fields from their side table."""
    finder = replace(source.finder, needs_vectors=False)
    side = _find_side_table(source)
    if side is None:
        if finder.role != "documents" or finder.task == "regression":
            raise InputError(
                f"{source.name} holds only vectors. Put the other columns in a table beside it, "
                f"such as {_uncompressed_path(source).with_suffix('.csv')}, "
                "with one row for each vector."
            )
        finder.check_flags(ColumnMap(), [], source.name)
        finder.announce(ColumnMap(), source.name, "only vectors, with no side table")
        yield from batches
        return
    n_vectors = n_rows = 0
    for vectors, table in zip_longest(batches, read(side, finder, source.batch_size)):
        n_vectors += len(vectors or ())
        n_rows += len(table or ())
        if vectors and table and n_vectors == n_rows:
            table.columns["vector"] = vectors.columns["vector"]
            table.faults |= vectors.faults
            table.places = replace(table.places, prefix=f"{source.name} with {table.places.prefix}")
            table.are_messages = False
            yield table
    if n_vectors != n_rows:
        raise InputError(
            f"{source.name} has {n_vectors:,} vectors, but {side} has {n_rows:,} rows. "
            "Give the table a header, and one row for each vector."
        )


class _Array:
    """An array in the .npy format. Its rows must be read in order."""

    def __init__(self, stream: IO[bytes], name: str) -> None:
        self.name = name
        self._stream = stream
        try:
            is_short = npy.read_magic(stream) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
            self.shape, is_by_column, self._dtype = read_header(stream)
        except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
            raise InputError(f"{name} is not a NumPy array. Save it with numpy.save.") from error
        self._row_bytes = math.prod(self.shape[1:]) * self._dtype.itemsize
        self._check_header()
        self._whole = self._load_by_column() if is_by_column else None

    def rows(self, start: int, stop: int) -> NDArray[Any]:
        if self._whole is not None:
            return np.array(self._whole[start:stop], order="C")
        data = bytearray(self._read((stop - start) * self._row_bytes))
        rows: NDArray[Any] = np.ndarray((stop - start, *self.shape[1:]), self._dtype, data)
        return rows

    def _check_header(self) -> None:
        if self._dtype.hasobject:
            raise InputError(
                f"{self.name} holds Python objects, which are unsafe to load. Save text with "
                "astype(str), vectors with numpy.stack, and lists of uneven length as Parquet."
            )
        if not self.shape or min(self.shape) < 0 or self._dtype.kind not in "biufSUM":
            raise InputError(
                f"{self.name} has the shape {self.shape} and the type {self._dtype}. "
                "Save a plain array with one row for each record."
            )
        if self._row_bytes > MAX_MESSAGE_BYTES:
            raise InputError(
                f"{self.name} has rows of over {MAX_MESSAGE_BYTES >> 20} MiB, with the shape "
                f"{self.shape}. Check that it is not transposed."
            )

    def _load_by_column(self) -> NDArray[Any]:
        """Load a Fortran-order array, whose rows are each spread over the whole file.

        A real file is memory-mapped. Any other stream is read into memory.
        """
        n_bytes = self.shape[0] * self._row_bytes
        stream = self._stream
        if n_bytes and isinstance(stream, io.BufferedReader) and stream.seekable():
            if os.fstat(stream.fileno()).st_size - stream.tell() < n_bytes:
                raise self._cut_short()
            return np.memmap(stream, self._dtype, "r", stream.tell(), self.shape, "F")
        return np.ndarray(self.shape, self._dtype, self._read(n_bytes), order="F")

    def _read(self, n_bytes: int) -> bytes:
        data = self._stream.read(n_bytes)
        if len(data) < n_bytes:
            raise self._cut_short()
        return data

    def _cut_short(self) -> InputError:
        return InputError(f"{self.name} is cut short. Copy or save it again.")


def _batches(arrays: dict[Field, _Array], source: Source) -> Iterator[RawBatch]:
    first, *others = arrays.values()
    n_rows = first.shape[0]
    for array in others:
        if array.shape[0] != n_rows:
            raise InputError(
                f"{array.name} has {array.shape[0]:,} rows, but {first.name} has {n_rows:,}. "
                "Give every array one row for each record."
            )
    if (vectors := arrays.get("vector")) and len(vectors.shape) != 2 and n_rows:
        raise InputError(
            f"{vectors.name} has the shape {vectors.shape}, not (n, dimension). "
            "Save it after reshape(n, -1)."
        )
    for start in range(0, n_rows, source.batch_size):
        stop = min(start + source.batch_size, n_rows)
        columns = {name: _column(array.rows(start, stop), name) for name, array in arrays.items()}
        yield RawBatch(Places(f"{source.name}, row", range(start, stop)), columns)


def _column(rows: NDArray[Any], name: Field) -> Column:
    is_single = rows.shape[1:] == (1,) and name not in ("vector", "relevant")
    return rows[:, 0] if is_single else rows


def _find_side_table(source: Source) -> Path | None:
    """The table with the same name as the file of vectors, or else its Projector metadata file."""
    stem = _uncompressed_path(source)
    paths = (
        stem.with_suffix(suffix + packed)
        for suffix in _SIDE_TABLE_SUFFIXES
        for packed in ("", *compression.SUFFIXES)
        if suffix != stem.suffix.lower()
    )
    found = [path for path in paths if path.is_file()]
    if len(found) > 1:
        raise InputError(f"{source.name} has two side tables, {found[0]} and {found[1]}. Keep one.")
    return found[0] if found else _find_metadata(source)


def _find_metadata(source: Source) -> Path | None:
    """The Embedding Projector's metadata file for a TSV of vectors, if there is one.

    That is `metadata.tsv` for `vectors.tsv`, and `a_metadata.tsv` for `a_tensor.tsv` or `a.tsv`.
    """
    stem = _uncompressed_path(source)
    words = ("metadata", "meta", "_metadata", "_meta", ".metadata", ".meta", "labels", "_labels")
    paths = (stem.with_name(_VECTOR_WORD.sub(word, stem.stem, count=1) + ".tsv") for word in words)
    return next((path for path in paths if source.suffix == ".tsv" and path.is_file()), None)


def _uncompressed_path(source: Source) -> Path:
    return Path(compression.without_compression(str(source.path)))
