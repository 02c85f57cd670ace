"""No message stops a worker: seeded fuzzing of each decoder, and of the engine behind it."""

import gzip
import json
import random
import time

import numpy as np
import pytest
from google.protobuf.json_format import ParseDict
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from stream_valuer.engine import Engine, TopicRecord
from stream_valuer.errors import InputError
from stream_valuer.formats.messages.guard import decode_guarded
from stream_valuer.formats.messages.json import decode_queries
from stream_valuer.formats.messages.lines import encode_lines
from stream_valuer.formats.traffic.messages import decode_native
from stream_valuer.formats.traffic.native import encode_records
from stream_valuer.model.records import Schema
from stream_valuer.service.decoders import Decoders
from stream_valuer.settings import SourceSettings, TrafficSettings
from tests.cli.test_served import SPAN, UBI
from tests.kafka.scene import DIMENSION, make_store
from tests.support import topics
from tests.support.traffic import make_served_store

SPANS = {"resourceSpans": [{"scopeSpans": [{"spans": [SPAN | {"traceId": "ab" * 16}]}]}]}
SOUND = {
    "vectors": [
        {"vector": [0.5] * DIMENSION, "label": 1, "time": 1_750_000_000, "text": "t", "id": "q"},
        {"vector": [0.1] * DIMENSION, "relevant": {"d1": 0.5}},
    ],
    "native": [
        {"id": "q", "ranking": ["a/1", "b/2"], "time": "2026-01-01", "relevant": {"a/1": 1}},
        {"id": "p", "ranking": [{"id": "a/1", "score": 2}], "offset": 10, "label": "x"},
        {"query_id": "q", "document_id": "a/1", "grade": 0.5},
        {"query_id": "q", "vote": "up"},
        {"id": "plain", "ranking": ["a/1", "é/2"], "time": 1_750_000_000},
        {"query_id": "plain", "document_id": "é/2", "time": 1_750_000_000.25},
        {"query_id": "r", "document_id": "a/1", "rank": 1, "clicked": True},
    ],
    "ubi": list(UBI),
    "otlp": [SPANS],
}
ODD = [
    *(None, True, -1, 0, 2**63, 10**400, 1e308, float("nan"), "", "\0", "\ud800", "x" * 3000),
    *(
        "[" * 600 + "]" * 600,
        "[1,",
        'a"b',
        "a\\b",
        "a\nb",
        "9999-99-99",
        [],
        {},
        [[]],
        [None],
        [1, "a"],
        {"id": {}},
    ),
]


def mutated(value, chance):
    """With one place, at any depth, replaced by something odd."""
    if not (value and isinstance(value, dict | list)) or chance.random() < 0.1:
        return chance.choice(ODD)
    copy = value.copy()
    key = chance.choice(list(value) if isinstance(value, dict) else range(len(value)))
    copy[key] = mutated(value[key], chance)
    return copy


def fuzzed(kind, chance):
    record = chance.choice(SOUND[kind])
    for _ in range(chance.randrange(3)):
        record = mutated(record, chance)
    message = json.dumps(record).encode()
    if kind == "otlp" and chance.random() < 0.3:
        protobuf = ParseDict(SPANS, ExportTraceServiceRequest()).SerializeToString()
        message = chance.choice([protobuf, gzip.compress(message, mtime=0)])
    if chance.random() < 0.3:
        at = chance.randrange(len(message))
        message = message[:at] + chance.randbytes(chance.randrange(3)) + message[at + 1 :]
    return message


@pytest.mark.parametrize("n_batches", [3, pytest.param(150, marks=pytest.mark.long)])
@pytest.mark.parametrize("kind", SOUND)
def test_fuzzed_messages_stop_nothing_and_spare_their_neighbours(tmp_path, kind, n_batches):
    is_served, chance = kind != "vectors", random.Random(n_batches)
    decoders = Decoders(SourceSettings((f"log:{kind}",)), TrafficSettings())
    store = (make_served_store if is_served else make_store)(tmp_path / "store")
    sound, position = json.dumps(SOUND[kind][0]).encode(), 0
    with Engine(store, decoder=decoders.queries, served_decoder=decoders.served) as engine:
        partition = topics.partition("in-0", on_rejected=list, add_documents=engine.change)
        for _ in range(n_batches):
            messages = [sound, *(fuzzed(kind, chance) for _ in range(40)), sound]
            if is_served:
                decoded = decoders.sources(engine.pipeline)[0].decoder(messages)
                kept = decoded.records.numbers("message")
                lines = encode_records(decoded.records)
                assert encode_lines(decoded.records).to_pylist() == [
                    f"{x.decode()}\n" for x in lines
                ]
                messages = messages * (kind == "native") + lines
            else:
                kept = decoders.queries(messages, engine.schema).kept
            assert {0, 41} <= set(kept.tolist())
            records = [
                TopicRecord(each, at, time.time()) for at, each in enumerate(messages, position)
            ]
            position += len(records)
            engine.pipeline.take_records(partition, records, position)
        assert not any(engine.verify().values())


@pytest.mark.parametrize("kind", ["vectors", "native"])
def test_any_failure_rejects_its_message_alone(kind):
    def decoder(messages, error=RecursionError):
        if b"fatal" in messages or len(messages) > 4:  # some fail only together
            raise error("private")
        if kind == "native":
            return decode_native(messages)
        return decode_queries(messages, Schema("euclidean", "classification", DIMENSION))

    one, other = (json.dumps(each).encode() for each in SOUND[kind][:2])
    decoded = decode_guarded(decoder, [one, b"fatal", other, b"bad", one, b"fatal", other])
    kept = decoded.kept if kind == "vectors" else decoded.records.numbers("message")
    assert (kept.tolist(), [r.index for r in decoded.rejections]) == ([0, 2, 4, 6], [1, 3, 5])
    assert "(RecursionError)" in decoded.rejections[0].detail
    with pytest.raises(InputError):  # the worker's fault, and not the message's
        decode_guarded(lambda messages: decoder(messages, InputError), [one, b"fatal"])


def test_a_text_that_breaks_the_embedder_is_rejected_and_a_broken_embedder_rejects_nothing():
    def decode(is_fatal):
        def embed(texts):
            if any(map(is_fatal, texts)):
                raise InputError("The embedder failed.")
            return np.ones((len(texts), 2), np.float32)

        messages = [json.dumps({"text": each, "label": 1}).encode() for each in ("a", "fatal", "b")]
        schema = Schema("euclidean", "classification", 2, embed)
        return Decoders(SourceSettings(), TrafficSettings()).queries(messages, schema)

    assert decode(lambda text: text == "fatal").kept.tolist() == [0, 2]
    with pytest.raises(InputError, match="embedder failed"):
        decode(bool)
