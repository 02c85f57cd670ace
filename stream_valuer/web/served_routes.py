"""Routes that only a store of served rankings takes: feedback, and OpenTelemetry's exports."""

from dataclasses import replace
from typing import Annotated, Any

import msgspec
import numpy as np
from fastapi import APIRouter, Header, HTTPException, Request, Response
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from stream_valuer.engine import IdempotencyKey
from stream_valuer.errors import InputError
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.messages.json import split_body
from stream_valuer.formats.traffic.messages import decode_otlp_request
from stream_valuer.formats.traffic.native import encode_records
from stream_valuer.formats.traffic.otlp import Signal, otlp_reply, otlp_status
from stream_valuer.model.traffic import Traffic
from stream_valuer.settings import TrafficSettings
from stream_valuer.web import schemas
from stream_valuer.web.admission import Admission
from stream_valuer.web.backend import Backend

_PROTOBUF, _JSON = "application/x-protobuf", "application/json"
_REFUSALS = (400, 401, 403, 408, 409, 413, 422, 429, 503)
_FEEDBACK = {
    "query_id": {"type": ["string", "integer"]},
    "document_id": {"type": ["string", "integer", "null"]},
    "grade": {"type": "number", "minimum": 0, "maximum": 1},
    "vote": {"type": ["number", "boolean", "string"], "description": "On the whole answer."},
    "time": schemas.QUERY["time"],
}


def served_routes(backend: Backend, admission: Admission, settings: TrafficSettings) -> APIRouter:
    router, engine = APIRouter(prefix="/v1", responses=schemas.problems(*_REFUSALS)), backend.engine

    @router.post("/feedback", openapi_extra=schemas.request_body(_FEEDBACK, many=True))
    async def post_feedback(
        request: Request,
        idempotency_key: Annotated[str | None, Header(max_length=255)] = None,
    ) -> schemas.Accepted:
        """Take feedback on served queries, all or none. A repeated record changes nothing."""

        def work(body: bytes) -> schemas.Accepted:
            engine.pipeline.takes_traffic("Feedback")
            messages = split_body(body)
            key = IdempotencyKey.of(idempotency_key, messages) if idempotency_key else None
            is_new = backend.submit(messages, engine.decode_request(messages), key)
            return schemas.Accepted(accepted=len(messages), duplicate=not is_new)

        return await admission.run(request, work)

    async def export(request: Request, signal: Signal) -> Response:
        as_json = _content_type(request.scope) == _JSON
        media_type = _JSON if as_json else _PROTOBUF

        def work(body: bytes) -> Response:
            try:
                traffic = decode_otlp_request(body, settings, signal)
            except RecordError as fault:
                code = 413 if fault.reason == "too_large" else 400
                raise HTTPException(code, f"The body cannot be read: {fault}") from None
            rejections = [replace(each, place=f"/v1/{signal}") for each in traffic.rejections]
            if messages := encode_records(traffic.records):
                records = traffic.records.replace(message=np.arange(len(messages)))
                backend.submit(messages, Traffic(len(messages), records), None)
            if rejections or traffic.ignored:
                engine.note_unused(rejections, traffic.ignored)
            return Response(otlp_reply(rejections, signal, as_json=as_json), media_type=media_type)

        engine.pipeline.takes_traffic("OpenTelemetry")
        try:
            return await admission.run(request, work)
        except InputError as error:
            raise HTTPException(400, str(error)) from None

    otlp = _otlp_description()

    @router.post("/traces", **otlp)
    async def post_traces(request: Request) -> Response:
        """OTLP over HTTP, as protobuf or JSON. Retrieval spans are served queries."""
        return await export(request, "traces")

    @router.post("/logs", **otlp)
    async def post_logs(request: Request) -> Response:
        """OTLP logs. The evaluations that `--evaluation` names grade the answer of their trace."""
        return await export(request, "logs")

    return router


def _otlp_description() -> dict[str, Any]:
    """What the OpenAPI schema says of both OTLP routes."""
    body = {
        _JSON: {"schema": {"type": "object"}},
        _PROTOBUF: {"schema": {"type": "string", "format": "binary"}},
    }
    refusals = {
        code: {"model": schemas.OtlpStatus, "content": {_PROTOBUF: {}}} for code in _REFUSALS
    }
    return {
        "response_class": Response,
        "responses": {200: {"content": {_PROTOBUF: {}, _JSON: {}}}, **refusals},
        "openapi_extra": {"requestBody": {"content": body}},
    }


def _content_type(scope: Scope) -> str:
    return Headers(scope=scope).get("content-type", "").partition(";")[0].strip().lower()


class OtlpErrors:
    """Gives an OTLP route's errors the body that the protocol prescribes, whoever raises them."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal: Message = {}

        async def send_as_status(message: Message) -> None:
            if message["type"] == "http.response.start" and message["status"] >= 400:
                refusal.update(message)
            elif not refusal:
                await send(message)
            else:
                as_json = _content_type(scope) != _PROTOBUF  # people with curl can read JSON
                body = message.get("body", b"")
                detail = msgspec.json.decode(body)["detail"] if body[:1] == b"{" else body.decode()
                headers = Headers(raw=refusal["headers"]).items()
                kept = {name: each for name, each in headers if not name.startswith("content-")}
                status = otlp_status(str(detail), as_json=as_json)
                reply = Response(status, refusal["status"], kept, _JSON if as_json else _PROTOBUF)
                await reply(scope, receive, send)

        is_otlp = scope["type"] == "http" and scope["path"] in ("/v1/traces", "/v1/logs")
        await self._app(scope, receive, send_as_status if is_otlp else send)
