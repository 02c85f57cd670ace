"""A corpus that changes through the group's ordered topic."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from stream_valuer.engine.engine import Engine
from stream_valuer.engine.state.state import State
from stream_valuer.errors import BrokerError, ConflictError, NotFoundError
from stream_valuer.kafka.snapshots.changes import HEADER
from stream_valuer.model.records import Change
from stream_valuer.store.entries import encode_changes
from tests.kafka.scene import DIMENSION
from tests.support.processes import wait_for


def additions(prefix, n):
    vectors = np.random.default_rng(n).standard_normal((n, DIMENSION), np.float32)
    return [Change(f"{prefix}{at}", vector=vectors[at], label=str(at % 3)) for at in range(n)]


def change_offline(scene, name, changes):
    with Engine(scene.store(name)) as engine:
        engine.change(changes)


def put(scene, payload, **label):
    label = {"format": 1, "entry": "e", "part": 0, "parts": 1} | label
    scene.produce([payload], topic=scene.changes, headers=[(HEADER, json.dumps(label).encode())])


def test_a_change_applies_on_every_worker_to_the_very_next_query(scene, monkeypatch):
    monkeypatch.setattr("stream_valuer.kafka.link._FOLLOW_SECONDS", 3600)
    scene.create_topic(1)
    scene.create_topic(1, scene.changes, retention_ms=-1, max_message_bytes=2000)
    reader, writer = scene.start("reader").catch_up(), scene.connect("writer")
    steps = [
        additions("n", 60),
        [Change("d1", delete=True), Change("n2", label="0")],
        [Change("d2", delete=True)],
    ]
    for changes in steps:
        assert writer.link.change(changes) == len(changes)
        scene.history.append(changes)
        writer.link.forward(scene.queries(40), None)
        reader.catch_up()
    assert writer.link.change([Change("n2", label="0")]) == 0
    with pytest.raises(NotFoundError):
        writer.link.change([Change("d3", delete=True), Change("absent", delete=True)])
    assert len(scene.records(scene.changes)) > reader.status().corpus_version == 3
    reader.close()
    # A new worker settles each query against the corpus that it met.
    scene.assert_exact(scene.start("fresh"))


def test_workers_that_change_at_once_agree(scene):
    scene.create_topic(2)
    a, b = scene.start("a"), scene.start("b")

    def change(member, prefix):
        for each in additions(prefix, 5):
            member.link.change([each, Change("d0", label=prefix)])

    with ThreadPoolExecutor() as pool:
        list(pool.map(change, (a, b), "ab"))
    wait_for(lambda: a.status().corpus_version == b.status().corpus_version == 10)
    with State(a.directory, read_only=True) as ours, State(b.directory, read_only=True) as theirs:
        assert ours.corpus.ids.texts == theirs.corpus.ids.texts
        assert np.array_equal(ours.corpus.label_of_row, theirs.corpus.label_of_row)
        assert np.array_equal(ours.vectors_of(ours.corpus), theirs.vectors_of(theirs.corpus))


def test_changes_from_before_the_first_link_are_shared_once(scene):
    scene.create_topic(1)
    scene.history += [additions("n", 3), [Change("d0", delete=True)]]
    for name in "ab":
        for changes in scene.history:
            change_offline(scene, name, changes)
    with ThreadPoolExecutor() as pool:
        a, b = pool.map(scene.connect, "ab")
    put(scene, encode_changes(scene.history[1]), version=2)  # a slower copy of the same entry
    a.close()
    b.close()
    scene.produce(scene.queries(30))
    fresh = scene.start("fresh")
    scene.assert_exact(fresh)
    assert fresh.status().corpus_version == 2
    with pytest.raises(ConflictError, match="shares its corpus"):
        change_offline(scene, "a", [Change("d1", delete=True)])
    change_offline(scene, "diverged", scene.history[0])
    change_offline(scene, "diverged", [Change("d1", delete=True)])
    with pytest.raises(ConflictError, match=r"other changes.*from corpus version 2 on"):
        scene.connect("diverged")


def test_what_is_not_a_whole_change_is_passed_over_by_all(scene, caplog):
    a = scene.connect("a")
    deletion = encode_changes([Change("d0", delete=True)])
    scene.produce([b"hello", deletion, None], topic=scene.changes, key=b"any")
    put(scene, b"\xc1 not MessagePack")
    put(scene, encode_changes([Change("x", vector=np.ones(3, np.float32), label="0")]))
    put(scene, deletion, entry="crashed", parts=2)
    put(scene, deletion, entry="headless", part=1, parts=2)
    assert a.link.change([Change("d1", delete=True)]) == 1
    assert caplog.text.count("is passed over") == 6
    for member in (a, scene.connect("b")):
        assert (member.status().corpus_version, member.status().deleted_documents) == (1, 1)
    put(scene, deletion, format=2)
    with pytest.raises(BrokerError, match=r"format 2.*Upgrade"):
        scene.connect("c")


def test_workers_agree_after_queries_were_read_twice_around_a_change(scene):
    scene.create_topic(1)
    scene.produce(scene.queries(30))
    crashing = scene.connect("a")
    # It reads and settles, but none of that is published before it dies.
    crashing.supervisor.start("consume", crashing.link.jobs()["kafka-consume"])
    crashing.settle()
    crashing.supervisor.join(30)
    crashing.engine.close()
    crashing.close()
    b = scene.connect("b")
    scene.history.insert(0, additions("n", 20))
    b.link.change(scene.history[0])
    b.run().settle()
    b.close()
    scene.assert_exact(scene.start("a"))
