"""Served queries and feedback as JSON: native, UBI, and by paths."""

import json

import pytest

from stream_valuer.formats.messages.native import encode_native, read_native, read_usual
from stream_valuer.formats.messages.registry import traffic_decoder
from stream_valuer.model.traffic import Feedback, ServedQuery
from stream_valuer.settings.served import TrafficSettings

TIME = 1_700_000_000.5


def decode(name, *records, **settings):
    messages = [json.dumps(each).encode() if isinstance(each, dict) else each for each in records]
    return traffic_decoder(name, TrafficSettings(**settings))(messages)


def test_the_native_form_reads_back_both_ways():
    records = [
        ServedQuery(["a", "é"], "q", TIME, "two\nlines", {"a": 0.5}),
        ServedQuery([], label="cat"),
        Feedback("q", "a", 0.0, TIME),
        Feedback("q"),
    ]
    messages = list(map(encode_native, records))
    assert decode("native", *messages).records == records
    assert [read_native(json.loads(each)) for each in messages] == records
    assert list(map(read_usual, messages[:3])) == records[:3]


@pytest.mark.parametrize(
    ("message", "reason", "words"),
    [
        (None, "empty", "empty"),
        (b"{", "malformed", "not valid JSON"),
        ({"vector": [1]}, "malformed", "neither a ranking nor a query_id"),
        ({"ranking": "a"}, "malformed", "must be a list"),
        ({"ranking": ["a", ""]}, "malformed", "missing or empty"),
        ({"ranking": [{"id": 1}]}, "malformed", "--ranking-field"),
        ({"ranking": ["a"] * 10_001}, "too_large", "10,000"),
        ({"ranking": ["a" * 2049]}, "too_large", "2,048"),
        ({"ranking": ["a"], "time": 5}, "bad_time", "1990"),
        ({"ranking": ["a"], "label": "x", "relevant": []}, "bad_label", "Keep one"),
        ({"query_id": "q", "document_id": "a", "grade": 3}, "bad_label", "from 0 to 1"),
        ({"query_id": "q", "grade": float("nan")}, "bad_label", "from 0 to 1"),
        ({"query_id": "q", "doc_id": "a"}, "malformed", "doc_id"),
    ],
)
def test_a_bad_message_is_rejected_alone(message, reason, words):
    traffic = decode("native", message, {"ranking": [1, 2.0], "id": 3, "time": TIME * 1000})
    [rejection] = traffic.rejections
    assert (rejection.index, rejection.reason, words in rejection.detail) == (0, reason, True)
    assert (traffic.records, traffic.kept) == ([ServedQuery(["1", "2"], "3", TIME)], [1])


def test_ubi():
    event = {"query_id": "q", "event_attributes": {"object": {"object_id": 7}}}
    traffic = decode(
        "ubi",
        {"query_id": "q", "query_response_hit_ids": [7], "timestamp": "2023-11-14T22:13:20.5+0000"},
        {"query_id": "r", "doc_ids": "7,8", "user_query": "shoes"},
        {"query_id": "s", "user_query": "socks"},
        {"_source": event | {"action_name": "buy"}},
        event | {"action_name": "click"},
        {"action_name": "buy"},
        action=("buy=0.5",),
    )
    assert traffic.records == [
        ServedQuery(["7"], "q", TIME),
        ServedQuery(["7", "8"], "r", text="shoes"),
        Feedback("q", "7", 0.5),
    ]
    assert traffic.ignored == {
        "query without a ranking": 1,
        "action click": 1,
        "feedback without a query id": 1,
    }


def test_paths_lead_through_objects_and_lists():
    traffic = decode(
        "native",
        {"request": {"id": "q"}, "hits": [{"doc": {"id": 1}}, {"doc.id": 2}]},
        {"search": "q", "type": "click", "cited": [{"id": 1}, {"id": 2}]},
        {"search": "q", "type": "view"},
        {"search": "q"},
        {"request": {"id": "r"}, "hits": [{"doc": {}}]},
        {"search": "q", "type": "click"},
        ranking_field=("hits.doc.id",),
        query_id_field=("request.id", "search"),
        document_id_field=("cited.id",),
        action_field=("type",),
    )
    assert traffic.records == [ServedQuery(["1", "2"], "q"), Feedback("q", "1"), Feedback("q", "2")]
    assert (traffic.kept, [each.index for each in traffic.rejections]) == ([0, 1, 1], [4, 5])
    assert traffic.ignored == {"action view": 1, "no ranking, document or grade": 1}
