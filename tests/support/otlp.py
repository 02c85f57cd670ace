"""OTLP requests, written as JSON with short ids, and encoded as protobuf by its own library."""

import base64
import json
import re

from google.protobuf.json_format import Parse
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from tests.support.traffic import START

JSON, PROTOBUF = "application/json", "application/x-protobuf"
_VALUE_KEYS = {str: "stringValue", int: "intValue", float: "doubleValue", bool: "boolValue"}


def trace_id(number):
    return f"{number:032x}"


def span(trace, number, parent=0, kind="RETRIEVER", ranking=(), **more):
    found = {f"retrieval.documents.{n}.document.id": each for n, each in enumerate(ranking)}
    return {
        "traceId": trace_id(trace),
        "spanId": f"{number:016x}",
        "parentSpanId": f"{parent:016x}" if parent else "",
        "startTimeUnixNano": str((START + number) * 10**9),
        "attributes": attributes({"openinference.span.kind": kind} | found if kind else {}),
    } | more


def evaluation(trace, score, name="helpful"):
    key = f"gen_ai.evaluation.score.{'label' if isinstance(score, str) else 'value'}"
    return {
        "traceId": trace_id(trace),
        "observedTimeUnixNano": str((START + 99) * 10**9),
        "eventName": "gen_ai.evaluation.result",
        "attributes": attributes({"gen_ai.evaluation.name": name, key: score}),
    }


def attributes(cells):
    return [{"key": key, "value": {_VALUE_KEYS[type(cell)]: cell}} for key, cell in cells.items()]


def traces(*spans, form=JSON):
    request = {"resourceSpans": [{"scopeSpans": [{"spans": spans}]}]}
    return _encoded(request, ExportTraceServiceRequest(), form)


def logs(*records, form=JSON):
    request = {"resourceLogs": [{"scopeLogs": [{"logRecords": records}]}]}
    return _encoded(request, ExportLogsServiceRequest(), form)


def _encoded(request, message, form):
    text = json.dumps(request).encode()
    if form == JSON:
        return text
    # OTLP's JSON has ids in hex, where protobuf's has base64.
    ids = re.compile(rb'(?<=Id": ")\w+')
    text = ids.sub(lambda found: base64.b64encode(bytes.fromhex(found[0].decode())), text)
    return Parse(text, message).SerializeToString()
