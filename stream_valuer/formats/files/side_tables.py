"""The table that goes with a file of bare vectors."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import RawBatch
from stream_valuer.formats.files import compression
from stream_valuer.formats.files.column_map import ColumnMap
from stream_valuer.formats.files.columns import ColumnFinder
from stream_valuer.formats.files.source import Source

_SUFFIXES = (".csv", ".tsv", ".parquet", ".jsonl")
_VECTORS = re.compile(r"vectors?|vecs|tensors?|embeddings?|embs?|$")


def with_side_table(
    batches: Iterator[RawBatch],
    source: Source,
    read: Callable[[Path, ColumnFinder, int], Iterator[RawBatch]],
) -> Iterator[RawBatch]:
    """Join vectors, row by row, to the table beside them."""
    finder = replace(source.finder, needs_vectors=False)
    side = find_side_table(source)
    if side is None:
        if finder.role != "documents" or finder.task == "regression":
            raise InputError(
                f"{source.name} holds only vectors. Put the other columns in a table beside it, "
                f"such as {_bare(source).with_suffix('.csv')}, with one row for each vector."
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


def find_side_table(source: Source) -> Path | None:
    """A table of the same name, else the metadata that the Embedding Projector would take."""
    stem = _bare(source)
    paths = (
        stem.with_suffix(suffix + packed)
        for suffix in _SUFFIXES
        for packed in ("", *compression.SUFFIXES)
        if suffix != stem.suffix.lower()
    )
    found = [path for path in paths if path.is_file()]
    if len(found) > 1:
        raise InputError(f"{source.name} has two side tables, {found[0]} and {found[1]}. Keep one.")
    return found[0] if found else find_metadata(source)


def find_metadata(source: Source) -> Path | None:
    """`metadata.tsv` for `vectors.tsv`, and `a_metadata.tsv` for `a_tensor.tsv` or `a.tsv`."""
    stem = _bare(source)
    words = ("metadata", "meta", "_metadata", "_meta", ".metadata", ".meta", "labels", "_labels")
    paths = (stem.with_name(_VECTORS.sub(word, stem.stem, count=1) + ".tsv") for word in words)
    return next((path for path in paths if source.suffix == ".tsv" and path.is_file()), None)


def _bare(source: Source) -> Path:
    return Path(compression.without_compression(str(source.path)))
