"""Rankings and their relevant ids from lists, NumPy arrays and pandas objects, as flat arrays."""

from collections.abc import Callable, Iterable, Mapping, Set
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_valuer.compute import kernel
from stream_valuer.errors import InputError
from stream_valuer.formats.fields.cells import RecordError, is_missing, quote, to_relevant
from stream_valuer.formats.traffic_checks import to_ranking
from stream_valuer.model.arrays import Flags, Floats, Ints
from stream_valuer.model.traffic import MAX_ID_LENGTH, MAX_RANKING, GradedRankings

T = TypeVar("T")


def rankings_from_lists(rankings: Any, relevant: Any, k: int) -> tuple[GradedRankings, list[str]]:
    """The checked rankings, and the documents' ids in order of first appearance."""
    rankings, relevant = _per_query(rankings, "rankings"), _per_query(relevant, "relevant")
    if len(rankings) != len(relevant):
        raise InputError(
            f"There are {len(rankings):,} rankings but {len(relevant):,} relevant lists. "
            "Give one for each."
        )
    served = _plain_lists(rankings)
    if served is None:
        served = _text_lists(_each(rankings, to_ranking))
    if (judged := _plain_lists(relevant)) is not None:
        grades = np.ones(len(judged.values))
    else:
        maps = _each(relevant, lambda cell: {} if is_missing(cell) else to_relevant(cell))
        judged = _text_lists([[key for key in each if each[key]] for each in maps])
        grades = np.array([grade for each in maps for grade in each.values() if grade], np.float64)

    encoded = served.values.dictionary_encode()
    ids, wanted = encoded.dictionary.cast(pa.large_string()), judged.values.cast(pa.large_string())
    numbers = pc.index_in(wanted, ids).fill_null(len(ids))
    starts, codes, judged_starts, judged_codes = (
        np.array(each, np.int64)
        for each in (served.offsets, encoded.indices, judged.offsets, numbers)
    )
    lengths, documents, clicks, is_unranked = _grade(
        starts, codes, judged_starts, judged_codes, grades, len(ids), k
    )
    unranked = wanted.filter(is_unranked).to_pylist()
    no_grades = np.zeros(len(lengths))
    return GradedRankings(lengths, documents, clicks, no_grades, None, unranked), ids.to_pylist()


def _per_query(values: Any, name: str) -> list[Any]:
    if not isinstance(values, Iterable) or isinstance(values, str | bytes | Mapping | Set):
        raise InputError(f"{name} must have an entry for each query, and not be {quote(values)}.")
    return list(values.to_numpy() if hasattr(values, "to_numpy") else values)


def _plain_lists(rows: list[Any]) -> pa.Array | None:
    """The fast path: rows of valid ids, all integers or all strings, as Arrow lists. Else None."""
    if not set(map(type, rows)) <= {list, tuple, np.ndarray}:
        return None
    with suppress(pa.ArrowException, ValueError, TypeError, OverflowError):
        sample = pa.array(next((row for row in rows if len(row)), [])).type
        is_text = pa.types.is_string(sample)
        if is_text or pa.types.is_integer(sample):
            lists = pa.array(rows)
            if lists.type.value_type != sample or lists.values.null_count:
                return None
            sizes = np.asarray(pc.binary_length(lists.values)) if is_text else np.ones(1)
            is_sound = sizes.min() > 0 and sizes.max() <= MAX_ID_LENGTH
            if is_sound and np.diff(lists.offsets).max() <= MAX_RANKING:
                return lists
    return None


def _text_lists(rows: list[list[str]]) -> pa.Array:
    return pa.array(rows, pa.large_list(pa.large_string()))


def _each(rows: list[Any], check: Callable[[Any], T]) -> list[T]:
    checked: list[T] = []
    try:
        for row in rows:
            checked.append(check(row))
    except RecordError as fault:
        raise InputError(f"The queries, row {len(checked)}: {fault}") from None
    return checked


@kernel
def _grade(
    starts: Ints,
    served: Ints,
    judged_starts: Ints,
    judged: Ints,
    grades: Floats,
    n_documents: int,
    k: int,
) -> tuple[Ints, Ints, Floats, Flags]:
    """Attach grades to the rankings, drop repeated documents, and cut off the unneeded tails.

    A ranking ends after its top K or its last relevant document, whichever is later. Returns the
    lengths, the documents, their grades, and a flag for each relevant id that its query did not
    serve.
    """
    lengths, is_unranked = np.zeros(len(starts) - 1, np.int64), np.zeros(len(judged), np.bool_)
    documents, clicks = np.empty(len(served), np.int64), np.zeros(len(served))
    # Indexed by document. The extra last slot stands for all ids that were never served.
    last_query, position = np.full(n_documents + 1, -1), np.zeros(n_documents + 1, np.int64)
    start = 0
    for query in range(len(lengths)):
        end = start
        for document in served[starts[query] : starts[query + 1]]:
            if last_query[document] != query:
                last_query[document], position[document], documents[end] = query, end, document
                end += 1
        lengths[query] = min(k, end - start)
        for at in range(judged_starts[query], judged_starts[query + 1]):
            if last_query[judged[at]] == query:
                clicks[position[judged[at]]] = grades[at]
                lengths[query] = max(lengths[query], position[judged[at]] + 1 - start)
            else:
                is_unranked[at] = True
        start += lengths[query]
    return lengths, documents[:start], clicks[:start], is_unranked
