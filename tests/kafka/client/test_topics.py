"""Settings of topics: a compacted input, and a broker that refuses what we would like."""

import re
from contextlib import closing
from dataclasses import replace

import pytest
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ConfigResource,
    ResourcePattern,
    ResourceType,
)

from stream_valuer.errors import BrokerError
from stream_valuer.kafka.client import topics
from stream_valuer.kafka.client.broker import Broker
from stream_valuer.kafka.client.topics import CompactionWatch
from stream_valuer.kafka.input.sending import Sender
from tests.support.processes import wait_for
from tools.local_kafka import PASSWORDS


def settings_of(scene, name):
    found = scene.admin.describe_configs([ConfigResource("topic", name)])["topic"][name]
    return {key: entry["value"] for key, entry in found.items()}


def alter(scene, settings):
    scene.admin.alter_configs([ConfigResource("topic", scene.topic, settings)])
    wait_for(lambda: settings.items() <= settings_of(scene, scene.topic).items())


def follow_the_remedy(scene, message):
    advised = re.search(r"--add-config (\S+)`", message)[1]
    alter(scene, dict(each.split("=") for each in advised.split(",")))


@pytest.mark.parametrize("policy", ["compact", "delete,compact"])
def test_a_compacted_input_is_refused(scene, policy):
    scene.create_topic(1, cleanup_policy=policy)
    with pytest.raises(BrokerError, match="no setting brings them back"), Sender(scene.settings):
        pass
    with pytest.raises(BrokerError, match=f"cleanup.policy={policy}") as caught:
        scene.connect("a")
    # The remedy neither starts retention nor stops it.
    assert ("retention.ms=-1" in str(caught.value)) == (policy == "compact")


def test_a_worker_stops_when_its_input_becomes_compacted(scene):
    scene.create_topic(1)
    scene.produce(scene.queries(5))
    member = scene.start("a").catch_up()
    alter(scene, {"cleanup.policy": "compact"})
    follow_the_remedy(scene, member.failure())
    scene.produce(scene.queries(5))
    scene.assert_exact(scene.start("a"))


def test_without_describe_configs_the_doubt_is_logged(local_kafka, local_scene, caplog):
    scene = local_scene
    scene.create_topic(1, cleanup_policy="compact")
    pattern = ResourcePattern(ResourceType.TOPIC, scene.topic)
    scene.admin.create_acls(
        [ACL("User:guest", "*", ACLOperation.WRITE, ACLPermissionType.ALLOW, pattern)]
    )
    guest = replace(
        scene.settings,
        kafka=local_kafka.address_of("sasl_plaintext"),
        kafka_security="sasl_plaintext",
        kafka_username="guest",
        kafka_password=PASSWORDS["guest"],
    )
    with closing(Broker(guest)) as broker:
        watch = CompactionWatch(broker, topics.open_input(broker, "Write"))
        assert "Cannot tell whether the topic" in caplog.text
        for _ in range(2):
            watch.check_skipped("queries-0", 3, 9)
        assert caplog.text.count("no record at some offsets from 3 to 8") == 1
    # Our records have no key, which a compacted topic does not allow.
    with pytest.raises(BrokerError, match="is not compacted"), Sender(guest) as sender:
        sender.send(scene.queries(1, count=False))


@pytest.mark.long
def test_nothing_is_counted_past_what_compaction_has_removed(local_scene, monkeypatch):
    scene = local_scene
    scene.create_topic(1, segment_ms=100, min_cleanable_dirty_ratio=0)
    member = scene.connect("a")
    monkeypatch.setattr(CompactionWatch, "check", lambda _: None)  # as if between two of them
    alter(scene, {"cleanup.policy": "compact"})
    scene.produce(scene.queries(1), key=b"first")
    scene.produce([*scene.queries(30, count=False), *scene.queries(1)], key=b"replaced")

    def is_compacted():
        scene.produce(scene.queries(1), key=str(scene.n_queries).encode())
        return len(scene.records(scene.topic)) == scene.n_queries

    wait_for(is_compacted)
    member.run()
    wait_for(lambda: member.supervisor.failure)
    assert member.engine.status().queries == 0
    follow_the_remedy(scene, member.failure())
    monkeypatch.undo()
    scene.start("a").catch_up().close()
    scene.assert_exact(scene.start("b"))


def test_a_refused_optional_setting_is_left_out(scene, monkeypatch, caplog):
    monkeypatch.setitem(topics._SNAPSHOTS_PREFER, "segment.bytes", "1")
    with closing(Broker(scene.settings)) as broker:
        broker.persist(lambda: topics.open_topics(broker))
    found = settings_of(scene, scene.snapshots)
    assert (found["cleanup.policy"], found["segment.ms"]) == ("compact", "600000")
    assert "segment.bytes" not in found
    assert f"refuses the optional segment.bytes for {scene.snapshots}" in caplog.text


def test_a_refused_required_setting_is_named(scene, monkeypatch):
    monkeypatch.setitem(topics._CHANGES_NEED, "retention.ms", "-2")
    with pytest.raises(BrokerError, match=r"refuses to create the topic .*changes.*retention\.ms"):
        scene.connect("a")
