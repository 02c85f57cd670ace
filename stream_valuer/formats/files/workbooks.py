"""Excel workbooks, whose first sheet is read like the CSV file that it would be saved as."""

import csv
import io
import logging
from collections.abc import Iterator
from dataclasses import replace

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import RawBatch
from stream_valuer.formats.files.delimited import read_delimited
from stream_valuer.formats.files.source import Source

logger = logging.getLogger(__name__)


def read_workbook(source: Source) -> Iterator[RawBatch]:
    text = io.StringIO()
    csv.writer(text).writerows([_as_text(cell) for cell in row] for row in _rows(source))
    settings = replace(source.finder.settings, delimiter=",", encoding="utf-8")
    finder = replace(source.finder, settings=settings)
    return read_delimited(
        replace(source, stream=io.BytesIO(text.getvalue().encode()), finder=finder)
    )


def _rows(source: Source) -> list[list[object]]:
    try:
        import python_calamine as calamine
    except ImportError as error:
        raise InputError(
            f"{source.name} is a workbook. Run pip install '.[excel]' in a clone of "
            "stream-valuer, or save the sheet as CSV."
        ) from error
    try:
        with source.seekable() as file, calamine.load_workbook(file) as book:
            visible = calamine.SheetVisibleEnum.Visible
            names = [sheet.name for sheet in book.sheets_metadata if sheet.visible == visible]
            sheets = [sheet for sheet in map(book.get_sheet_by_name, names) if sheet.height]
            if len(sheets) > 1:
                note = "%s has several sheets; reading the first, %r."
                logger.warning(note, source.name, sheets[0].name)
            rows = sheets[0].to_python(skip_empty_area=False) if sheets else []
            return [list(row) for row in rows]
    except calamine.CalamineError as error:
        raise InputError(f"{source.name} cannot be read: {error}. Save it again.") from error


def _as_text(cell: object) -> str:
    """A cell as CSV text. Workbooks store all numbers as floats, and the id 7 must not be 7.0."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) <= 2**53:
        return str(int(cell))
    return str(cell).lower() if isinstance(cell, bool) else str(cell)
