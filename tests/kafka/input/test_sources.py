"""Sources count exactly once, lose nothing in silence, and no record stops their worker."""

import json
import time
from dataclasses import replace

import pytest
from kafka import TopicPartition

from stream_valuer.cli.commands.groups import change_sources
from stream_valuer.engine import IdempotencyKey
from stream_valuer.errors import ConflictError, InputError
from stream_valuer.kafka.admin.moving import move_store
from stream_valuer.kafka.client.broker import UnavailableError
from stream_valuer.kafka.client.writer import Writer
from stream_valuer.service.backends import Linked
from stream_valuer.settings import SourceSettings, TrafficSettings
from tests.kafka.input.test_gaps import accept
from tests.kafka.input.test_served import assert_as_one_run, lines, start
from tests.support import seams
from tests.support.processes import wait_for
from tests.support.traffic import traffic


def source(scene, name, n_partitions=1):
    scene.create_topic(n_partitions, topic := f"{scene.group}.{name}")
    return topic


def test_messages_that_once_stopped_a_worker_become_one_dead_letter_each(scene):
    scene.create_topic(1)
    log, otlp = source(scene, "log"), source(scene, "otlp")
    huge = {"ranking": ["a"], "relevant": list(range(100_001))}
    documents = {
        "key": "gen_ai.retrieval.documents",
        "value": {"stringValue": "[" * 600 + "]" * 600},
    }
    operation = {"key": "gen_ai.operation.name", "value": {"stringValue": "retrieval"}}
    spans = [{"traceId": "ab" * 16, "attributes": [operation, documents]}] * 50
    request = {"resourceSpans": [{"scopeSpans": [{"spans": spans}]}]}
    for topic in (scene.topic, log):
        scene.produce(lines(huge, {"ranking": ["a"]}), topic=topic)
    scene.produce([json.dumps(request).encode(), b"\xffno JSON"], topic=otlp)
    assert start(scene, "a", "log", "otlp:otlp").catch_up().status().queries == 2
    letters = scene.records(scene.dead_letters)
    assert len(letters) == len({each.key for each in letters}) == 4
    assert [dict(each.headers).get("rejected-records") for each in letters].count(b"50") == 1


def post(member, messages, key=None):
    key = key and IdempotencyKey.of(key, messages)
    Linked(member.engine, member.link).submit(messages, member.engine.decode_request(messages), key)


def assert_nothing_private(scene, member):
    assert not any(b"private" in each.value for each in scene.records(scene.topic))
    assert "private" not in repr(member.engine.latest_rejections(100))


def test_posted_text_reaches_neither_the_topic_nor_the_rejections(scene):
    scene.create_topic(2)
    member = start(scene, "a")
    click = {"query_id": "q", "document_id": "a/2", "user_query": "private"}
    messages = lines(
        {"id": "q", "ranking": ["a/1", "a/2"], "text": "private"},
        click | {"action_name": "view"},
        {"data": [click, {"query_id": "p", "ranking": ["b/1"], "query": "private"}]},
        {"ranking": ["b/1"], "relevant": ["b/1"], "text": "private"},
    )
    for _ in range(2):
        post(member, messages, "key")
    assert_as_one_run(messages, member)
    bad = lines({"id": "seen", "text": "private", "ranking": ["a"], "time": "never"}, "private")
    bad += [b'{"text": "a "private" one"}', b'{"text": "%b' % (b"private" * 99), b"private"]
    bad += lines({"id": "q", "search terms": "private", "ranking": 1.5, "time": "never"})
    with pytest.raises(InputError):
        post(member, bad)
    assert_nothing_private(scene, member)
    excerpt = member.engine.latest_rejections(6)[-1].excerpt
    assert excerpt == '{"id": "seen", "text": "…", "ranking": ["a"], "time": "never"}'


@pytest.mark.long
def test_posted_vectors_lose_their_text_too(scene):
    scene.create_topic(1)
    member = scene.start("a")
    post(member, lines(*(json.loads(each) | {"text": "private"} for each in scene.queries(5))))
    with pytest.raises(InputError):
        post(member, lines({"text": ["private"], "label": 1}, {"text": "private", "vector": [1]}))
    scene.assert_exact(member)
    assert_nothing_private(scene, member)


def expire(member):
    member.engine.pipeline.expire(time.time() + 10**7, sorted(member.catch_up().reads()))
    assert member.status().join_ids == 0


def forward_again(scene, name, *sources):
    """Starts a worker that forwards all of its sources once more."""
    member = start(scene, name, *sources, run=False)
    before, remember = member.status().repeated, seams.forget_forwarding(member.engine)
    member.run()
    wait_for(lambda: member.status().repeated > before)
    remember()
    return member


def test_a_second_group_counts_everything_again_and_leaves_the_first_as_it_is(scene):
    scene.create_topic(2)
    log, (queries, feedback) = source(scene, "log", 2), traffic(1, 100)
    scene.produce(queries[:50] + feedback, topic=log)
    scene.produce(queries[50:])  # half of these are in the wrong partition, and are forwarded too
    first = start(scene, "first", "log")
    expire(first)
    scene.settings = replace(scene.settings, group=f"{scene.group}.second")
    assert_as_one_run(queries + feedback, start(scene, "second", "log"), first)


def test_what_is_forwarded_again_after_the_join_has_expired_counts_once_even_if_rebuilt(scene):
    scene.create_topic(2)
    log, (queries, feedback) = source(scene, "log"), traffic(2, 100)
    scene.produce(queries + feedback, topic=log)
    expire(member := start(scene, "a", "log"))
    member.close()
    later, _ = traffic(3, 20)
    scene.produce(later, topic=log)  # in one bundle with the repeats
    assert_as_one_run(queries + feedback + later, member := forward_again(scene, "a", "log"))
    n_ids = member.status().join_ids
    member.close()
    rebuilt = start(scene, "b", "log")
    assert_as_one_run(queries + feedback + later, rebuilt)
    assert rebuilt.status().join_ids == n_ids <= len(later)


@pytest.mark.long
def test_a_large_message_whose_forwarding_breaks_off_counts_once(scene, monkeypatch):
    scene.create_topic(1, max_message_bytes=4000)
    log, (queries, _) = source(scene, "log"), traffic(4, 200)
    scene.produce([b'{"data": [%b]}' % b",".join(queries)], topic=log)
    write, fates = Writer.write, iter([True, True, False])

    def failing(writer, messages):
        if writer.topic.name == scene.topic and not next(fates, True):
            raise UnavailableError("The broker is away.")
        return write(writer, messages)

    monkeypatch.setattr(Writer, "write", failing)
    assert_as_one_run(queries, member := start(scene, "a", "log"))
    assert 0 < member.status().repeated < len(queries)


@pytest.mark.long
def test_a_store_that_moves_to_another_group_counts_what_its_old_group_forwarded(scene):
    scene.create_topic(1)
    log, (queries, feedback) = source(scene, "log"), traffic(5, 50)
    start(scene, "a", "log").catch_up().close()
    scene.produce(queries, topic=log)
    member = start(scene, "a", "log", run=False).run(without="kafka-consume")
    wait_for(lambda: len(queries) in member.engine.replication.source_positions().values())
    member.close()
    scene.settings = replace(scene.settings, group=f"{scene.group}.new")
    move_store(scene.folder / "a", scene.settings)
    scene.produce(feedback, topic=log)
    assert_as_one_run(queries + feedback, start(scene, "a", "log"))


@pytest.mark.parametrize("is_running", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_recreated_source_is_a_gap_until_it_is_accepted(scene, is_running):
    scene.create_topic(1)
    log, (queries, feedback) = source(scene, "log", 2), traffic(6, 30)
    scene.produce(queries, topic=log)
    member = start(scene, "a", "log").catch_up()
    if not is_running:
        member.close()
    scene.delete_topic(log)
    source(scene, "log", 2)
    message = (member if is_running else start(scene, "a", "log")).failure()
    assert f"{log} was " in message
    assert "accept-gap" in message
    assert len(accept(scene, "a")) == 2
    scene.produce(feedback, topic=log)
    assert_as_one_run(queries + feedback, start(scene, "fresh", "log"))


@pytest.mark.long
@pytest.mark.parametrize("is_source", [True, False])
def test_an_added_partition_that_loses_records_before_its_first_read_is_a_gap(scene, is_source):
    scene.create_topic(1)
    log, (queries, _) = source(scene, "log"), traffic(7, 30)
    member = start(scene, "a", "log").catch_up()
    wait_for(member.engine.replication.source_positions)
    member.close()
    topic = log if is_source else scene.topic
    scene.admin.create_partitions({topic: 2})
    wait_for(lambda: len(scene.admin.describe_topics([topic])[0]["partitions"]) == 2)
    scene.produce(queries, 1, topic=topic)
    scene.admin.delete_records({TopicPartition(topic, 1): 10})
    assert f"offsets 0 to 9 of {topic}-1" in start(scene, "a", "log").failure()
    assert "carries on from offset 10" in accept(scene, "a")[0]
    assert_as_one_run(queries[10:], start(scene, "a", "log"))


def test_a_worker_that_reads_a_source_otherwise_is_refused_until_the_group_is_changed(
    scene, capsys
):
    scene.create_topic(1)
    log, clicks = source(scene, "log"), source(scene, "clicks")
    timed = TrafficSettings(action=("buy=1.0", "click=.5"), time_field=("at",))
    running = start(scene, "a", "log", "clicks:ubi", reading=timed)
    for sources, reading, words in [
        (("log", "clicks:ubi"), replace(timed, action=()), "--action buy=1 --action click=0.5"),
        (("log", "clicks:ubi"), replace(timed, time_field=()), "--time-field at`, and this"),
        (("log", "clicks"), timed, f"for {clicks} the group has"),
        (("log",), timed, "this worker no --source.*change-sources"),
    ]:
        with pytest.raises(ConflictError, match=words):
            start(scene, "b", *sources, reading=reading, run=False)
    respelt = replace(timed, action=("click=0.5", "buy=1"))
    start(scene, "b", "clicks:ubi", "log:native", reading=respelt, run=False).close()
    for yes, words in ((False, "add --yes"), (True, "Start the workers"), (True, "already")):
        wanted = SourceSettings((log,)), TrafficSettings()
        change_sources(scene.folder / "b", scene.settings, *wanted, yes)
        assert words in capsys.readouterr().out
    assert "unlike its group" in running.failure()
    queries, _ = traffic(8, 10)
    scene.produce(queries, topic=log)
    assert_as_one_run(queries, start(scene, "a", "log"))


@pytest.mark.long
def test_a_source_is_added_by_its_flag_and_the_join_waits_for_it_everywhere(scene, monkeypatch):
    scene.create_topic(1)
    log, clicks, (queries, feedback) = source(scene, "log"), source(scene, "clicks"), traffic(9, 50)
    monkeypatch.setattr("stream_valuer.engine.served.join_state.retention", lambda _: 0.001)
    monkeypatch.setattr("stream_valuer.engine.served.pipeline.ServedPipeline.expire_every", 0.1)
    old = start(scene, "old", "log").catch_up()
    start(scene, "new", "log", "clicks", run=False).close()
    scene.produce(feedback, topic=clicks)
    time.sleep(1)  # for an expiry that began before the clicks came
    scene.produce(queries, topic=log)
    old.catch_up()
    time.sleep(1)
    assert old.status().join_ids
    assert_as_one_run(queries + feedback, start(scene, "new", "log", "clicks"), old)


def test_feedback_finds_its_query_after_a_move_to_a_new_topic(scene, monkeypatch):
    monkeypatch.setattr("stream_valuer.engine.served.carrying._IDS_AT_ONCE", 5)
    scene.create_topic(2)
    log, (queries, feedback) = source(scene, "log"), traffic(10, 150)
    queries += lines({"id": "untimed", "ranking": ["a/1", "b/1"], "relevant": ["b/1"]})
    feedback += lines({"query_id": "untimed", "document_id": "a/1"})
    # The second store reads on where the first has stopped, so both hold part of the join.
    for name, some in (("a", queries[:90] + feedback[::4]), ("b", queries[90:] + feedback[1::4])):
        scene.produce(some, topic=log)
        start(scene, name, "log").catch_up().close()
    new = source(scene, "new", 3)
    scene.settings = replace(scene.settings, topic=new, group=f"{scene.group}.moved")
    scene.produce(feedback[2::4], topic=new)  # before the queries that it is on
    assert "The join's" in " ".join(move_store(scene.folder / "a", scene.settings))
    for name in "bb":
        move_store(scene.folder / name, scene.settings)
    scene.admin.create_partitions({new: 4})  # before any worker has seen the topic
    scene.produce(feedback[3::8], topic=log)
    start(scene, "a", "log").catch_up().close()
    scene.produce(feedback[7::8], topic=log)
    assert_as_one_run(queries + feedback, member := start(scene, "fresh", "log"))
    assert not any(member.engine.verify().values())
    assert member.status().rejected == 0


def move(scene, name, **settings):
    scene.settings = replace(scene.settings, **settings)
    return " ".join(move_store(scene.folder / name, scene.settings))


def test_a_store_does_not_move_to_a_group_that_has_read_its_source_apart(scene):
    scene.create_topic(1)
    scene.produce(traffic(15, 10)[0], topic=source(scene, "log"))
    start(scene, "a", "log").catch_up().close()
    scene.settings = replace(scene.settings, topic=source(scene, "new"), group=f"{scene.group}.new")
    start(scene, "b", "log").catch_up().close()
    with pytest.raises(ConflictError, match=f"has read {scene.group}.log-0 apart"):
        move(scene, "a")


@pytest.mark.long
@pytest.mark.parametrize("first", "ab")
def test_a_store_that_moves_late_is_refused_only_if_its_source_would_count_twice(scene, first):
    scene.create_topic(1)
    # Few documents, or the corpus would differ too, and be the cause of the refusal.
    log, (queries, _), (later, _) = source(scene, "log"), traffic(16, 40, 5), traffic(17, 10, 5)
    for name, some in (("a", queries[:20]), ("b", queries[20:])):  # so b knows more than a
        scene.produce(some, topic=log)
        start(scene, name, "log").catch_up().close()
    move(scene, first, topic=source(scene, "new"), group=f"{scene.group}.new")
    scene.produce(later, topic=log)
    start(scene, first, "log").catch_up().close()
    if first == "a":
        with pytest.raises(ConflictError, match="apart from this store"):
            move(scene, "b")
    else:
        move(scene, "a")
    assert_as_one_run(queries + later, start(scene, "a", "log"))


@pytest.mark.long
def test_a_served_store_that_moves_away_and_back_loses_nothing(scene):
    scene.create_topic(1)
    home, (queries, feedback), (later, _) = scene.settings, traffic(12, 30), traffic(13, 10)
    scene.produce(queries)
    start(scene, "a").catch_up().close()
    move(scene, "a", topic=source(scene, "new"), group=f"{scene.group}.new")
    scene.produce(later, topic=scene.settings.topic)
    start(scene, "a").catch_up().close()
    report = move(scene, "a", topic=home.topic, group=home.group)
    scene.produce(feedback)
    assert_as_one_run(queries + later + feedback, start(scene, "a"))
    assert "will be unmatched" in report


@pytest.mark.long
def test_the_join_follows_a_store_that_first_moved_to_a_misspelt_topic(scene):
    scene.create_topic(1)
    queries, feedback = traffic(14, 30)
    scene.produce(queries)
    start(scene, "a").catch_up().close()
    move(scene, "a", topic=source(scene, "nwe"), group=f"{scene.group}.new")
    move(scene, "a", topic=source(scene, "new"))
    scene.produce(feedback, topic=scene.settings.topic)
    assert_as_one_run(queries + feedback, start(scene, "a"))


def test_a_move_says_how_much_is_unread_in_the_topic_that_it_leaves(scene):
    scene.create_topic(2)
    queries, _ = traffic(11, 30)
    scene.produce(queries[:23])
    start(scene, "a").catch_up().close()
    scene.produce(queries[23:])
    home, away = scene.settings, {"topic": source(scene, "new"), "group": f"{scene.group}.new"}
    assert f"7 messages in {scene.topic} stay behind" in move(scene, "a", **away)
    move(scene, "a", topic=home.topic, group=home.group)  # the remedy that it names
    start(scene, "a").catch_up().close()
    assert "behind" not in move(scene, "a", **away)
    assert_as_one_run(queries, start(scene, "a"))


@pytest.mark.long
def test_a_move_says_so_if_it_cannot_see_the_topic_that_it_leaves(scene):
    scene.create_topic(1)
    start(scene, "a").catch_up().close()
    scene.delete_topic(scene.topic)
    assert "cannot be checked" in move(scene, "a", topic=source(scene, "new"))
