"""Choose the reader for a file or folder, by its first bytes or its extension."""

import zipfile
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import RawBatch, rebatched
from stream_valuer.formats.files.arrow import (
    ARROW_MAGICS,
    PARQUET_MAGIC,
    read_arrow,
    read_parquet,
)
from stream_valuer.formats.files.beir import is_beir, qrels_of, read_beir
from stream_valuer.formats.files.columns import ColumnFinder
from stream_valuer.formats.files.compression import ZIP_MAGIC
from stream_valuer.formats.files.delimited import read_delimited
from stream_valuer.formats.files.folders import find_parts, is_pattern, read_parts
from stream_valuer.formats.files.json_files import read_json
from stream_valuer.formats.files.qrels import judged_batches, read_qrels
from stream_valuer.formats.files.source import Source, explained_errors, name_of, open_source
from stream_valuer.formats.files.vector_files import (
    is_bare_text,
    read_bare_text,
    read_fvecs,
    read_npy,
    read_npz,
    with_side_table,
)
from stream_valuer.formats.files.workbooks import read_workbook


class Format(NamedTuple):
    """A file format: its reader, and how to recognise its files."""

    read: Callable[[Source], Iterator[RawBatch]]
    suffixes: tuple[str, ...]
    magic: tuple[bytes, ...] = ()  # what its files begin with
    only_vectors: bool = False  # whether the other fields come from a side table


_JSON = Format(read_json, (".jsonl", ".ndjson", ".json"))
_DELIMITED = Format(read_delimited, (".csv", ".tsv"))
_WORKBOOK = Format(read_workbook, (".xlsx",))
_BARE_TEXT = Format(read_bare_text, (), only_vectors=True)
FORMATS = (
    _DELIMITED,
    _JSON,
    Format(read_parquet, (".parquet", ".pq"), (PARQUET_MAGIC,)),
    Format(read_arrow, (".arrow", ".feather"), ARROW_MAGICS),
    Format(read_npz, (".npz",), (ZIP_MAGIC,)),
    _WORKBOOK,
    Format(read_npy, (".npy",), (b"\x93NUMPY",), only_vectors=True),
    Format(read_fvecs, (".fvecs",), only_vectors=True),
)

PART_SUFFIXES = [suffix for each in FORMATS if not each.only_vectors for suffix in each.suffixes]
_TEXT_SUFFIXES = ("", ".txt", ".tab", ".dat", ".log", ".tmp")


def read_batches(path: Path, finder: ColumnFinder, batch_size: int) -> Generator[RawBatch]:
    """The unchecked records of any file or folder that we can read."""
    with explained_errors(path):
        is_folder = str(path) != "-" and path.is_dir()
        if is_folder and is_beir(path):
            if finder.role == "queries" and not finder.settings.qrels:
                qrels = str(qrels_of(path, finder.settings.split))
                finder = replace(finder, settings=replace(finder.settings, qrels=qrels))
            batches = read_beir(path, finder, batch_size)
        elif is_folder or is_pattern(path):
            parts = find_parts(path, PART_SUFFIXES)
            batches = read_parts(path, parts, _read_file, finder, batch_size)
        else:
            batches = _read_file(path, finder, batch_size)
        if finder.role == "queries" and finder.settings.qrels:
            grades = read_qrels(Path(finder.settings.qrels), finder.settings, read_table)
            batches = rebatched(judged_batches(batches, grades, name_of(path)), batch_size)
        yield from batches


def _read_file(path: Path, finder: ColumnFinder, batch_size: int) -> Iterator[RawBatch]:
    with explained_errors(path), open_source(path, finder, batch_size) as source:
        found = _find_format(source)
        if found.only_vectors:
            yield from with_side_table(found.read(source), source, _read_file)
            return
        for batch in found.read(source):
            yield finder.layouts[-1].completed(batch) if finder.layouts else batch


def read_table(source: Source) -> Iterator[RawBatch]:
    return _find_format(source).read(source)


def _find_format(source: Source) -> Format:
    if is_workbook(source):
        return _WORKBOOK
    for candidate in FORMATS:
        if source.head.startswith(candidate.magic):
            return candidate
    if is_bare_text(source):
        return _BARE_TEXT
    for candidate in FORMATS:
        if source.suffix in candidate.suffixes:
            return candidate
    if source.suffix not in _TEXT_SUFFIXES:
        suffixes = ", ".join(suffix for known in FORMATS for suffix in known.suffixes)
        raise InputError(f"The format of {source.name} is unknown. Save it as one of {suffixes}.")
    return _JSON if source.is_json else _DELIMITED


def is_workbook(source: Source) -> bool:
    if not source.head.startswith(ZIP_MAGIC):
        return False
    if not source.stream.seekable():  # a zip within a zip
        return source.suffix in _WORKBOOK.suffixes
    with zipfile.ZipFile(source.stream) as archive:
        names = archive.namelist()
    source.stream.seek(0)
    return "xl/workbook.xml" in names
