"""The ASGI application: routes, probes, errors as HTTP answers, and support for proxies."""

from importlib.metadata import version
from urllib.parse import urlsplit

from fastapi import FastAPI, HTTPException, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from stream_valuer.errors import ConflictError, InputError, NotFoundError, StreamValuerError
from stream_valuer.settings import ServeSettings, TrafficSettings
from stream_valuer.web import schemas
from stream_valuer.web.access import AccessControl, is_public
from stream_valuer.web.admission import Admission
from stream_valuer.web.backend import Backend
from stream_valuer.web.metrics import Metrics
from stream_valuer.web.page import add_page
from stream_valuer.web.read_routes import read_routes
from stream_valuer.web.reports import Reports
from stream_valuer.web.served_routes import OtlpErrors, served_routes
from stream_valuer.web.write_routes import part_routes, write_routes

_STATUS_CODES = ((NotFoundError, 404), (ConflictError, 409), (InputError, 422))


class _IdConvertor(PathConvertor):
    """An id is any text, slashes and line breaks included."""

    regex = r"[\s\S]+"


def make_app(
    backend: Backend,
    metrics: Metrics,
    settings: ServeSettings,
    traffic: TrafficSettings | None = None,
) -> FastAPI:
    register_url_convertor("id", _IdConvertor())
    # FastAPI's own documentation pages would load scripts from outside.
    app = FastAPI(
        title="stream-valuer", version=version("stream-valuer"), docs_url=None, redoc_url=None
    )
    app.add_middleware(AccessControl, settings=settings)
    app.add_middleware(OtlpErrors)
    app.add_middleware(_ProxySupport)
    for kind in (StreamValuerError, RequestValidationError, ClientDisconnect):
        app.add_exception_handler(kind, _explain)
    reports, admission = Reports(backend.engine), Admission(settings.max_pending_mb * 2**20)
    app.include_router(read_routes(backend.engine, reports))
    app.include_router(write_routes(backend, reports, admission))
    app.include_router(part_routes(backend, admission))
    app.include_router(served_routes(backend, admission, traffic or TrafficSettings()))
    add_page(app)
    metrics.watch(backend, reports)

    @app.get("/healthz")
    async def get_health() -> schemas.Probe:
        """The process is alive."""
        return schemas.Probe()

    @app.get("/readyz", responses=schemas.problems(503))
    async def get_readiness() -> schemas.Probe:
        """The worker is taking queries in."""
        if problem := backend.problem():
            raise HTTPException(503, problem)
        return schemas.Probe()

    @app.get(
        "/metrics",
        response_class=Response,  # a media type here would also be listed for the errors
        responses={200: {"content": {"text/plain": {}}}, **schemas.problems(401, 403)},
    )
    def get_metrics() -> Response:
        """For Prometheus."""
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    if settings.token:
        schema = app.openapi()
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        for path, operations in schema["paths"].items():
            for operation in operations.values():
                operation["security"] = [] if is_public(path) else [{"token": []}]
    return app


async def _explain(_: Request, error: Exception) -> JSONResponse:
    if isinstance(error, RequestValidationError):
        causes = (f"{each['loc'][-1]}: {each['msg']}." for each in error.errors())
        return JSONResponse({"detail": " ".join(causes)}, 422)
    if isinstance(error, ClientDisconnect):
        return JSONResponse({"detail": "The request ended before its body did."}, 400)
    for kind, code in _STATUS_CODES:
        if isinstance(error, kind):
            return JSONResponse({"detail": str(error)}, code)
    return JSONResponse({"detail": str(error)}, 503, {"Retry-After": "5"})


class _ProxySupport:
    """Answers HEAD wherever GET works, and makes redirects relative, as proxies expect.

    The worker cannot know the scheme, host or path prefix that its client used. A relative redirect
    keeps all three.
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_relative(message: Message) -> None:
            if message["type"] == "http.response.start" and message["status"] == 307:
                headers = MutableHeaders(scope=message)
                headers["location"] = _relative(headers["location"], scope["raw_path"])
            await send(message)

        if scope.get("method") == "HEAD":
            scope = {**scope, "method": "GET"}  # the server still sees HEAD, and drops the body
        await self._app(scope, receive, send_relative)


def _relative(location: str, asked: bytes) -> str:
    target = urlsplit(location)
    root = "." + "/.." * (asked.count(b"/") - 1)
    return root + target.path + (f"?{target.query}" if target.query else "")
