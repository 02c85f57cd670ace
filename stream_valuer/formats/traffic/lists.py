"""From unchecked cells to lists of ids: rankings, and the ids that a query calls relevant."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pyarrow as pa

from stream_valuer.formats.fields.cells import RecordError, as_number, check_relevant_count, quote
from stream_valuer.formats.fields.lists import parse_relevant
from stream_valuer.formats.fields.names import named
from stream_valuer.formats.fields.paths import as_json
from stream_valuer.formats.traffic import names
from stream_valuer.formats.traffic.cells import Faults, as_arrow, each_cell, sound_ids, to_id
from stream_valuer.formats.traffic.raw import Cells, follow, is_list
from stream_valuer.model.traffic import ID_LISTS, MAX_RANKING, as_lists, list_parts

# In brackets that match, or as NumPy, PyTorch and PostgreSQL wrap them.
_PRINTED_LIST = re.compile(
    r"\s*(set\(\)|\[.*\]|\{.*\}|\(.*\)|(array|np\.array|tensor)\(\[.*\)|ARRAY\[.*\])(::[\w\[\]]+)?\s*",
    re.DOTALL,
)
_SEPARATORS = "\n|;\t, "  # the likeliest first, for a column in which several are as common


def separator_of(texts: Iterable[str]) -> str:
    """What parts the ids in a column of plain text. Empty if each cell is one id."""
    texts = [text.strip() for text in texts if not is_printed_list(text)]
    counts = {mark: sum(mark in text for text in texts) for mark in _SEPARATORS}
    # Ids often hold spaces, so a space parts them only if nothing else does.
    return max(("", *_SEPARATORS[:-1]), key=lambda mark: counts.get(mark, 0)) or " " * bool(
        counts[" "]
    )


def is_printed_list(text: str) -> bool:
    return bool(_PRINTED_LIST.fullmatch(text))


def parsed(cell: Any, separator: Callable[[str], str]) -> Any:
    """A cell as a list or a map if it spells one. `separator` gives the mark for plain text."""
    if hasattr(cell, "__array__"):
        return np.asarray(cell).tolist()
    if not isinstance(cell, str):
        return cell
    if is_printed_list(cell):
        # Only objects need a full parser. The other one keeps 007 and 1.10 as they are.
        if re.search(r"""[\[,]\s*[\[{(]|["']\s*:""", cell) and (found := as_json(cell)) is not cell:
            return found
        return parse_relevant(cell)
    mark = separator(cell)
    return [word.strip() for word in (cell.split(mark) if mark else [cell]) if word.strip()]


def to_ranking(cell: Any, *, has_gaps: bool = False) -> list[str | None]:
    """Ids, best first, from a list of ids, of hits or of pairs, or from a map of scores."""
    if isinstance(cell, Mapping):
        scores = {key: as_number(score) for key, score in cell.items() if score is not None}
        if all(score is not None and score == score for score in scores.values()):
            cell = sorted(scores, key=lambda key: (scores[key], str(key)), reverse=True)
    if not isinstance(cell, Iterable) or isinstance(cell, str | bytes | Mapping | Set):
        detail = f"the ranking must be a list of ids, best first, not {quote(cell)}."
        raise RecordError("malformed", detail)
    if len(items := list(cell)) > MAX_RANKING:
        detail = f"the ranking has over {MAX_RANKING:,} documents. Keep the first of them."
        raise RecordError("too_large", detail)
    return [
        None if item is None and has_gaps else to_id(id_within(item, "--ranking-field"))
        for item in items
    ]


def to_id_lists(cells: Cells, convert: Callable[[Any], Sequence[Any]], faults: Faults) -> pa.Array:
    """`convert` reads one cell. It must leave a list of sound ids as it is."""
    if (lists := sound_lists(cells, MAX_RANKING, of_hits=True)) is not None:
        return lists
    return pa.array([each or [] for each in each_cell(cells, convert, faults)], ID_LISTS)


def sound_lists(cells: Cells, limit: int, *, of_hits: bool = False) -> pa.Array | None:
    """The cells as lists of text, if each lists up to `limit` sound ids, or else `of_hits`."""
    array = as_arrow(cells)
    if array is None or not is_list(array.type) or array.null_count:
        return None
    starts, items = list_parts(array)
    if of_hits and pa.types.is_struct(items.type):
        key = named([each.name for each in items.type], names.USUAL["hit_id"])
        items = items if key is None else items.flatten()[items.type.get_field_index(key)]
    if (ids := sound_ids(items)) is None or np.diff(starts).max(initial=0) > limit:
        return None
    return as_lists(starts, ids)


def to_judgments(cell: Any, to_grade: Callable[[Any], float | None]) -> dict[str, float]:
    """Relevant ids with their grades, from a map, from nested lists or from one id."""
    if isinstance(cell, Mapping) and named(list(map(str, cell)), names.USUAL["hit_id"]) is None:
        check_relevant_count(len(cell))
        grades = {to_id(key, "relevant id"): to_grade(grade) for key, grade in cell.items()}
        return {key: grade for key, grade in grades.items() if grade is not None}
    items, judged = _flattened(cell), dict[str, float]()
    check_relevant_count(len(items))
    for item in items:
        if item is not None and (grade := to_grade(_grade_within(item))) is not None:
            key = to_id(id_within(item, "--relevant-field"), "relevant id")
            judged[key] = max(grade, judged.get(key, 0))
    return judged


def in_stated_order(ranking: list[Any], ranks: Sequence[float]) -> tuple[list[Any], int]:
    """A ranking by its hits' ranks, with None in the gaps, and how many results came before it."""
    order = sorted(range(len(ranking)), key=ranks.__getitem__)
    if len(set(ranks)) < len(ranks):
        return [ranking[at] for at in order], 0
    first = int(ranks[order[0]])
    places = [None] * (int(ranks[order[-1]]) - first + 1)
    for at in order:
        places[int(ranks[at]) - first] = ranking[at]
    return places, max(first - 1, 0)


def keys_of_hits(cells: Cells, path: str) -> list[str]:
    """The keys that any object in the lists at `path` within the cells has."""
    values = cells.values
    if not path and not isinstance(values, list) and is_list(values.type):
        kind = values.type.value_type
        return [each.name for each in kind] if pa.types.is_struct(kind) else []
    lists = (follow(cell, path) if path else _as_objects(cell) for cell in cells.objects())
    hits = (hit for each in lists if type(each) is list for hit in _hits(each))
    return sorted({str(key) for hit in hits for key in hit})


def _hits(items: list[Any]) -> Iterable[dict[Any, Any]]:
    return (
        (each for each in items if type(each) is dict) if items and type(items[0]) is dict else ()
    )


def _as_objects(cell: Any) -> Any:
    return as_json(cell) if isinstance(cell, str) and "{" in cell else cell


def _flattened(cell: Any) -> list[Any]:
    if not isinstance(cell, list | tuple | Set | range):
        return [cell]
    return [each for item in cell for each in ([item] if _is_pair(item) else _flattened(item))]


def _is_pair(item: Any) -> bool:
    """Whether a list is an id with its score or grade, and not two ids."""
    if not isinstance(item, list | tuple) or len(item) != 2:
        return False
    return isinstance(item[1], float) or (isinstance(item[0], str) and isinstance(item[1], int))


def _grade_within(item: Any) -> Any:
    """What a relevant item says of itself. Without a grade, it is relevant."""
    if _is_pair(item):
        return item[1]
    wanted = [key for role in ("click", "grade") for key in names.USUAL[role]] + ["relevant"]
    key = named(list(map(str, item)), wanted) if isinstance(item, dict) else None
    return True if key is None else item[key]


def id_within(item: Any, flag: str) -> Any:
    """The id in a hit, or in a pair of an id and a score."""
    if _is_pair(item):
        return item[0]
    if not isinstance(item, dict):
        return item
    keys = [str(key) for key, cell in item.items() if cell is not None]
    if (key := named(keys, names.USUAL["hit_id"])) is None:
        detail = f"the list holds objects with no id. Give the path to their ids with {flag}."
        raise RecordError("malformed", detail)
    return item[key]
