"""Read a `--source` topic, which the user owns, and forward its records to the input topic.

Forwarding a record twice is harmless, since it carries its place: see `Places`. For that, a reader
starts where all before is acknowledged. Its positions are kept in the stores and their snapshots,
because Kafka forgets a group's offsets after some idle days.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_valuer.engine import (
    IdempotencyKey,
    Places,
    TopicRecord,
    arrived,
    digest,
    rejections_of,
    report_rejected,
)
from stream_valuer.errors import BrokerError
from stream_valuer.formats.messages import TrafficDecoder
from stream_valuer.kafka.client.broker import Broker, UnavailableError
from stream_valuer.kafka.client.membership import Polled
from stream_valuer.kafka.client.topics import find_topic, open_source
from stream_valuer.kafka.client.writer import Message, Writer
from stream_valuer.kafka.input.gaps import find_source_gaps, gap_error, positions_in
from stream_valuer.kafka.input.group_reader import GroupReader
from stream_valuer.kafka.input.partitions import InputPartitions
from stream_valuer.kafka.input.readings import check_sources
from stream_valuer.kafka.input.records import (
    arrivals_header,
    key_header,
    places_header,
    records_of,
    source_name,
    too_large,
)
from stream_valuer.kafka.snapshots.replicas import Replicas
from stream_valuer.model.records import Rejection
from stream_valuer.model.traffic import TEXT, Records

_RECORDS_PER_KEY = 4096
# A poll's served records are spread over all input partitions, and each share pays for a commit.
_SERVED_PER_POLL = 32_768


class RegistryDownError(UnavailableError):
    """The schema registry is unavailable. The reader retries, as it does for the broker."""


@dataclass(frozen=True)
class SourceTopic:
    name: str
    decoder: TrafficDecoder | None  # None for queries with vectors, which are forwarded as they are
    reading: str  # its format and flags, which all workers of a group must share


def source_ends(broker: Broker, name: str) -> dict[str, int]:
    """The end offset of each non-empty partition, by `source_name`."""
    if (topic := find_topic(broker, name)) is None:
        raise broker.unavailable(f"it has no topic {name}, which is a source")
    numbers = range(topic.n_partitions)
    firsts, ends = broker.first_offsets(topic, numbers), broker.end_offsets(topic, numbers)
    return {source_name(topic, n): end for n, end in ends.items() if end > firsts[n]}


def _with_ids(records: Records, places: Places, messages: Sequence[TopicRecord]) -> Records:
    """With an id for each query that has none. It stays the same if its message is resent."""
    ids = records.column("id")
    if not len(bare := np.flatnonzero(np.asarray(ids.is_null()))):
        return records
    offsets, indices = (pa.array(each).cast(TEXT) for each in places.pairs[bare].T)
    source, colon = pa.scalar(places.source, TEXT), pa.scalar(":", TEXT)
    of_messages = pc.binary_join_element_wise(source, offsets, colon)
    if any(keys := [each.key for each in messages]):
        keyed = pa.array([key and f"{key.name.hex()}:{key.index}" for key in keys], TEXT)
        of_messages = pc.coalesce(keyed.take(records.numbers("message")[bare]), of_messages)
    made = pc.binary_join_element_wise(of_messages, indices, colon)
    return records.replace(id=pc.replace_with_mask(ids, ids.is_null(), made))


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
        # Queries with vectors keep the small poll: one that breaks off relies on idempotency keys,
        # of which each query may bring its own, and a partition remembers only `KEPT_KEYS`.
        if source.decoder:
            self._max_records = _SERVED_PER_POLL
        super().__init__(replicas, topic, f"{group}.sources", hand_over)
        self._decoder, self._writer, self._partitions = source.decoder, writer, partitions
        self._has_registry, self._publish_within = has_registry, hand_over
        self._reading = source.reading
        self._positions: dict[int, int] = {}
        replicas.source_lag[topic.name] = 0

    def _take(self, polled: Polled) -> None:
        for number, (records, position) in polled.items():
            if position > self._positions[number]:
                self._forward(number, records, position)

    def _forward(self, number: int, polled: Sequence[Any], position: int) -> None:
        self._broker.confirm(self.topic)
        name = source_name(self.topic, number)
        records, ignored = records_of(polled, has_registry=self._has_registry), Counter[str]()
        if self._decoder is None:
            rejections = self._copy(name, records, self._positions[number])
        else:
            with self._engine.observer.timed("decode"):
                traffic = self._decoder([record.value for record in records])
            ignored = traffic.ignored
            rejections = traffic.rejections + self._bundle(name, records, traffic.records)
        placed = report_rejected(
            self.topic.partition_name(number),
            [(records[each.index], each) for each in rejections],
            partial(self._reject, number),
        )
        with self._engine.observer.timed("commit"):
            self._engine.note_unused(placed, ignored, {name: position})
        self._positions[number] = position

    def _bundle(
        self, name: str, messages: Sequence[TopicRecord], records: Records
    ) -> list[Rejection]:
        if not self._engine.manifest.settings.keep_query_text:
            records = records.replace(text=None)
        offsets = np.array([each.offset for each in messages], np.int64)
        places = Places.of(name, offsets[records.numbers("message")])
        records = _with_ids(records, places, messages)
        return rejections_of(records, self._partitions.forward(arrived(records, messages), places))

    def _copy(self, name: str, records: Sequence[TopicRecord], start: int) -> list[Rejection]:
        """Forward queries with vectors, each as a message.

        Many are under way at once, and some may fail, so their places promise only what lies before
        `start`. Each partition's last message goes once the others are acknowledged, and promises
        them all. Until then, idempotency keys catch a repeat.
        """
        group, n_partitions = self._broker.settings.group, self._partitions.n_partitions
        routed, rejections = defaultdict[int, list[tuple[TopicRecord, IdempotencyKey]]](list), []
        for at, record in enumerate(records):
            if (n_bytes := len(record.value or b"")) > self._writer.max_value_bytes:
                rejections.append(Rejection(at, "too_large", str(too_large(n_bytes, self._writer))))
                continue
            block, index = divmod(record.offset, _RECORDS_PER_KEY)
            made = digest(f"{name}:{block}".encode())
            key = record.key or IdempotencyKey(made, made, index)
            routed[int.from_bytes(key.name[:8]) % n_partitions].append((record, key))

        def messages(which: slice, complete_to: tuple[int, int] | None) -> Iterator[Message]:
            for number, some in routed.items():
                for record, key in some[which]:
                    places = Places(name, np.array([[record.offset, 0]]), complete_to)
                    headers = [key_header(key, 0), arrivals_header([record.timestamp])]
                    headers.append(places_header(group, places))
                    yield Message(number, None, record.value, headers)

        self._writer.write(messages(slice(-1), (start - 1, 0)))
        self._writer.write(messages(slice(-1, None), None))
        return rejections

    def _resume(self) -> None:
        self._replicas.follow()  # learn how far the previous reader has forwarded
        check_sources(self._replicas, {self.topic.name: self._reading})
        paused, numbers = sorted(self._group.paused), range(self._broker.confirm(self.topic))
        if not positions_in(self._replicas, self.topic.name):
            # Publish where every partition starts, so that later losses show as gaps.
            firsts = self._broker.first_offsets(self.topic, numbers)
            self._engine.note_unused(
                [], {}, {source_name(self.topic, n): firsts[n] for n in firsts}
            )
            self._publish_within(0)
        if gaps := list(find_source_gaps(self._replicas, self.topic, paused)):
            raise gap_error(self._replicas, [gap.cause for gap in gaps], of_source=True)
        known = positions_in(self._replicas, self.topic.name)
        ends = self._broker.end_offsets(self.topic, paused, committed=False)
        self._broker.confirm(self.topic)
        for number in paused:
            where = self.topic.partition_name(number)
            position = known.get(source_name(self.topic, number), 0)
            if position > ends[number]:
                raise BrokerError(
                    f"{where} had been read to offset {position}, and now ends at {ends[number]}: "
                    "the broker has lost records. Give the producers and --source a new topic."
                )
            self._positions[number] = position
            self._group.read_from(number, position)

    def _report(self) -> tuple[Mapping[int, int], Mapping[int, int]]:
        self._broker.confirm(self.topic)
        positions = {number: self._positions[number] for number in self._group.active}
        ends = self._broker.end_offsets(self.topic, positions)
        lag = sum(max(0, ends[number] - at) for number, at in positions.items())
        self._replicas.source_lag[self.topic.name] = lag
        if positions:
            self._group.commit(positions)
        return positions, ends
