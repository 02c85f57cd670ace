"""Encode a file's records as JSON query messages, to send to a service or a topic."""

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
    """A batch of messages from a file.

    The file's first batch also has an `identity`, by which a file that was sent before is
    recognised. See `identity_of`.
    """

    identity: list[bytes]


def as_messages(batch: RawBatch) -> list[bytes]:
    """One line of JSON per record. Bad records are included, for the service to reject."""
    # Leave out a guessed id. It only describes the query, and a retry must send the same bytes even
    # if the guess changes.
    return _messages(batch, batch.inferred & {"id"})


def identity_of(batch: RawBatch) -> list[bytes]:
    """The messages that identify a file, without guessed ids and times or `NO_CLICK` cells.

    Releases differ in what they guess, and a file must be recognised whichever release sent it.
    """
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
    if not original or len(original) > MAX_MESSAGE_BYTES:  # no broker or server would accept it
        original = batch.excerpt(row).encode() or b"null"
    return original.replace(b"\n", b" ").replace(b"\r", b" ")


def _message(record: dict[Field, Any]) -> bytes:
    message = {}
    for name, cell in record.items():
        if not cells.is_missing(cell):
            message[name] = cell
            with suppress(RecordError):
                message[name] = _TO_JSON[name](cell)
    # Unlike msgspec, Python's encoder can write infinity and invalid Unicode.
    return json.dumps(message, separators=(",", ":"), default=_stand_in, skipkeys=True).encode()


def _stand_in(cell: object) -> object:
    """Encode a cell that JSON has no type for: as a number, or as a value the service rejects."""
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
