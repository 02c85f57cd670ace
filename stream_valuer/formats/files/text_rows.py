"""The lines of a text table, cut into rows and cells."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from stream_valuer.formats.cells import RecordError
from stream_valuer.limits import MAX_MESSAGE_BYTES


class TextRow(NamedTuple):
    line: int
    original: str
    cells: list[str]
    fault: RecordError | None = None


def split_rows(lines: Iterator[tuple[int, str]], delimiter: str, width: int) -> Iterator[TextRow]:
    """The rows that are not blank. A broken quote costs one line, not the rest of the file."""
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
            yield TextRow(*taken[0], taken[0][1].split("\t"))
            continue
        original = "\n".join(line for _, line in taken)
        if len(original) > MAX_MESSAGE_BYTES:
            yield TextRow(taken[0][0], original, [], _too_large())
        elif any(cell.strip(" \t\u00a0\x1a") for cell in cells):
            yield TextRow(taken[0][0], original, cells)


def _are_whole_rows(lines: list[tuple[int, str]], width: int) -> bool:
    """In TSV with no quoting, one text may open a quote that a later one happens to close."""
    return width > 1 and all(line.count("\t") == width - 1 for _, line in lines if line.strip())


def _split_one_line(number: int, line: str, delimiter: str) -> TextRow:
    """A second try at a line that strict CSV refuses."""
    if len(line) > MAX_MESSAGE_BYTES:
        return TextRow(number, line, [], _too_large())
    unpadded = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', line)
    for text in (unpadded, unpadded.replace('\\"', '""')):  # Spark escapes with a backslash
        with suppress(csv.Error):
            reader = csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True)
            return TextRow(number, line, next(reader))
    if delimiter == "\t":  # much TSV is written with no quoting at all
        return TextRow(number, line, line.split("\t"))
    detail = 'a quote is not closed where its cell ends. Write a quote within a cell as "".'
    return TextRow(number, line, [], RecordError("malformed", detail))


def _too_large() -> RecordError:
    detail = f"the row is over the limit of {MAX_MESSAGE_BYTES >> 20} MiB. Shorten it."
    return RecordError("too_large", detail)
