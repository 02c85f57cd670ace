"""Records as bytes, row by row, so that the records of one query id can be stored as one value.

A row is one field after another, each a little-endian uint32 length and then that many bytes. The
first field holds all numeric columns. Equal records give equal bytes, whatever batch they are in.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from stream_valuer.compute import kernel
from stream_valuer.model.arrays import Ints, read_only, starts_of
from stream_valuer.model.traffic import TEXT, Records, as_lists, text_parts

_NUMBERS = np.dtype(
    [
        *((name, "<i1") for name in ("kind", "timing", "match")),
        *((name, "<i8") for name in ("offset", "span", "parent")),
        *((name, "<f8") for name in ("time", "place", "vote")),
    ]
)
_N_FIELDS = 7

_Field = tuple[Ints, np.ndarray]  # where each row's items start, and the items


def pack(records: Records) -> tuple[Ints, np.ndarray]:
    """Where each row starts and, last, where all end; and the rows' bytes.

    `ranking` must hold numbers, and `judged` ids. The columns `id` and `message` are left out.
    """
    numbers = np.empty(len(records), _NUMBERS)
    for name in _NUMBERS.names or ():
        numbers[name] = records.numbers(name)
    judged_starts, judged = records.lists("judged")
    id_starts, id_bytes = text_parts(judged)
    fields: list[_Field] = [
        (np.arange(len(records) + 1), numbers),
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
    firsts, lengths = _find_fields(content, _N_FIELDS)

    def field(number: int, kind: np.dtype | str) -> _Field:
        starts = starts_of(lengths[number])
        items = _gather(content, firsts[number], starts).view(kind)
        return starts // items.itemsize, items

    numbers, (judged_starts, grades) = field(0, _NUMBERS)[1], field(2, "<f8")
    judged = _texts(starts_of(field(3, "<u4")[1]), field(4, "u1")[1])
    records = Records.of(
        **{name: np.ascontiguousarray(numbers[name]) for name in _NUMBERS.names or ()},
        ranking=as_lists(*field(1, "<i4")),
        judged=as_lists(judged_starts, judged),
        grades=as_lists(judged_starts, grades),
        text=_texts(*field(5, "u1")),
        label=_texts(*field(6, "u1")),
    )
    return records, firsts[0] - 4


def _interleave_fields(fields: Sequence[_Field]) -> tuple[Ints, np.ndarray]:
    sizes = [np.diff(starts) * items.itemsize for starts, items in fields]
    row_starts = starts_of(4 * len(fields) + np.sum(sizes, axis=0))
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
        at, size = cursors[row], sizes[row]
        for byte in range(4):
            packed[at + byte] = size >> 8 * byte & 255
        target, field = packed[at + 4 :], content[source:]
        for byte in range(size):
            target[byte] = field[byte]
        cursors[row], source = at + 4 + size, source + size


@kernel
def _find_fields(packed: np.ndarray, n_fields: int) -> tuple[Ints, Ints]:
    """Each field's first byte and length, by field and row."""
    most = len(packed) // (4 * n_fields)
    firsts, lengths = np.empty((n_fields, most), np.int64), np.empty((n_fields, most), np.int64)
    at = row = 0
    while at < len(packed):
        for number in range(n_fields):
            size = 0
            for byte in range(4 if at + 4 <= len(packed) else 0):
                size |= int(packed[at + byte]) << 8 * byte
            if at + 4 + size > len(packed):
                raise ValueError("A packed row is cut short.")
            firsts[number, row], lengths[number, row], at = at + 4, size, at + 4 + size
        row += 1
    return firsts[:, :row].copy(), lengths[:, :row].copy()


@kernel
def _gather(packed: np.ndarray, firsts: Ints, starts: Ints) -> np.ndarray:
    content = np.empty(starts[-1], np.uint8)
    for row in range(len(firsts)):
        target, field = content[starts[row] :], packed[firsts[row] :]
        for byte in range(starts[row + 1] - starts[row]):
            target[byte] = field[byte]
    return content
