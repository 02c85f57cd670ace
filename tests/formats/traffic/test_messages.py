"""Served queries and feedback as JSON: native, UBI, and by paths."""

import json
import random
from collections import Counter

import pytest

from stream_valuer.formats.traffic.messages import traffic_decoder
from stream_valuer.formats.traffic.native import (
    Feedback,
    Piece,
    ServedQuery,
    Vote,
    as_native,
    encode_native,
    encode_records,
)
from stream_valuer.model.traffic import Kind
from stream_valuer.settings.served import TrafficSettings

TIME = 1_700_000_000.5


def decode(name, *records, **settings):
    messages = [json.dumps(each).encode() if isinstance(each, dict) else each for each in records]
    return traffic_decoder(name, TrafficSettings(**settings))(messages)


def kept(traffic):
    return traffic.records.numbers("message").tolist()


def test_the_native_form_reads_back():
    records = [
        ServedQuery(["a", "é"], "q", TIME, "two\nlines", {"a": 0.5}),
        ServedQuery([], label="cat"),
        Feedback("q", "a", 0.0, TIME),
        Feedback("q"),
        Vote("q", 1.0, -1.0),
        Vote("q", 0.0, 0.0, "a", TIME),
        ServedQuery(["a"], relevant={}),
        ServedQuery(["a"], grade=0.5, vote=1.0),
        ServedQuery(["a", None, "c"], "q", piece=Piece(Kind.PAGE, 10.0)),
        ServedQuery(["a"], "q", piece=Piece(Kind.SCORED_ROW, -0.25)),
        ServedQuery([], "q", piece=Piece(Kind.SPAN, span=2**48, parent=7)),
    ]
    messages = list(map(encode_native, records))
    assert as_native(decode("native", *messages).records) == records
    for some in (messages[:3], messages[4:-1], [rb'{"ranking":["a\"b","c\\"]}']):
        assert encode_records(decode("native", *some).records) == some


@pytest.mark.parametrize(
    ("message", "reason", "words"),
    [
        (None, "empty", "empty"),
        (b"{", "malformed", "not valid JSON"),
        ({"vector": [1]}, "malformed", "neither a ranking nor a query_id"),
        ({"ranking": 3}, "malformed", "must be a list"),
        ({"ranking": ["a", ""]}, "malformed", "missing or empty"),
        ({"ranking": [{"title": 1}]}, "malformed", "--ranking-field"),
        ({"ranking": ["a"] * 10_001}, "too_large", "10,000"),
        ({"ranking": ["a" * 2049]}, "too_large", "2,048"),
        ({"ranking": ["a"], "time": 5}, "bad_time", "1990"),
        ({"ranking": ["a"], "label": "x", "relevant": []}, "bad_label", "Keep one"),
        ({"query_id": "q", "document_id": "a", "grade": 3}, "bad_label", "from 0 to 1"),
        ({"query_id": "q", "grade": float("inf")}, "bad_label", "from 0 to 1"),
        ({"query_id": "q", "vote": 2}, "bad_label", "from -1 to 1"),
        ({"query_id": "q", "asin": "a"}, "malformed", "'asin'"),
        ({"query_id": "q", "asin": "a", "grade": 1}, "malformed", "--document-id-field asin"),
        (
            {"query_id": "q", "doc_id": "a", "was_useful": 0},
            "malformed",
            "--grade-field was_useful",
        ),
        ({"query_id": "q", "doc_id": "a", "score": 0.0}, "malformed", "--score-field score"),
        ({"ranking": ["a"], "offset": 10**6}, "malformed", "--ignore-field offset"),
        ({"ranking": ["a"], "_piece": {"kind": 99}}, "malformed", "reserved"),
    ],
)
def test_a_bad_message_is_rejected_alone(message, reason, words):
    traffic = decode("native", message, {"ranking": [1, 2.0], "id": 3, "time": TIME * 1000})
    [rejection] = traffic.rejections
    assert (rejection.index, rejection.reason, words in rejection.detail) == (0, reason, True)
    assert (as_native(traffic.records), kept(traffic)) == (
        [ServedQuery(["1", "2"], "3", TIME)],
        [1],
    )


def test_ubi():
    event = {"query_id": "q", "event_attributes": {"object": {"object_id": 7}}}
    traffic = decode(
        "ubi",
        {"query_id": "q", "query_response_hit_ids": [7], "timestamp": "2023-11-14T22:13:20.5+0000"},
        {"query_id": "r", "doc_ids": "7,8", "user_query": "shoes"},
        {"query_id": "s", "user_query": "socks"},
        {"_source": event | {"action_name": "buy"}},
        event | {"action_name": "click"},
        event | {"action_name": "buy", "query_id": None},
        action=("buy=0.5",),
    )
    assert as_native(traffic.records) == [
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
    assert as_native(traffic.records) == [
        ServedQuery(["1", "2"], "q"),
        Feedback("q", "1"),
        Feedback("q", "2"),
    ]
    assert (kept(traffic), [each.index for each in traffic.rejections]) == ([0, 1, 1], [4])
    kinds = ("action view", "no ranking, document or grade", "click on no document")
    assert traffic.ignored == dict.fromkeys(kinds, 1)


@pytest.mark.parametrize(
    "more",
    [
        {"clicked": 0},
        {"clicked": None},
        {"grade": None},
        {"grade": float("nan")},
        {"rating": ""},
        {"rating": "dislike"},
        {"isClicked": "false"},
        {"event": "impression"},
        {"type": "view"},
        {"properties": {"relevant": False}},
        {"clicked_at": None},
        {"document_id": None, "action": "click"},
        {"document_id": None, "position": 3},
    ],
    ids=str,
)
def test_nothing_earns_by_default(more):
    traffic = decode("native", {"query_id": "q", "document_id": "a"} | more)
    assert (traffic.rejections, sum(traffic.records.lists("grades")[1].to_pylist())) == ([], 0)


@pytest.mark.parametrize(
    "more",
    [
        {"timestamp": "yesterday", "date": 5, "ts": [1]},
        {"event": "page_view", "type": "open"},
        {"rating": 1},
        {"metadata": {"grade": "B", "vote": 9}},
        {"rating": 4.5, "relevance": "high", "thumb": "a.png"},
        {"citations": [{"title": "A"}]},
        {"page": 1_000_000, "from": 1_700_000_000, "query": {"from": "me"}},
        {"trace_id": [1, 2], "run_id": "bm25", "results": 10, "score": 7},
    ],
    ids=str,
)
def test_a_query_may_have_extra_keys(more):
    traffic = decode("native", {"ranking": ["a"], "relevant": ["a"]} | more, {"ranking": []} | more)
    assert as_native(traffic.records)[0] == ServedQuery(["a"], relevant={"a": 1})
    assert (kept(traffic), traffic.n_feedback) == ([0, 1], 0)


@pytest.mark.parametrize(
    "more",
    [
        {"timestamp": "yesterday", "position": 3, "id": "e1", "dwell_ms": 900},
        {"operating_system": "linux", "transaction": 7, "generated": True, "thumbnail": "a.png"},
        {"event": "result_clicked"},
        {"event": "citation"},
        {"feedback_type": "click", "click_type": "left"},
        {"doc_ids": ["a", "b"], "metadata": {"ranking": "bm25"}},
        {"action": "add_to_cart", "grade": 1},
        {"click_id": "k", "clicked_at": "just now", "position": 2},
        {"document_id": None, "user_id": 7, "session": "s"},
    ],
    ids=str,
)
def test_feedback_may_have_extra_keys(more):
    record = {"query_id": "q", "document_id": "a"} | more
    assert as_native(decode("native", record).records) == [Feedback("q", record["document_id"])]


def test_a_path_finds_objects_lists_and_json_text_in_one_batch():
    targets = ({"id": "a"}, [{"id": "b"}], '{"id": "c"}')
    messages = ({"query_id": "q", "target": each} for each in targets)
    traffic = decode("native", *messages, document_id_field=("target.id",))
    assert as_native(traffic.records) == [Feedback("q", each) for each in "abc"]


SHAPES = [
    lambda n: {"id": f"q{n}", "ranking": [f"d{n}", "e"], "time": TIME + n},
    lambda n: {"id": n, "ranking": [n, 7], "timestamp": f"2025-01-0{1 + n % 9}T10:00:00Z"},
    lambda n: {"id": f"q{n}", "hits": [{"id": "a", "rank": 1 + n % 3}, {"id": "b", "rank": 2}]},
    lambda n: {"id": f"2025-01-0{1 + n % 9}", "ranking": [], "relevant": {f"d{n % 5}": 0.5}},
    lambda n: {"query_id": f"q{n}", "document_id": "a"},
    lambda n: {"query_id": f"q{n}", "document_id": "a", "grade": [None, 0, 1][n % 3]},
    lambda n: {"query_id": f"{n}.0", "document_id": [None, "a"][n % 2], "grade": 0.5},
    lambda n: {"query_id": f"q{n}", "doc_id": "a", "position": n % 4, "clicked": n % 2 == 0},
    lambda n: {"query_id": f"q{n}", "vote": ["up", "down", "sideways"][n % 3]},
    lambda n: (
        {"query_id": "q", "action_name": ["click", "view"][n % 2]}
        | {"event_attributes": {"object": {"object_id": f"d{n}"}}}
    ),
    lambda n: {"query_id": "q", "document_id": [102.0, 10**30][n % 2]},
    lambda n: {"data": [{"query_id": f"q{n}", "document_id": "a"}]},
    lambda n: {"ranking": ["a", ["", None, "b"][n % 3]], "text": "\u00e9"},
]


@pytest.mark.parametrize("seed", range(40))
def test_a_message_is_read_alike_in_any_batch(seed):
    rng = random.Random(seed)
    shapes = [SHAPES[seed]] if seed < len(SHAPES) else rng.sample(SHAPES, rng.choice([2, 3]))
    distinct = [rng.choice(shapes)(n) for n in range(12)]
    alone = [decode("native", each) for each in distinct]
    drawn = rng.choices(range(12), k=300)
    together = decode("native", *(distinct[n] for n in drawn))
    assert as_native(together.records) == [r for n in drawn for r in as_native(alone[n].records)]
    assert [each.detail for each in together.rejections] == [
        each.detail for n in drawn for each in alone[n].rejections
    ]
    assert together.ignored == sum((alone[n].ignored for n in drawn), Counter())
