"""Routes that only a store of served rankings takes: feedback, and OpenTelemetry's spans."""

from dataclasses import replace
from typing import Annotated

from fastapi import APIRouter, Header, HTTPException, Request, Response

from stream_valuer.engine import IdempotencyKey
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.messages.json import split_body
from stream_valuer.formats.messages.native import encode_native
from stream_valuer.formats.messages.otlp import decode_otlp_request, otlp_reply
from stream_valuer.model.traffic import Traffic
from stream_valuer.settings import TrafficSettings
from stream_valuer.web import schemas
from stream_valuer.web.admission import Admission
from stream_valuer.web.backend import Backend

_PROTOBUF, _JSON = "application/x-protobuf", "application/json"
_FEEDBACK = {
    "query_id": {"type": ["string", "integer"]},
    "document_id": {"type": ["string", "integer", "null"]},
    "grade": {"type": "number", "minimum": 0, "maximum": 1},
    "time": schemas.QUERY["time"],
}


def served_routes(backend: Backend, admission: Admission, settings: TrafficSettings) -> APIRouter:
    problems = schemas.problems(400, 401, 403, 408, 409, 413, 422, 429, 503)
    router, engine = APIRouter(prefix="/v1", responses=problems), backend.engine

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

    @router.post(
        "/traces",
        response_class=Response,
        responses={200: {"content": {_PROTOBUF: {}, _JSON: {}}}},
        openapi_extra={"requestBody": {"content": {_JSON: {"schema": {"type": "object"}}}}},
    )
    async def post_traces(request: Request) -> Response:
        """OTLP over HTTP, as protobuf or JSON. Retrieval spans are served queries."""
        as_json = request.headers.get("content-type", "").startswith(_JSON)

        def work(body: bytes) -> Response:
            engine.pipeline.takes_traffic("A span")
            try:
                spans = decode_otlp_request(body, settings)
            except RecordError as fault:
                raise HTTPException(400, f"The body is not OTLP: {fault}") from None
            rejections = [replace(each, place="/v1/traces") for each in spans.rejections]
            if n_records := len(spans.records):
                messages = list(map(encode_native, spans.records))
                backend.submit(
                    messages, Traffic(n_records, spans.records, [*range(n_records)]), None
                )
            if rejections or spans.ignored:
                engine.note_unused(rejections, spans.ignored)
            reply = otlp_reply(rejections, as_json=as_json)
            return Response(reply, media_type=_JSON if as_json else _PROTOBUF)

        return await admission.run(request, work)

    return router
