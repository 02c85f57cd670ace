"""A topic as the log of a batch job."""

import io
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import fastavro
import pytest
from kafka import KafkaProducer
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.sdk.trace import TracerProvider

from stream_valuer import InputError, value_logs
from stream_valuer.engine import IdempotencyKey
from stream_valuer.kafka.input.records import arrivals_header, key_header
from tests.support.commands import run_here, run_main
from tests.support.jobs import START, assert_same_values, searches_and_clicks, write_log
from tests.support.processes import wait_for
from tests.support.traffic import make_served_store

SEARCHES, CLICKS = searches_and_clicks(120)


def encoded(records):
    return [json.dumps(each).encode() for each in records]


@pytest.fixture
def expected(tmp_path):
    return value_logs(write_log(tmp_path / "log.jsonl", SEARCHES + CLICKS))


def value(scene, *others, form="", **settings):
    return value_logs(f"kafka:{scene.topic}{form}", *others, kafka=scene.address, **settings)


def test_a_topic_gives_the_values_of_a_file_and_is_left_alone(scene, expected, tmp_path):
    scene.create_topic(3)
    scene.produce(encoded(SEARCHES))
    assert_same_values(value(scene, write_log(tmp_path / "c.parquet", CLICKS)), expected)
    scene.produce(encoded(CLICKS))
    assert_same_values(value(scene), expected)

    flags = [f"kafka:{scene.topic}", "--kafka", scene.address]
    assert "over 120 queries" in run_here("value-served", *flags, "--out", tmp_path / "v.csv")
    assert f"120 queries, {len(CLICKS)} feedback, 0 bad" in run_here("inspect", *flags)
    with pytest.raises(InputError, match="`grade_field` nope matches no field"):
        value(scene, grade_field="nope")
    with pytest.raises(InputError, match="no format 'csv'"):
        value(scene, form=":csv")
    with pytest.raises(InputError, match=rf"has no topic {scene.topic}s\. Check its name"):
        value_logs(f"kafka:{scene.topic}s", kafka=scene.address)
    assert [name for name in scene.admin.list_topics() if scene.group in name] == [scene.topic]
    assert "stream-valuer" not in [each["group_id"] for each in scene.admin.list_groups()]


def test_a_bad_message_names_its_place(scene, expected, capsys):
    scene.create_topic(2)
    with pytest.raises(InputError, match="holds no committed records"):
        value(scene)
    scene.produce(encoded(SEARCHES), 0)
    scene.produce([*encoded(CLICKS[:7]), b"\0\0\0\0\1{}", *encoded(CLICKS[7:])], 1)
    command = ["value-served", f"kafka:{scene.topic}", "--kafka", scene.address, "--out", "-"]
    error = run_main(capsys, command, code=1).err
    assert f"kafka:{scene.topic}, partition 1, offset 7: " in error
    assert "pass --schema-registry. To skip" in error
    assert_same_values(value(scene, skip_bad=True), expected)


def test_a_message_without_a_time_takes_its_timestamp(scene):
    scene.create_topic(1)
    events = [
        ({"query_id": "q", "query_response_hit_ids": ["a", "b"]}, 0),
        *(
            ({"query_id": "q", "action_name": "click", "event_attributes": {"object": on}}, late)
            for on, late in (({"object_id": "a"}, 50), ({"object_id": "b"}, 500))
        ),
    ]
    with scene.producer() as producer:
        for record, late in events:
            producer.send(scene.topic, *encoded([record]), timestamp_ms=1000 * (START + late))
    assert value(scene, form=":ubi", feedback_window=100).relevant.tolist() == [1, 0]
    assert value(scene, form=":ubi", feedback_window=1000).relevant.tolist() == [1, 1]


def test_spans_and_avro_from_two_topics(scene):
    ranked = {f"retrieval.documents.{rank}.document.id": id for rank, id in enumerate("ab")}
    tracer = TracerProvider(shutdown_on_exit=False).get_tracer("test")
    span = tracer.start_span("x", attributes={"openinference.span.kind": "RETRIEVER", **ranked})
    span.end()
    keys = [{"name": name, "type": "string"} for name in ("query_id", "document_id")]
    schema, click = {"type": "record", "name": "Click", "fields": keys}, io.BytesIO()
    query_id = f"{span.context.trace_id:032x}"
    fastavro.schemaless_writer(click, schema, {"query_id": query_id, "document_id": "b"})
    scene.create_topic(1), scene.create_topic(1, clicks := f"{scene.group}.clicks")
    scene.produce([encode_spans([span]).SerializeToString()])
    scene.produce([b"\0\0\0\0\1" + click.getvalue()], topic=clicks)

    class Registry(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(*encoded([{"schema": json.dumps(schema)}]))

    with HTTPServer(("127.0.0.1", 0), Registry) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        found = value(scene, f"kafka:{clicks}", form=":otlp", schema_registry=url, k=1)
    assert found.totals.tolist() == [-0.5, 0.5]


def test_only_committed_records_count(scene, expected, caplog):
    scene.create_topic(1)
    stray = encoded([{"query_id": "stray", "ranking": ["x"], "relevant": ["x"]}])
    with KafkaProducer(bootstrap_servers=scene.address, transactional_id=scene.group) as producer:
        producer.init_transactions()
        for messages, end in [
            (stray, producer.abort_transaction),
            (encoded(SEARCHES + CLICKS), producer.commit_transaction),
            (stray, lambda: None),
        ]:
            producer.begin_transaction()
            for message in messages:
                producer.send(scene.topic, message)
            producer.flush()
            end()
        assert_same_values(value(scene), expected)
        producer.abort_transaction()
    assert "a transaction is open in partition 0" in caplog.text
    scene.expire(0, 2)
    assert_same_values(value(scene), expected)
    assert "its oldest 2 offsets are deleted" in caplog.text


def test_bundles_are_opened_and_retries_count_once(scene):
    scene.create_topic(1)
    # Without an id, only its key tells that a query is a repeat.
    [a, b] = encoded({"ranking": [name], "relevant": [name]} for name in "ab")
    first, other = (IdempotencyKey.of("key", [each]) for each in (a, b))
    scene.produce([b"\n".join([b, b, b])], headers=[arrivals_header([START] * 3)])
    scene.produce([a, a], headers=[key_header(first, 0)])
    scene.produce([a], headers=[key_header(first, 9)])
    assert value(scene, k=1).totals.tolist() == [3, 2]
    scene.produce([b], headers=[key_header(other, 0)])
    with pytest.raises(InputError, match="offset 4: its idempotency key has been used"):
        value(scene)
    assert value(scene, k=1, skip_bad=True).totals.tolist() == [3, 2]


def test_a_workers_own_topic_gives_the_workers_values(scene, tmp_path):
    scene.create_topic(3)
    untimed = [{key: each[key] for key in each.keys() - {"time"}} for each in SEARCHES + CLICKS]
    log = write_log(tmp_path / "log.jsonl", [*untimed, {"ranking": ["x"], "relevant": ["x"]}])
    for _ in range(2):
        run_here("send", log, "--kafka", scene.address, "--topic", scene.topic)
    make_served_store(scene.folder / "a")
    member = scene.start("a")
    wait_for(lambda: member.status().queries > 120 and member.status().feedback == len(CLICKS))
    found = value(scene, k=2, weights="dcg", analyst=True)
    assert found.n_queries == 121
    assert dict(zip(found.ids, found.totals, strict=True)) == pytest.approx(member.totals())
