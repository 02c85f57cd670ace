"""Reading records whose header names are not UTF-8.

A broker accepts such a record. kafka-python calls it corrupt, cannot read past it, and has no
setting for that, so its parser gets a second try in which such a name is decoded leniently.
"""

from typing import Any

from kafka.record.default_records import DefaultRecordBatch

_read_strictly = DefaultRecordBatch._read_msg


class _LenientBuffer(bytearray):
    def __getitem__(self, at: Any) -> Any:
        found = super().__getitem__(at)
        return _LenientBuffer(found) if isinstance(at, slice) else found

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)


def _read_record(batch: Any) -> Any:
    try:
        return _read_strictly(batch)
    except UnicodeDecodeError:  # the batch has not moved on, and a name is all that it decodes
        batch._buffer = _LenientBuffer(batch._buffer)
        return _read_strictly(batch)


def accept_any_header_name() -> None:
    """For every consumer of this process."""
    DefaultRecordBatch._read_msg = _read_record
