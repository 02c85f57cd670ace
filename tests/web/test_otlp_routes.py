"""What the OTLP specification asks of a server, against a real worker."""

import gzip
import json
import socket
import time
import zlib

import pytest
from google.protobuf.empty_pb2 import Empty
from google.protobuf.json_format import Parse
from google.protobuf.unknown_fields import UnknownFieldSet
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceResponse

from stream_valuer.model.limits import MAX_BODY_BYTES, MAX_MESSAGE_BYTES
from stream_valuer.settings import Game
from tests.support.otlp import JSON, PROTOBUF, evaluation, logs, span, traces
from tests.support.processes import Worker, wait_for
from tests.support.traffic import make_served_store

both_forms = pytest.mark.parametrize("form", [JSON, PROTOBUF])
both_signals = pytest.mark.parametrize("signal", ["traces", "logs"])


@pytest.fixture(scope="module")
def worker(tmp_path_factory):
    store = make_served_store(tmp_path_factory.mktemp("otlp") / "store", Game(k=1))
    flags = "--evaluation", "helpful", "--grade-scale", "1:5", "--max-pending-mb", 1
    tokens = {"STREAM_VALUER_TOKEN": "full", "STREAM_VALUER_READ_TOKEN": "read"}
    with Worker(store, *flags, env=tokens) as started:
        started.http.headers["Authorization"] = "Bearer full"
        yield started


def export(worker, signal, body, form, **headers):
    headers = {name.replace("_", "-"): each for name, each in headers.items()}
    answer = worker.http.post(
        f"/v1/{signal}", content=body, headers={"content-type": form} | headers
    )
    assert answer.headers["content-type"] == form
    return answer


def refusal(answer):
    """The status code, and the message of the `google.rpc.Status`, which is its field 2."""
    if answer.headers["content-type"] == JSON:
        assert answer.json()["detail"] == answer.json()["message"]
        return answer.status_code, answer.json()["message"]
    [field] = UnknownFieldSet(Empty.FromString(answer.content))
    assert field.field_number == 2
    return answer.status_code, field.data.decode()


@pytest.mark.parametrize(
    ("trace", "form", "encoding", "pack"),
    [(1, JSON, "gzip", gzip.compress), (2, PROTOBUF, "deflate", zlib.compress)],
)
def test_an_evaluation_grades_its_trace_and_bad_ones_are_a_partial_success(
    worker, trace, form, encoding, pack
):
    body = pack(traces(span(trace, 1, ranking=[f"graded {trace}"]), form=form))
    answer = export(worker, "traces", body, form, content_encoding=encoding)
    assert (answer.status_code, answer.content) == (200, b"{}" if form == JSON else b"")
    records = evaluation(trace, 4), evaluation(trace, 7), evaluation(trace, 5, "short"), {}
    answer = export(
        worker, "logs", pack(logs(*records, form=form)), form, content_encoding=encoding
    )
    reply = ExportLogsServiceResponse()
    reply = Parse(answer.content, reply) if form == JSON else reply.FromString(answer.content)
    assert (answer.status_code, reply.partial_success.rejected_log_records) == (200, 1)
    assert "not a number from 1 to 5" in reply.partial_success.error_message
    assert "-field" not in reply.partial_success.error_message
    assert worker.totals()[f"graded {trace}"] == 0.75
    assert worker.status()["ignored"].keys() >= {"evaluation short", "log record of another kind"}


@both_signals
def test_empty_and_unknown_fields_are_no_error(worker, signal):
    for body in ({}, {"new": 1}, {"resourceSpans": [{}], "resourceLogs": [{"scopeLogs": [{}]}]}):
        assert export(worker, signal, json.dumps(body), JSON).json() == {}
    assert export(worker, signal, b"", PROTOBUF).status_code == 200
    assert "request without resourceSpans or resourceLogs" in worker.status()["ignored"]


def test_json_may_be_larger_than_one_record(worker):
    body = traces(span(3, 1, ranking=["large"], new={"field": "x" * MAX_MESSAGE_BYTES}))
    assert export(worker, "traces", body, JSON).json() == {}
    assert "large" in worker.totals()


@both_forms
def test_a_body_that_is_too_large_gets_413(worker, form):
    body = zlib.compress(bytes(MAX_BODY_BYTES + 1), 1)
    code, message = refusal(export(worker, "logs", body, form, content_encoding="deflate"))
    assert (code, "64 MiB" in message) == (413, True)


@both_forms
@both_signals
def test_every_error_is_a_status_in_the_requests_content_type(worker, signal, form):
    for body, headers, code, word in (
        (b"", {"authorization": "Bearer wrong"}, 401, "token"),
        (b"", {"authorization": "Bearer read"}, 403, "only read"),
        (b"\xff" * 9, {}, 400, "not OTLP"),
        (b"junk", {"content_encoding": "deflate"}, 400, "damaged"),
    ):
        answer = export(worker, signal, body, form, **headers)
        assert (refusal(answer)[0], word in refusal(answer)[1]) == (code, True)
        assert ("www-authenticate" in answer.headers) == (code == 401)


def test_an_error_is_json_unless_the_request_is_protobuf(worker):
    assert "not OTLP" in worker.http.post("/v1/traces", content=b"\xff").json()["detail"]


@both_forms
def test_overload_is_a_status_with_retry_after(worker, form):
    head = b"POST /v1/logs HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer full\r\nContent-Length: "

    def refused():
        answer = export(worker, "logs", b"{}", form)
        return answer.status_code == 429 and answer

    def refused_beside_an_unfinished_body():
        with socket.create_connection(("127.0.0.1", worker.http.base_url.port)) as unfinished:
            unfinished.sendall(head + b"%d\r\n\r\n" % 2**21 + bytes(2**20))
            time.sleep(0.1)  # if the bodies overlap, the large one may be refused instead
            return refused()

    answer = wait_for(refused_beside_an_unfinished_body)
    assert ("Too many" in refusal(answer)[1], answer.headers["retry-after"]) == (True, "1")
    wait_for(lambda: not refused())


def test_an_inner_retriever_stops_counting_when_the_outer_one_arrives(worker):
    before = worker.status()["queries"]
    export(worker, "logs", logs(evaluation(4, 5), evaluation(5, 5)), JSON)
    for trace, outer in ((4, ["outer"]), (5, ["outer", ""])):
        for each in (
            span(trace, 3, 2, ranking=["inner"]),
            span(trace, 2, 1, "CHAIN"),
            span(trace, 1, ranking=outer, droppedAttributesCount=trace - 4),
        ):
            export(worker, "traces", traces(each), JSON)
    totals = worker.totals()
    assert (totals["outer"], totals["inner"], worker.status()["queries"]) == (1, 0, before + 1)
