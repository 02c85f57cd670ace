"""Routes that write: queries, corpus changes and settling."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

from fastapi import APIRouter, Header, Query, Request

from stream_valuer.compute import give_way
from stream_valuer.engine import IdempotencyKey, digest
from stream_valuer.errors import InputError
from stream_valuer.formats.messages.json import decode_change, decode_changes, split_body
from stream_valuer.model.limits import MAX_BODY_RECORDS
from stream_valuer.model.records import Change
from stream_valuer.web import schemas
from stream_valuer.web.admission import Admission
from stream_valuer.web.backend import Backend
from stream_valuer.web.reports import Reports


def write_routes(backend: Backend, reports: Reports, admission: Admission) -> APIRouter:
    problems = schemas.problems(401, 403, 404, 408, 409, 413, 422, 429, 503)
    router, engine = APIRouter(prefix="/v1", responses=problems), backend.engine
    one_settler = ThreadPoolExecutor(1, "settle-request", give_way)

    def changed(changes: list[Change]) -> schemas.Changed:
        count = backend.change(changes)
        return schemas.Changed(changed=count, corpus_version=engine.corpus.version)

    @router.post("/queries", openapi_extra=schemas.request_body(schemas.QUERY, many=True))
    async def post_queries(
        request: Request,
        idempotency_key: Annotated[
            str | None, Header(max_length=255, description="A retry with this key counts once.")
        ] = None,
    ) -> schemas.Accepted:
        """Take one query, an array or JSON Lines, all or none. Answers once they are durable."""

        def work(body: bytes) -> schemas.Accepted:
            messages = split_body(body)
            key = IdempotencyKey.of(idempotency_key, messages) if idempotency_key else None
            is_new = backend.submit(messages, engine.decode_request(messages), key)
            return schemas.Accepted(accepted=len(messages), duplicate=not is_new)

        return await admission.run(request, work)

    @router.put(
        "/documents/{id:id}", openapi_extra=schemas.request_body(schemas.DOCUMENT, many=False)
    )
    async def put_document(id: str, request: Request) -> schemas.Changed:
        """Add a document, or change the given fields of one, for every later query."""
        return await admission.run(
            request, lambda body: changed([decode_change(id, body, engine.schema)])
        )

    @router.delete("/documents/{id:id}")
    async def delete_document(id: str, request: Request) -> schemas.Changed:
        """Take a document out for every later query. It keeps what it has earned."""
        return await admission.run(request, lambda _: changed([Change(id, delete=True)]))

    @router.post("/documents", openapi_extra=schemas.request_body(schemas.CHANGE, many=True))
    async def post_documents(request: Request) -> schemas.Changed:
        """Many changes, in order. If one is bad, none is applied."""
        return await admission.run(
            request, lambda body: changed(decode_changes(split_body(body), engine.schema))
        )

    @router.post("/settle")
    async def post_settle(
        share: Annotated[
            float, Query(gt=0, le=1, description="Settle a random share, which corrects the rest.")
        ] = 1.0,
    ) -> schemas.Settled:
        """Settle what has arrived at this worker, then answer."""

        def work() -> schemas.Settled:
            drift = backend.settle(share)
            reports.expire()
            status = engine.status()
            return schemas.Settled(
                settled=drift.queries if drift else 0,
                drift=drift,
                queries=status.queries,
                settled_queries=status.settled_queries,
            )

        return await asyncio.wrap_future(one_settler.submit(work))

    return router


def part_routes(backend: Backend, admission: Admission) -> APIRouter:
    """The route that takes a request of queries in slices, when a proxy refuses the whole body.

    It is separate from `/v1/queries`, where an older worker would take a slice for the whole
    request.
    """
    router = APIRouter(prefix="/v1", include_in_schema=False)  # only `send` uses it

    @router.post("/queries/part")
    async def post_part(
        request: Request,
        idempotency_key: Annotated[str, Header(min_length=1, max_length=255)],
        whole: Annotated[str, Query(pattern="^[0-9a-f]{32}$")],
        start: Annotated[int, Query(ge=0, lt=MAX_BODY_RECORDS)],
        check_only: bool = False,
    ) -> schemas.Accepted:
        """Take lines `start` and on of the request with this key, whose digest is `whole`."""

        def work(body: bytes) -> schemas.Accepted:
            messages = body.split(b"\n", MAX_BODY_RECORDS)
            if start + len(messages) > MAX_BODY_RECORDS:
                raise InputError(f"A request may have {MAX_BODY_RECORDS:,} records in all.")
            queries = backend.engine.decode_request(messages)
            if check_only:
                return schemas.Accepted(accepted=0, duplicate=False)
            key = IdempotencyKey(digest(idempotency_key.encode()), bytes.fromhex(whole), start)
            is_new = backend.submit(messages, queries, key)
            return schemas.Accepted(accepted=len(messages), duplicate=not is_new)

        return await admission.run(request, work)

    return router
