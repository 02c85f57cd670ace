"""Fields within fields, named by dotted paths."""

from collections.abc import Sequence
from typing import Any

from stream_valuer.formats.files.column_names import WRAPPERS, unwrapped


def is_opened(path: str, flags: Sequence[str]) -> bool:
    """Only wrappers and what a flag leads into: the keys of a map of grades are no columns."""
    prefixes = (f"{path}.".lower(), f"{unwrapped(path)}.".lower())
    return unwrapped(path) in WRAPPERS or any(flag.lower().startswith(prefixes) for flag in flags)


def nested_names(
    objects: list[dict[str, Any]], names: Sequence[str], flags: Sequence[str]
) -> list[str]:
    """The paths below `names`."""
    paths: list[str] = []
    for name in names:
        if is_opened(name, flags):
            inner = (nested_cell(cells, name) for cells in objects)
            keys = dict.fromkeys(key for cell in inner if isinstance(cell, dict) for key in cell)
            below = [f"{name}.{key}" for key in keys]
            paths += below + nested_names(objects, below, flags)
    return [path for path in dict.fromkeys(paths) if path not in names]


def nested_cell(cells: object, path: str) -> Any:
    """A key may hold dots itself."""
    if not isinstance(cells, dict):
        return None
    if path in cells:
        return cells[path]
    for at in (at for at, char in enumerate(path) if char == "."):
        if (cell := nested_cell(cells.get(path[:at]), path[at + 1 :])) is not None:
            return cell
    return None
