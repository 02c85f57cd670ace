"""Who may read and who may write."""

import hmac
import ipaddress
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from stream_valuer.errors import InputError
from stream_valuer.settings import ServeSettings


def is_public(path: str) -> bool:
    """Whether a path needs no token, because it reveals no data."""
    return path in ("/", "/healthz", "/readyz", "/openapi.json") or path.startswith("/static/")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def check_access_settings(settings: ServeSettings) -> None:
    if settings.read_token and settings.token in (None, "", settings.read_token):
        raise InputError(
            "A read-only token needs a different full token beside it. Set STREAM_VALUER_TOKEN."
        )
    for token in filter(None, (settings.token, settings.read_token)):
        if not (token.isascii() and token.isprintable() and " " not in token):
            raise InputError("A token must be printable ASCII with no spaces or line breaks.")
    if not (settings.token or settings.allow_anonymous or is_loopback(settings.host)):
        raise InputError(
            f"Listening on {settings.host or 'every address'} would let anybody who can reach it "
            "read and change values. Set STREAM_VALUER_TOKEN, or pass --allow-anonymous."
        )


class AccessControl:
    """Checks the bearer token. If no token is set, refuses requests from other sites' pages."""

    def __init__(self, app: ASGIApp, settings: ServeSettings) -> None:
        self._app, self._settings = app, settings

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._refusal(scope) if scope["type"] == "http" else None
        await (refusal or self._app)(scope, receive, send)

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        if is_public(scope["path"]):
            return None
        headers = Headers(scope=scope)
        if not self._settings.token:
            cause = self._foreign(headers)
            return JSONResponse({"detail": cause}, 403) if cause else None
        scheme, _, offered = headers.get("authorization", "").partition(" ")
        offered = offered.strip() if scheme.lower() == "bearer" else ""
        if _matches(offered, self._settings.token):
            return None
        if not _matches(offered, self._settings.read_token):
            detail = "This needs the service's token, as `Authorization: Bearer TOKEN`."
            return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": "Bearer"})
        if scope["method"] == "GET":  # or HEAD, which arrives here as GET
            return None
        return JSONResponse({"detail": "This token can only read. Use the full token."}, 403)

    def _foreign(self, headers: Headers) -> str | None:
        host, origin = headers.get("host", "localhost"), headers.get("origin")
        # DNS rebinding: a site can point its own name at 127.0.0.1 to pass the origin check.
        if not self._settings.allow_anonymous and not is_loopback(_hostname(host)):
            return (
                f"Without a token this service answers only as localhost, not as {host!r}. "
                "Set STREAM_VALUER_TOKEN, or pass --allow-anonymous."
            )
        other_origin = origin is not None and origin.partition("://")[2] != host
        if other_origin or headers.get("sec-fetch-site") in ("cross-site", "same-site"):
            return "A page of another origin may not use a service that has no token."
        return None


def _matches(offered: str, token: str | None) -> bool:
    return bool(token) and hmac.compare_digest(offered.encode(), str(token).encode())


def _hostname(host_header: str) -> str:
    try:
        return urlsplit(f"//{host_header}").hostname or ""
    except ValueError:
        return ""
