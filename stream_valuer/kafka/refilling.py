"""Reading again the unsettled queries that a snapshot names by their offsets alone."""

import numpy as np

from stream_valuer.kafka.reader import RangeReader, RecordsGoneError
from stream_valuer.kafka.records import records_of
from stream_valuer.kafka.replicas import Replicas

_STEP_QUERIES = 16_384  # segments of different periods interleave, so one pass serves several


def refill_some(
    replicas: Replicas, reader: RangeReader, number: int, *, has_registry: bool
) -> bool:
    """Refill a partition's oldest such segments, or seal them. Returns whether more are left."""
    engine, broker, topic = replicas.engine, replicas.broker, replicas.topics.input
    missing = engine.replication.missing_queries(topic.partition_name(number))
    if not missing:
        return False
    step, n_queries = [], 0
    for segment in sorted(missing, key=lambda segment: int(missing[segment][0])):
        if n_queries < _STEP_QUERIES:
            step.append(segment)
            n_queries += len(missing[segment])
    first = broker.first_offsets(topic, [number])[number]
    intact = [missing[segment] for segment in step if missing[segment][0] >= first]
    messages: dict[int, bytes | None] = {}
    if intact:
        wanted = set(np.concatenate(intact).tolist())
        try:
            for polled in reader.read(number, min(wanted), max(wanted) + 1):
                records = records_of(polled, has_registry=has_registry)
                messages.update(
                    (each.offset, each.value) for each in records if each.offset in wanted
                )
        except RecordsGoneError:
            return True  # retention has just moved on; the next step sees how far
    broker.confirm(topic)  # the same offsets of a recreated topic would be other queries
    for segment in step:
        engine.refill(segment, messages)
    return len(step) < len(missing)
