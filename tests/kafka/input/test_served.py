"""Served rankings and late feedback through Kafka: sources, repartitioning and rebuilt joins."""

import json
import shutil
import time
from contextlib import closing
from dataclasses import replace

import pytest
from kafka import TopicPartition

from stream_valuer.engine.served.join_state import retention
from stream_valuer.errors import BrokerError, ConflictError
from stream_valuer.kafka.input.records import arrivals_header
from stream_valuer.kafka.input.sources import SourceTopic
from stream_valuer.kafka.snapshots.changes import ChangeLog
from stream_valuer.model.records import Change
from stream_valuer.service.decoders import Decoders
from stream_valuer.settings import SourceSettings, TrafficSettings
from tests.kafka.input.test_gaps import accept
from tests.kafka.scene import Member
from tests.support import seams
from tests.support.processes import wait_for
from tests.support.traffic import SERVED, expected, feedback_of, make_served_store, observe, traffic


def start(scene, name, *sources, run=True, reading=None, **journal):
    store = scene.folder / name
    settings = SourceSettings(tuple(f"{scene.group}.{each}" for each in sources))
    topics = Decoders(settings, reading or TrafficSettings()).sources
    store = store if store.exists() else make_served_store(store)
    member = Member(store, scene.settings, topics, **journal)
    scene.stack.enter_context(closing(member))
    return member.run() if run else member


def lines(*records):
    return [json.dumps(each).encode() for each in records]


def assert_as_one_run(messages, *members):
    values, matches = expected(messages)
    for member in members:
        member.catch_up()
        wait_for(
            lambda m=member: (
                (m.status().queries, feedback_of(m.status())) == (values["queries"], matches)
            ),
            explain=member.status,
        )
        assert observe(member.engine.report()) == pytest.approx(values, abs=1e-9)


def test_two_unkeyed_sources_through_a_rebalance_and_a_lost_disk(scene, monkeypatch):
    scene.create_topic(3)
    searches, clicks = (f"{scene.group}.{name}" for name in ("searches", "clicks"))
    for topic in (searches, clicks):
        scene.create_topic(2, topic)
    queries, feedback = traffic(1, 300)
    scene.produce([*queries[:200], b"bad"], topic=searches)
    scene.produce(feedback[::2], topic=clicks)
    a = start(scene, "a", "searches", "clicks").catch_up()
    b = start(scene, "b", "searches", "clicks")
    scene.produce(queries[150:], topic=searches)
    assert_as_one_run(queries + feedback[::2], a, b)
    a.close()
    b.close()
    shutil.rmtree(scene.folder / "b")
    scene.produce(feedback, topic=clicks)  # for queries that only the topic still holds
    b = start(scene, "b", "searches", "clicks")
    assert_as_one_run(queries + feedback, b)
    assert b.status().rejected == 1
    [letter] = scene.records(scene.dead_letters)
    assert (letter.value, dict(letter.headers)["topic"]) == (b"bad", searches.encode())
    assert not any(b.engine.verify().values())


def test_a_large_batch_is_joined_anew_if_another_workers_documents_come_first(scene, monkeypatch):
    scene.create_topic(1)
    scene.create_topic(1, f"{scene.group}.log")
    queries, feedback = traffic(6, 600, n_documents=900)
    other, change = json.loads(max(queries, key=len))["ranking"][-1], ChangeLog.change
    monkeypatch.setattr(
        ChangeLog, "change", lambda log, ours: change(log, [Change(other)]) + change(log, ours)
    )
    scene.produce(queries + feedback, topic=f"{scene.group}.log")
    assert_as_one_run(queries + feedback, start(scene, "a", "log"))


def test_records_in_any_partition_meet_also_after_partitions_are_added(scene):
    scene.create_topic(2)
    queries, feedback = traffic(2, 100)
    scene.produce(queries)
    start(scene, "a").catch_up().close()
    scene.admin.create_partitions({scene.topic: 3})
    wait_for(lambda: len(scene.admin.describe_topics([scene.topic])[0]["partitions"]) == 3)
    scene.produce(feedback)
    assert_as_one_run(queries + feedback, start(scene, "fresh"))


def test_a_rebuilt_join_knows_owners_times_and_keys_as_they_were(scene):
    scene.create_topic(1)
    source = f"{scene.group}.log"
    scene.create_topic(1, source)
    with scene.producer() as producer:
        for record in ({"id": "q", "ranking": ["a/1"]}, {"ranking": ["a/1"], "text": "private"}):
            producer.send(source, *lines(record), timestamp_ms=1000 * int(time.time() - 90_000))
    a = start(scene, "a", "log").catch_up()
    a.link.change([Change("a/1", owner="buyer")])
    a.link.forward(lines({"id": "r", "ranking": ["a/1"]}), None)
    a.catch_up().close()
    assert not any(b"private" in each.value for each in scene.records(scene.topic))
    then = time.time() - 89_000
    scene.produce(lines({"query_id": "q", "document_id": "a/1", "time": then}), topic=source)
    b = start(scene, "b", "log").catch_up()
    found, periods = observe(b.engine.report()), b.status().periods
    assert (found["queries"], found["owners buyer"], b.status().unmatched_feedback) == (3, 0, 0)
    assert found["owners a"] > 0
    assert len(periods) == 2


@pytest.mark.long
def test_a_query_that_a_full_corpus_rejected_counts_when_it_is_sent_again(scene):
    scene.create_topic(1)
    first, rejected, later = lines(
        {"id": "first", "ranking": ["a/1"]},
        {"id": "rejected", "ranking": ["a/1", "a/2"], "relevant": ["a/2"]},
        {"id": "later", "ranking": ["a/2"]},
    )
    a = start(scene, "a", max_served_documents=1)
    scene.produce([first, rejected])
    assert a.catch_up().status().rejected == 1
    a.close()
    a = start(scene, "a", max_served_documents=2)
    scene.produce([later])
    a.catch_up().close()
    scene.produce([rejected])  # to a worker that rebuilds the join, when the corpus has a/2
    assert_as_one_run([first, later, rejected], start(scene, "b"))


def test_what_a_full_id_rejected_adds_no_document_and_stays_out_of_a_rebuilt_join(
    scene, monkeypatch
):
    monkeypatch.setattr("stream_valuer.engine.served.join.MAX_RECORDS_PER_ID", 2)
    monkeypatch.setattr(
        "stream_valuer.engine.served.join_state._N_MARKS", 1e12
    )  # one for each batch
    scene.create_topic(1)
    old, taken, merged, rejected, stray = lines(
        {"id": "q", "ranking": ["a/1"]},
        {"id": "q", "ranking": ["a/2", "a/1"]},
        {"id": "q", "ranking": ["a/2", "a/1"], "relevant": ["a/2"]},
        {"id": "q", "ranking": ["a/1", "a/2"], "relevant": ["a/1"]},
        {"id": "q", "ranking": ["never/1"]},
    )
    scene.produce([old])
    a = start(scene, "a").catch_up()
    between = time.time()
    bundle = [taken, rejected, merged, stray]
    scene.produce([b"\n".join(bundle)], headers=[arrivals_header([between] * len(bundle))])
    assert (a.catch_up().status().rejected, a.engine.corpus.ids.texts) == (2, ["a/1", "a/2"])
    a.engine.pipeline.expire(between + retention(SERVED), [f"{scene.topic}-0"])
    scene.produce([b"bad"])  # so that the new horizon is published
    a.catch_up().close()
    scene.produce([merged, rejected])  # `old` has expired, so now there is room
    b = start(scene, "b").catch_up()
    monkeypatch.undo()
    assert_as_one_run([old, merged, rejected], b)
    assert b.status().rejected == 3


@pytest.mark.long
def test_a_backlog_is_joined_before_anything_expires(scene, monkeypatch):
    scene.create_topic(1)
    scene.create_topic(1, f"{scene.group}.clicks")
    queries, feedback = traffic(3, 50)
    scene.produce(queries)
    start(scene, "a", "clicks").catch_up().close()
    scene.produce(feedback, topic=f"{scene.group}.clicks")
    monkeypatch.setattr("stream_valuer.engine.served.join_state.retention", lambda _: 0.001)
    monkeypatch.setattr("stream_valuer.engine.served.pipeline.ServedPipeline.expire_every", 0.1)
    member = start(scene, "a", "clicks")
    assert_as_one_run(queries + feedback, member)
    wait_for(lambda: member.status().join_ids == 0)
    member.close()
    assert_as_one_run(queries + feedback, start(scene, "fresh", "clicks"))


@pytest.mark.long
def test_a_source_that_is_missing_compacted_or_has_a_gap_stops_the_worker(scene):
    scene.create_topic(1)
    source = f"{scene.group}.log"
    scene.create_topic(1, f"{scene.group}.compacted", cleanup_policy="compact")
    with pytest.raises(BrokerError, match="policy=compact"):
        start(scene, "a", "compacted")
    scene.settings = replace(scene.settings, kafka_wait=0)
    with pytest.raises(BrokerError, match=f"no topic {source}"):
        start(scene, "a", "log")
    scene.create_topic(1, source)
    queries, _ = traffic(4, 30)
    scene.produce(queries[:10], topic=source)
    start(scene, "a", "log").catch_up().close()
    scene.produce(queries[10:], topic=source)
    scene.admin.delete_records({TopicPartition(source, 0): 20})
    assert "deleted offsets 10 to 19" in start(scene, "a", "log").failure()
    assert "carries on from offset 20" in accept(scene, "a")[0]
    assert_as_one_run(queries[:10] + queries[20:], start(scene, "a", "log"))


def test_queries_with_vectors_come_through_a_source_once(scene, monkeypatch):
    monkeypatch.setattr("stream_valuer.engine.state.idempotency.KEPT_KEYS", 0)  # long forgotten
    scene.create_topic(2)
    source = f"{scene.group}.log"
    scene.create_topic(2, source)
    scene.produce(scene.queries(40), topic=source)
    for name in "ab":
        member = Member(
            scene.store(name), scene.settings, lambda _: [SourceTopic(source, None, "")]
        )
        with closing(member):
            if name == "b":  # as if the other's progress had been lost with its disk
                remember = seams.forget_forwarding(member.engine)
                member.run()
                wait_for(lambda m=member: m.status().repeated == 40)
                remember()
            else:
                member.run()
            scene.assert_exact(member)
    with pytest.raises(ConflictError, match="served is"):
        start(scene, "served")
