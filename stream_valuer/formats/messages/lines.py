"""Served records as JSON lines, for a worker to forward. Arrow writes the usual ones by column.

The bytes are those of `encode_records`, which makes Python objects for each record, and here only
gets the unusual ones.
"""

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_valuer.formats.traffic.native import encode_records
from stream_valuer.model.arrays import Flags, Floats
from stream_valuer.model.traffic import COLUMNS, ID_LISTS, TEXT, Kind, Records, Timing, text_parts

_WRITTEN = {"kind", "id", "time", "timing", "ranking", "judged", "grades"}
_NOT_IN_A_LINE = {"message", "offset", "match"}


def encode_lines(records: Records) -> pa.Array:
    """A line for each record, with its line feed."""
    kinds, is_plain = records.numbers("kind"), _are_plain(records)
    has_ranking = np.diff(records.lists("ranking")[0]) > 0
    is_judged = np.asarray(records.column("judged").is_valid())
    is_query = is_plain & (kinds == Kind.QUERY) & has_ranking & ~is_judged
    is_feedback = is_plain & (kinds == Kind.FEEDBACK) & (np.diff(records.lists("judged")[0]) == 1)
    lines, all_rows = [pa.array([], TEXT)], [np.zeros(0, np.int64)]
    for which, encode in (
        (is_query, _queries),
        (is_feedback, _feedback),
        (~is_query & ~is_feedback, _one_by_one),
    ):
        if len(rows := np.flatnonzero(which)):
            lines.append(encode(records.take(rows)))
            all_rows.append(rows)
    return pa.concat_arrays(lines).take(np.argsort(np.concatenate(all_rows)))


def _are_plain(records: Records) -> Flags:
    """Whether each record has only the columns written here, and ids that need no escape."""
    ids = records.column("id")
    is_plain = np.asarray(ids.is_valid()) & ~_are_odd(ids)
    for name in ("ranking", "judged"):
        starts, items = records.lists(name)
        is_plain[starts.searchsorted(np.flatnonzero(_are_odd(items)), "right") - 1] = False
    for name in COLUMNS.keys() - _WRITTEN - _NOT_IN_A_LINE:
        if name in records and (default := COLUMNS[name][1]) is None:
            is_plain &= np.asarray(records.column(name).is_null())
        elif name in records:
            numbers = records.numbers(name)
            is_plain &= np.isnan(numbers) if np.isnan(default) else numbers == default
    return np.asarray(is_plain)


def _are_odd(texts: pa.Array) -> Flags:
    """Null, or with a character that JSON escapes."""
    starts, content = text_parts(texts)
    is_odd = np.array(texts.is_null())
    escaped = np.flatnonzero((content < ord(" ")) | (content == ord('"')) | (content == ord("\\")))
    is_odd[starts.searchsorted(escaped, "right") - 1] = True
    return is_odd


def _queries(records: Records) -> pa.Array:
    ranking = pc.binary_join(records.column("ranking").cast(ID_LISTS), pa.scalar('","', TEXT))
    return _joined('{"ranking":["', ranking, '"],"id":"', records.column("id"), '"', *_end(records))


def _feedback(records: Records) -> pa.Array:
    grades = records.lists("grades")[1].to_numpy()
    ids = '{"query_id":"', records.column("id"), '","document_id":"', records.lists("judged")[1]
    return _joined(*ids, '","grade":', _numbers(grades), *_end(records))


def _one_by_one(records: Records) -> pa.Array:
    return _joined(pa.array(encode_records(records), pa.large_binary()).cast(TEXT), "\n")


def _end(records: Records) -> tuple[pa.Array, str]:
    times = records.numbers("time")
    is_own = (records.numbers("timing") == Timing.OWN) & ~np.isnan(times)
    return pc.if_else(is_own, _joined(',"time":', _numbers(times)), pa.scalar("", TEXT)), "}\n"


def _numbers(numbers: Floats) -> pa.Array:
    """msgspec spells them, since Arrow would write a whole one as an integer."""
    listed = msgspec.json.encode(numbers.tolist())[1:-1].decode()
    return pc.split_pattern(pa.array([listed], TEXT), ",").values


def _joined(*parts: pa.Array | str) -> pa.Array:
    texts = (
        pa.scalar(each, TEXT) if isinstance(each, str) else each.cast(TEXT) for each in (*parts, "")
    )
    return pc.binary_join_element_wise(*texts)
