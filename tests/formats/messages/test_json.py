import json
from dataclasses import replace

import numpy as np
import pytest

from stream_valuer.errors import InputError
from stream_valuer.formats.messages import json as messages
from stream_valuer.formats.messages.json import (
    decode_change,
    decode_changes,
    decode_queries,
    split_body,
)
from stream_valuer.model.limits import MAX_BODY_BYTES, MAX_DIMENSION, MAX_MESSAGE_BYTES, MAX_NESTING
from stream_valuer.model.records import Change
from tests.formats.support import CLASSES, NUMBERS, PLANE, embed, packed, plain
from tests.support.messages import encode_queries


def message(**cells):
    return json.dumps({"vector": [1, 2], "label": "a"} | cells).encode()


def decode_one(schema=PLANE, **cells):
    decoded = decode_queries([message(**cells)], schema)
    assert decoded.rejections == []
    return decoded.queries


def nested(depth):
    return message()[:-1] + b', "x": ' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"


BAD = {
    "empty": [None, b"", b" \n", b"null"],
    "malformed": [
        b"{",
        b"[1, 2]",
        b"\xff\xfe",
        message() + b"x",
        message(other="X").replace(b"X", b"\xff"),
        message(label="\ud800"),
        message(vector="not base64!"),
        message(vector="AAAA"),
        message(vector=[[1, 2]]),
        message(vector=[True, False]),
        message(vector="[1, ..., 2]"),
        message(vector=3),
        message(vector=None, text=3),
        message(vector=None, text="poison"),
        b'{"label": ' + b"1" * 5000 + b"}",
    ],
    "too_large": [message(x=" " * MAX_MESSAGE_BYTES), nested(MAX_NESTING + 1), b"[" * 100_000],
    "missing_vector": [message(vector=None), message(vector=[]), message(vector=None, text=" ")],
    "wrong_dimension": [message(vector=[1, 2, 3]), message(vector=packed(1))],
    "not_finite": [
        message(vector=[1, np.nan]),
        message(vector=[1, None]),
        message(vector=packed(np.inf, 1)),
        message(vector=[1, 2e15]),
        message(vector=[1, 1e300]),
        message(vector=[1, 10**400]),
        message(vector=None, text="nan"),
    ],
    "zero_vector": [
        message(vector=[0, 0]),
        message(vector=[1e-30, 0]),
        message(vector=None, text="zero"),
    ],
    "missing_label": [message(label=None), message(label=""), message(label=np.nan)],
    "bad_label": [
        message(label=0.5),
        message(label=1e300),
        message(label=["a"]),
        message(relevant=["d"]),
        message(label=None, target=1),
        message(label=None, relevant="d"),
        message(label=None, relevant=[None]),
        message(label=None, relevant={"d": 1.5}),
        message(label=None, relevant={"d": np.nan}),
    ],
    "bad_time": [
        message(time=value) for value in (0, -1e9, 1.7e21, True, "01/02/2024", "9999-01-01", [1])
    ],
}


@pytest.mark.parametrize(
    ("reason", "bad"),
    [
        pytest.param(reason, bad, id=f"{reason}-{number}")
        for reason, cases in BAD.items()
        for number, bad in enumerate(cases)
    ],
)
def test_a_bad_message_is_rejected_and_its_neighbours_are_kept(reason, bad):
    decoded = decode_queries([message(), bad, message(vector=None, text="ok", label="b")], PLANE)
    (rejection,) = decoded.rejections
    assert (rejection.index, rejection.reason, rejection.place) == (1, reason, "")
    assert rejection.excerpt == (bad or b"")[:200].decode(errors="replace")
    assert decoded.kept.tolist() == [0, 2]
    assert decoded.queries.labels == ["a", "b"]
    assert decoded.queries.vectors.tolist() == [[1, 2], *embed(["ok"]).tolist()]
    assert decode_queries([bad], PLANE).rejections[0].reason == reason


@pytest.mark.parametrize(
    ("label", "text"), [(3, "3"), (3.0, "3"), ("3", "3"), ("3.0", "3.0"), (True, "true"), (0, "0")]
)
def test_labels_and_ids_are_text(label, text):
    assert decode_one(label=label).labels == [text]
    assert decode_one(label=None, relevant=[label]).relevant == [{text: 1.0}]


def test_true_and_one_stay_apart_in_one_batch():
    decoded = decode_queries([message(label=1), message(label=True), message(label=1.0)], PLANE)
    assert decoded.queries.labels == ["1", "true", "1"]


def test_a_fractional_class_suggests_regression():
    assert "--task regression" in decode_queries([message(label=0.5)], PLANE).rejections[0].detail


def test_an_empty_list_of_relevant_ids_is_a_query():
    assert decode_one(label=None, relevant=[]).relevant == [{}]


@pytest.mark.parametrize(
    "time",
    [
        1_700_000_000,
        1_700_000_000_000.0,
        "1700000000",
        "1700000000000",
        "2023-11-14T22:13:20Z",
        "2023-11-14 22:13:20",
        "2023-11-14 22:13:20 UTC",
        "20231114T221320",
        "2023-11-14T23:13:20.000000000+01:00",
    ],
)
def test_times(time):
    assert decode_one(time=time).times.tolist() == [1_700_000_000]


def test_regression_takes_a_target_or_a_numeric_label():
    batch = [
        message(label=None, target=0.1),
        message(label=-2),
        message(label="2.5"),
        message(label="cat"),
        message(label=1, target=1),
        message(label=None, target=1e16),
        message(label=None, relevant=[]),
    ]
    decoded = decode_queries(batch, NUMBERS)
    assert decoded.queries.targets.tolist() == [0.1, -2, 2.5]
    assert decoded.queries.labels == [None] * 3
    reasons = [rejection.reason for rejection in decoded.rejections]
    assert reasons == ["bad_label", "bad_label", "not_finite", "bad_label"]


def test_limits_are_inclusive():
    assert decode_queries([nested(MAX_NESTING), message(x="[{" * 99)], PLANE).rejections == []
    assert decode_one(vector=[1e15, -1e15]).vectors.dtype == np.float32
    widest = [message(vector=[1] * (MAX_DIMENSION + extra)) for extra in (1, 0)]
    assert [r.reason for r in decode_queries(widest, CLASSES).rejections] == ["too_large"]


def test_the_first_good_vector_decides_the_dimension():
    batch = [message(vector=v) for v in ([np.nan], [1, 2, 3], [1, 2], [4, 5, 6])]
    assert decode_queries(batch, CLASSES).kept.tolist() == [1, 3]


def test_texts_are_embedded_in_one_call_and_a_vector_wins():
    calls = []
    schema = replace(PLANE, embed=lambda texts: calls.append(texts) or embed(texts))
    batch = [message(vector=None, text="a"), message(text="b"), message(vector=None, text="c")]
    assert decode_queries(batch, schema).queries.vectors[1].tolist() == [1, 2]
    assert calls == [["a", "c"]]


def test_a_broken_embedder_does_not_get_the_queries_rejected():
    def broken(texts):
        raise InputError("the model is away")

    with pytest.raises(InputError, match="away"):
        decode_queries([message(vector=None, text="a")], replace(PLANE, embed=broken))


@pytest.mark.parametrize("dimension", [1, 3, 64])
def test_encoding_round_trips(dimension):
    vectors = np.random.default_rng(0).normal(size=(2, dimension)).tolist()
    batch = [
        message(vector=vectors[0], label="é", time=1_700_000_000.25),
        message(vector=vectors[1], label=None, relevant={"d": 0.1}),
    ]
    queries = decode_queries(batch, CLASSES).queries
    again = decode_queries(encode_queries(queries), CLASSES).queries
    assert plain(again) == plain(queries)
    assert again.vectors.flags.writeable


def test_no_messages():
    assert decode_queries([], PLANE).queries.vectors.shape == (0, 2)


RECORDS = [{"label": 'a"}],\\', "vector": [1, 2]}, {"relevant": {"d": 1}}]


@pytest.mark.parametrize(
    "body",
    [
        json.dumps(RECORDS),
        json.dumps(RECORDS, indent=2),
        "\ufeff" + "\r\n\r\n".join(map(json.dumps, RECORDS)) + "\n",
        "\n".join(json.dumps(record, indent=1) for record in RECORDS),
        "[\n" + ",\n".join(map(json.dumps, RECORDS)) + "\n]",
    ],
)
def test_split_body(body):
    assert [json.loads(part) for part in split_body(body.encode())] == RECORDS


def test_split_body_leaves_bad_records_in_their_place():
    assert split_body(b'{"a":\n{"b": 1}') == [b'{"a":', b'{"b": 1}']
    assert split_body(b"[null, {}]") == [b"null", b"{}"]
    assert split_body(b"[]") == []


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b" ", "empty"),
        (b'[{"a": 1}, {"b"', "record 2"),
        (b'{\n"a": 1', "record 1"),
        (b"[{}][{}]", "record 2"),
        (b"[{}}", "record 1"),
    ],
)
def test_split_body_errors(body, words):
    with pytest.raises(InputError, match=words):
        split_body(body)


def test_split_body_limits(monkeypatch):
    with pytest.raises(InputError, match="64 MiB"):
        split_body(bytes(MAX_BODY_BYTES + 1))
    monkeypatch.setattr(messages, "MAX_BODY_RECORDS", 2)
    with pytest.raises(InputError, match="over 2 records"):
        split_body(b"[1, 2, 3]")
    with pytest.raises(InputError, match="over 4 lines"):
        split_body(b"{}\n\n\n\n\n{}")


def test_a_change_keeps_what_it_does_not_name():
    assert decode_change("d", b'{"owner": 7}', PLANE) == Change("d", owner="7")
    assert decode_change("d", b'{"label": 3}', NUMBERS) == Change("d", label="3.0")
    assert decode_change("d", b'{"text": "hi"}', CLASSES) == Change("d", text="hi")
    embedded = decode_change("d", b'{"text": "hi"}', PLANE)
    assert (embedded.vector.tolist(), embedded.text) == (embed(["hi"])[0].tolist(), "hi")


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b'{"lable": 1}', "no field 'lable'"),
        (b"{}", "nothing to change"),
        (b'{"vector": [1]}', "dimension"),
        (b"", "empty"),
    ],
)
def test_a_bad_change_names_its_document(body, words):
    with pytest.raises(InputError, match=f"Document 'd': .*{words}"):
        decode_change("d", body, PLANE)


def test_changes():
    batch = [b'{"id": 1, "delete": true}', b'{"id": "b", "vector": [3, 4], "delete": false}']
    deletion, move = decode_changes(batch, PLANE)
    assert deletion == Change("1", delete=True)
    assert (move.id, move.delete, move.vector.tolist()) == ("b", False, [3, 4])
    with pytest.raises(InputError, match="Record 3: the change has no id"):
        decode_changes([*batch, b'{"label": "a"}'], PLANE)
    with pytest.raises(InputError, match="Record 3: the vector is zero"):
        decode_changes([*batch, b'{"id": 1, "vector": [0, 0]}'], PLANE)
