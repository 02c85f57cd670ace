"""Match data frames' columns by name, and warn of likely mistakes in the API's arguments."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from stream_valuer.errors import InputError
from stream_valuer.formats.fields.names import listed
from stream_valuer.model.labels import LabelMatcher


def column_names(frame: Any) -> list[Any] | None:
    """The column names of a pandas or polars frame, or of an Arrow table. Otherwise None."""
    for attribute in ("column_names", "columns"):
        if hasattr(type(frame), attribute):
            return list(getattr(frame, attribute))
    return None


def unchecked_names(frame: Any) -> list[Any] | None:
    """The queries' column names, with a warning that the store has none to check them against."""
    names = column_names(frame)
    if names and len(names) > 1 and names != list(range(len(names))):
        _warn("The store has no column names, so columns match by position. Check their order.")
    return names


def in_corpus_order(frame: Any, corpus_names: list[Any] | None) -> Any:
    """The frame of queries, with its columns reordered by name to match the corpus's."""
    names = column_names(frame)
    if names is None or corpus_names is None or names == corpus_names:
        return frame
    if len(names) == len(corpus_names) == 1:
        return frame
    by_text = {str(name): name for name in names}  # a saved frame's column 0 comes back as "0"
    missing = [str(name) for name in corpus_names if str(name) not in by_text]
    if len(missing) == len(corpus_names):
        _warn("The queries and the corpus share no column name, so columns match by position.")
        return frame
    if missing or len(by_text) < len(names):
        cause = f"lack the corpus's columns {listed(missing)}" if missing else "repeat a column"
        raise InputError(f"The queries {cause}. Rename them, or pass arrays to match by position.")
    ordered = [by_text[str(name)] for name in corpus_names]
    return frame.select(ordered) if hasattr(type(frame), "select") else frame[ordered]


def check_indexes(*, needs_ids: bool = False, **arguments: Any) -> None:
    """Warn if pandas indexes disagree or would be ignored, since rows match by position."""
    indexes = [
        (name, each.index)
        for name, each in arguments.items()
        if hasattr(getattr(each, "index", None), "equals")
    ]
    for name, index in indexes[1:]:
        if len(index) == len(indexes[0][1]) and not index.equals(indexes[0][1]):
            _warn(
                f"The indexes of `{indexes[0][0]}` and `{name}` disagree, and rows match by "
                f"position. To match by index, pass {name}.loc[{indexes[0][0]}.index]."
            )
    for name, index in indexes[: int(needs_ids)]:
        if list(index) != list(range(len(index))):
            _warn(
                f"The index of `{name}` is ignored, and documents are numbered from 0. "
                f"To keep it, pass ids={name}.index."
            )


def check_relevant(relevant: Any, n_documents: int) -> None:
    """Warn if `relevant` looks like a 0/1 mask, which would be read as the ids 0 and 1."""
    if not hasattr(relevant, "__len__") or not len(relevant) or n_documents < 2:
        return
    rows = np.asarray(relevant) if hasattr(relevant, "__array__") else relevant
    if all(_is_mask(row, n_documents) for row in rows):
        _warn(
            "`relevant` looks like a 0/1 mask, but it is read as lists of ids. "
            "For a mask, pass the ids that it picks, such as np.flatnonzero(row) for each row."
        )


def check_corpus_labels(labels: Iterable[str] | None) -> None:
    for warning in LabelMatcher(labels or ()).warnings():
        _warn(warning)


def check_query_labels(corpus_labels: Iterable[str], labels: list[str | None]) -> None:
    matcher = LabelMatcher(corpus_labels)
    for label in dict.fromkeys(filter(None, labels)):
        matcher.match(label)
    for note in matcher.notes:
        _warn(note)


def as_given(labels: Any, names: list[str], chosen: np.ndarray) -> np.ndarray:
    """Convert `chosen` labels from text back to the caller's type, so that "1" becomes 1 again.

    `labels` is the caller's argument, and `names` has the same labels as text.
    """
    given = np.asarray(labels).ravel()
    if len(given) != len(names):  # an iterator, which has been used up
        return chosen
    row_of = {name: row for row, name in enumerate(names)}
    return given[[row_of[name] for name in chosen]]


def _is_mask(row: Any, n_documents: int) -> bool:
    if not isinstance(row, list | tuple | np.ndarray) or len(row) != n_documents:
        return False
    if not all(cell in (0, 1) for cell in row):
        return False
    return len(set(row)) < len(row) or isinstance(row[0], bool | np.bool_)


def _warn(message: str) -> None:
    # Point at the user's call: skip this function, its caller, the public function and its
    # `naming_arguments` wrapper.
    warnings.warn(message, stacklevel=5)
