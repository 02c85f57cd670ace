"""What a proxy or a load balancer in front of the worker expects of it."""

from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send


class ProxySupport:
    """Answers HEAD wherever GET works, and makes redirects relative.

    The worker cannot know the scheme, host or path prefix that its client used. A relative
    redirect keeps all three.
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
