"""Guess from a column's first cells what it holds, when its name is not a usual one."""

import re
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from stream_valuer.formats.fields.cells import RecordError, as_number, is_missing, to_name, to_time
from stream_valuer.formats.fields.names import USUAL_NAMES, plain
from stream_valuer.formats.fields.times import spelt_date
from stream_valuer.formats.fields.vectors import to_vector

Sample: TypeAlias = Callable[[str], list[Any]]  # returns the first cells of the named column

_VECTOR_NAME = re.compile(r"(?<![a-z])(emb|vec)|embedding|vector", re.IGNORECASE)
_PRINTED_LIST = re.compile(r"\s*(?:[\w.]+\()?[\[{(]")
_WHOLE_NUMBER_LISTS = re.compile(
    r"(id|mask|token|span|offset|page|range|tag|label|position|sort)s?$"
)
# Columns of short numeric lists that are metadata. They must not be taken for the text's vector.
_DESCRIPTIONS = re.compile(
    r"(box|location|geo|l[ao][tn]g?l[aon]+[tng]|score|rating|prob|logit)e?s?$"
)
_ID_WORDS = ("id", "uid", "uuid", "guid", "key", "pk", "pmid", "sku", "identifier", "oid")
_GROUP_WORDS = "relevant target author tenant parent cluster group"
_ID_NAME = re.compile(r"(chunk|passage|item|product|article|node|record|row|point|page|para)id")
_TIME_NAME = re.compile(
    r"time|date|epoch|created|asked|logged|received|(^|[\W_])(ts|at|when)($|[\W_])|(?-i:At$)", re.I
)
_OTHER_TIME_NAME = re.compile(r"birth|^dob$|version|candidate|elapsed|duration|latency", re.I)
_SERIAL_OR_DATE = re.compile(r"4\d{4}([.,]\d+)?$|\d+[-/.]\d+[-/.]\d")
_UNNAMED_INDEX = re.compile(r"|Unnamed: 0|__index_level_0__|index|idx")
_CELLS = 16  # enough cells to tell what a column holds


def holds_vectors(name: str, cells: list[Any], is_beside_text: bool) -> bool:
    """Whether the cells are lists of numbers, nearly all of one length."""
    cells = _present(cells)[:_CELLS]
    is_hash = all(isinstance(cell, str) and re.fullmatch(r"[\da-f]+", cell) for cell in cells)
    is_named = bool(_VECTOR_NAME.search(name)) and not is_hash
    vectors = [
        vector
        for cell in cells
        if is_named or isinstance(cell, list | np.ndarray) or _is_printed_list(cell)
        if (vector := _attempt(to_vector, cell)) is not None
    ]
    # Any short word is valid base64, so a base64 cell must hold at least 8 numbers to count.
    is_packed = any(isinstance(cell, str) and re.fullmatch(r"[\w+/-]+", cell) for cell in cells)
    lengths = [len(vector) for vector in vectors if len(vector) >= (8 if is_packed else 2)]
    if not lengths or max(map(lengths.count, lengths)) <= len(cells) * (0.4 if is_named else 0.7):
        return False
    numbers = np.concatenate(vectors)
    is_whole = bool((numbers == np.round(numbers)).all())
    if is_whole and _WHOLE_NUMBER_LISTS.search(plain(name)):
        return False
    if is_named or not is_beside_text:
        return True
    # Whole numbers that are quoted or too large for a byte are ids, years or counts.
    is_quoted = any(quote in str(cells[0])[:16] for quote in "'\"")
    is_described = max(lengths) <= 8 and _DESCRIPTIONS.search(plain(name))
    return not (is_described or (is_whole and (is_quoted or numbers.max() > 255)))


def holds_times(name: str, cells: list[Any]) -> bool:
    """Whether most cells are plausible times. Numbers count only under a time-like column name."""
    cells = _present(cells)
    if not cells or _OTHER_TIME_NAME.search(name):
        return False
    if as_number(cells[0]) is not None and not _is_time_name(name):
        return False
    moments = (spelt_date(cell, True) or spelt_date(cell, False) or cell for cell in cells)
    return sum(_attempt(to_time, moment) is not None for moment in moments) >= 0.75 * len(cells)


def holds_unreadable_times(name: str, cells: list[Any]) -> bool:
    """Whether a column has a time-like name and holds spreadsheet day numbers or odd dates."""
    return _is_time_name(name) and any(
        _SERIAL_OR_DATE.match(str(cell)) for cell in _present(cells)[:_CELLS]
    )


def holds_numbers(cells: list[Any]) -> bool:
    cells = [c.replace(",", ".") if isinstance(c, str) else c for c in _present(cells)[:_CELLS]]
    return bool(cells) and None not in map(as_number, cells)


def holds_names(cells: list[Any], *, distinct: bool) -> bool:
    """Whether every cell could be an id, a label or an owner."""
    names = [None if is_missing(cell) else _attempt(to_name, cell) for cell in cells]
    return None not in names and (not distinct or len(set(names)) == len(names))


def holds_nearly_ids(name: str, cells: list[Any]) -> bool:
    """Whether a column is named like an id and over half of its cells are distinct."""
    return is_id_name(name) and len(set(map(str, cells))) > len(cells) / 2


def is_id_name(name: str) -> bool:
    """Whether a column name suggests the record's own id.

    `chunk_id` and `chunkId` do. `valid` does not, nor does `label_id`, which names another field.
    """
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    others = f"{USUAL_NAMES['label']} {USUAL_NAMES['owner']} {_GROUP_WORDS}".split()
    is_id = bool(words) and words[-1] in _ID_WORDS and not set(words) & set(others)
    return is_id or bool(_ID_NAME.fullmatch(plain(name)))


def is_unnamed_index(name: str) -> bool:
    """Whether a column has the name that pandas or polars gives to an unnamed row index."""
    return bool(_UNNAMED_INDEX.fullmatch(name))


def _is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.search(name)) and not (is_id_name(name) or _OTHER_TIME_NAME.search(name))


def _is_printed_list(cell: object) -> bool:
    return isinstance(cell, str) and bool(_PRINTED_LIST.match(cell))


def _present(cells: Sequence[Any]) -> list[Any]:
    return [cell for cell in cells[:128] if not is_missing(cell)]


def _attempt(convert: Callable[[Any], Any], cell: object) -> Any:
    try:
        return convert(cell)
    except RecordError:
        return None
