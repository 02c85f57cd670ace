"""Spans that the real OpenTelemetry SDK makes and encodes."""

import gzip
import json
from itertools import permutations

import pytest
from google.protobuf.json_format import MessageToDict, Parse
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceResponse
from opentelemetry.sdk.trace import TracerProvider

from stream_valuer.engine import Engine
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.traffic.messages import decode_otlp, decode_otlp_request
from stream_valuer.formats.traffic.native import Feedback, ServedQuery, as_native
from stream_valuer.formats.traffic.otlp import otlp_reply
from stream_valuer.model.traffic import Kind
from stream_valuer.settings import Game, TrafficSettings
from tests.support.commands import run_here
from tests.support.otlp import JSON, PROTOBUF, evaluation, logs, span, trace_id, traces
from tests.support.traffic import START, expected, make_served_store, totals_in

TIME = 1_700_000_000
GENAI = {"gen_ai.operation.name": "retrieval", "gen_ai.retrieval.query.text": "why"}
RETRIEVER = {"openinference.span.kind": "RETRIEVER", "input.value": "why"}


def plain_records(traffic):
    """Without their spans' ids, which are random, and without the links between spans."""
    records = traffic.records.take(traffic.records.numbers("kind") != Kind.SPAN)
    return as_native(records.replace(span=None, parent=None))


def listed(ids, prefix="retrieval.documents", field="id"):
    return {f"{prefix}.{rank}.document.{field}": each for rank, each in enumerate(ids)}


@pytest.fixture(params=["protobuf", "gzip", "json"])
def export(request):
    """One trace's spans as a message, and the trace's id."""

    def run(*attributes, event=None):
        tracer = TracerProvider(shutdown_on_exit=False).get_tracer("test")
        with tracer.start_as_current_span("root", start_time=TIME * 10**9) as root:
            spans = [
                tracer.start_span("x", attributes=a, start_time=TIME * 10**9) for a in attributes
            ]
            for each in spans:
                each.end()
            root.add_event("gen_ai.evaluation.result", event)
        message, trace = encode_spans([*spans, root]), f"{root.context.trace_id:032x}"
        if request.param != "json":
            body = message.SerializeToString()
            return gzip.compress(body) if request.param == "gzip" else body, trace
        plain = MessageToDict(message, use_integers_for_enums=True)
        for each in plain["resourceSpans"][0]["scopeSpans"][0]["spans"]:
            each["traceId"] = trace.upper()  # OTLP's JSON has hex where protobuf's has base64
        return json.dumps(plain).encode(), trace

    return run


def test_both_conventions_give_the_same_query(export):
    ids = [f"d{rank}" for rank in range(12)]
    documents = [{"id": each, "score": 0.5} for each in ids]
    message, trace = export(
        GENAI | {"gen_ai.retrieval.documents": json.dumps(documents)},
        GENAI | {"gen_ai.retrieval.documents": documents},
        RETRIEVER | listed(ids),
        RETRIEVER
        | listed(ids, field="content")
        | {"output.value": json.dumps({"documents": documents})},
        {"openinference.span.kind": "LLM"},
    )
    traffic = decode_otlp([b"junk", message], TrafficSettings())
    assert plain_records(traffic) == [ServedQuery(ids, trace, TIME, "why")] * 4
    assert (
        traffic.records.numbers("message").tolist(),
        [each.index for each in traffic.rejections],
    ) == ([1] * 4, [0])
    assert traffic.ignored == {"span LLM": 1, "span of another kind": 1}


def test_rerankers_and_evaluations_count_when_asked_for(export):
    reranker = {"openinference.span.kind": "RERANKER"} | listed("b", "reranker.output_documents")
    event = {"gen_ai.evaluation.name": "helpful", "gen_ai.evaluation.score.value": 0.5}
    message, trace = export(RETRIEVER | listed("ab"), reranker, event=event)
    assert plain_records(decode_otlp([message], TrafficSettings())) == [
        ServedQuery(["a", "b"], trace, TIME, "why")
    ]
    assert plain_records(decode_otlp([message], TrafficSettings((), "rerankers", "helpful"))) == [
        ServedQuery(["b"], trace, TIME),
        Feedback(trace, None, 0.5, TIME),
    ]


def test_an_incomplete_ranking_is_rejected_with_the_limit_to_raise(export):
    message, _ = export(
        RETRIEVER | listed(range(200)),
        GENAI,
        GENAI | {"gen_ai.retrieval.documents": '[{"id": "a"}, {"i'},
        RETRIEVER | listed("a"),
    )
    traffic = decode_otlp_request(message, TrafficSettings(), "traces")
    assert len(plain_records(traffic)) == 1
    remedies = ["COUNT_LIMIT", "SPAN_ONLY", "VALUE_LENGTH_LIMIT"]
    assert all(word in each.detail for word, each in zip(remedies, traffic.rejections, strict=True))
    reply = ExportTraceServiceResponse.FromString(
        otlp_reply(traffic.rejections, "traces", as_json=False)
    )
    assert reply.partial_success.rejected_spans == 3
    assert Parse(otlp_reply(traffic.rejections, "traces", as_json=True), type(reply)()) == reply


@pytest.mark.parametrize("body", [b"junk", b'{"resourceSpans": 3}', b"\x1f\x8b"])
def test_a_body_that_is_not_otlp_raises(body):
    with pytest.raises(RecordError):
        decode_otlp_request(body, TrafficSettings(), "traces")


@pytest.mark.parametrize("form", [JSON, PROTOBUF])
def test_a_topic_may_mix_traces_and_logs(form):
    settings = TrafficSettings(evaluation="helpful", grade_scale="0:10")
    scores = [0, 2.5, True, "no", float("nan") if form == JSON else "", "fine"]
    messages = [logs(evaluation(1, each), form=form) for each in scores]
    messages += [logs(evaluation(0, 1), form=form), traces(span(1, 1, ranking="a"), form=form)]
    traffic = decode_otlp(messages, settings)
    assert plain_records(traffic) == [
        *(Feedback(trace_id(1), None, grade, START + 99) for grade in (0, 0.25, 1, 0)),
        ServedQuery(["a"], trace_id(1), START + 1),
    ]
    assert [each.index for each in traffic.rejections] == [5]
    assert traffic.ignored == {"unscored evaluation": 1, "evaluation without a trace": 1}
    for signal in ("traces", "logs"):  # an exporter may have been given the other route
        for message in (messages[1], messages[-1]):
            assert len(decode_otlp_request(message, settings, signal).records) == 1


def test_protobuf_that_begins_like_json_is_read():
    bodies = [traces(span(1, 1, kind=None, name="x" * n), form=PROTOBUF) for n in range(128)]
    assert any(each.startswith(b"\n{") for each in bodies)
    traffic = decode_otlp([*bodies, b"\n" + traces(span(1, 1, kind=None))], TrafficSettings())
    assert traffic.ignored == {"span of another kind": 129}


INNER = span(1, 4, 3, ranking=["inner"])
OUTER = span(1, 1, ranking=["outer"])
TRACES = {
    "chains between": ([INNER, span(1, 3, 2, "CHAIN"), span(1, 2, 1, "TOOL"), OUTER], ["outer"]),
    "LlamaIndex": ([INNER, span(1, 3, 1, name="Fusion._aretrieve"), OUTER], ["outer"]),
    "failure between": ([INNER, span(1, 3, 1, status={"code": 2}), OUTER], ["outer"]),
    "failure outside": ([INNER, span(1, 3, status={"code": 2})], []),
    "siblings": ([INNER, span(1, 2, 3, ranking=["b"]), span(1, 3, 9, "CHAIN")], ["b", "inner"]),
}


@pytest.mark.parametrize("name", TRACES)
def test_only_outermost_retrievers_count_however_spans_are_batched(name):
    spans, served = TRACES[name]
    clicks = [{"query_id": trace_id(1), "document_id": each} for each in ("inner", "outer", "b")]
    for size in (1, 2, 4):
        messages = [traces(*spans[at : at + size]) for at in range(0, len(spans), size)]
        messages += [json.dumps(each).encode() for each in [*clicks, {"ranking": ["other"]}]]
        found, _ = expected(messages, Game(k=1))
        assert found["queries"] == len(served) + 1
        totals = totals_in(found)
        assert (
            sorted(key.split()[1] for key in totals if "documents" in key and totals[key]) == served
        )


def test_a_store_takes_nested_spans_in_any_order(tmp_path):
    orders = list(permutations([INNER, span(1, 5, 3, ranking="b"), span(1, 3, 1, "CHAIN"), OUTER]))
    with Engine(make_served_store(tmp_path / "store")) as engine:
        for trace, spans in enumerate(orders, 1):
            for each in spans:
                message = traces(each | {"traceId": trace_id(trace)})
                engine.take_local(decode_otlp([message], TrafficSettings()))
            assert engine.status().queries == trace
        assert not any(engine.verify().values())


def test_a_collectors_files_give_values(tmp_path):
    (tmp_path / "traces.jsonl").write_bytes(traces(span(1, 1, ranking="a")) + b"\n")
    (tmp_path / "logs.jsonl").write_bytes(logs(evaluation(1, 4)) + b"\n" + logs({}))
    line = "value-served logs.jsonl traces.jsonl --evaluation helpful --grade-scale 1:5 --k 1"
    assert "0.75" in run_here(*line.split(), "--out", "-", cwd=tmp_path)
