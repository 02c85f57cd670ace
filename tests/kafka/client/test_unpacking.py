"""Whole batches against kafka-python's own reading of each record."""

import random
import struct

import pytest
from kafka import TopicPartition
from kafka.consumer.fetcher import Fetcher
from kafka.errors import CorruptRecordError
from kafka.record.default_records import DefaultRecordBatchBuilder
from kafka.record.memory_records import MemoryRecords

from stream_valuer.kafka.client.unpacking import _PartitionRecords


def batch_of(seed, base, n_records, codec=0, attributes=0):
    choose = random.Random(seed).choice
    builder = DefaultRecordBatchBuilder(2, codec, False, -1, -1, -1, 2**20)
    for at in range(n_records):
        key, value = (choose([None, b"", b"\xff" * 70, b"%d" % at]) for _ in range(2))
        headers = choose([[], [], [("a", b"b"), ("", None)]])
        builder.append(2 * at, choose([5, 1_750_000_000_000]), key, value, headers)
    batch = builder.build()
    struct.pack_into(">q", batch, 0, base)
    batch[22] |= attributes
    return batch


def read(kind, data, start=0):
    """Each poll's records, and the position after it."""
    place = TopicPartition("t", 0)
    fetched, polls = kind(start, place, MemoryRecords(bytes(data)), check_crcs=False), []
    try:
        while fetched:
            records = [(r.offset, r.timestamp, r.value, [*r.headers]) for r in fetched.take(7)]
            polls.append((records, fetched.next_fetch_offset))
    except CorruptRecordError:
        polls.append("corrupt")
    return polls


@pytest.mark.parametrize("start", [0, 13])
def test_records_and_positions_are_the_clients_own(start):
    log_append_time = 8
    data = b"".join(
        [
            batch_of(0, 0, 100),
            batch_of(1, 200, 2),
            batch_of(2, 300, 30, codec=1),
            batch_of(3, 400, 20, attributes=log_append_time),
        ]
    )
    assert read(_PartitionRecords, data, start) == read(Fetcher.PartitionRecords, data, start)
    first = _PartitionRecords(0, TopicPartition("t", 0), MemoryRecords(data)).take(100)
    assert any(not hasattr(each, "topic") for each in first)  # it did not fall back


def test_a_damaged_batch_is_refused_where_the_client_refuses_it():
    sound = batch_of(0, 0, 8)
    for at in range(57, len(sound)):  # from the count of records on
        for byte in (0x00, 0x7E, 0xFF):
            data = sound[:at] + bytes([byte]) + sound[at + 1 :]
            ours, theirs = read(_PartitionRecords, data), read(Fetcher.PartitionRecords, data)
            assert ours == theirs or ours[-1] == theirs[-1] == "corrupt"
