"""The stored form of a query id's records: rows that `model/packing.py` has packed, end to end.

Format 2 stored a MessagePack list. Such a value is converted when it is read, and replaced when its
id next changes or expires, so an upgrade need not rewrite the join.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from stream_valuer.engine.served.join import Match
from stream_valuer.engine.served.rankings import Grouped, NameDocuments
from stream_valuer.model.arrays import Flags
from stream_valuer.model.packing import pack, unpack
from stream_valuer.model.traffic import TEXT, Kind, Records, Timing, as_list

_FIRST_BYTE_OF_LIST = 0x90  # a packed row starts with a length below this


def encode_states(records: Records, grouped: Grouped, is_saved: Flags) -> dict[str, bytes]:
    """The saved records by query id. Queries without an id wait for nothing, and are left out."""
    rows = np.flatnonzero(is_saved & (grouped.groups < len(grouped.ids)))
    if not len(rows):
        return {}
    rows = rows[np.argsort(grouped.groups[rows], kind="stable")]
    groups, firsts = np.unique(grouped.groups[rows], return_index=True)
    starts, packed = pack(records.take(rows))
    content, bounds = packed.tobytes(), [*starts[firsts].tolist(), len(packed)]
    states = (content[start:end] for start, end in pairwise(bounds))
    return dict(zip(as_list(grouped.ids.take(groups)), states, strict=True))


def decode_states(states: Mapping[str, bytes], name: NameDocuments) -> Records:
    if not states:
        return Records.of(id=[])
    packed = [
        state if state[0] < _FIRST_BYTE_OF_LIST else _from_format_2(state, name)
        for state in states.values()
    ]
    records, positions = unpack(b"".join(packed))
    ends = np.cumsum(np.fromiter(map(len, packed), np.int64, len(packed)))
    return records.replace(
        id=pa.array(list(states), TEXT).take(ends.searchsorted(positions, "right"))
    )


class _Query2(msgspec.Struct, array_like=True, tag=0):
    offset: int
    time: float
    has_own_time: bool
    id: str | None
    ranking: list[int]
    grades: dict[int, float]
    fixed_grades: dict[int, float]  # by rank, or -1: its own grades and those that have expired
    label: str | None
    unranked: list[str]
    text: str | None = None


class _Feedback2(msgspec.Struct, array_like=True, tag=1):
    offset: int
    time: float
    has_own_time: bool
    document_id: str | None
    grade: float
    match: str
    rank: int = -1
    query: int = -1  # an index in the list; -1 if there is none, or if it has expired


def _from_format_2(state: bytes, name: NameDocuments) -> bytes:
    entries = msgspec.msgpack.decode(state, type=list[_Query2 | _Feedback2])
    clocks = {each.has_own_time for each in entries if isinstance(each, _Query2)}
    rows: list[dict[str, Any]] = []
    for entry in entries:
        timing = Timing.OWN if entry.has_own_time else Timing.ARRIVAL
        row: dict[str, Any] = {"offset": entry.offset, "time": entry.time, "timing": timing}
        if isinstance(entry, _Query2):
            graded = [entry.ranking[rank] if rank >= 0 else -1 for rank in entry.fixed_grades]
            row |= {
                "kind": Kind.QUERY,
                "ranking": entry.ranking,
                "judged": name(np.array(graded, np.int32)).to_pylist() + entry.unranked,
                "grades": [*entry.fixed_grades.values()] + [1.0] * len(entry.unranked),
                "label": entry.label,
                "text": entry.text,
            }
        else:
            # Format 2 held feedback to the window even by another clock. Such feedback was counted
            # for nothing, and must not be found to match now.
            is_final = entry.query < 0 and (
                entry.match == "matched"
                or (entry.match == "outside_window" and clocks != {entry.has_own_time})
            )
            match = Match.RETIRED if is_final else Match[entry.match.upper()]
            row |= {"judged": [entry.document_id], "grades": [entry.grade], "match": match}
        rows.append(row)
    columns = {key: [row.get(key) for row in rows] for key in set().union(*rows)}
    ranking = pa.array(columns.pop("ranking", [None] * len(rows)), pa.large_list(pa.int32()))
    return pack(Records.of(**columns, ranking=ranking))[1].tobytes()
