"""Read nested fields by dotted paths, such as `payload.label`."""

import ast
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import msgspec

from stream_valuer.formats.fields.names import USUAL_NAMES, WRAPPERS, plain, unwrapped
from stream_valuer.formats.json_records import is_deeply_nested

# Qdrant and Weaviate name their vectors, Spark wraps them, and MongoDB wraps its ids.
_HOLDERS = {"id", *USUAL_NAMES["vector"].split()}
_PRINTED = re.compile(r"""\s*(\[|\{\s*["'}])""")
_UNPARSABLE = (ValueError, SyntaxError, TypeError, RecursionError, MemoryError, msgspec.DecodeError)


def is_opened(path: str, flags: Sequence[str]) -> bool:
    """Whether the keys inside the field at `path` count as columns.

    They do for a wrapper, an id, a vector, and a field that a flag points into. Other objects stay
    whole: the keys of a map of grades, for example, are document ids.
    """
    inner = unwrapped(path)
    prefixes = (f"{path}.".lower(), f"{inner}.".lower())
    is_flagged = any(flag.lower().startswith(prefixes) for flag in flags)
    return is_flagged or inner in WRAPPERS or plain(inner) in _HOLDERS


def as_json(text: str) -> Any:
    """The object or list that a text holds as JSON or as Python prints it, or else the text."""
    if _PRINTED.match(text) and not is_deeply_nested(text.encode(errors="replace")):
        for parse in (msgspec.json.decode, _python_literal):
            with suppress(*_UNPARSABLE):
                return parse(text.strip())
    return text


def as_object(cell: object) -> dict[str, Any]:
    """A cell as a dict, parsed if it is JSON or a printed Python dict. Otherwise an empty dict."""
    cell = as_json(cell) if isinstance(cell, str) else cell
    return cell if isinstance(cell, dict) else {}


def nested_names(
    objects: list[dict[str, Any]], names: Sequence[str], flags: Sequence[str]
) -> list[str]:
    """The dotted paths of the nested fields inside the columns `names`."""
    paths: list[str] = []
    for name in names:
        if is_opened(name, flags):
            inner = (as_object(nested_cell(cells, name)) for cells in objects)
            keys = dict.fromkeys(key for cell in inner for key in cell if isinstance(key, str))
            below = [f"{name}.{key}" for key in keys]
            paths += below + nested_names(objects, below, flags)
    return [path for path in dict.fromkeys(paths) if path not in names]


def nested_cell(cell: Any, path: str, *, loosely: bool = False) -> Any:
    """What lies at a dotted path, or None. The path enters JSON text, and lists give one flat list.

    A key may itself hold dots. With `loosely`, it may also be spelt in any way.
    """
    cell = as_json(cell) if isinstance(cell, str) else cell
    if isinstance(cell, list):
        found = (nested_cell(item, path, loosely=loosely) for item in cell)
        return [each for item in found for each in (item if isinstance(item, list) else [item])]
    if not isinstance(cell, dict):
        return None
    if path in cell:
        return cell[path]
    key = path
    while key := key.rpartition(".")[0]:
        inner = (
            nested_cell(cell[key], path[len(key) + 1 :], loosely=loosely) if key in cell else None
        )
        if inner is not None:
            return inner
    if not loosely:
        return None
    step, _, rest = path.partition(".")
    inner = next((cell[key] for key in cell if plain(str(key)) == plain(step)), None)
    return nested_cell(inner, rest, loosely=True) if rest else inner


def _python_literal(text: str) -> Any:
    with warnings.catch_warnings(action="ignore"):  # of odd escapes
        return ast.literal_eval(text)
