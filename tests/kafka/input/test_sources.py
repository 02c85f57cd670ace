"""Sources count exactly once, lose nothing in silence, and no record stops their worker."""

import json

import pytest

from stream_valuer.engine import IdempotencyKey
from stream_valuer.errors import InputError
from stream_valuer.service.backends import Linked
from tests.kafka.input.test_served import assert_as_one_run, lines, start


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
    with pytest.raises(InputError):
        post(member, bad)
    assert_nothing_private(scene, member)
    excerpt = member.engine.latest_rejections(5)[-1].excerpt
    assert excerpt == '{"id": "seen", "text": "…", "ranking": ["a"], "time": "never"}'


def test_posted_vectors_lose_their_text_too(scene):
    scene.create_topic(1)
    member = scene.start("a")
    post(member, lines(*(json.loads(each) | {"text": "private"} for each in scene.queries(5))))
    with pytest.raises(InputError):
        post(member, lines({"text": ["private"], "label": 1}, {"text": "private", "vector": [1]}))
    scene.assert_exact(member)
    assert_nothing_private(scene, member)
