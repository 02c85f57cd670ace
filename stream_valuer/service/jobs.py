"""A worker's jobs, apart from Kafka's: the periodic work and the HTTP server."""

import errno
import logging
import math
import socket
import threading
import time
from collections.abc import Callable

import uvicorn
from starlette.types import ASGIApp

from stream_valuer.engine import Engine
from stream_valuer.errors import InputError, StoppedError, StoreError
from stream_valuer.service.backends import Embedded, Linked
from stream_valuer.service.supervisor import Job
from stream_valuer.settings import ServeSettings

logger = logging.getLogger(__name__)

_CHECK_SECONDS = 0.5
_ROUND_SECONDS = (10, 60)  # the shortest and the longest planned round of settling
_RETRY_REBUILD_SECONDS = 600
_DRAIN_SECONDS = 10


def periodic_jobs(backend: Embedded, settings: ServeSettings) -> dict[str, Job]:
    engine, pipeline = backend.engine, backend.engine.pipeline
    steps: dict[str, tuple[float, Callable[[], None]]] = {
        "settle": (settings.settle_every, lambda: _settle(backend, settings.settle_every)),
        "snapshot": (
            settings.snapshot_every,
            lambda: _write_value_file(engine, settings.keep_snapshots),
        ),
        "rebuild": (_CHECK_SECONDS, lambda: _rebuild_if_due(engine, settings.rebuild_share)),
        "disk": (_CHECK_SECONDS, engine.check_health),
    }
    if not isinstance(backend, Linked):  # with Kafka, the link expires once the group catches up
        steps["expire"] = (pipeline.expire_every, lambda: pipeline.expire(time.time(), ()))
    return {name: _every(seconds, step) for name, (seconds, step) in steps.items() if seconds}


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


def bind(host: str, port: int) -> socket.socket:
    """Open the listening socket. Call it before slow start-up work, to report a busy port early."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    # asyncio sets TCP_NODELAY only if the socket names IPPROTO_TCP. Without it, answers wait 40 ms.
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


def _every(seconds: float, step: Callable[[], None]) -> Job:
    def job(stopping: threading.Event) -> None:
        while not stopping.wait(seconds):
            step()

    return job


def _settle(backend: Embedded, every: float) -> None:
    """Settle in rounds, without pausing between them, until settling has caught up."""
    seconds, is_behind = min(max(every, _ROUND_SECONDS[0]), _ROUND_SECONDS[1]), True
    try:
        while is_behind and not backend.engine.stopping.is_set():
            drift, is_behind = backend.keep_up(seconds)
            if drift:
                logger.info("%s%s", drift.summary(), " More is waiting." if is_behind else "")
            elif is_behind:
                backend.engine.stopping.wait(_CHECK_SECONDS)
    except InputError as error:  # the corpus is too large for its game; keep taking queries
        logger.error("Nothing more can be settled: %s", error)


def _write_value_file(engine: Engine, keep: int) -> None:
    try:
        engine.write_value_file(keep)
    except OSError as error:
        logger.error("No snapshot was written, and the previous one stays: %s", error)


def _rebuild_if_due(engine: Engine, share: float) -> None:
    if not engine.corpus.n_documents or engine.pipeline.changed_share() < share:
        return

    def give_up_if_stopping(activity: str, done: int, total: int | None) -> None:
        if engine.stopping.is_set():
            raise StoppedError("The rebuild was stopped.")

    logger.info("Rebuilding the index in the background, to take in the corpus's changes.")
    try:
        engine.rebuild_index(progress=give_up_if_stopping)
    except (InputError, OSError, StoreError) as error:
        logger.error("The index was not rebuilt, and the present one stays in use: %s", error)
        engine.stopping.wait(_RETRY_REBUILD_SECONDS)
    else:
        logger.info("The new index is in use.")
