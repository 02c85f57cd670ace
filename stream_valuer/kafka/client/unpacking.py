"""Split a fetched batch into records with one compiled call, in place of kafka-python's loop.

kafka-python parses each record in Python, which takes a third as long as valuing a served record.
It still verifies checksums, decompresses and drops aborted transactions. It also still parses the
unusual cases: small batches, old formats, damaged batches, and records with headers.
"""

from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np
from kafka.consumer.fetcher import Fetcher
from kafka.record.default_records import DefaultRecord, DefaultRecordBatch
from numpy.typing import NDArray

from stream_valuer.compute import kernel
from stream_valuer.model.arrays import Ints

_LEAST_RECORDS = 8  # for fewer, calling the kernel costs more than it saves
# A record's fields are length, attributes, time, offset, key, value and headers. Each starts with a
# number. These are the fields' positions.
_LENGTH, _TIME, _OFFSET, _KEY, _VALUE, _N_HEADERS = 0, 2, 3, 4, 5, 6


class _PlainRecord(msgspec.Struct, gc=False):
    offset: int
    timestamp: int
    value: bytes | None
    headers: tuple[()] = ()


class _WholeBatch(DefaultRecordBatch):  # type: ignore[misc]
    """Wraps all decoded records in one, as its list value, to bypass the client's loop."""

    __slots__ = ()
    _pos: int

    def __iter__(self) -> Any:
        one_by_one = super().__iter__()  # this call decompresses the batch
        data, n_records = bytes(self._buffer), self.records_count
        if n_records > len(data):
            return one_by_one
        found = _locate(np.frombuffer(data, np.uint8), self._pos, n_records)
        if not found.size:
            return one_by_one
        starts, times, offsets, value_starts, value_ends, n_headers = found
        times = times + self.first_timestamp
        if self.timestamp_type == self.LOG_APPEND_TIME:
            times[:] = self.max_timestamp
        edges = zip(value_starts.tolist(), value_ends.tolist(), strict=True)
        values = [data[start:end] if start <= end else None for start, end in edges]
        offsets = offsets + self.base_offset
        records = list(map(_PlainRecord, offsets.tolist(), times.tolist(), values))
        for at in np.flatnonzero(n_headers).tolist():
            self._pos = int(starts[at])  # type: ignore[misc]
            records[at] = next(self)
        return iter([DefaultRecord(len(data), self.last_offset, 0, 0, None, records, [])])


class _Batches:
    def __init__(self, fetched: Any) -> None:
        self._fetched = fetched

    def next_batch(self) -> Any:
        batch = self._fetched.next_batch()
        if type(batch) is DefaultRecordBatch and batch.records_count >= _LEAST_RECORDS:
            batch.__class__ = _WholeBatch
        return batch


class _PartitionRecords(Fetcher.PartitionRecords):  # type: ignore[misc]
    def _unpack_records(self, place: Any, fetched: Any, *deserializers: Any) -> Iterator[Any]:
        for each in super()._unpack_records(place, _Batches(fetched), *deserializers):
            for record in each.value if type(each.value) is list else (each,):
                self.next_fetch_offset = record.offset + 1  # a poll may end inside a batch
                yield record


def unpack_whole_batches(consumer: Any) -> None:
    """Make a consumer use the fast parser.

    Its records then have only an offset, a timestamp, a value and headers.
    """
    consumer._fetcher.PartitionRecords = _PartitionRecords


@kernel
def _locate(data: NDArray[np.uint8], at: int, n_records: int) -> Ints:
    """Find the records in a batch's bytes. The result is empty if the lengths do not add up.

    There is a column per record. The six rows are its start, time delta, offset delta, value start,
    value end and number of headers.
    """
    found, fields = np.empty((6, n_records), np.int64), np.empty(_N_HEADERS + 1, np.int64)
    for record in range(n_records):
        found[0, record], end = at, len(data)
        for field in range(len(fields)):
            number, shift, byte = 0, 0, 0x80
            while byte & 0x80:  # a varint, with its sign in the lowest bit
                if at >= end or shift > 56:
                    return found[:, :0]
                byte = int(data[at])
                number, shift, at = number | (byte & 0x7F) << shift, shift + 7, at + 1
            number = fields[field] = (number >> 1) ^ -(number & 1)
            if field in (_LENGTH, _KEY, _VALUE) and number > end - at:
                return found[:, :0]
            if field == _LENGTH:
                end = at + number
            if field == _VALUE:
                found[3, record], found[4, record] = at, at + number
            if field in (_KEY, _VALUE):
                at += max(number, 0)
        if at != end and not fields[_N_HEADERS]:
            return found[:, :0]
        found[1, record], found[2, record] = fields[_TIME], fields[_OFFSET]
        found[5, record], at = fields[_N_HEADERS], end
    return found if at == len(data) else found[:, :0]
