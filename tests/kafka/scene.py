"""One test's topics, queries and workers, and the clean run that they must all agree with."""

import json
import threading
import uuid
from contextlib import ExitStack, closing, suppress
from dataclasses import replace

import numpy as np
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, OffsetSpec, TopicPartition
from kafka.errors import KafkaError

from stream_valuer.api.values import values_of
from stream_valuer.engine.admin.creation import StoreSpec, create_store
from stream_valuer.engine.engine import Engine
from stream_valuer.kafka.link import KafkaLink
from stream_valuer.model.records import Change, Documents, Players
from stream_valuer.service.decoders import Decoders
from stream_valuer.service.supervisor import Supervisor
from stream_valuer.settings import (
    Game,
    IndexSettings,
    JournalSettings,
    KafkaSettings,
    SourceSettings,
    StoreSettings,
    TrafficSettings,
)
from tests.support.processes import wait_for

N_DOCUMENTS, DIMENSION = 200, 8
QUICK_GROUP = (
    "session_timeout_ms=2000",
    "heartbeat_interval_ms=100",
    "fetch_max_wait_ms=30",
    "retry_backoff_ms=5",
)
_FIRST_DAY = 1_750_000_000


def make_store(directory, *, k=3, seed=0):
    """Live values see a tenth of the corpus, so unsettled ones never pass for settled ones."""
    random = np.random.default_rng(seed)
    documents = Documents(
        [f"d{row}" for row in range(N_DOCUMENTS)],
        random.standard_normal((N_DOCUMENTS, DIMENSION), np.float32),
        [str(label) for label in random.integers(3, size=N_DOCUMENTS)],
    )
    settings = StoreSettings(epsilon=0.05, tail="head")
    create_store(
        directory, [documents], StoreSpec(Game(k), settings=settings, index=IndexSettings("flat"))
    )
    return directory


def totals_of(engine):
    values = values_of(engine.report(), Players.DOCUMENTS)
    return dict(zip(values.ids, values.totals.tolist(), strict=True))


def assert_same_totals(found, expected):
    assert found.keys() == expected.keys()
    found = [found[name] for name in expected]
    np.testing.assert_allclose(found, list(expected.values()), rtol=0, atol=1e-9)


class Member:
    """A worker without HTTP, in this process."""

    def __init__(self, directory, settings, sources=lambda pipeline: (), **journal):
        self.directory = directory
        decoders = Decoders(SourceSettings(), TrafficSettings())
        self.engine = Engine(
            directory,
            JournalSettings(segment_queries=100, **journal),
            decoder=decoders.queries,
            served_decoder=decoders.served,
        )
        self.link = KafkaLink(self.engine, settings, sources(self.engine.pipeline))
        self.supervisor = Supervisor(threading.Event())
        try:
            self.link.start()
        except BaseException:
            self.engine.close()
            raise

    def run(self, without=None):
        for name, job in self.link.jobs().items():
            if name != without:
                self.supervisor.start(name, job)
        return self

    def close(self):
        assert not self.supervisor.join(30)
        self.link.close()
        self.engine.close()

    def status(self):
        assert self.supervisor.failure is None
        return self.engine.status()

    def reads(self):
        return {each.name for each in self.status().partitions if each.lag is not None}

    def catch_up(self):
        self.link.wait_until_caught_up(60)
        return self

    def settle(self):
        self.catch_up()
        self.engine.settle()
        self.link.publish_soon()

    def failure(self):
        """Waits for the worker to stop by itself."""
        message = str(wait_for(lambda: self.supervisor.failure))
        assert self.link.problem()
        self.close()
        return message

    def totals(self):
        return totals_of(self.engine)


class Scene:
    def __init__(self, address, folder):
        self.address, self.folder = address, folder
        self.group = f"test-{uuid.uuid4().hex[:12]}"
        self.topic = f"{self.group}.queries"
        self.snapshots, self.changes = f"{self.group}.snapshots", f"{self.group}.changes"
        self.dead_letters = f"{self.group}.dead-letters"
        self.settings = KafkaSettings(
            address, self.topic, self.group, kafka_option=QUICK_GROUP, publish_every=0.3
        )
        self.history = []  # the messages and changes that must count, in order
        self.random = np.random.default_rng(1)
        self.stack = ExitStack()
        self.admin = self.stack.enter_context(
            KafkaAdminClient(bootstrap_servers=address, reconnect_backoff_max_ms=200)
        )
        self.stack.callback(self._delete_topics)

    def close(self):
        self.stack.close()

    def store(self, name, **options):
        directory = self.folder / name
        return directory if directory.exists() else make_store(directory, **options)

    def connect(self, name, **settings):
        """A member whose jobs do not run yet. The same name means the same store."""
        member = Member(self.store(name), replace(self.settings, **settings))
        return self.stack.enter_context(closing(member))

    def start(self, name, **settings):
        return self.connect(name, **settings).run()

    def create_topic(self, n_partitions, name=None, **configs):
        configs = {key.replace("_", "."): str(value) for key, value in configs.items()}
        wanted = {name or self.topic: {"num_partitions": n_partitions, "configs": configs}}
        self.admin.create_topics(wanted, wait_for_metadata=True)

    def delete_topic(self, name):
        self.admin.delete_topics([name])
        wait_for(lambda: name not in self.admin.list_topics())

    def expire(self, partition, before):
        """Do what retention does."""
        self.admin.delete_records({TopicPartition(self.topic, partition): before})

    def queries(self, n, *, count=True):
        """New messages, over three days. With `count`, the clean run takes them too."""
        messages = [
            json.dumps(
                {
                    "vector": self.random.standard_normal(DIMENSION).round(5).tolist(),
                    "label": int(self.random.integers(3)),
                    "time": _FIRST_DAY + 86_400 * int(self.random.integers(3)),
                }
            ).encode()
            for _ in range(n)
        ]
        if count and messages:
            self.history.append(messages)
        return messages

    def producer(self, **options):
        return KafkaProducer(
            bootstrap_servers=self.address, linger_ms=5, retry_backoff_ms=10, **options
        )

    def produce(self, values, partition=None, *, topic=None, key=None, headers=None, **options):
        """To each partition in turn, unless one is given."""
        topic = topic or self.topic
        with self.producer(**options) as producer:
            places = sorted(producer.partitions_for(topic)) if partition is None else [partition]
            futures = [
                producer.send(topic, value, key, headers, places[at % len(places)])
                for at, value in enumerate(values)
            ]
            return [future.get(60).offset for future in futures]

    def records(self, topic):
        """All that a topic holds, a partition after the other."""
        [found] = self.admin.describe_topics([topic])
        places = [TopicPartition(topic, each["partition_index"]) for each in found["partitions"]]
        ends = self.admin.list_partition_offsets(dict.fromkeys(places, OffsetSpec.LATEST))
        options = {"auto_offset_reset": "earliest", "fetch_max_wait_ms": 10}
        with KafkaConsumer(bootstrap_servers=self.address, **options) as consumer:
            consumer.assign(places)
            records = []
            while any(consumer.position(place) < ends[place].offset for place in places):
                records += [each for run in consumer.poll(100).values() for each in run]
        return sorted(records, key=lambda record: (record.partition, record.offset))

    @property
    def n_queries(self):
        return sum(len(step) for step in self.history if not isinstance(step[0], Change))

    def clean_totals(self):
        """From one store that takes the history directly, with no broker and no fault."""
        with Engine(make_store(self.folder / f"clean-{uuid.uuid4().hex}")) as engine:
            for step in self.history:
                if isinstance(step[0], Change):
                    engine.change(step)
                else:
                    engine.take_local(engine.decode_request(step))
            engine.settle()
            return totals_of(engine)

    def assert_exact(self, *members):
        """Once they have settled, each answers for the whole stream as the clean run does."""

        def settled():
            for member in members:
                member.settle()
            return all(member.status().settled_queries >= self.n_queries for member in members)

        wait_for(settled)
        expected = self.clean_totals()
        for member in members:
            status = member.status()
            assert status.queries == status.settled_queries == self.n_queries
            assert_same_totals(member.totals(), expected)

    def _delete_topics(self):
        with suppress(KafkaError):
            ours = [name for name in self.admin.list_topics() if name.startswith(self.group)]
            if ours:
                self.admin.delete_topics(ours)
