"""A request of queries in parts, for a client whose proxy refuses the whole.

It has a route of its own, because an older worker would take a part for the whole request.
"""

from typing import Annotated

from fastapi import APIRouter, Header, Query, Request

from stream_valuer.engine.state.idempotency import IdempotencyKey, digest
from stream_valuer.errors import InputError
from stream_valuer.limits import MAX_BODY_RECORDS
from stream_valuer.web import schemas
from stream_valuer.web.admission import Admission
from stream_valuer.web.backend import Backend


def part_routes(backend: Backend, admission: Admission) -> APIRouter:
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
