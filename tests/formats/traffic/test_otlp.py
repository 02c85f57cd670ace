"""Spans that the real OpenTelemetry SDK makes and encodes."""

import gzip
import json

import pytest
from google.protobuf.json_format import MessageToDict, Parse
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceResponse
from opentelemetry.sdk.trace import TracerProvider

from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.traffic.messages import decode_otlp, decode_otlp_request
from stream_valuer.formats.traffic.native import Feedback, ServedQuery, as_native
from stream_valuer.formats.traffic.otlp import otlp_reply
from stream_valuer.settings.served import TrafficSettings

TIME = 1_700_000_000
GENAI = {"gen_ai.operation.name": "retrieval", "gen_ai.retrieval.query.text": "why"}
RETRIEVER = {"openinference.span.kind": "RETRIEVER", "input.value": "why"}


def plain_records(traffic):
    """Without their spans' ids, which are random."""
    return as_native(traffic.records.replace(span=None, parent=None))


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
            for span in spans:
                span.end()
            root.add_event("gen_ai.evaluation.result", event)
        message, trace_id = encode_spans([*spans, root]), f"{root.context.trace_id:032x}"
        if request.param != "json":
            body = message.SerializeToString()
            return gzip.compress(body) if request.param == "gzip" else body, trace_id
        plain = MessageToDict(message, use_integers_for_enums=True)
        for span in plain["resourceSpans"][0]["scopeSpans"][0]["spans"]:
            span["traceId"] = trace_id.upper()  # OTLP's JSON has hex where protobuf's has base64
        return json.dumps(plain).encode(), trace_id

    return run


def test_both_conventions_give_the_same_query(export):
    ids = [f"d{rank}" for rank in range(12)]
    documents = [{"id": each, "score": 0.5} for each in ids]
    message, trace_id = export(
        GENAI | {"gen_ai.retrieval.documents": json.dumps(documents)},
        GENAI | {"gen_ai.retrieval.documents": documents},
        RETRIEVER | listed(ids),
        RETRIEVER
        | listed(ids, field="content")
        | {"output.value": json.dumps({"documents": documents})},
        {"openinference.span.kind": "LLM"},
    )
    traffic = decode_otlp([b"junk", message], TrafficSettings())
    assert plain_records(traffic) == [ServedQuery(ids, trace_id, TIME, "why")] * 4
    assert (
        traffic.records.numbers("message").tolist(),
        [each.index for each in traffic.rejections],
    ) == ([1] * 4, [0])
    assert traffic.ignored == {"span LLM": 1, "span of another kind": 1}


def test_rerankers_and_evaluations_count_when_asked_for(export):
    reranker = {"openinference.span.kind": "RERANKER"} | listed("b", "reranker.output_documents")
    event = {"gen_ai.evaluation.name": "helpful", "gen_ai.evaluation.score.value": 0.5}
    message, trace_id = export(RETRIEVER | listed("ab"), reranker, event=event)
    assert plain_records(decode_otlp([message], TrafficSettings())) == [
        ServedQuery(["a", "b"], trace_id, TIME, "why")
    ]
    assert plain_records(decode_otlp([message], TrafficSettings((), "rerankers", "helpful"))) == [
        ServedQuery(["b"], trace_id, TIME),
        Feedback(trace_id, None, 0.5, TIME),
    ]


def test_an_incomplete_ranking_is_rejected_with_the_limit_to_raise(export):
    message, _ = export(
        RETRIEVER | listed(range(200)),
        GENAI,
        GENAI | {"gen_ai.retrieval.documents": '[{"id": "a"}, {"i'},
        RETRIEVER | listed("a"),
    )
    traffic = decode_otlp_request(message, TrafficSettings(), "traces")
    assert len(traffic.records) == 1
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
