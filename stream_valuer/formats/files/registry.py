"""Which reader a path gets, and the table that goes with a file of bare vectors."""

import codecs
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import RawBatch
from stream_valuer.formats.files.arrow import ARROW_FILE_MAGIC, read_arrow, read_parquet
from stream_valuer.formats.files.beir import read_beir
from stream_valuer.formats.files.columns import ColumnFinder, ColumnMap
from stream_valuer.formats.files.delimited import read_delimited
from stream_valuer.formats.files.json_files import read_json
from stream_valuer.formats.files.numpy_files import read_fvecs, read_npy, read_npz
from stream_valuer.formats.files.source import Source, name_of, open_source


class Format(NamedTuple):
    """A reader, and how its files are known."""

    read: Callable[[Source], Iterator[RawBatch]]
    suffixes: tuple[str, ...]
    magic: tuple[bytes, ...] = ()  # what its files begin with
    only_vectors: bool = False  # whether the other fields come from a side table


_JSON = Format(read_json, (".jsonl", ".ndjson", ".json"))
_DELIMITED = Format(read_delimited, (".csv", ".tsv"))
FORMATS = (
    _DELIMITED,
    _JSON,
    Format(read_parquet, (".parquet", ".pq"), (b"PAR1\x15",)),
    Format(read_arrow, (".arrow", ".feather"), (ARROW_FILE_MAGIC, b"\xff\xff\xff\xff")),
    Format(read_npz, (".npz",), (b"PK\x03\x04",)),
    Format(read_npy, (".npy",), (b"\x93NUMPY",), only_vectors=True),
    Format(read_fvecs, (".fvecs",), only_vectors=True),
)

_SIDE_SUFFIXES = (".csv", ".tsv", ".parquet", ".jsonl")
_TEXT_SUFFIXES = ("", ".txt", ".tab", ".dat", ".log", ".tmp")
# What the libraries raise for a damaged file.
_DAMAGE = (
    OSError,
    EOFError,
    UnicodeError,
    NotImplementedError,
    MemoryError,  # a damaged length asks for terabytes
    zlib.error,
    zipfile.BadZipFile,
    pa.ArrowException,
)


def read_batches(path: Path, finder: ColumnFinder, batch_size: int) -> Iterator[RawBatch]:
    """The unchecked records of any file that we can read."""
    name = name_of(path)
    try:
        if str(path) != "-" and path.is_dir():
            yield from read_beir(path, finder, batch_size)
            return
        with open_source(path, finder, batch_size) as source:
            found = _find_format(source)
            batches = found.read(source)
            yield from _with_side_table(batches, source) if found.only_vectors else batches
    except FileNotFoundError as error:
        raise InputError(f"{name} does not exist. Check the path.") from error
    except PermissionError as error:
        raise InputError(f"{name} may not be read. Check its permissions.") from error
    except _DAMAGE as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
        raise InputError(
            f"{name} cannot be read: {cause}. "
            "Check that it is complete, and of the format that its name says."
        ) from error


def _find_format(source: Source) -> Format:
    for candidate in FORMATS:
        if source.head.startswith(candidate.magic):
            return candidate
    for candidate in FORMATS:
        if source.suffix in candidate.suffixes:
            return candidate
    if source.suffix not in _TEXT_SUFFIXES:
        suffixes = ", ".join(suffix for known in FORMATS for suffix in known.suffixes)
        raise InputError(f"The format of {source.name} is unknown. Save it as one of {suffixes}.")
    start = source.head.lstrip(codecs.BOM_UTF8 + codecs.BOM_UTF16 + b"\0 \t\r\n")
    return _JSON if start.startswith((b"{", b"[")) else _DELIMITED


def _with_side_table(batches: Iterator[RawBatch], source: Source) -> Iterator[RawBatch]:
    """Join vectors, row by row, to the table of the same name beside them."""
    side = _find_side_table(source)
    if side is None:
        yield from batches
        return
    finder = replace(source.finder, needs_vectors=False)
    tables = read_batches(side, finder, source.batch_size)
    n_vectors = n_rows = 0
    for vectors, table in zip_longest(batches, tables, fillvalue=None):
        n_vectors += len(vectors or ())
        n_rows += len(table or ())
        if vectors and table and n_vectors == n_rows:
            table.columns["vector"] = vectors.columns["vector"]
            table.places = replace(table.places, prefix=f"{source.name} with {table.places.prefix}")
            table.are_messages = False
            yield table
    if n_vectors != n_rows:
        raise InputError(
            f"{source.name} has {n_vectors:,} vectors, but {side} has {n_rows:,} rows. "
            "Give the table a header, and one row for each vector."
        )


def _find_side_table(source: Source) -> Path | None:
    stem = source.path.with_suffix("") if source.path.suffix.lower() == ".gz" else source.path
    paths = (stem.with_suffix(suffix + gz) for suffix in _SIDE_SUFFIXES for gz in ("", ".gz"))
    found = [path for path in paths if path.is_file() and path != source.path]
    if len(found) > 1:
        raise InputError(f"{source.name} has two side tables, {found[0]} and {found[1]}. Keep one.")
    if found:
        return found[0]
    finder = source.finder
    if finder.role != "documents" or finder.task == "regression":
        raise InputError(
            f"{source.name} holds only vectors. Put the other columns in a table beside it, "
            f"such as {stem.with_suffix('.csv')}, with one row for each vector."
        )
    replace(finder, needs_vectors=False).check_flags(ColumnMap(), [], source.name)
    return None
