"""Numbers in a text table, with decimal points or decimal commas."""

import re
from collections.abc import Iterable

from stream_valuer.formats.cells import RecordError

_SPACES = " \u00a0\u202f'\u2019"
_UNGROUP = str.maketrans("\u2212", "-", _SPACES)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FORMS = {
    mark: re.compile(
        rf"[+\u2212-]?(?:\d*|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+)"
        rf"(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def find_decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """The mark that a table's numbers show, or None if all could be read both ways."""
    for cell in cells:
        marks = [mark for mark, form in _FORMS.items() if form.fullmatch(cell.strip())]
        if len(marks) == 1:
            return marks[0]
    return "." if delimiter == "," else None


def with_decimal_point(cell: str, mark: str | None) -> str:
    """A number as `float` reads it. Any other text comes back as it is."""
    if _EITHER.fullmatch(cell):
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
