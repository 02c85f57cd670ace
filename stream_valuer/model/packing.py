"""Records as bytes, row by row, so that the records of one query id can be stored as one value.

A row is one field after another, each a length in LEB128 and then that many bytes. The numeric
columns form the first two fields, of which the second is empty in most rows. Equal records give
equal bytes, whatever batch they are in.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from stream_valuer.compute import kernel
from stream_valuer.model.arrays import Ints, read_only, starts_of
from stream_valuer.model.traffic import TEXT, Records, as_lists, gather, text_parts

_USUAL = np.dtype(
    [("kind", "i1"), ("timing", "i1"), ("match", "i1"), ("offset", "<i8"), ("time", "<f8")]
)
_RARE = np.dtype([("span", "<i8"), ("parent", "<i8"), ("place", "<f8"), ("vote", "<f8")])
_N_FIELDS = 8

_Field = tuple[Ints, np.ndarray]  # where each row's items start, and the items


def pack(records: Records) -> tuple[Ints, np.ndarray]:
    """Where each row starts and, last, where all end; and the rows' bytes.

    `ranking` must hold numbers, and `judged` ids. The columns `id` and `message` are left out.
    """
    usual, rare = (_as_rows(records, kind) for kind in (_USUAL, _RARE))
    has_rare = (rare["span"] != 0) | (rare["parent"] != 0) | (rare["place"] != 0)
    has_rare |= ~np.isnan(rare["vote"])
    judged_starts, judged = records.lists("judged")
    id_starts, id_bytes = text_parts(judged)
    fields: list[_Field] = [
        (np.arange(len(records) + 1), usual),
        (starts_of(has_rare), rare[has_rare]),
        records.documents("ranking"),
        (judged_starts, records.lists("grades")[1].to_numpy()),
        (judged_starts, np.diff(id_starts).astype("<u4")),
        (id_starts[judged_starts], id_bytes),
        text_parts(records.column("text")),
        text_parts(records.column("label")),
    ]
    return _interleave_fields(fields)


def unpack(packed: bytes) -> tuple[Records, Ints]:
    """The records in some packed rows, and the position in `packed` at which each starts."""
    content = read_only(np.frombuffer(packed, np.uint8))
    firsts, lengths = _find_fields(content, len(content) // (_USUAL.itemsize + _N_FIELDS))

    def field(number: int, kind: np.dtype | str) -> _Field:
        starts = starts_of(lengths[number])
        items = gather(content, read_only(firsts[number]), read_only(starts)).view(kind)
        return starts // items.itemsize, items

    usual, (judged_starts, grades) = field(0, _USUAL)[1], field(3, "<f8")
    numbers = {name: usual[name].copy() for name in _USUAL.names or ()}
    if lengths[1].any():
        rare = _as_rows(Records.of(kind=numbers["kind"]), _RARE)
        rare[lengths[1] > 0] = field(1, _RARE)[1]
        numbers |= {name: rare[name].copy() for name in _RARE.names or ()}
    judged = _texts(starts_of(field(4, "<u4")[1]), field(5, "u1")[1])
    records = Records.of(
        **numbers,
        ranking=as_lists(*field(2, "<i4")),
        judged=as_lists(judged_starts, judged),
        grades=as_lists(judged_starts, grades),
        text=_texts(*field(6, "u1")) if lengths[6].any() else None,
        label=_texts(*field(7, "u1")) if lengths[7].any() else None,
    )
    return records, firsts[0] - 1


def _as_rows(records: Records, kind: np.dtype) -> np.ndarray:
    rows = np.empty(len(records), kind)
    for name in kind.names or ():
        rows[name] = records.numbers(name)
    return rows


def _interleave_fields(fields: Sequence[_Field]) -> tuple[Ints, np.ndarray]:
    sizes = np.array([np.diff(starts) * items.itemsize for starts, items in fields], np.int64)
    n_length_bytes = 1 + sum(sizes >= 128**n for n in range(1, 5))
    row_starts = starts_of((sizes + n_length_bytes).sum(axis=0))
    packed, cursors = np.empty(row_starts[-1], np.uint8), row_starts[:-1].copy()
    for size, (_, items) in zip(sizes, fields, strict=True):
        _append(packed, cursors, size, read_only(np.ascontiguousarray(items).view(np.uint8)))
    return row_starts, packed


def _texts(starts: Ints, content: np.ndarray) -> pa.Array:
    """No id, text or label is empty, so an empty one stands for null."""
    is_valid = np.packbits(np.diff(starts) > 0, bitorder="little")
    buffers = [pa.py_buffer(each) for each in (is_valid, starts, content)]
    return pa.Array.from_buffers(TEXT, len(starts) - 1, buffers)


@kernel
def _append(packed: np.ndarray, cursors: Ints, sizes: Ints, content: np.ndarray) -> None:
    source = 0
    for row in range(len(sizes)):
        at, size, left = cursors[row], sizes[row], sizes[row]
        while left >= 128:
            packed[at], at, left = left & 127 | 128, at + 1, left >> 7
        packed[at] = left
        target, field = packed[at + 1 :], content[source:]
        for byte in range(size):
            target[byte] = field[byte]
        cursors[row], source = at + 1 + size, source + size


@kernel
def _find_fields(packed: np.ndarray, most_rows: int) -> tuple[Ints, Ints]:
    """Each field's first byte and length, by field and row."""
    shape = _N_FIELDS, most_rows
    firsts, lengths, at, row = np.empty(shape, np.int64), np.empty(shape, np.int64), 0, 0
    while at < len(packed):
        for number in range(_N_FIELDS):
            size, shift, byte = 0, 0, 128
            while byte >= 128 and at < len(packed) and shift < 35:
                byte = int(packed[at])
                size, shift, at = size | (byte & 127) << shift, shift + 7, at + 1
            if byte >= 128 or at + size > len(packed) or row == most_rows:
                raise ValueError("A packed row is cut short.")
            firsts[number, row], lengths[number, row], at = at, size, at + size
        row += 1
    return firsts[:, :row].copy(), lengths[:, :row].copy()
