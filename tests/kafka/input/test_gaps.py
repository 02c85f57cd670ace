"""Input that is gone: the worker stops, says so, and carries on only when told to."""

import pytest

from stream_valuer.engine.engine import Engine
from stream_valuer.kafka.input.gaps import accept_gaps
from tests.kafka.scene import QUICK_GROUP
from tests.support import seams


def accept(scene, name):
    with Engine(scene.store(name)) as engine:
        return accept_gaps(engine, scene.settings)


@pytest.mark.parametrize("n_read", [0, pytest.param(20, marks=pytest.mark.long)])
def test_retention_has_deleted_unread_records(scene, n_read):
    scene.create_topic(1)
    scene.produce(scene.queries(n_read))
    first = scene.start("a")
    first.settle()
    first.close()
    scene.produce([*scene.queries(10, count=False), *scene.queries(15)])
    scene.expire(0, n_read + 10)
    for name in ("a", "fresh"):
        message = scene.start(name).failure()
        assert (
            f"retention has deleted offsets {n_read} to {n_read + 9} of {scene.topic}-0" in message
        )
        assert f"stream-valuer accept-gap --dir {scene.store(name)} --kafka" in message
    [accepted] = accept(scene, "fresh")
    assert f"carries on from offset {n_read + 10}" in accepted
    assert accept(scene, "a") == []
    scene.assert_exact(scene.start("a"))


def test_retention_overtakes_a_running_worker(scene):
    scene.create_topic(1)
    # One producer's batch to a fetch, so the worker cannot have them all in hand.
    member = scene.start("a", kafka_option=(*QUICK_GROUP, "max_partition_fetch_bytes=1")).catch_up()
    with seams.transactions_held_up(member.engine):
        for _ in range(4):
            scene.produce(scene.queries(5))
        scene.expire(0, 20)
    assert "retention has deleted offsets" in member.failure()


def test_a_first_start_takes_what_retention_has_left(scene):
    scene.create_topic(1)
    scene.produce([*scene.queries(10, count=False), *scene.queries(15)])
    scene.expire(0, 10)
    scene.assert_exact(scene.start("a"))


def test_unsettled_queries_that_retention_has_dropped_are_sealed(scene, caplog):
    scene.create_topic(1)
    scene.produce(scene.queries(60))
    first = scene.start("a").catch_up()
    first.close()
    second = scene.start("b")  # a snapshot's segments take no more queries
    scene.produce(scene.queries(40))
    utility = second.catch_up().status().utility
    second.close()
    scene.expire(0, 60)
    member = scene.start("fresh")
    member.settle()
    status = member.status()
    assert (status.queries, status.sealed_queries, status.settled_queries) == (100, 60, 40)
    assert status.utility == pytest.approx(utility, abs=1e-12)
    assert "the topic no longer has them" in caplog.text


@pytest.mark.parametrize("n_new", [pytest.param(5, marks=pytest.mark.long), 80])
def test_the_topic_was_recreated(scene, n_new):
    scene.create_topic(2)
    scene.produce(scene.queries(40))
    scene.start("a").catch_up().close()  # with queries that only its store can still settle
    scene.delete_topic(scene.topic)
    scene.create_topic(1)
    scene.produce(scene.queries(n_new))
    assert "the topic was recreated" in scene.start("a").failure()
    assert len(accept(scene, "a")) == 2
    scene.assert_exact(scene.start("fresh"))


def test_the_topic_is_recreated_under_a_running_worker(scene):
    scene.create_topic(1)
    scene.produce(scene.queries(20))
    member = scene.start("a")
    member.settle()
    scene.delete_topic(scene.topic)
    scene.create_topic(1)
    scene.produce(scene.queries(50))
    message = member.failure()
    assert "recreated" in message
    assert "accept-gap" in message
    accept(scene, "a")
    scene.assert_exact(scene.start("a"))
