"""A client that stops delivering, and a broker of three that dies."""

import threading
from contextlib import closing
from functools import partial

import pytest
from kafka import KafkaConsumer, TopicPartition

from stream_valuer.engine.state.idempotency import IdempotencyKey
from stream_valuer.errors import BrokerError
from stream_valuer.kafka.client.broker import Broker
from stream_valuer.kafka.client.reader import RangeReader
from stream_valuer.kafka.client.topics import open_input
from stream_valuer.kafka.input.group_reader import StallWatch
from tests.kafka.scene import Scene
from tests.support import seams
from tests.support.processes import wait_for


def test_only_a_partition_that_waits_and_does_not_move_is_stalled():
    watch = StallWatch()
    found = [watch.check({"moves": at, "stuck": 7}, is_busy=False) for at in range(30)]
    assert found == [[]] * 29 + [["stuck at offset 7"]]


def test_a_rebalance_an_outage_or_a_busy_worker_is_no_stall():
    watch = StallWatch()
    for interruption in (watch.reset, lambda: watch.check({}, is_busy=False)) * 2:
        assert not any(watch.check({"a": 0}, is_busy=False) for _ in range(29))
        interruption()
    assert not any(watch.check({"a": 0}, is_busy=True) for _ in range(590))
    assert any(watch.check({"a": 0}, is_busy=True) for _ in range(20))


def test_a_stall_that_new_consumers_do_not_end_is_an_error():
    watch = StallWatch()
    assert sum(bool(watch.check({"a": 5}, is_busy=False)) for _ in range(119)) == 3
    with pytest.raises(BrokerError, match="a has stalled at offset 5"):
        watch.check({"a": 5}, is_busy=False)


def break_next_consumer(monkeypatch, group, broken_poll):
    """The next of that group to poll stays broken, and any that takes its place is sound."""
    sound_poll, broken = KafkaConsumer.poll, []

    def poll(consumer, *arguments, **options):
        if not broken and consumer.config["group_id"] == group:
            broken.append(consumer)
        as_usual = partial(sound_poll, consumer, *arguments, **options)
        return broken_poll(consumer, as_usual) if consumer in broken else as_usual()

    monkeypatch.setattr(KafkaConsumer, "poll", poll)


def test_a_frozen_partition_gets_a_new_consumer(scene, monkeypatch, caplog):
    scene.create_topic(2)
    scene.produce(scene.queries(10))
    member = scene.start("a").catch_up()
    frozen = threading.Event()

    def poll_frozen(consumer, poll):
        consumer.pause(TopicPartition(scene.topic, 1))
        frozen.set()
        return poll()

    break_next_consumer(monkeypatch, scene.group, poll_frozen)
    assert frozen.wait(30)
    monkeypatch.setattr("stream_valuer.kafka.input.group_reader._REPORT_SECONDS", 0.02)
    monkeypatch.setattr("stream_valuer.kafka.input.group_reader._STALL_CHECKS", 10)
    scene.produce(scene.queries(10))
    scene.assert_exact(member)
    assert f"input waits in {scene.topic}-1 at offset 5," in caplog.text


def test_a_stalled_range_is_read_again_with_a_new_consumer(scene, monkeypatch):
    scene.create_topic(1)
    scene.produce(scene.queries(3))
    with closing(Broker(scene.settings)) as broker:
        reader = RangeReader(broker, open_input(broker, "Read"))
        list(reader.read(0, 0, 1))
        break_next_consumer(monkeypatch, None, lambda *_: {})
        with monkeypatch.context() as patch, pytest.raises(BrokerError, match="no records"):
            patch.setattr("stream_valuer.kafka.client.broker._PATIENCE_SECONDS", 0.01)
            list(reader.read(0, 0, 3))
        assert sum(map(len, reader.read(0, 0, 3))) == 3
        reader.close()


def test_a_hung_client_stops_the_worker(scene, monkeypatch):
    member = scene.start("a").catch_up()
    monkeypatch.setattr("stream_valuer.kafka.input.consuming._HUNG_CHECKS", 1)
    stopping = member.supervisor.stopping
    break_next_consumer(monkeypatch, scene.group, lambda *_: stopping.wait() and {})
    assert "client has hung" in member.failure()


@pytest.mark.long
@pytest.mark.timeout(900)
def test_counts_stay_exact_while_each_of_three_brokers_is_killed(local_cluster, tmp_path, caplog):
    with closing(Scene(local_cluster.address, tmp_path)) as scene:
        members = [scene.start(name, kafka_wait=60, kafka_option=()) for name in "ab"]

        def post():
            messages = scene.queries(50)
            key = IdempotencyKey.of(str(scene.n_queries), messages)

            def is_acknowledged():
                try:
                    members[0].link.forward(messages, key)
                except BrokerError:
                    return False
                return True

            wait_for(is_acknowledged, 120)

        def in_sync():
            ours = [scene.topic, scene.snapshots, scene.changes]
            found = seams.replicas_of(members[0].link).broker.admin.describe_topics(ours)
            return {len(each["isr_nodes"]) for topic in found for each in topic["partitions"]}

        for broker in local_cluster.brokers:
            wait_for(lambda: in_sync() == {3}, 120)
            post()
            broker.stop(crash=True)
            for _ in range(8):
                post()
            wait_for(lambda: all(m.status().queries >= scene.n_queries for m in members), 120)
            assert in_sync() == {2}
            broker.start()
        scene.assert_exact(*members)
        assert "stalled" not in caplog.text
