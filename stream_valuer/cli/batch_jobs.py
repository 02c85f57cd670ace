"""What `value` and `value-served` share: a Dask cluster to run on, and a clean end on a signal."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stream_valuer.cli import screen
from stream_valuer.errors import InputError, StreamValuerError

if TYPE_CHECKING:
    from stream_valuer.engine import Workers
    from stream_valuer.model.records import Progress

Cluster = Annotated[
    str | None, typer.Option(help="A Dask scheduler to run on, such as tcp://10.0.0.1:8786.")
]
Scratch = Annotated[
    Path | None,
    typer.Option(help="A folder for the job's files, which all workers see; by default TMPDIR."),
]

_CONNECT_SECONDS = 10
_NO_WORKERS_SECONDS = 60  # during a job, which leaves time to replace workers that have died
_WATCH_SECONDS = 2
_CLOSE_SECONDS = 2
_CLEAN_UP_SECONDS = 10


@contextmanager
def ending_on_signals() -> Iterator[None]:
    """On Ctrl-C, SIGTERM or SIGHUP: unwind, which removes the job's files, and exit at once."""
    received: list[tuple[int, float]] = []

    def stop(number: int, _: object) -> None:
        # A second signal must not cut the clean-up short, unless that hangs.
        if not received or time.monotonic() - received[-1][1] > _CLEAN_UP_SECONDS:
            received.append((number, time.monotonic()))
            raise KeyboardInterrupt

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                if signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup
                    stack.callback(signal.signal, number, signal.signal(number, stop))
        try:
            yield
        except BaseException:
            if not received:
                raise
            with suppress(OSError):
                screen.note("Interrupted.")
                sys.stderr.flush()
            # A normal exit would wait for threads that compile, or that read a silent pipe.
            os._exit(128 + received[0][0])


@contextmanager
def running_on(address: str | None, scratch: Path | None) -> Iterator[tuple["Workers", "Progress"]]:
    """The workers at a scheduler, or else this machine's cores; and a display of progress."""
    from stream_valuer.engine import Workers

    if address is None:
        with screen.progress() as progress:
            yield Workers(None, scratch), progress
        return
    client = _connect(address)
    try:
        _check_workers(client, address)
        with screen.progress() as progress:
            yield Workers(client.get_executor(pure=False), scratch), _watching(client, progress)
    finally:
        _close(client)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--cluster needs Dask. Install it with `pip install '.[cluster]'` in a clone."
        ) from None
    # They log every retry and cancelled task with a traceback. Our errors report what matters.
    for name in ("distributed", "tornado", "asyncio", "concurrent"):
        for each in (name, *logging.root.manager.loggerDict):
            if each.partition(".")[0] == name:
                logging.getLogger(each).setLevel(logging.CRITICAL + 1)
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("--cluster is empty. Give it a scheduler, such as tcp://10.0.0.1:8786.")
    try:
        return _within(_CONNECT_SECONDS, lambda: Client(address, set_as_default=False))
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({str(error).rstrip('.')}). Check that it "
            "runs, and that --cluster has its address, such as tcp://10.0.0.1:8786."
        ) from None


def _close(client: Any) -> None:
    """A failure to close must not hide how the job ended, nor delay the exit."""
    try:
        _within(_CLOSE_SECONDS, client.close)
    except Exception:  # with a lost scheduler, Dask raises errors of any kind here
        client.status = "closed"  # or its finaliser would try again, for a minute


def _check_workers(client: Any, address: str) -> None:
    """Refuse a worker without our release before the job starts. Each task checks again."""

    def installed() -> str:  # nested, so that Dask sends its code and not its name
        from importlib import metadata, util

        if util.find_spec("stream_valuer") is None:
            return "no stream-valuer"
        try:
            return f"stream-valuer {metadata.version('stream-valuer')}"
        except metadata.PackageNotFoundError:
            return "stream-valuer without a version"

    try:
        client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
    except TimeoutError:
        raise InputError(
            f"The scheduler at {address} has no workers. Start some with `dask worker {address}`."
        ) from None
    answers: dict[str, object] = {}
    with suppress(TimeoutError):  # one worker that hangs need not stop the job
        answers = _within(_CONNECT_SECONDS, lambda: client.run(installed, on_error="return"))
    for worker, found in answers.items():
        if isinstance(found, str) and found != installed():  # not one that has just died
            raise InputError(
                f"The worker {worker} has {found}, and this job needs {installed()}. Install the "
                "same version on every worker, and restart them."
            )


def _watching(client: Any, progress: "Progress") -> "Progress":
    """A display that also ends the job once the cluster is lost. Dask would wait forever."""
    address = client.scheduler.address
    checked = had_workers = time.monotonic()

    def show(activity: str, done: int, total: int | None) -> None:
        nonlocal checked, had_workers
        progress(activity, done, total)
        if time.monotonic() - checked < _WATCH_SECONDS:
            return
        try:
            has_workers = bool(_within(_NO_WORKERS_SECONDS, client.nthreads))
        except Exception:  # Dask's errors for a lost connection share no base
            raise StreamValuerError(
                f"The scheduler at {address} no longer answers. Check it, and run the job again."
            ) from None
        checked = time.monotonic()
        had_workers = checked if has_workers else had_workers
        if checked - had_workers > _NO_WORKERS_SECONDS:
            raise StreamValuerError(
                f"The scheduler at {address} has had no workers for {_NO_WORKERS_SECONDS} s. "
                "Check their logs, and run the job again."
            )

    return show


def _within(seconds: float, ask: Callable[[], Any]) -> Any:
    """Dask's own timeouts do not cover a peer that accepts a connection and then says nothing."""
    answer: Future[Any] = Future()

    def run() -> None:
        try:
            answer.set_result(ask())
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=run, name="dask", daemon=True).start()
    if not wait([answer], seconds).done:
        raise TimeoutError(f"waited {seconds:g} s")
    return answer.result()
