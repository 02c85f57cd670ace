"""Read CSV and TSV files as spreadsheets and people save them.

The reader finds the header and the delimiter, splits lines into rows, and reads numbers with
decimal points or decimal commas. A bad row is rejected without affecting the others.
"""

import csv
import math
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from operator import itemgetter
from typing import NamedTuple

import msgspec

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import Field, Places, RawBatch
from stream_valuer.formats.fields.cells import RecordError, as_number
from stream_valuer.formats.fields.lists import parse_label
from stream_valuer.formats.files.column_map import ColumnMap
from stream_valuer.formats.files.exports import unguarded
from stream_valuer.formats.files.source import Source, chunks
from stream_valuer.formats.text import split_lines
from stream_valuer.model.limits import MAX_COLUMNS, MAX_HEADER_BYTES, MAX_MESSAGE_BYTES

_DELIMITERS = ",\t;|"
_HEADER_LINES = 30  # how many lines are searched for the header
_SAMPLE_ROWS = 200
_TOTAL_WORDS = ("total", "totals", "grand total", "sum")
_FLOATS = msgspec.json.Decoder(list[float])

# Thousands separators other than the point and the comma.
_SPACES = " \u00a0\u202f'\u2019"
_UNGROUP = str.maketrans("\u2212", "-", _SPACES)
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # such as 1,234
# The form of a number, by its decimal mark.
_FORMS = {
    mark: re.compile(
        rf"[+\u2212-]?(?:\d*|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+)"
        rf"(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


class _TextRow(NamedTuple):
    line: int
    original: str
    cells: list[str]
    fault: RecordError | None = None


def read_delimited(source: Source) -> Iterator[RawBatch]:
    """Read a text table. Cells stay strings, so that an id such as 007 is kept as written."""
    # The limit is global, and by default too low for a long vector in one cell.
    csv.field_size_limit(max(csv.field_size_limit(), MAX_MESSAGE_BYTES))
    blocks = source.text_blocks(guess_code_page=True)
    lines = enumerate(map(_decode, split_lines(blocks, source.name)), 1)
    head = list(islice((item for item in lines if item[1].strip()), 1))
    if not head:
        return
    if _is_too_long(head[0][1]):
        raise InputError(
            f"{source.name}, line {head[0][0]}: the header is over {MAX_HEADER_BYTES >> 20} MiB "
            f"or {MAX_COLUMNS:,} columns. Check what wrote it."
        )
    while len(head) <= _HEADER_LINES and not _is_too_long("".join(line for _, line in head)):
        if (item := next(lines, None)) is None:
            break
        head.append(item)
    position, delimiter, names = _find_header([line for _, line in head], source)
    finder, header = source.finder, head[position][1]
    is_metadata = not finder.needs_vectors and re.search(r"(meta|label).*\.tsv", source.path.name)
    if is_metadata and "\t" not in header and not finder.match([head[0][1].strip()]).columns:
        # The Embedding Projector's table of one column has no header.
        position, delimiter, names = -1, "\t", ["label"]
    rows = _split_rows(chain(head[position + 1 :], lines), delimiter, len(names))
    if len(names) > 1 and not all(map(str.isdigit, names)):
        # Concatenated files repeat their header. A header like this one cannot be a row of data.
        rows = (row for row in rows if row.original.lstrip("\ufeff") != header)
    sample = list(islice(rows, max(_SAMPLE_ROWS, finder.sample_size)))
    # An empty part file must not choose the columns for the others.
    if finder.folder and not sample:
        return
    n_unnamed = int(_has_row_names(sample[:_SAMPLE_ROWS], names))
    at = {name: index + n_unnamed for index, name in reversed(list(enumerate(names)))}

    def first_cells(name: str) -> list[str]:
        good = (row.cells for row in sample[: finder.sample_size] if not row.fault)
        return [cells[at[name]].strip() if at[name] < len(cells) else "" for cells in good]

    # A delimiter at the end of each line makes nameless columns too.
    layout = finder.find([n for i, n in enumerate(names) if n or not i], source.name, first_cells)
    names = [""] * n_unnamed + names
    table = _Table(source, names, layout, delimiter, sample[:_SAMPLE_ROWS])
    yield from map(table.batch, chunks(chain(sample, rows), source.batch_size))


def _is_too_long(header: str) -> bool:
    return len(header) > MAX_HEADER_BYTES or max(map(header.count, _DELIMITERS)) > MAX_COLUMNS


def _decode(line: bytes) -> str:
    """Decode a line, using Latin-1 if the line is over the size limit.

    Such a line was truncated, perhaps inside a character. One character per byte always decodes,
    and keeps the line over the limit so that it is rejected.
    """
    return line.decode("latin-1" if len(line) > MAX_MESSAGE_BYTES else "utf-8")


def _find_header(lines: list[str], source: Source) -> tuple[int, str, list[str]]:
    """The header's position, delimiter and names: the first line that names the most fields."""
    delimiters = _delimiters(source)
    best, best_score = (0, delimiters[0], [lines[0]]), (-1, 0, 0)
    for position, line in enumerate(lines):
        if _is_too_long(line):
            break
        for delimiter in delimiters:
            if delimiter in line or delimiter == delimiters[0]:
                with suppress(csv.Error):
                    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
                    names = [cell.strip() for cell in cells]
                    layout = source.finder.match(names)
                    score = (len(layout.columns) + bool(layout.dimensions), -position, len(names))
                    if score > best_score:
                        best, best_score = (position, delimiter, names), score
    return best


def _delimiters(source: Source) -> str:
    given = source.finder.settings.delimiter
    if given is None:
        return "\t" + _DELIMITERS.replace("\t", "") if source.suffix == ".tsv" else _DELIMITERS
    delimiter = "\t" if given.lower() in ("tab", "\\t") else given
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"delimiter must be one character or the word tab, not {given!r}.")
    return delimiter


def _has_row_names(sample: list[_TextRow], names: list[str]) -> bool:
    """Whether rows start with a row number that has no header cell, as R writes them."""
    return len(sample) > 1 and all(
        len(row.cells) == len(names) + 1 and row.cells[0] == str(number) and row.cells[-1]
        for number, row in enumerate(sample, 1)
    )


def _split_rows(lines: Iterator[tuple[int, str]], delimiter: str, width: int) -> Iterator[_TextRow]:
    """Split lines into rows, skipping blank ones. A broken quote spoils only its own line."""
    ahead: deque[tuple[int, str]] = deque()
    taken: list[tuple[int, str]] = []

    def feed() -> Iterator[str]:
        while item := (ahead.popleft() if ahead else next(lines, None)):
            taken.append(item)
            yield item[1] + "\n"

    def new_reader() -> Iterator[list[str]]:
        return csv.reader(feed(), delimiter=delimiter, skipinitialspace=True, strict=True)

    reader = new_reader()
    while True:
        taken.clear()
        try:
            cells = next(reader, None)
        except csv.Error:
            ahead.extendleft(reversed(taken[1:]))
            reader = new_reader()
            yield _split_one_line(*taken[0], delimiter)
            continue
        if cells is None:
            return
        if len(taken) > 1 and delimiter == "\t" and _are_whole_rows(taken, width):
            ahead.extendleft(reversed(taken[1:]))
            reader = new_reader()
            yield _TextRow(*taken[0], taken[0][1].split("\t"))
            continue
        original = "\n".join(line for _, line in taken)
        if len(original) > MAX_MESSAGE_BYTES:
            yield _TextRow(taken[0][0], original, [], _too_large())
        elif any(cell.strip(" \t\u00a0\x1a") for cell in cells):
            yield _TextRow(taken[0][0], original, cells)


def _are_whole_rows(lines: list[tuple[int, str]], width: int) -> bool:
    """Whether each line has a full row's tabs, and so is a row even if quotes span the lines.

    In TSV without quoting, one text may open a quote that a later text happens to close.
    """
    return width > 1 and all(line.count("\t") == width - 1 for _, line in lines if line.strip())


def _split_one_line(number: int, line: str, delimiter: str) -> _TextRow:
    """A second try at a line that strict CSV refuses."""
    if len(line) > MAX_MESSAGE_BYTES:
        return _TextRow(number, line, [], _too_large())
    unpadded = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', line)
    for text in (unpadded, unpadded.replace('\\"', '""')):  # Spark escapes with a backslash
        with suppress(csv.Error):
            reader = csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True)
            return _TextRow(number, line, next(reader))
    if delimiter == "\t":  # much TSV is written with no quoting at all
        return _TextRow(number, line, line.split("\t"))
    detail = 'a quote is not closed where its cell ends. Write a quote within a cell as "".'
    return _TextRow(number, line, [], RecordError("malformed", detail))


def _too_large() -> RecordError:
    detail = f"the row is over the limit of {MAX_MESSAGE_BYTES >> 20} MiB. Shorten it."
    return RecordError("too_large", detail)


class _Table:
    """Turns rows of text into batches, once the header is known."""

    def __init__(
        self,
        source: Source,
        names: list[str],
        layout: ColumnMap,
        delimiter: str,
        sample: list[_TextRow],
    ) -> None:
        position = {name: index for index, name in reversed(list(enumerate(names)))}
        self._is_export = source.finder.role == "changes"
        self._name = source.name
        self._positions = {name: position[key] for name, key in layout.columns.items()}
        self._dimensions = [position[key] for key in layout.dimensions]
        self._n_named = max((index for index, name in enumerate(names) if name), default=0) + 1
        self._width = len(names)
        numeric: list[Field] = ["target", "time"]
        if source.finder.task == "regression":
            numeric.append("label")
        self._numeric = [name for name in numeric if name in layout.columns]
        columns = [*(self._positions[name] for name in self._numeric), *self._dimensions]
        cells = (row.cells[i] for row in sample for i in columns if i < len(row.cells))
        self._mark = _find_decimal_mark(cells, delimiter)
        self._summed = columns[-1] if self._dimensions else next(iter(columns), None)
        self._sum = 0.0

    def batch(self, rows: list[_TextRow]) -> RawBatch:
        batch = RawBatch(
            Places(f"{self._name}, line", [row.line for row in rows]),
            {},
            originals=[row.original.encode() for row in rows],
            is_untyped=True,
        )
        table = [self._fit(row, index, batch) for index, row in enumerate(rows)]
        for name, position in self._positions.items():
            column = map(itemgetter(position), table)
            batch.columns[name] = list(column if name == "text" else map(str.strip, column))
            if self._is_export:
                batch.columns[name] = list(map(unguarded, batch.columns[name]))
        if "label" in batch.columns and "label" not in self._numeric:
            batch.columns["label"] = list(map(parse_label, batch.columns["label"]))
        for name in self._numeric:
            cells = enumerate(batch.cells(name))
            batch.columns[name] = [self._numbers([cell], row, batch)[0] for row, cell in cells]
        if self._dimensions:
            batch.columns["vector"] = [
                self._vector(list(map(cells.__getitem__, self._dimensions)), row, batch)
                for row, cells in enumerate(table)
            ]
        return batch

    def _fit(self, row: _TextRow, index: int, batch: RawBatch) -> list[str]:
        """Pad a row to the header's width, and reject the row if it is malformed or a total."""
        cells = row.cells
        # Spreadsheets drop trailing empty cells, so a short row is normal. With one column per
        # dimension, though, a lost cell would shift the vector.
        is_short = bool(self._dimensions) and len(cells) < self._n_named
        if row.fault:
            batch.reject(index, row.fault)
        elif is_short or "".join(cells[self._width :]).strip():
            detail = (
                f"the header has {self._width:,} cells, but this row has {len(cells):,}. "
                "Give it one for each column, and quote cells that hold the delimiter."
            )
            batch.reject(index, RecordError("malformed", detail))
        cells = cells + [""] * (self._width - len(cells))
        if self._is_total(cells):
            batch.reject(index, RecordError("malformed", "the row is a total. Remove it."))
        return cells

    def _is_total(self, cells: list[str]) -> bool:
        """Whether a row is a spreadsheet's total. Keeps a running sum, so call it on every row."""
        if self._summed is None:
            return False
        with suppress(RecordError):
            number = as_number(_with_decimal_point(cells[self._summed].strip(), self._mark)) or 0.0
            above, self._sum = self._sum, self._sum + number
            return cells[0].strip(" :").lower() in _TOTAL_WORDS and math.isclose(
                number, above, rel_tol=0.01
            )
        return False

    def _vector(
        self, cells: list[str], row: int, batch: RawBatch
    ) -> list[float] | list[str] | None:
        if self._mark != ",":
            with suppress(msgspec.DecodeError):
                numbers = _FLOATS.decode(f"[{','.join(cells)}]")
                if len(numbers) == len(cells):
                    return numbers
        cells = [cell.strip() for cell in cells]
        return self._numbers(cells, row, batch) if any(cells) else None

    def _numbers(self, cells: list[str], row: int, batch: RawBatch) -> list[str]:
        try:
            return [_with_decimal_point(cell, self._mark) for cell in cells]
        except RecordError as fault:
            batch.reject(row, fault)
            return cells


def _find_decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """The decimal mark of the first unambiguous number.

    Without such a number, a comma-separated table has decimal points, and any other gives None.
    """
    for cell in cells:
        marks = [mark for mark, form in _FORMS.items() if form.fullmatch(cell.strip())]
        if len(marks) == 1:
            return marks[0]
    return "." if delimiter == "," else None


def _with_decimal_point(cell: str, mark: str | None) -> str:
    """Rewrite a number so that `float` can read it. Other text is returned unchanged."""
    if _AMBIGUOUS_NUMBER.fullmatch(cell):
        if mark is None and "," in cell:
            raise RecordError(
                "malformed",
                f"{cell} may have a decimal comma or a thousands separator. "
                "Save the file with decimal points and no separators.",
            )
        marks = mark or "."
    else:
        marks = ".,"
    for candidate in marks:
        if _FORMS[candidate].fullmatch(cell):
            group = "," if candidate == "." else "."
            return cell.translate(_UNGROUP).replace(group, "").replace(",", ".")
    return cell
