"""Sources count exactly once, lose nothing in silence, and no record stops their worker."""

import json

from tests.kafka.input.test_served import lines, start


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
