"""OTLP's export requests, as protobuf or JSON, and its reply to one."""

import gzip
import io
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import msgspec

from stream_valuer.errors import InputError
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.json_records import parse_record
from stream_valuer.formats.messages.spans import EVALUATION_EVENT, TraceSpan, read_span
from stream_valuer.formats.traffic_checks import Outcome, collect
from stream_valuer.model.limits import MAX_BODY_BYTES
from stream_valuer.model.records import Rejection
from stream_valuer.model.traffic import Traffic
from stream_valuer.settings.served import TrafficSettings

_GZIP_MAGIC = b"\x1f\x8b"
_FAILED = (2, "STATUS_CODE_ERROR")


def decode_otlp(messages: Sequence[bytes | None], settings: TrafficSettings) -> Traffic:
    """A bad span is rejected alone, so one message may have several rejections."""
    return collect(messages, lambda message: _read_spans(_parse(message), settings))


def decode_otlp_request(body: bytes, settings: TrafficSettings) -> Traffic:
    """For HTTP, where a body that is not OTLP at all raises `RecordError`."""
    outcomes = list(_read_spans(_parse(body) if body else [], settings))
    return collect([body], lambda _: outcomes)


def otlp_reply(rejections: Sequence[Rejection], *, as_json: bool) -> bytes:
    """The body of a reply with status 200, which reports rejected spans as a partial success."""
    if not rejections:
        return b"{}" if as_json else b""
    count, message = len(rejections), rejections[0].detail
    if as_json:
        partial = {"rejectedSpans": str(count), "errorMessage": message}
        return msgspec.json.encode({"partialSuccess": partial})
    reply = _protobuf().ExportTraceServiceResponse(
        partial_success={"rejected_spans": count, "error_message": message}
    )
    return bytes(reply.SerializeToString())


def read_otlp(request: dict[str, Any], settings: TrafficSettings) -> Iterator[Outcome]:
    """One parsed request."""
    return _read_spans(_json_spans(request), settings)


def _read_spans(spans: Iterable[TraceSpan], settings: TrafficSettings) -> Iterator[Outcome]:
    for span in spans:
        try:
            yield from read_span(span, settings)
        except RecordError as fault:
            yield RecordError(fault.reason, f"in trace {span.trace_id[:32]}, {fault}")


def _parse(message: bytes | None) -> list[TraceSpan]:
    if not message:
        raise RecordError("empty", "the message is empty. Send an OTLP export request.")
    if message.startswith(_GZIP_MAGIC):
        message = _unzip(message)
    # Protobuf begins with a line feed and then a length, which may read as a brace.
    may_be_json = message.lstrip().startswith(b"{")
    if may_be_json and not message.startswith(b"\n"):
        return _json_spans(parse_record(message))
    request = _protobuf().ExportTraceServiceRequest()
    from google.protobuf.message import DecodeError

    try:
        request.ParseFromString(message)
    except DecodeError:
        if may_be_json:
            return _json_spans(parse_record(message))
        raise _not_otlp() from None
    return [
        TraceSpan(
            span.trace_id.hex(),
            span.start_time_unix_nano,
            _attributes(span.attributes),
            span.dropped_attributes_count,
            span.status.code in _FAILED,
            [_attributes(each.attributes) for each in span.events if each.name == EVALUATION_EVENT],
        )
        for resource in request.resource_spans
        for scope in resource.scope_spans
        for span in scope.spans
    ]


def _protobuf() -> Any:
    try:
        from opentelemetry.proto.collector.trace.v1 import trace_service_pb2
    except ImportError as error:
        raise InputError("OTLP as protobuf needs: pip install 'stream-valuer[otlp]'") from error
    return trace_service_pb2


def _attributes(pairs: Any) -> dict[str, Any]:
    return {pair.key: _value(pair.value) for pair in pairs}


def _value(value: Any) -> Any:
    kind = value.WhichOneof("value")
    if kind == "array_value":
        return list(map(_value, value.array_value.values))
    if kind == "kvlist_value":
        return _attributes(value.kvlist_value.values)
    return kind and getattr(value, kind)


def _json_spans(request: dict[str, Any]) -> list[TraceSpan]:
    try:
        return [
            TraceSpan(
                span["traceId"].lower(),
                int(span.get("startTimeUnixNano") or 0),
                _json_attributes(span.get("attributes")),
                int(span.get("droppedAttributesCount") or 0),
                (span.get("status") or {}).get("code") in _FAILED,
                [
                    _json_attributes(event.get("attributes"))
                    for event in span.get("events") or ()
                    if event.get("name") == EVALUATION_EVENT
                ],
            )
            for resource in (request["resourceSpans"] if request else ())
            for scope in resource.get("scopeSpans") or ()
            for span in scope.get("spans") or ()
        ]
    except (AttributeError, LookupError, TypeError, ValueError, OverflowError):
        raise _not_otlp() from None


def _json_attributes(pairs: Any) -> dict[str, Any]:
    return {str(pair["key"]): _json_value(pair.get("value")) for pair in pairs or ()}


def _json_value(value: Any) -> Any:
    if not value:
        return None
    [(kind, content)] = value.items()
    if kind == "arrayValue":
        return list(map(_json_value, content.get("values") or ()))
    return _json_attributes(content.get("values")) if kind == "kvlistValue" else content


def _unzip(message: bytes) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(message)) as file:
            content = file.read(MAX_BODY_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise RecordError("malformed", "the gzip data is damaged. Send it again.") from None
    if len(content) > MAX_BODY_BYTES:
        detail = f"the request unzips to over {MAX_BODY_BYTES >> 20} MiB. Export smaller batches."
        raise RecordError("too_large", detail)
    return content


def _not_otlp() -> RecordError:
    detail = "the message is not OTLP traces. Export them as otlp_proto or otlp_json."
    return RecordError("malformed", detail)
