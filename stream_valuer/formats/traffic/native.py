"""Records as messages in our own JSON form, which `reader.py` reads back as the same records.

Stores recognise a file by these bytes, so a record that release 1.1 knew must keep its form.
"""

from itertools import pairwise
from typing import Any, TypeAlias

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_valuer.formats.traffic import names
from stream_valuer.model.arrays import Floats
from stream_valuer.model.traffic import TEXT, Kind, Records, Timing, as_list, as_lists, text_parts

_QUERY = int(Kind.QUERY)


class Piece(msgspec.Struct, omit_defaults=True, gc=False):
    kind: int
    place: float = 0.0
    span: int = 0
    parent: int = 0


class ServedQuery(msgspec.Struct, omit_defaults=True, gc=False):
    ranking: list[str | None]
    id: str | None = None
    time: float | None = None
    text: str | None = None
    relevant: dict[str, float] | None = None
    label: str | None = None
    grade: float | None = None  # of the whole answer
    vote: float | None = None
    piece: Piece | None = msgspec.field(default=None, name=names.PIECE)


class Feedback(msgspec.Struct, omit_defaults=True, gc=False):
    query_id: str
    document_id: str | None = None
    grade: float = 1.0
    time: float | None = None


class Vote(msgspec.Struct, omit_defaults=True, gc=False):
    """Feedback with a vote, whose grade has no default."""

    query_id: str
    grade: float
    vote: float
    document_id: str | None = None
    time: float | None = None


NativeRecord: TypeAlias = ServedQuery | Feedback | Vote

encode_native = msgspec.json.Encoder().encode


def encode_records(records: Records) -> list[bytes]:
    """A line for each record. A time that the record was only given is left out."""
    return list(map(encode_native, _as_structs(records, _rankings_as_json(records))))


def as_native(records: Records) -> list[NativeRecord]:
    return _as_structs(records, _lists(records, "ranking"))


def _rankings_as_json(records: Records) -> list[Any]:
    """Each ranking as finished JSON, unless an id needs an escape. That spares an object per id."""
    starts, ids = records.lists("ranking")
    content = text_parts(ids)[1]
    if ids.null_count or ((content < 32) | (content == ord('"')) | (content == ord("\\"))).any():
        return _lists(records, "ranking")
    start, comma, end, empty, nothing = (
        pa.scalar(each, TEXT) for each in ('["', '","', '"]', "[]", "")
    )
    texts = pc.binary_join_element_wise(
        start, pc.binary_join(as_lists(starts, ids), comma), end, nothing
    )
    texts = pc.if_else(np.diff(starts) > 0, texts, empty).cast(pa.large_binary())
    return list(map(msgspec.Raw, as_list(texts)))


def _as_structs(records: Records, rankings: list[Any]) -> list[NativeRecord]:
    kinds, places, spans, parents = (
        records.numbers(name).tolist() for name in ("kind", "place", "span", "parent")
    )
    times = np.where(records.numbers("timing") == Timing.OWN, records.numbers("time"), np.nan)
    rows = zip(
        *(as_list(records.column(name)) for name in ("id", "text", "label")),
        rankings,
        *(_lists(records, name) for name in ("judged", "grades")),
        *(_with_nulls(each) for each in (times, records.numbers("vote"))),
        np.asarray(records.column("judged").is_valid()).tolist(),
        strict=True,
    )
    native: list[NativeRecord] = []
    for at, (name, text, label, ranking, judged, grades, time, vote, is_judged) in enumerate(rows):
        if not kinds[at]:
            native.append(
                Feedback(name, judged[0], grades[0], time)
                if vote is None
                else Vote(name, grades[0], vote, judged[0], time)
            )
            continue
        query = ServedQuery(ranking, name, time, text, None, label, None, vote)
        if is_judged:
            _add_judgments(query, judged, grades)
        if kinds[at] != _QUERY or spans[at] or (type(ranking) is list and None in ranking):
            query.piece = Piece(kinds[at], places[at], spans[at], parents[at])
        native.append(query)
    return native


def _add_judgments(query: ServedQuery, ids: list[Any], grades: list[float]) -> None:
    relevant: dict[Any, float] = {}
    for key, grade in zip(ids, grades, strict=True):
        relevant[key] = max(grade, relevant.get(key, 0.0))
    query.grade = relevant.pop(None, None)
    query.relevant = relevant if relevant or not ids else None


def _lists(records: Records, name: str) -> list[list[Any]]:
    starts, values = records.lists(name)
    items = as_list(values)
    return [items[start:end] for start, end in pairwise(starts.tolist())]


def _with_nulls(numbers: Floats) -> list[float | None]:
    cells = numbers.astype(object)
    cells[np.isnan(numbers)] = None
    return list(cells.tolist())
