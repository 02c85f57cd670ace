"""Several workers, each with its own store."""

import re
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from kafka import KafkaAdminClient
from kafka.errors import NodeNotReadyError

from stream_valuer.engine.state.idempotency import IdempotencyKey
from stream_valuer.errors import BrokerError, ConflictError, InputError
from stream_valuer.model.records import Change
from tests.kafka.scene import QUICK_GROUP
from tests.support import seams
from tests.support.processes import wait_for


def share(n_partitions, *members):
    """Wait until each member reads some partitions, and no two read the same."""

    def is_shared():
        reads = [member.reads() for member in members]
        return all(reads) and sum(map(len, reads)) == len(set().union(*reads)) == n_partitions

    wait_for(is_shared)


def test_workers_join_and_leave_under_load(scene):
    scene.create_topic(4)
    a, done = scene.start("a"), threading.Event()

    def load():
        while not done.wait(0.05):
            a.link.forward(scene.queries(20), None)

    with ThreadPoolExecutor() as pool:
        loading = pool.submit(load)
        try:
            b = scene.start("b")
            share(4, a, b)
            b.settle()
            b.close()
            c = scene.start("c")
            share(4, a, c)
            b = scene.start("b")  # with the state that it had when it left
            share(4, a, b, c)
        finally:
            done.set()
        loading.result()
    scene.assert_exact(a, b, c)


def test_a_partition_returns_to_a_worker_with_stale_state(scene):
    scene.create_topic(1)
    scene.produce(scene.queries(150))
    scene.start("a").catch_up().close()
    scene.produce(scene.queries(150))
    b = scene.start("b")
    b.settle()
    scene.produce(scene.queries(150))
    b.catch_up().close()
    scene.expire(0, 300)  # so only b's snapshot can account for these
    scene.produce(scene.queries(150))
    scene.assert_exact(scene.start("a"))


def test_an_idle_stream_does_not_look_stale_until_its_reader_stops(scene):
    scene.create_topic(2)
    a, b = scene.start("a"), scene.start("b", publish_every=3600)
    share(2, a, b)
    scene.produce(scene.queries(40))
    scene.assert_exact(a, b)
    wait_for(lambda: a.status().stale_seconds > 1.5)
    wait_for(lambda: 0 < b.status().stale_seconds < 1)
    assert b.status().complete


def test_added_partitions_are_read_from_their_start(scene):
    scene.create_topic(1)
    member = scene.start("a", kafka_option=(*QUICK_GROUP, "metadata_max_age_ms=200")).catch_up()
    scene.produce(scene.queries(30))
    scene.admin.create_partitions({scene.topic: 3})
    scene.admin.wait_for_topics([scene.topic])
    wait_for(lambda: len(scene.admin.describe_topics([scene.topic])[0]["partitions"]) == 3)
    scene.produce(scene.queries(90))
    scene.assert_exact(member)
    assert [each.queries for each in member.status().partitions] == [60, 30, 30]


@pytest.mark.long
def test_a_batch_is_slower_than_the_poll_interval(scene):
    scene.create_topic(2)
    hurried = (*QUICK_GROUP, "max_poll_interval_ms=1000")
    slow, other = scene.start("a", kafka_option=hurried), scene.start("b", kafka_option=hurried)
    share(2, slow, other)
    with seams.transactions_held_up(slow.engine):  # until the group has moved on
        scene.produce(scene.queries(200))
        wait_for(lambda: len(other.reads()) == 2)
        other.settle()
        assert other.status().settled_queries == 200
    scene.produce(scene.queries(100))
    share(2, slow, other)
    scene.assert_exact(slow, other)


def test_a_stuck_worker_is_not_ready(scene, monkeypatch):
    scene.create_topic(1)
    member = scene.connect("a")
    assert "joining" in member.link.problem()
    member.run()
    wait_for(lambda: member.link.problem() is None)
    monkeypatch.setattr("stream_valuer.kafka.input.consuming._STUCK_SECONDS", 1.2)
    with seams.transactions_held_up(member.engine):
        scene.produce(scene.queries(5))
        assert "has taken nothing in" in wait_for(member.link.problem)
        with pytest.raises(BrokerError, match="has not caught up"):
            member.link.wait_until_caught_up(0.1)
    wait_for(lambda: member.link.problem() is None)


def test_requests_outlast_a_leader_that_is_not_ready(scene, monkeypatch):
    scene.create_topic(1)
    member = scene.start("a")
    answer, caller, faults = KafkaAdminClient.list_partition_offsets, threading.current_thread(), []

    def list_offsets(*arguments):
        if faults and threading.current_thread() is caller:
            raise faults.pop()
        return answer(*arguments)

    monkeypatch.setattr(KafkaAdminClient, "list_partition_offsets", list_offsets)
    faults.append(NodeNotReadyError(1))
    assert member.link.change([Change("d0", delete=True)]) == 1
    monkeypatch.setattr(
        "stream_valuer.kafka.client.broker._LEADER_SECONDS", 1e-9
    )  # a longer outage
    monkeypatch.setattr("stream_valuer.kafka.link._RETRY_SECONDS", 0.01)
    scene.produce(scene.queries(5))
    faults += [NodeNotReadyError(1)] * 2
    assert (member.catch_up().status().queries, faults) == (5, [])
    faults += [NodeNotReadyError(1)] * 1000
    with pytest.raises(BrokerError, match=r"has not caught up.*NodeNotReadyError"):
        member.link.wait_until_caught_up(0.05)


def test_queries_from_before_the_first_link_reach_the_group(scene):
    scene.create_topic(1)
    a = scene.connect("a")
    a.engine.take_local(a.engine.decode_request(scene.queries(25)))
    scene.produce(scene.queries(25))
    scene.assert_exact(a.run(), scene.start("b"))


@pytest.mark.parametrize(("other", "cause"), [({"k": 4}, "k is"), ({"seed": 9}, "corpus is")])
def test_of_two_different_stores_that_start_at_once_one_is_refused(scene, other, cause):
    scene.store("a")
    scene.store("b", **other)
    with ThreadPoolExecutor() as pool:
        errors = [each.exception() for each in [pool.submit(scene.connect, name) for name in "ab"]]
    [refusal] = filter(None, errors)
    assert isinstance(refusal, ConflictError)
    assert re.search(f"another game or corpus than the group {scene.group}: {cause}", str(refusal))


@pytest.mark.parametrize(
    ("suffix", "n_partitions", "configs", "message"),
    [
        ("snapshots", 2, {}, "has cleanup.policy=delete.*--add-config cleanup.policy=compact"),
        ("snapshots", 1, {"cleanup_policy": "compact"}, "needs at least two"),
        ("changes", 1, {"retention_ms": 1000}, "retention.ms=1000.*--add-config retention.ms=-1"),
        ("changes", 2, {"retention_ms": -1}, "must have one"),
    ],
)
def test_an_own_topic_with_wrong_settings_is_refused(scene, suffix, n_partitions, configs, message):
    scene.create_topic(n_partitions, f"{scene.group}.{suffix}", **configs)
    with pytest.raises(BrokerError, match=message):
        scene.connect("a")


def test_names_that_cannot_be_topics_are_refused(scene):
    with pytest.raises(InputError, match="--group gives the topic name"):
        scene.connect("a", group="my group")
    with pytest.raises(InputError, match="one of the group's own topics"):
        scene.connect("a", topic=scene.changes)


@pytest.mark.long
def test_the_broker_restarts(own_kafka, own_scene):
    scene = own_scene
    scene.create_topic(2)
    a, leaving = scene.start("a"), scene.start("b")
    share(2, a, leaving)
    a.link.forward(scene.queries(300), None)
    own_kafka.stop()
    try:
        assert "unavailable" in wait_for(a.link.problem)
        with pytest.raises(BrokerError, match="unavailable"):
            a.link.forward(scene.queries(5, count=False), None)
        leaving.close()
        with ThreadPoolExecutor() as pool:
            late = pool.submit(scene.start, "c", kafka_wait=120)
            time.sleep(0.5)
            assert not late.done()
            own_kafka.start()
    finally:
        if own_kafka.process is None:
            own_kafka.start()
    wait_for(lambda: a.link.problem() is None)
    a.link.forward(scene.queries(300), None)
    scene.assert_exact(a, late.result())


@pytest.mark.long
def test_a_broker_that_hangs_is_noticed_and_does_not_hold_up_stopping(own_kafka, own_scene):
    scene = own_scene
    scene.create_topic(2)
    a, leaving = scene.start("a"), scene.start("b")
    share(2, a, leaving)
    a.link.forward(scene.queries(100), None)
    messages = scene.queries(10)
    own_kafka.process.send_signal(signal.SIGSTOP)
    try:
        with pytest.raises(BrokerError, match="may have been written"):
            a.link.forward(messages, IdempotencyKey.of("key", messages))
        assert a.link.problem()
        leaving.close()
    finally:
        own_kafka.process.send_signal(signal.SIGCONT)
    wait_for(lambda: a.link.problem() is None)
    a.link.forward(messages, IdempotencyKey.of("key", messages))
    scene.assert_exact(a)
