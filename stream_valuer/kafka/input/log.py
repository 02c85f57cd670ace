"""A topic as the log of a batch job: its committed records, up to where it ended at the start.

The job is in no consumer group, and commits and creates nothing.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

from stream_valuer.engine import REUSED_KEY, IdempotencyKey, TopicRecord, arrived
from stream_valuer.errors import BrokerError, InputError
from stream_valuer.formats.messages import TrafficDecoder
from stream_valuer.formats.messages.schema_registry import SchemaRegistry
from stream_valuer.formats.traffic.messages import traffic_decoder
from stream_valuer.kafka.client.broker import Broker, Topic, TopicLostError
from stream_valuer.kafka.client.reader import RangeReader, RecordsGoneError
from stream_valuer.kafka.input.records import records_of
from stream_valuer.model.records import Rejection
from stream_valuer.model.traffic import Traffic
from stream_valuer.settings import SourceSettings, TrafficSettings

_BATCH_RECORDS = 16_384
_BATCH_BYTES = 32 * 2**20
_RETRY = "retry under one idempotency key"


@dataclass(frozen=True)
class PartitionLog:
    """One partition. It is read where the job was started, so no password goes to a cluster."""

    name: str  # of the whole log
    broker: Broker
    topic: Topic
    number: int
    offsets: range
    decode: TrafficDecoder
    has_registry: bool
    warnings: frozenset[str]
    travels = False

    def batches(self, size: int) -> Iterator[Traffic]:
        keys = _CountedKeys()
        for records in _batched(self._records(), min(size, _BATCH_RECORDS)):
            yield self._traffic(records, keys)

    def _records(self) -> Iterator[TopicRecord]:
        try:
            with closing(RangeReader(self.broker, self.topic)) as reader:
                for polled in reader.read(self.number, self.offsets.start, self.offsets.stop):
                    yield from records_of(polled, has_registry=self.has_registry)
            self.broker.confirm(self.topic)
        except RecordsGoneError:
            raise BrokerError(
                f"Records of {self.topic.partition_name(self.number)} were deleted while the job "
                "read them. Raise the topic's retention, and run the job again."
            ) from None
        except TopicLostError as error:
            raise BrokerError(
                f"The topic {self.topic.name} was {error.how} while the job read it. "
                "Run the job again."
            ) from None

    def _traffic(self, records: list[TopicRecord], keys: "_CountedKeys") -> Traffic:
        fresh = [each for each in records if each.key is None or keys.admits(each.key)]
        # A record under a reused key is decoded as an empty one, so that it is rejected in order.
        is_reused = [each.key is not None and keys.is_reused(each.key) for each in fresh]
        pairs = zip(fresh, is_reused, strict=True)
        traffic = self.decode([None if reused else each.value for each, reused in pairs])
        traffic.records = arrived(traffic.records, fresh)
        traffic.rejections = [
            self._placed(each, fresh[each.index], is_reused=is_reused[each.index])
            for each in traffic.rejections
        ]
        if n_retries := len(records) - len(fresh):
            traffic.ignored[_RETRY] += n_retries
        traffic.usage.warnings |= self.warnings
        return traffic

    def _placed(self, rejection: Rejection, record: TopicRecord, *, is_reused: bool) -> Rejection:
        place = f"{self.name}, partition {self.number}, offset {record.offset}"
        if is_reused:
            return Rejection(rejection.index, "reused_key", f"{REUSED_KEY}.", place)
        detail = rejection.detail
        # Registry framing: magic byte 0, then a small id.
        if not self.has_registry and (record.value or b"").startswith(b"\0\0"):
            detail += " If it is framed for a schema registry, pass --schema-registry."
        return replace(rejection, place=place, detail=detail)


def open_topic_log(
    broker: Broker, name: str, form: str, traffic: TrafficSettings, sources: SourceSettings
) -> list[PartitionLog]:
    """A part for each partition that has records. `form` is native, ubi or otlp."""
    decode: TrafficDecoder = traffic_decoder(form, traffic)
    if sources.schema_registry:
        decode = partial(SchemaRegistry(sources).decode, decoder=decode)
    topic = _find_topic(broker, name)
    numbers = range(topic.n_partitions)
    firsts = broker.first_offsets(topic, numbers)
    written = broker.end_offsets(topic, numbers, committed=False)
    ends = broker.end_offsets(topic, numbers)
    warnings = frozenset(_warnings(broker, topic, firsts, ends, written))
    has_registry = bool(sources.schema_registry)
    parts = [
        PartitionLog(f"kafka:{name}", broker, topic, n, offsets, decode, has_registry, warnings)
        for n in numbers
        if (offsets := range(firsts[n], ends[n]))
    ]
    if not parts:
        raise InputError(
            f"The topic {name} holds no committed records. Check its producers, or leave it out."
        )
    return parts


def _find_topic(broker: Broker, name: str) -> Topic:
    if (found := broker.persist(lambda: broker.describe(name))) is None:
        raise InputError(
            f"Kafka at {broker.settings.kafka} has no topic {name}. Check its name, and --kafka."
        )
    return Topic(name, found.get("topic_id") or "", len(found["partitions"]), 0)


def _warnings(
    broker: Broker,
    topic: Topic,
    firsts: dict[int, int],
    ends: dict[int, int],
    written: dict[int, int],
) -> Iterator[str]:
    """Of records that were produced, and that the job cannot count."""
    if n_deleted := sum(firsts.values()):
        yield f"its oldest {n_deleted:,} offsets are deleted, so the values lack that traffic."
    if held := [str(number) for number in sorted(ends) if ends[number] < written[number]]:
        yield (
            f"a transaction is open in partition {', '.join(held)}, so the records from its "
            "start on are left out."
        )
    if "compact" in broker.settings_of(topic.name, ["cleanup.policy"]).get("cleanup.policy", ""):
        yield "it is compacted, so Kafka may have deleted records that share a key."


def _batched(records: Iterable[TopicRecord], size: int) -> Iterator[list[TopicRecord]]:
    batch, n_bytes = list[TopicRecord](), 0
    for record in records:
        batch.append(record)
        n_bytes += len(record.value or b"")
        if len(batch) >= size or n_bytes >= _BATCH_BYTES:
            yield batch
            batch, n_bytes = [], 0
    if batch:
        yield batch


class _CountedKeys:
    """The idempotency keys of one partition. A retry goes to the partition of its original."""

    def __init__(self) -> None:
        self._bodies: dict[bytes, bytes] = {}
        self._counted: dict[bytes, bytearray] = {}  # a bit for each record of the request

    def admits(self, key: IdempotencyKey) -> bool:
        """False for a record that has come before."""
        if self._bodies.setdefault(key.name, key.body) != key.body:
            return True
        bits, (byte, bit) = self._counted.setdefault(key.name, bytearray()), divmod(key.index, 8)
        bits.extend(bytes(max(0, byte + 1 - len(bits))))
        is_new = not bits[byte] >> bit & 1
        bits[byte] |= 1 << bit
        return is_new

    def is_reused(self, key: IdempotencyKey) -> bool:
        """For a key that `admits` has seen: whether it first came with another request."""
        return self._bodies[key.name] != key.body
