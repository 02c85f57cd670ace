"""Stores that are started in the wrong place, or copied: refused, or counted in full."""

import shutil
from contextlib import closing
from dataclasses import replace

import pytest
from msgspec.structs import replace as change_fields

from stream_valuer.engine.admin.backup import copy_store
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.state.idempotency import IdempotencyKey
from stream_valuer.engine.state.local import share_a_past
from stream_valuer.errors import ConflictError, InputError
from stream_valuer.kafka.admin.moving import move_store, remove_partition
from stream_valuer.model.records import Change
from stream_valuer.service.backends import Linked
from stream_valuer.store import keys
from stream_valuer.store.database import Commit, Database
from stream_valuer.store.entries import Partition
from tests.kafka.input.test_gaps import accept
from tests.kafka.scene import Scene
from tests.support.processes import wait_for


def count(scene, name, n_queries):
    scene.produce(scene.queries(n_queries))
    member = scene.start(name)
    member.settle()
    member.close()


def take_offline(scene, name, messages, key=None):
    with Engine(scene.store(name)) as engine:
        engine.take_local(engine.decode_request(messages), key)


def rewrite(store, key, change):
    with Database(store / "db") as database:
        commit = Commit()
        commit.put(key, change(database.need(key)))
        database.commit(commit)


def clone_disk(scene, source, target):
    """A copy that cannot be told from its source, as after a snapshot of the volume."""
    shutil.copytree(scene.store(source), scene.folder / target)
    status = (scene.folder / target / "store.json").stat()
    folder = f"{status.st_ino}:{status.st_mtime_ns}:{(scene.folder / target / 'db').stat().st_ino}"
    rewrite(
        scene.folder / target, keys.LOCAL_PARTITIONS, lambda old: change_fields(old, folder=folder)
    )


def remove(scene, store, name, *, confirmed=True):
    with Engine(scene.store(store)) as engine:
        return remove_partition(engine, scene.settings, name, confirmed=confirmed)


@pytest.fixture
def staged(scene):
    """A folder that has counted 30 queries under the same names, before they were made anew."""
    scene.create_topic(2)
    count(scene, "staging", 30)
    for topic in (scene.topic, scene.snapshots, scene.changes):
        scene.delete_topic(topic)
    scene.create_topic(1)
    staged_queries = scene.history.pop()
    count(scene, "healthy", 6)
    return staged_queries


def test_a_store_from_staging_is_refused_then_moved_on_purpose_and_removed_again(scene, staged):
    healthy = scene.start("healthy")
    with pytest.raises(
        ConflictError, match=r"belongs elsewhere.*30 queries.*move-store"
    ) as refusal:
        scene.connect("staging")
    assert "which this group never read" in str(refusal.value)
    scene.assert_exact(healthy)

    for _ in range(2):  # to run it again changes nothing
        assert "has 36 queries" in move_store(scene.store("staging"), scene.settings)[-1]
    scene.history.append(staged)
    moved = scene.start("staging")
    scene.assert_exact(healthy, moved)
    names = [each.name for each in moved.status().partitions if "@" in each.name]
    moved.close()

    assert "would remove" in remove(scene, "staging", names[0], confirmed=False)
    assert healthy.status().queries == 36
    for name in names:
        assert "with its 15 queries" in remove(scene, "staging", name)
    scene.history.pop()
    wait_for(lambda: healthy.status().queries == 6)
    scene.assert_exact(healthy, scene.start("fresh"))
    assert [each.name for each in healthy.status().partitions] == [f"{scene.topic}-0"]
    with pytest.raises(InputError, match="has no partition"):
        remove(scene, "staging", names[0])


def test_a_store_of_another_group_topic_or_cluster_is_refused(scene):
    scene.create_topic(1)
    count(scene, "a", 5)
    other = f"{scene.group}.other"
    with pytest.raises(ConflictError, match=f"for the group {scene.group}, not {other}"):
        scene.connect("a", group=other)
    assert scene.records(f"{other}.snapshots") == []
    with pytest.raises(ConflictError, match=f"the topic {scene.topic}, not {other}"):
        scene.connect("a", topic=other)
    with pytest.raises(ConflictError, match=f"counts the topic {scene.topic}, not {other}"):
        scene.connect("fresh", topic=other)
    rewrite(
        scene.store("a"), keys.LINEAGE, lambda old: change_fields(old, cluster="x", topic_id="y")
    )
    with pytest.raises(ConflictError, match="counted on the cluster x"):
        scene.connect("a")


@pytest.mark.long
def test_a_store_that_moves_away_and_back_counts_nothing_twice(scene):
    scene.create_topic(1)
    count(scene, "a", 20)
    with closing(Scene(scene.address, scene.folder)) as away:
        away.create_topic(1)
        move_store(scene.store("a"), away.settings)
        away.random = scene.random
        count(away, "a", 10)
        scene.history += away.history
    count(scene, "b", 5)
    move_store(scene.store("a"), scene.settings)
    scene.assert_exact(scene.start("a"), scene.start("b"))


@pytest.mark.long
def test_a_group_changes_its_topic_and_another_group_takes_the_same_one(scene):
    scene.create_topic(1)
    count(scene, "a", 20)
    scene.settings = replace(scene.settings, group=f"{scene.group}.renamed")
    move_store(scene.store("a"), scene.settings)
    count(scene, "a", 5)
    scene.topic += "-v2"
    scene.settings = replace(scene.settings, topic=scene.topic)
    scene.create_topic(1)
    move_store(scene.store("a"), scene.settings)
    scene.produce(scene.queries(7))
    scene.assert_exact(scene.start("a"), scene.start("fresh"))


@pytest.mark.long
def test_a_partition_of_the_groups_own_topic_is_counted_anew_or_left(scene):
    scene.create_topic(1)
    count(scene, "a", 20)
    name, running = f"{scene.topic}-0", scene.start("b").catch_up()
    assert "anew, from offset 0" in remove(scene, "a", name)
    assert "An operator has reset" in running.failure()
    member = scene.start("b")
    scene.assert_exact(member)
    member.close()
    scene.expire(0, 5)
    with pytest.raises(ConflictError, match="would lose them"):
        remove(scene, "a", name)


@pytest.mark.parametrize(
    "copy", [shutil.copytree, pytest.param(copy_store, marks=pytest.mark.long)]
)
def test_what_each_copy_of_a_store_took_counts(scene, copy):
    scene.create_topic(1)
    take_offline(scene, "a", scene.queries(10))
    copy(scene.store("a"), scene.folder / "b")
    take_offline(scene, "a", scene.queries(5))
    take_offline(scene, "b", scene.queries(3))
    a = scene.start("a")
    a.settle()
    scene.assert_exact(a, scene.start("b"))
    assert a.status().queries == 18


@pytest.mark.parametrize("first", ["a", pytest.param("b", marks=pytest.mark.long)])
def test_a_clone_that_has_diverged_is_refused_and_one_that_is_behind_follows(scene, first):
    scene.create_topic(1)
    take_offline(scene, "a", scene.queries(10))
    for name in ("b", "behind"):
        clone_disk(scene, "a", name)
    for name, n_more in (("a", 5), ("b", 3)):
        take_offline(scene, name, scene.queries(n_more, count=name == first))
    behind, member = scene.start("behind"), scene.start(first)
    scene.assert_exact(member, behind)
    with pytest.raises(ConflictError, match=r"has diverged.*only the queries that this copy took"):
        scene.connect("b" if first == "a" else "a")


@pytest.mark.long
def test_of_two_clones_that_join_at_once_one_stops(scene):
    scene.create_topic(1)
    take_offline(scene, "a", scene.queries(10))
    clone_disk(scene, "a", "b")
    take_offline(scene, "a", scene.queries(5))
    take_offline(scene, "b", scene.queries(3, count=False))
    a, b = scene.connect("a"), scene.connect("b")
    a.run()
    assert "has diverged" in b.run().failure()
    scene.assert_exact(a)


def test_a_request_that_was_taken_without_kafka_counts_once_by_any_route(scene):
    scene.create_topic(2)
    messages = scene.queries(4)
    key = IdempotencyKey.of("once", messages)
    take_offline(scene, "a", messages, key)
    a, b = scene.start("a"), scene.start("b")
    scene.assert_exact(a, b)
    for member in (a, b):
        queries = member.engine.decode_request(messages)
        assert not Linked(member.engine, member.link).submit(messages, queries, key)
    b.link.forward(messages, key)  # as `send --kafka` does
    scene.assert_exact(a, b)
    wait_for(lambda: a.status().repeated == 4)


@pytest.fixture
def shortened(scene):
    """A group with 20 queries, of which the topic has kept 2. Then 3 more have come."""
    scene.create_topic(1)
    count(scene, "a", 20)
    scene.expire(0, 18)
    scene.produce(scene.queries(3))


def test_a_store_that_began_later_does_not_replace_the_groups_history(scene, shortened):
    trial = scene.start("trial", group=f"{scene.group}.trial")
    trial.settle()
    assert trial.status().queries == 5
    trial.close()
    move_store(scene.store("trial"), scene.settings)
    scene.assert_exact(scene.start("trial"))


@pytest.mark.long
def test_an_old_store_outranks_a_new_one_that_found_no_snapshots(scene, shortened):
    scene.delete_topic(scene.snapshots)
    scene.start("fresh").catch_up().close()
    scene.assert_exact(scene.start("a"), scene.start("fresh"))


@pytest.mark.long
def test_the_groups_own_history_is_not_removed_after_a_gap(scene, shortened):
    scene.expire(0, 22)
    assert accept(scene, "a")
    with pytest.raises(ConflictError, match="would lose them"):
        remove(scene, "a", f"{scene.topic}-0")


@pytest.mark.long
def test_neither_command_brings_a_strangers_changes_to_the_group(scene):
    scene.create_topic(1)
    count(scene, "a", 5)
    with Engine(scene.store("pruned")) as engine:
        engine.change([Change("d0", delete=True)])
    with pytest.raises(InputError, match="is in no group"):
        remove(scene, "pruned", f"{scene.topic}-0", confirmed=False)
    with pytest.raises(ConflictError, match="has changes that the group"):
        move_store(scene.store("pruned"), scene.settings)
    assert scene.records(scene.changes) == []


@pytest.mark.long
def test_a_move_to_a_misspelt_topic_can_be_put_right(scene):
    scene.create_topic(1)
    count(scene, "a", 10)
    scene.settings = replace(scene.settings, group=f"{scene.group}.new")
    misspelt = replace(scene.settings, topic=f"{scene.topic}z")
    move_store(scene.store("a"), misspelt)
    move_store(scene.store("a"), scene.settings)
    scene.assert_exact(scene.start("a"))


def test_a_store_that_has_forgotten_its_early_writers_is_not_called_diverged():
    joined = Partition("local:a", position=5, queries=5, writers=((1, 0),))
    writers = tuple((2 + at, 5 + at) for at in range(256))
    assert (
        share_a_past(joined, Partition("local:a", position=261, queries=261, writers=writers))
        is None
    )
    assert (
        share_a_past(joined, Partition("local:a", position=6, queries=6, writers=((2, 0),)))
        is False
    )
