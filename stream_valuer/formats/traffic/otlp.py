"""OTLP's export requests for traces and for logs, as protobuf or JSON, and its replies."""

import gzip
import io
import zlib
from collections.abc import Iterator, Sequence
from importlib import import_module
from itertools import chain
from typing import Any, Literal, TypeAlias

import msgspec

from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.json_records import parse_record
from stream_valuer.formats.traffic.raw import Outcome
from stream_valuer.formats.traffic.spans import (
    EVALUATION_EVENT,
    LogEvent,
    TraceSpan,
    read_events,
    read_spans,
)
from stream_valuer.model.limits import MAX_BODY_BYTES
from stream_valuer.model.records import Rejection
from stream_valuer.model.traffic import Usage
from stream_valuer.settings.served import TrafficSettings

Signal: TypeAlias = Literal["traces", "logs"]

_GZIP_MAGIC = b"\x1f\x8b"
_FAILED = (2, "STATUS_CODE_ERROR")
_TRACE_ID_DIGITS = 32
_SCALARS = {"stringValue": str, "boolValue": bool, "intValue": int, "doubleValue": float}


def read_otlp_message(
    message: bytes | None, settings: TrafficSettings, usage: Usage, signal: Signal | None = None
) -> list[Outcome]:
    """One request of spans or logs. Raises `RecordError` if it is no OTLP.

    `signal` is that of the route it came by, if any. It only decides where the content cannot.
    """
    if not message:
        raise RecordError("empty", "the message is empty. Send an OTLP export request.")
    if message.startswith(_GZIP_MAGIC):
        message = _unzip(message)
    if not message.lstrip().startswith(b"{"):
        return _read_protobuf(message, settings, usage, signal)
    try:
        request = parse_record(message, MAX_BODY_BYTES)
    except RecordError:
        # Protobuf begins with a line feed and then a length, which may read as a brace.
        if message.startswith(b"\n"):
            return _read_protobuf(message, settings, usage, signal)
        raise
    if request and not request.keys() & {"resourceSpans", "resourceLogs"}:
        if not signal:
            raise _not_otlp()
        # Unknown keys must be ignored, but the status should show that nothing was read.
        return ["request without resourceSpans or resourceLogs"]
    return list(read_otlp(request, settings, usage))


def read_otlp(
    request: dict[str, Any], settings: TrafficSettings, usage: Usage
) -> Iterator[Outcome]:
    """One parsed request. As the specification asks, unknown keys are ignored."""
    try:
        spans = [
            _json_span(each) for each in _items(request, "resourceSpans", "scopeSpans", "spans")
        ]
        events = [
            _event(
                (each.get("traceId") or "").lower(),
                int(each.get("timeUnixNano") or 0) or int(each.get("observedTimeUnixNano") or 0),
                each.get("eventName"),
                _json_attributes(each.get("attributes")),
            )
            for each in _items(request, "resourceLogs", "scopeLogs", "logRecords")
        ]
    except (AttributeError, TypeError, ValueError, OverflowError):
        raise _not_otlp() from None
    return chain(read_spans(spans, settings, usage), read_events(events, settings, usage))


def otlp_reply(rejections: Sequence[Rejection], signal: Signal, *, as_json: bool) -> bytes:
    """The body of a reply with status 200, which reports what was rejected as a partial success."""
    if not rejections:
        return b"{}" if as_json else b""
    count, message = len(rejections), rejections[0].detail
    if as_json:
        key = "rejectedSpans" if signal == "traces" else "rejectedLogRecords"
        return msgspec.json.encode({"partialSuccess": {key: str(count), "errorMessage": message}})
    return _text_field(1, b"\x08" + _varint(count) + _text_field(2, message.encode()))


def otlp_status(message: str, *, as_json: bool) -> bytes:
    """The body of an error, a `google.rpc.Status`. It must not need the protobuf library.

    JSON also has `detail`, as every other route's errors do. OTLP's clients ignore that key.
    """
    if as_json:
        return msgspec.json.encode({"message": message, "detail": message})
    return _text_field(2, message.encode())


def _read_protobuf(
    message: bytes, settings: TrafficSettings, usage: Usage, signal: Signal | None
) -> list[Outcome]:
    """Protobuf does not name its type, and spans and log records often parse as each other.

    Their first fields tell them apart: a span has its trace's id where a log record has its time.
    """
    spans = _protobuf_spans(message)
    if spans and any(len(span.trace_id) == _TRACE_ID_DIGITS for span in spans):
        return list(read_spans(spans, settings, usage))
    events = _protobuf_events(message)
    if events is not None and (signal != "traces" or any(each.nanoseconds for each in events)):
        return list(read_events(events, settings, usage))
    if spans is None:
        raise _not_otlp()
    return list(read_spans(spans, settings, usage))


def _protobuf_spans(message: bytes) -> list[TraceSpan] | None:
    if (request := _parsed("trace", "ExportTraceServiceRequest", message)) is None:
        return None
    return [
        TraceSpan(
            span.trace_id.hex(),
            span.span_id.hex(),
            span.parent_span_id.hex(),
            span.name,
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


def _protobuf_events(message: bytes) -> list[LogEvent] | None:
    if (request := _parsed("logs", "ExportLogsServiceRequest", message)) is None:
        return None
    return [
        _event(
            record.trace_id.hex(),
            record.time_unix_nano or record.observed_time_unix_nano,
            getattr(record, "event_name", None),
            _attributes(record.attributes),
        )
        for resource in request.resource_logs
        for scope in resource.scope_logs
        for record in scope.log_records
    ]


def _parsed(package: str, kind: str, message: bytes) -> Any:
    try:
        module = import_module(f"opentelemetry.proto.collector.{package}.v1.{package}_service_pb2")
        from google.protobuf.message import DecodeError
    except ImportError:
        raise RecordError(
            "malformed",
            "the message is not JSON, and protobuf needs: pip install 'stream-valuer[otlp]'",
        ) from None
    try:
        return getattr(module, kind).FromString(message)
    except DecodeError:
        return None


def _event(
    trace_id: str, nanoseconds: int, name: str | None, attributes: dict[str, Any]
) -> LogEvent:
    """Older SDKs give an event's name as an attribute."""
    return LogEvent(trace_id, nanoseconds, name or attributes.get("event.name"), attributes)


def _attributes(pairs: Any) -> dict[str, Any]:
    return {pair.key: _value(pair.value) for pair in pairs}


def _value(value: Any) -> Any:
    kind = value.WhichOneof("value")
    if kind == "array_value":
        return list(map(_value, value.array_value.values))
    if kind == "kvlist_value":
        return _attributes(value.kvlist_value.values)
    return kind and getattr(value, kind)


def _items(request: dict[str, Any], resources: str, scopes: str, items: str) -> Iterator[Any]:
    for resource in request.get(resources) or ():
        for scope in resource.get(scopes) or ():
            yield from scope.get(items) or ()


def _json_span(span: dict[str, Any]) -> TraceSpan:
    trace_id, span_id, parent_id = (
        (span.get(key) or "").lower() for key in ("traceId", "spanId", "parentSpanId")
    )
    return TraceSpan(
        trace_id,
        span_id,
        parent_id,
        str(span.get("name") or ""),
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


def _json_attributes(pairs: Any) -> dict[str, Any]:
    return {str(pair.get("key", "")): _json_value(pair.get("value")) for pair in pairs or ()}


def _json_value(value: Any) -> Any:
    for kind, content in (value or {}).items():
        if kind == "arrayValue":
            return list(map(_json_value, (content or {}).get("values") or ()))
        if kind == "kvlistValue":
            return _json_attributes((content or {}).get("values"))
        if kind in _SCALARS and content is not None:
            return _SCALARS[kind](content)  # numbers may come as strings
    return None


def _text_field(number: int, content: bytes) -> bytes:
    return bytes([number << 3 | 2]) + _varint(len(content)) + content


def _varint(number: int) -> bytes:
    return bytes([number & 127 | 128]) + _varint(number >> 7) if number > 127 else bytes([number])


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
    detail = "the message is not OTLP traces or logs. Export them as otlp_proto or otlp_json."
    return RecordError("malformed", detail)
