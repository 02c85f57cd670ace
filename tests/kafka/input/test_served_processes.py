"""Real workers on sources: kills, a lost disk, every format, and a real schema registry."""

import json
import os
import re
import shutil
import signal
import sys
import time
from contextlib import closing

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from tests.cli.test_served import RUN, SPAN, UBI, lines
from tests.deploy.support import load, run
from tests.formats.messages.test_schema_registry import record
from tests.kafka import crashing
from tests.kafka.input import test_served
from tests.kafka.input.test_sources import expire
from tests.kafka.scene import Scene, assert_same_totals
from tests.kafka.test_processes import kafka_flags, reads, serve
from tests.support.apicurio import apicurio
from tests.support.otlp import PROTOBUF, evaluation, logs, span, traces
from tests.support.processes import Worker, run_cli, wait_for
from tests.support.traffic import expected, make_served_store, served_totals, totals_in, traffic

pytestmark = pytest.mark.long


def sources(scene, *names):
    """Makes their topics. Returns those, and the flags."""
    topics = [f"{scene.group}.{name.partition(':')[0]}" for name in names]
    for topic in topics:
        scene.create_topic(3, topic)
    return topics, [part for name in names for part in ("--source", f"{scene.group}.{name}")]


def serve_served(scene, name, *flags):
    if not (scene.folder / name).exists():
        make_served_store(scene.folder / name)
    return serve(scene, name, *flags).wait_until_listening()


def await_counts(worker, **counts):
    def are_reached():
        assert worker.process.poll() is None, worker.log
        return counts.items() <= worker.status().items()

    wait_for(are_reached, 120, lambda: f"{worker.status()}\n{worker.log}")


def assert_as_one_run(messages, *workers):
    values, matches = expected(messages)
    for worker in workers:
        worker.post("/v1/settle")
    for worker in workers:
        unmatched = matches.total() - matches["matched"]
        await_counts(
            worker,
            queries=values["queries"],
            feedback=matches.total(),
            unmatched_feedback=unmatched,
        )
        wanted = pytest.approx(totals_in(values), abs=1e-9)
        wait_for(lambda w=worker, x=wanted: served_totals(w) == x, explain=worker.status)


def test_two_workers_on_two_unkeyed_topics_through_kills_and_a_lost_disk(scene):
    scene.create_topic(4)
    (searches, clicks), flags = sources(scene, "searches", "clicks")
    flags += ["--kafka-option", "max_poll_records=50"]  # so that a kill finds work in hand
    queries, feedback = traffic(7, 6000, n_documents=2000)
    workers = {name: serve_served(scene, name, *flags) for name in "ab"}
    wait_for(lambda: all(map(reads, workers.values())))
    for step, name in enumerate("abab"):
        before = workers[name].status()["queries"]
        scene.produce(feedback[(step + 2) % 4 :: 4], topic=clicks)  # early and late
        scene.produce(queries[step::4], topic=searches)
        wait_for(lambda w=workers[name], n=before: w.status()["queries"] > n)
        workers[name].kill()
        assert "Traceback" not in workers[name].log
        if step >= 2:
            shutil.rmtree(scene.folder / name)
        workers[name] = serve_served(scene, name, *flags)
    assert_as_one_run(queries + feedback, *workers.values())
    for name, worker in workers.items():
        assert (worker.status()["rejected"], worker.stop()) == (0, 0)
        run_cli("verify", "--dir", scene.folder / name)


def test_a_worker_frozen_with_a_batch_in_hand_until_the_join_has_expired_adds_nothing(scene):
    scene.create_topic(2)
    [log], flags = sources(scene, "log")
    queries, feedback = traffic(9, 3000)
    scene.produce(queries + feedback, topic=log)
    make_served_store(scene.folder / "a")
    command = [sys.executable, crashing.__file__, "frozen-forwarding", 1]
    frozen = serve(scene, "a", *flags, command=command)
    assert os.WIFSTOPPED(os.waitpid(frozen.process.pid, os.WUNTRACED)[1]), frozen.log
    other = test_served.start(scene, "b", "log")
    wait_for(lambda: len(other.reads()) == 2)
    test_served.assert_as_one_run(queries + feedback, other)
    expire(other)
    before = other.status().repeated
    frozen.process.send_signal(signal.SIGCONT)
    wait_for(lambda: other.status().repeated > before, explain=other.status)
    assert_as_one_run(queries + feedback, frozen.wait_until_listening())
    assert frozen.stop() == 0
    test_served.assert_as_one_run(queries + feedback, other)


def test_every_format_of_source_beside_send_and_requests(scene):
    (own, ubi, otlp), flags = sources(scene, "own", "ubi:ubi", "otlp:otlp")
    worker = serve_served(scene, "a", *flags)
    spans = {"resourceSpans": [{"scopeSpans": [{"spans": [SPAN | {"traceId": "ab" * 16}]}]}]}
    scene.produce([json.dumps(spans).encode()], topic=otlp)
    events = lines(*UBI, UBI[1] | {"action_name": "view"}).encode().splitlines()
    scene.produce([*events, b"\0\0\0\0\1avro"], topic=ubi)
    files = {"bare.jsonl": lines({"ranking": ["x"]}), "run": RUN, "qrels": "q 0 b# 1\n"}
    for name, content in files.items():
        (scene.folder / name).write_text(content)
    for _ in range(2):
        run_cli("send", "bare.jsonl", "--kafka", scene.address, "--topic", own, cwd=scene.folder)
    run_cli("send", "run", "--qrels", "qrels", *kafka_flags(scene), cwd=scene.folder)
    worker.post("/v1/traces", spans)  # the same span again
    worker.post("/v1/feedback", {"query_id": "ab" * 16, "document_id": "c"})
    worker.post("/v1/settle")
    await_counts(worker, queries=4, feedback=2, unmatched_feedback=0, ignored={"action view": 1})
    [letter] = scene.records(scene.dead_letters)
    assert b"--schema-registry" in dict(letter.headers)["detail"]


def test_a_source_of_protobuf_spans_and_evaluations(scene):
    [topic], flags = sources(scene, "otlp:otlp")
    worker = serve_served(scene, "a", *flags, "--evaluation", "helpful", "--grade-scale", "1:5")
    inner = [traces(span(1, n, 1, ranking=[f"inner/{n}"]), form=PROTOBUF) for n in (2, 3)]
    scene.produce([*inner, logs(evaluation(1, 4), form=PROTOBUF)], topic=topic)
    await_counts(worker, queries=2, feedback=1)
    scene.produce([traces(span(1, 1, ranking=["outer/1"]), form=PROTOBUF)], topic=topic)
    await_counts(worker, queries=1, feedback=1, unmatched_feedback=0, rejected=0)
    assert [name for name, total in worker.totals().items() if total] == ["outer/1"]
    worker.http.put("/v1/documents/5.0", json={"owner": "ann"})
    assert worker.get("/v1/values/5")["owner"] == "ann"


def test_avro_through_a_real_registry_that_hangs_for_a_while(scene):
    strings, floats = ({"type": "array", "items": kind} for kind in ("string", "float"))
    search = record("Search", id="string", ranking=strings, time="long")
    click = record(
        "Click", query_id="string", document_id=["null", "string"], grade="double", time="long"
    )
    vector = record("Query", vector=floats, label="int", time="long")
    scene.create_topic(2)
    [log], flags = sources(scene, "log")
    with (
        apicurio(scene.folder / "registry") as (url, registry),
        SchemaRegistryClient({"url": url}) as client,
        closing(Scene(scene.address, scene.folder)) as other,
    ):

        def avro(schema, messages):
            context = SerializationContext(json.loads(schema)["name"], MessageField.VALUE)
            serialize = AvroSerializer(client, schema)
            return [serialize(json.loads(each), context) for each in messages]

        queries, feedback = traffic(8, 100)
        searches, clicks = avro(search, queries), avro(click, feedback)
        worker = serve_served(scene, "a", *flags, "--schema-registry", url)
        scene.produce(searches[:50], topic=log)
        scene.produce(searches[50:])
        assert_as_one_run(queries, worker)

        registry.send_signal(signal.SIGSTOP)
        scene.produce(clicks[::2], topic=log)
        scene.produce(clicks[1::2])
        wait_for(lambda: "schema registry" in worker.http.get("/readyz").text)
        for _ in range(20):
            time.sleep(0.1)
            assert worker.http.get("/readyz").status_code == 503
        assert (worker.status()["feedback"], worker.status()["rejected"]) == (0, 0)
        registry.send_signal(signal.SIGCONT)
        wait_for(lambda: "The schema registry is back." in worker.log, explain=lambda: worker.log)
        assert_as_one_run(queries + feedback, worker)
        strays = [b"\0\0\0\1\0unknown", b"\0\xff\xff\xff\xff{}", b"\1" + b"no GUID " * 4]
        scene.produce(strays, topic=log)
        await_counts(worker, rejected=len(strays))
        assert worker.stop() == 0

        [log], flags = sources(other, "log")
        worker = serve(other, "vectors", *flags, "--schema-registry", url).wait_until_listening()
        other.produce(avro(vector, other.queries(20)), topic=log)
        other.produce(avro(vector, other.queries(20)))
        assert worker.post("/v1/settle")["settled_queries"] == 40
        assert_same_totals(worker.totals(), other.clean_totals())


def test_the_served_compose_example(scene):
    """Its own commands, with a folder for the volume and topics of this test."""
    services = load("compose.served.yaml")["services"]

    def ours(text):
        text = text.replace("$$", "$").replace("/data", str(scene.folder))
        return re.sub(r"\b(?<!-)(searches|clicks)\b", rf"{scene.group}.\1", text)

    def run_service(name):
        script = ours(services[name]["command"][0]).replace("while true", "for _ in 1 2")
        run("sh", "-euc", script, env={"STREAM_VALUER_KAFKA": scene.address})

    run_service("store")
    run_service("topics")
    topics = ours(services["worker"]["environment"]["STREAM_VALUER_SOURCE"])
    env = {"STREAM_VALUER_SOURCE": topics}
    with Worker(scene.folder / "store", *kafka_flags(scene), env=env) as worker:
        worker.post("/v1/settle")
        before = worker.status()
        run_service("traffic")
        worker.post("/v1/settle")
        await_counts(worker, queries=before["queries"] + 400, unmatched_feedback=0, rejected=0)
        assert worker.status()["feedback"] > before["feedback"]
