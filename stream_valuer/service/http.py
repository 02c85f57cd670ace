"""The HTTP server as a supervised job."""

import errno
import math
import socket
import threading

import uvicorn
from starlette.types import ASGIApp

from stream_valuer.errors import InputError
from stream_valuer.service.supervisor import Job
from stream_valuer.settings import ServeSettings

_DRAIN_SECONDS = 10


def bind(host: str, port: int) -> socket.socket:
    """Take the port before any long work, so that a taken one is reported at once."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    # Only a socket that names TCP gets TCP_NODELAY from asyncio; without it answers wait 40 ms.
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
        listener.listen()
    except OSError as error:
        listener.close()
        if error.errno == errno.EADDRINUSE:
            raise InputError(
                f"Port {port} on {host} is already in use. Free it, or pass another --port."
            ) from error
        raise InputError(f"Cannot listen on {host}, port {port}: {error.strerror}.") from error
    return listener


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def http_job(
    app: ASGIApp, listener: socket.socket, keep_alive: float = ServeSettings.keep_alive
) -> Job:
    def job(stopping: threading.Event) -> None:
        class Server(uvicorn.Server):
            async def on_tick(self, counter: int) -> bool:
                return await super().on_tick(counter) or stopping.is_set()

        config = uvicorn.Config(
            app,
            lifespan="off",
            log_config=None,
            access_log=False,
            server_header=False,
            timeout_keep_alive=math.ceil(keep_alive),
            timeout_graceful_shutdown=_DRAIN_SECONDS,
        )
        Server(config).run([listener])

    return job
