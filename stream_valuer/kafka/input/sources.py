"""Read a `--source` topic, which the user owns, and forward its records to the input topic.

Forwarding a record twice is harmless: the join recognises a repeated served record, and a query
with a vector carries an idempotency key. Forwarded positions are kept in the stores and their
snapshots, because Kafka forgets a group's offsets after some idle days.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_valuer.engine import (
    IdempotencyKey,
    TopicRecord,
    arrived,
    digest,
    rejections_of,
    report_rejected,
)
from stream_valuer.errors import BrokerError
from stream_valuer.formats.messages import TrafficDecoder
from stream_valuer.kafka.client.broker import Topic, UnavailableError
from stream_valuer.kafka.client.membership import Polled
from stream_valuer.kafka.client.topics import open_source
from stream_valuer.kafka.client.writer import Message, Writer
from stream_valuer.kafka.input.gaps import gap_error
from stream_valuer.kafka.input.group_reader import GroupReader
from stream_valuer.kafka.input.partitions import InputPartitions
from stream_valuer.kafka.input.records import (
    arrivals_header,
    key_header,
    records_of,
    too_large,
)
from stream_valuer.kafka.snapshots.replicas import Replicas
from stream_valuer.model.records import Rejection
from stream_valuer.model.traffic import TEXT, Records

_RECORDS_PER_KEY = 4096


class RegistryDownError(UnavailableError):
    """The schema registry is unavailable. The reader retries, as it does for the broker."""


@dataclass(frozen=True)
class SourceTopic:
    name: str
    decoder: TrafficDecoder | None  # None for queries with vectors, which are forwarded as they are


def source_name(topic: Topic, number: int) -> str:
    """A source partition's name. It holds the topic's id, so a recreated topic is read anew."""
    return f"{topic.partition_name(number)}@{topic.id}"


def _made_id(source: str, message: TopicRecord, n_before: int) -> str:
    """An id for a query that has none. It stays the same if the message is reread or resent."""
    if key := message.key:
        return f"{key.name.hex()}:{key.index}:{n_before}"
    return f"{source}:{message.offset}:{n_before}"


class SourceReader(GroupReader):
    def __init__(
        self,
        replicas: Replicas,
        source: SourceTopic,
        writer: Writer,
        partitions: InputPartitions,
        hand_over: Callable[[float], None],
        *,
        has_registry: bool,
    ) -> None:
        topic, group = open_source(replicas.broker, source.name), replicas.broker.settings.group
        super().__init__(replicas, topic, f"{group}.sources", hand_over)
        self._decoder, self._writer, self._partitions = source.decoder, writer, partitions
        self._has_registry = has_registry
        self._positions: dict[int, int] = {}

    def ends(self) -> dict[str, int]:
        """The end offset of each non-empty partition, by `source_name`."""
        numbers = range(self._broker.confirm(self.topic))
        firsts, ends = (
            self._broker.first_offsets(self.topic, numbers),
            self._broker.end_offsets(self.topic, numbers),
        )
        return {source_name(self.topic, n): end for n, end in ends.items() if end > firsts[n]}

    def _take(self, polled: Polled) -> None:
        for number, (records, position) in polled.items():
            if position > self._positions[number]:
                self._forward(number, records, position)

    def _forward(self, number: int, polled: Sequence[Any], position: int) -> None:
        self._broker.confirm(self.topic)
        name = source_name(self.topic, number)
        records, ignored = records_of(polled, has_registry=self._has_registry), Counter[str]()
        if self._decoder is None:
            rejections = self._copy(name, records)
        else:
            with self._engine.observer.timed("decode"):
                traffic = self._decoder([record.value for record in records])
            served, ignored = self._with_ids(name, records, traffic.records), traffic.ignored
            faults = self._partitions.forward(arrived(served, records))
            rejections = traffic.rejections + rejections_of(served, faults)
        placed = report_rejected(
            self.topic.partition_name(number),
            [(records[each.index], each) for each in rejections],
            partial(self._reject, number),
        )
        with self._engine.observer.timed("commit"):
            self._engine.note_unused(placed, ignored, {name: position})
        self._positions[number] = position

    def _with_ids(self, name: str, messages: Sequence[TopicRecord], records: Records) -> Records:
        """With an id for each query, by which the join knows it if it is forwarded again."""
        if not self._engine.manifest.settings.keep_query_text:
            records = records.replace(text=None)
        ids, indices = records.column("id"), records.numbers("message")
        if not len(bare := np.flatnonzero(np.asarray(ids.is_null()))):
            return records
        places = zip(
            indices[bare].tolist(),
            (bare - indices.searchsorted(indices[bare])).tolist(),
            strict=True,
        )
        made = [_made_id(name, messages[index], n_before) for index, n_before in places]
        return records.replace(id=pc.replace_with_mask(ids, ids.is_null(), pa.array(made, TEXT)))

    def _copy(self, name: str, records: Sequence[TopicRecord]) -> list[Rejection]:
        messages, rejections, n_partitions = [], [], self._partitions.n_partitions
        for at, record in enumerate(records):
            if (n_bytes := len(record.value or b"")) > self._writer.max_value_bytes:
                rejections.append(Rejection(at, "too_large", str(too_large(n_bytes, self._writer))))
                continue
            block, index = divmod(record.offset, _RECORDS_PER_KEY)
            made = digest(f"{name}:{block}".encode())
            key = record.key or IdempotencyKey(made, made, index)
            headers = [key_header(key, 0), arrivals_header([record.timestamp])]
            messages.append(
                Message(int.from_bytes(key.name[:8]) % n_partitions, None, record.value, headers)
            )
        self._writer.write(messages)
        return rejections

    def _resume(self) -> None:
        self._replicas.follow()  # learn how far the previous reader has forwarded
        paused, known = sorted(self._group.paused), self._engine.replication.source_positions()
        firsts = self._broker.first_offsets(self.topic, paused)
        ends = self._broker.end_offsets(self.topic, paused, committed=False)
        for number in paused:
            name, first = source_name(self.topic, number), firsts[number]
            where, position = self.topic.partition_name(number), known.get(name, first)
            if position < first:
                cause = f"retention has deleted offsets {position} to {first - 1} of {where}"
                raise gap_error(self._replicas, [f"{cause} before they were forwarded"])
            if position > ends[number]:
                raise BrokerError(
                    f"{where} had been read to offset {position}, and now ends at {ends[number]}: "
                    "the broker has lost records. Give the producers and --source a new topic."
                )
            if name not in known:  # record the start, so that later losses show as gaps
                self._engine.note_unused([], {}, {name: position})
            self._positions[number] = position
            self._group.read_from(number, position)

    def _report(self) -> tuple[Mapping[int, int], Mapping[int, int]]:
        positions = {number: self._positions[number] for number in self._group.active}
        ends = self._broker.end_offsets(self.topic, positions)
        lag = sum(max(0, ends[number] - at) for number, at in positions.items())
        self._replicas.source_lag[self.topic.name] = lag
        if positions:
            self._group.commit(positions)
        return positions, ends
