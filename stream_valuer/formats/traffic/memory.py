"""Served queries from lists, NumPy arrays and pandas objects."""

from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
import pyarrow as pa

from stream_valuer.errors import InputError
from stream_valuer.formats.fields.cells import RecordError, is_missing, quote, to_relevant
from stream_valuer.formats.traffic.cells import Faults, each_cell
from stream_valuer.formats.traffic.grades import to_votes
from stream_valuer.formats.traffic.lists import sound_lists, to_id_lists, to_ranking
from stream_valuer.formats.traffic.raw import Cells
from stream_valuer.model.limits import MAX_RELEVANT
from stream_valuer.model.traffic import COLUMNS, ID_LISTS, Kind, Records, as_lists, list_parts


def records_from_lists(rankings: Any, relevant: Any, votes: Any = None) -> Records:
    """A query for each ranking. The first bad row raises."""
    faults: Faults = {}
    served = _per_query(rankings, "rankings", None)
    judged = _per_query(relevant, "relevant", len(served.rows))
    ranking = to_id_lists(served, lambda cell: to_ranking(_as_list(cell)), faults)
    if (ids := sound_lists(judged, MAX_RELEVANT)) is not None:
        grades = as_lists(starts := list_parts(ids)[0], np.ones(starts[-1]))
    else:
        maps = each_cell(judged, lambda cell: {} if is_missing(cell) else to_relevant(cell), faults)
        ids = pa.array([list(each or ()) for each in maps], ID_LISTS)
        grades = pa.array([list((each or {}).values()) for each in maps], COLUMNS["grades"][0])
    kinds = np.full(len(served.rows), Kind.QUERY, np.int8)
    records = Records.of(kind=kinds, ranking=ranking, judged=ids, grades=grades)
    if votes is not None:
        cast = _per_query(votes, "votes", len(records))
        records = records.replace(vote=to_votes(cast, faults))
    if faults:
        raise InputError(f"The queries, row {min(faults)}: {faults[min(faults)]}")
    return records


def _per_query(values: Any, name: str, n_queries: int | None) -> Cells:
    if not isinstance(values, Iterable) or isinstance(values, str | bytes | Mapping | Set):
        raise InputError(f"{name} must have an entry for each query, and not be {quote(values)}.")
    values = values.to_numpy() if hasattr(values, "to_numpy") else values
    cells = values.tolist() if isinstance(values, np.ndarray) else list(values)
    if n_queries not in (None, len(cells)):
        what = "relevant lists" if name == "relevant" else name
        raise InputError(
            f"There are {n_queries:,} rankings but {len(cells):,} {what}. Give one for each."
        )
    if not set(map(type, cells)) <= {list}:
        cells = [
            each.tolist()
            if isinstance(each, np.ndarray)
            else list(each)
            if type(each) is tuple
            else each
            for each in cells
        ]
    return Cells(np.arange(len(cells)), cells)


def _as_list(cell: Any) -> Any:
    """In Python a map is refused, since nothing says whether it holds scores or distances."""
    if isinstance(cell, Mapping):
        raise RecordError(
            "malformed", f"the ranking must be a list of ids, best first, not {quote(cell)}."
        )
    return np.asarray(cell).tolist() if hasattr(cell, "__array__") else cell
