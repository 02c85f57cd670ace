"""A file's records as query messages."""

import base64
import json
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from stream_valuer.formats.batch import NO_CLICK, Field, RawBatch
from stream_valuer.formats.fields import cells
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.fields.vectors import to_vector
from stream_valuer.model.limits import MAX_MESSAGE_BYTES


class FileMessages(list[bytes]):
    """A batch of messages.

    The first also has an `identity`: its messages without what is inferred, by which a file is
    known whichever release has sent it.
    """

    identity: list[bytes]


def as_messages(batch: RawBatch) -> list[bytes]:
    """Each record on one line. Bad ones too, for the service to record."""
    # An id only describes a query, and is not worth making a retry differ from the first try.
    return _messages(batch, batch.inferred & {"id"})


def identity_of(batch: RawBatch) -> list[bytes]:
    columns = dict(batch.columns)
    if "relevant" in columns:
        columns["relevant"] = [None if c is NO_CLICK else c for c in batch.cells("relevant")]
    return _messages(replace(batch, columns=columns), batch.inferred & {"id", "time"})


def _messages(batch: RawBatch, without: Collection[Field]) -> list[bytes]:
    columns = {name: batch.cells(name) for name in batch.columns if name not in without}
    are_messages = batch.are_messages and not batch.inferred & columns.keys()
    return [
        _original(batch, row)
        if (are_messages and relevant is not NO_CLICK) or row in batch.faults
        else _message({name: column[row] for name, column in columns.items()})
        for row, relevant in enumerate(batch.cells("relevant"))
    ]


def _original(batch: RawBatch, row: int) -> bytes:
    original = batch.originals[row] if batch.originals else None
    if not original or len(original) > MAX_MESSAGE_BYTES:  # which no broker or server would take
        original = batch.excerpt(row).encode() or b"null"
    return original.replace(b"\n", b" ").replace(b"\r", b" ")


def _message(record: dict[Field, Any]) -> bytes:
    message = {}
    for name, cell in record.items():
        if not cells.is_missing(cell):
            message[name] = cell
            with suppress(RecordError):
                message[name] = _TO_JSON[name](cell)
    # Unlike msgspec, Python's encoder can spell out infinity and broken text.
    return json.dumps(message, separators=(",", ":"), default=_stand_in, skipkeys=True).encode()


def _stand_in(cell: object) -> object:
    """For a cell that JSON has no type for: its number, or a form that the service refuses."""
    number = cells.as_number(cell)
    return {"unreadable": cells.quote(cell)} if number is None else number


def _to_base64(cell: Any) -> str:
    with np.errstate(all="ignore"):  # what overflows is rejected as infinite
        return base64.b64encode(to_vector(cell).astype("<f4").tobytes()).decode()


_TO_JSON: dict[Field, Callable[[Any], Any]] = {
    "id": cells.to_name,
    "vector": _to_base64,
    "text": cells.to_text,
    "label": cells.to_class,
    "relevant": cells.to_relevant,
    "target": cells.to_target,
    "time": cells.to_time,
}
