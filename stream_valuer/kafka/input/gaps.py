"""Gaps: input that a partition needs next and the topic no longer has."""

import re
from collections.abc import Collection, Iterator
from contextlib import closing
from dataclasses import dataclass

from stream_valuer.engine import Engine
from stream_valuer.errors import BrokerError
from stream_valuer.kafka.client.broker import Topic
from stream_valuer.kafka.client.topics import find_topic
from stream_valuer.kafka.input.records import source_name, split_source_name
from stream_valuer.kafka.snapshots.lineage import command_for
from stream_valuer.kafka.snapshots.replicas import Replicas
from stream_valuer.settings import KafkaSettings
from stream_valuer.store.entries import Partition

_CAUSES_SHOWN = 3


@dataclass(frozen=True)
class Gap:
    partition: str
    cause: str
    position: int  # where reading carries on once the gap is accepted


def find_gaps(replicas: Replicas, numbers: Collection[int]) -> Iterator[Gap]:
    """The gaps in the given input partitions, which may include ones that no longer exist."""
    broker, topic = replicas.broker, replicas.topics.input
    present = set(numbers) & set(range(broker.confirm(topic)))
    firsts = broker.first_offsets(topic, present)
    ends = broker.end_offsets(topic, present, committed=False)
    for number in sorted(numbers):
        name, first, end = topic.partition_name(number), firsts.get(number, 0), ends.get(number, 0)
        if (state := replicas.known_state(number)) is None:
            continue
        if state.origin and state.origin != topic.id:
            cause = f"the topic was recreated after {name} had been read to offset {state.position}"
            yield Gap(name, cause, first)
        elif state.position < first:
            offsets = f"offsets {state.position} to {first - 1} of {name}"
            yield Gap(name, f"retention has deleted {offsets} before they were counted", first)
        elif state.position > end:
            cause = f"{name} had been read to offset {state.position}, and now ends at {end}"
            yield Gap(name, cause, end)


def find_source_gaps(replicas: Replicas, topic: Topic, numbers: Collection[int]) -> Iterator[Gap]:
    """The gaps in the given partitions of a source. There are none before its first read."""
    known = positions_in(replicas, topic.name)
    is_recreated = all(split_source_name(name)[1] != topic.id for name in known)
    firsts = replicas.broker.first_offsets(topic, numbers) if known else {}
    for number, first in sorted(firsts.items()):
        name = source_name(topic, number)
        if is_recreated:
            cause = f"the source {topic.name} was recreated, and what was unread in it is gone"
            yield Gap(name, cause, first)
        elif (position := known.get(name, 0)) < first:  # an added partition is read from 0
            offsets = f"offsets {position} to {first - 1} of {topic.partition_name(number)}"
            yield Gap(name, f"retention has deleted {offsets} before they were forwarded", first)


def positions_in(replicas: Replicas, source: str) -> dict[str, int]:
    """How far the group has forwarded each partition of any topic that has had this name."""
    known = replicas.engine.replication.source_positions()
    return {name: known[name] for name in known if split_source_name(name)[0] == source}


def gap_error(replicas: Replicas, causes: list[str], *, of_source: bool = False) -> BrokerError:
    command = command_for("accept-gap", replicas.engine, replicas.broker.settings)
    causes = list(dict.fromkeys(causes))
    shown, more = "; ".join(causes[:_CAUSES_SHOWN]), len(causes) - _CAUSES_SHOWN
    return BrokerError(
        f"The input has a gap: {shown}{f'; and {more} more like it' if more > 0 else ''}. What has "
        f"been counted is kept. To carry on without what is gone, run {command}"
        f"{' once the source exists' * of_source}, then start the workers again."
        + " If those counts are from another stream and never belonged here, `stream-valuer "
        "remove-partition` takes them out instead." * (not of_source)
    )


def accept_gaps(engine: Engine, settings: KafkaSettings) -> list[str]:
    """Move every partition past its gap, for the whole group. Returns a sentence for each gap."""
    with closing(Replicas(engine, settings)) as replicas:
        topic = replicas.topics.input
        numbers = {
            *range(topic.n_partitions),
            *_numbers(engine.replication.partitions(), topic.name),
        }
        gaps = replicas.broker.persist(lambda: list(find_gaps(replicas, numbers)))
        if gaps:
            # Snapshots refer to unsettled queries by offset, and those offsets may become invalid.
            engine.settle()
        for gap in gaps:
            engine.replication.accept_gap(gap.partition, position=gap.position, origin=topic.id)
        if in_sources := replicas.broker.persist(lambda: list(_gaps_of_all_sources(replicas))):
            engine.note_unused([], {}, {gap.partition: gap.position for gap in in_sources})
            gaps += in_sources
        replicas.broker.persist(replicas.publish)
    return [f"{gap.partition} carries on from offset {gap.position}: {gap.cause}." for gap in gaps]


def _gaps_of_all_sources(replicas: Replicas) -> Iterator[Gap]:
    known = replicas.engine.replication.source_positions()
    for name in sorted({split_source_name(each)[0] for each in known}):
        if topic := find_topic(replicas.broker, name):
            yield from find_source_gaps(replicas, topic, range(topic.n_partitions))


def _numbers(partitions: dict[str, Partition], topic: str) -> Iterator[int]:
    for name in partitions:
        if match := re.fullmatch(rf"{re.escape(topic)}-([0-9]+)", name):
            yield int(match[1])
