"""Tables written as CSV, TSV, Parquet or JSON Lines, at full precision."""

import io
import os
import re
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, Literal

import msgspec
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from stream_valuer.errors import InputError
from stream_valuer.files import atomic_path

_JSON_ROWS = 2048  # a few milliseconds under the GIL, so that other threads are not starved
_CSV_ROWS = 8192
_PARQUET_ROWS = 65_536
_PLAIN_SCALE = 6  # Arrow writes decimals with at most so many places without an exponent
# Cells that a spreadsheet would run as a formula, and that are exported behind a guarding
# apostrophe. A cell that already looks guarded gets another, as `unguarded` removes exactly one.
_FORMULA_START = "^'*[=+\\-@\t\r\uff1d\uff0b\uff0d\uff20]"
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_SIGNED_NUMBER = r"^[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def unguarded(cell: str) -> str:
    """Remove the apostrophe that an export added to stop a spreadsheet from running the cell."""
    return cell[1:] if cell[:1] == "'" and re.match(_FORMULA_START, cell) else cell


def check_export_path(path: Path) -> None:
    """Raise the errors that `write_table` would raise for `path`, before any work is done."""
    if str(path) == "-":
        return
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as {path / 'values.csv'}.")
    if path.suffix.lower().removeprefix(".") not in _WRITERS:
        endings = ", ".join(f".{name}" for name in _WRITERS)
        raise InputError(f"The format of {path} is unknown. End its name with one of {endings}.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it, or choose another.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"The folder {path.parent} is not writable. Choose another.")


def write_table(table: pa.Table, path: Path) -> None:
    """Write a file atomically, in the format of its extension. "-" is CSV on standard output."""
    check_export_path(path)
    if str(path) == "-":
        sys.stdout.flush()
        content = stream_table(table, "csv")
        sys.stdout.buffer.writelines(
            map(_escape_controls, content) if sys.stdout.isatty() else content
        )
        sys.stdout.buffer.flush()
        return
    blocks = _WRITERS[path.suffix.lower().removeprefix(".")](table)
    try:
        with atomic_path(path.resolve()) as partial_path, partial_path.open("wb") as file:
            file.writelines(blocks)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Free some space or choose another place."
        ) from error


def stream_table(table: pa.Table, format: Literal["csv", "parquet", "jsonl"]) -> Iterator[bytes]:
    """The table as a file's content, in small blocks."""
    return _WRITERS[format](table)


def _escape_controls(block: bytes) -> bytes:
    """Escape control characters, which a terminal would obey, in text that is not trusted."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], block.decode()).encode()


def _slices(table: pa.Table, n_rows: int) -> Iterator[pa.Table]:
    return (table.slice(start, n_rows) for start in range(0, len(table), n_rows))


def _delimited(table: pa.Table, delimiter: str) -> Iterator[bytes]:
    # Arrow's own CSV writer quotes every string, which is awkward for `cut` and `grep`.
    header = _csv_cells(pa.array(table.column_names, pa.string()), delimiter)
    yield (delimiter.join(header.to_pylist()) + "\n").encode()
    for sliced in _slices(table, _CSV_ROWS):
        columns = [_csv_cells(column.combine_chunks(), delimiter) for column in sliced.columns]
        lines = pc.binary_join_element_wise(*columns, delimiter)
        [block] = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
        yield block.as_buffer().to_pybytes() + b"\n"


def _csv_cells(column: pa.Array, delimiter: str) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    cells = _as_text(column).fill_null("")
    if column.type not in (pa.string(), pa.large_string(), pa.string_view()):
        return cells
    # Spreadsheets in many countries split cells at unquoted semicolons.
    to_quote = f'["\r\n\t;{delimiter}]|^ | $'
    if not pc.any(pc.match_substring_regex(cells, f"{_FORMULA_START}|{to_quote}")).as_py():
        return cells
    # An id such as -5 cannot run as a formula, and must still match the corpus.
    is_formula = pc.and_not(
        pc.match_substring_regex(cells, _FORMULA_START),
        pc.match_substring_regex(cells, _SIGNED_NUMBER),
    )
    cells = pc.if_else(is_formula, pc.binary_join_element_wise("'", cells, ""), cells)
    needs_quotes = pc.match_substring_regex(cells, to_quote)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(needs_quotes, quoted, cells)


def _as_text(column: pa.Array) -> pa.Array:
    """Decimals get no exponent. Arrow and `str` would both write 0.00000000 as 0E-8."""
    if pa.types.is_decimal(column.type) and not 0 <= column.type.scale <= _PLAIN_SCALE:
        amounts = column.to_pylist()
        return pa.array([None if each is None else f"{each:f}" for each in amounts], pa.string())
    return column.cast(pa.string())


def _json_lines(table: pa.Table) -> Iterator[bytes]:
    return map(msgspec.json.Encoder().encode_lines, json_rows(table))


def json_rows(table: pa.Table) -> Iterator[list[msgspec.Struct]]:
    """The rows in small blocks, for `msgspec.json`. Structs cost far less than dictionaries."""
    names = {f"column_{at}": name for at, name in enumerate(table.column_names)}
    row = msgspec.defstruct("Row", list(names), rename=names, gc=False)
    for sliced in _slices(table, _JSON_ROWS):
        yield list(map(row, *map(_json_cells, sliced.columns)))


def _json_cells(column: pa.Array) -> list[Any]:
    if pa.types.is_decimal(column.type):
        return [text and msgspec.Raw(text) for text in _as_text(column).to_pylist()]
    return list(column.to_pylist())


def _parquet(table: pa.Table) -> Iterator[bytes]:
    sink = io.BytesIO()

    def take() -> bytes:
        block = sink.getvalue()
        sink.seek(0)
        sink.truncate()
        return block

    with pq.ParquetWriter(sink, table.schema) as writer:
        for sliced in _slices(table, _PARQUET_ROWS):
            writer.write_table(sliced)
            yield take()
    yield take()


_WRITERS: dict[str, Callable[[pa.Table], Iterator[bytes]]] = {
    "csv": partial(_delimited, delimiter=","),
    "tsv": partial(_delimited, delimiter="\t"),
    "parquet": _parquet,
    "jsonl": _json_lines,
}
