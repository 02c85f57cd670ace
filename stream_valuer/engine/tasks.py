"""Run a batch job's tasks on this machine's cores or on any executor, with a scratch folder.

All that is large travels through the folder, and not through the executor: what the tasks share,
and their results. So a scheduler holds no data and needs none of our code, and a result that waits
for an earlier one takes no memory. A task may run twice, as it does when its worker dies.
"""

import hashlib
import io
import logging
import math
import os
import pickle
import shutil
import socket
import tempfile
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, Generic, Self, TypeVar, cast

import crc32c

from stream_valuer.compute import n_cores
from stream_valuer.errors import InputError, StreamValuerError

T = TypeVar("T")

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
_SAMPLE_BYTES = 2**16
_SAME_RELEASE = "Install the same version of stream-valuer on every worker, and restart them."


@dataclass(frozen=True)
class Workers:
    """Where a job runs. Without an executor, it runs on this machine's cores."""

    executor: Executor | None = None
    scratch: Path | None = None  # in which the job makes its folder; by default TMPDIR

    def __post_init__(self) -> None:
        if not isinstance(self.executor, Executor | None):
            raise InputError(
                "The executor must be a concurrent.futures.Executor, not a "
                f"{type(self.executor).__name__}. For Dask, pass client.get_executor()."
            )


@dataclass(frozen=True)
class Stored(Generic[T]):
    """An object in the scratch folder. Others may write there, so a digest comes with its name."""

    path: Path
    digest: bytes

    def load(self) -> T:
        content = self.path.read_bytes()
        if hashlib.sha256(content).digest() != self.digest:
            raise StreamValuerError(
                f"{_worker()} finds {self.path} damaged. Check the storage of --scratch."
            )
        return cast("T", pickle.loads(content))


@dataclass(frozen=True)
class Scratch:
    """A job's folder. Its removal is also what tells running tasks to stop."""

    folder: Path

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """Yield a path to write to. The file appears under `name` whole, or not at all."""
        partial = self.folder / f".{uuid.uuid4().hex}"
        try:
            yield partial
            partial.chmod(0o666)  # the folder decides who may read it
            partial.replace(self.folder / name)
        except OSError as error:
            raise StreamValuerError(
                f"Cannot write to the scratch folder {self.folder} on {socket.gethostname()}: "
                f"{error.strerror or error}. Give one with more room with --scratch."
            ) from None

    def store(self, value: T) -> Stored[T]:
        name, content = f"{uuid.uuid4().hex}.pickle", _pickled(value)
        with self.writing(name) as path:
            path.write_bytes(content)
        return Stored(self.folder / name, hashlib.sha256(content).digest())

    def check_visible(self) -> None:
        if not os.access(self.folder, os.R_OK | os.W_OK | os.X_OK):
            raise InputError(
                f"{_worker()} does not see the scratch folder {self.folder}, or may not write to "
                "it. Give --scratch a folder that all workers have under the same path."
            )


@dataclass(frozen=True)
class InputFile:
    """A file as the job found it, so that a worker can tell whether it sees the same one."""

    path: Path
    size: int
    modified: int  # milliseconds, since network file systems round differently
    ends: int  # a checksum of the first and the last bytes

    @classmethod
    def of(cls, path: Path) -> Self:
        with path.open("rb") as file:
            status, head = os.fstat(file.fileno()), file.read(_SAMPLE_BYTES)
            file.seek(max(0, status.st_size - _SAMPLE_BYTES))
            ends = crc32c.crc32c(head + file.read(_SAMPLE_BYTES))
        return cls(path.absolute(), status.st_size, status.st_mtime_ns // 10**6, ends)

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """For reading the file: raises if it is another one, before or afterwards."""
        self._check()
        yield
        self._check()

    def _check(self) -> None:
        remedy = "Keep logs on storage that all workers have under the same path"
        try:
            found = self.of(self.path)
        except OSError as error:
            raise InputError(
                f"{_worker()} does not see {self.path}: {error.strerror}. {remedy}."
            ) from None
        if found != self:
            how = "other content" if found.ends != self.ends else "another time of change"
            how = f"{found.size:,} bytes, not {self.size:,}" if found.size != self.size else how
            raise InputError(
                f"{_worker()} sees a different file at {self.path}: it has {how}. {remedy}, and "
                "do not write to them during the job."
            )


@dataclass(frozen=True)
class Task(Generic[T]):
    run: Callable[[], T]
    travels: bool = True  # whether it can be pickled, and run in another process


class Tasks:
    """Runs one job's tasks. `open_tasks` makes one."""

    def __init__(self, scratch: Scratch, own: Executor, given: Executor | None) -> None:
        self.scratch, self._own, self._given = scratch, own, given
        self._waiting: deque[Future[Any]] = deque()
        self._warnings: set[str] = set()

    @property
    def is_local(self) -> bool:
        return self._given is None

    def results(
        self, tasks: Iterable[Task[T]], show_progress: Callable[[int], None]
    ) -> Iterator[T]:
        """The results in order, so that every run gives the same bits and the same first error.

        `show_progress` is told now and then how many results have been taken.
        """
        for task in tasks:
            self._waiting.append(self._start(task))
        n_tasks, shown = len(self._waiting), -math.inf
        while self._waiting:
            if time.monotonic() - shown >= _POLL_SECONDS:
                show_progress(n_tasks - len(self._waiting))
                shown = time.monotonic()
            if wait([self._waiting[0]], _POLL_SECONDS).done:
                yield self._result(self._waiting.popleft())

    def cancel(self) -> None:
        for future in self._waiting:
            future.cancel()

    def _start(self, task: Task[T]) -> Future[Any]:
        if self._given is None or not task.travels:
            return self._own.submit(task.run)
        call = _Call(_release(), _worker(), str(self.scratch.folder), _pickled(task.run))
        with _explained():
            return self._given.submit(pickle.loads, pickle.dumps(call))

    def _result(self, future: Future[Any]) -> Any:
        with nullcontext() if self.is_local else _explained():
            result = future.result()
        if not isinstance(result, _Sent):
            return result
        for warning in result.warnings:
            if warning not in self._warnings:
                self._warnings.add(warning)
                logger.warning("%s", warning)
        value = result.value.load()
        result.value.path.unlink()
        return value


@contextmanager
def open_tasks(workers: Workers) -> Iterator[Tasks]:
    """However the job ends, its tasks are cancelled and its folder is removed."""
    parent = workers.scratch or Path(tempfile.gettempdir())
    folder = parent.absolute() / f"stream-valuer-{uuid.uuid4().hex[:16]}"
    own, waits = ThreadPoolExecutor(n_cores(), "task"), True
    tasks = Tasks(Scratch(folder), own, workers.executor)
    try:
        _make_folder(folder, is_shared=workers.scratch is not None)
        yield tasks
    except (KeyboardInterrupt, SystemExit):
        waits = False  # a task may be compiling, or waiting for a pipe
        raise
    finally:
        try:
            _remove_folder(folder)  # first, since a scheduler may be slow to cancel
        except BaseException:  # the interrupt came just now
            _remove_folder(folder)
            raise
        finally:
            tasks.cancel()
            own.shutdown(waits)


def _make_folder(folder: Path, *, is_shared: bool) -> None:
    try:
        folder.mkdir(0o700)
        if is_shared:  # workers may run as other users of the parent's group
            folder.chmod(folder.parent.stat().st_mode & 0o2770 | 0o700)
    except OSError as error:
        raise InputError(
            f"Cannot make a folder in {folder.parent}: {error.strerror}. Check --scratch."
        ) from None


def _remove_folder(folder: Path) -> None:
    # Once it has another name, no task can start a new file in it.
    renamed = folder.with_suffix(".old")
    with suppress(OSError):
        folder.rename(renamed)
    for each in (folder, renamed, renamed):  # twice, for a file that was being made just then
        shutil.rmtree(each, ignore_errors=True)


@contextmanager
def _explained() -> Iterator[None]:
    """Translate the failures of an executor itself."""
    try:
        yield
    except (ImportError, AttributeError) as error:
        if "stream_valuer" not in str(error):
            raise
        raise InputError(
            f"A worker does not have stream-valuer {_release()} ({error}). {_SAME_RELEASE}"
        ) from None
    except CancelledError:
        raise StreamValuerError(
            "The executor has cancelled a task, or its scheduler has gone. Run the job again."
        ) from None
    except Exception as error:
        # By name, since Dask need not be installed.
        if type(error).__name__ not in ("KilledWorker", "BrokenProcessPool"):
            raise
        raise StreamValuerError(
            f"Workers died while they ran a task ({str(error).rstrip('.')}). Check their logs and "
            "their memory, and run the job again."
        ) from None


# On the worker.


@dataclass(frozen=True)
class _Call:
    """Unpickling this runs the task. The executor is only given `pickle.loads` and some bytes."""

    release: str
    sender: str
    folder: str
    task: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return _run_task, (self.release, self.sender, self.folder, self.task)


@dataclass(frozen=True)
class _Sent:
    value: Stored[Any]
    warnings: list[str]


def _run_task(release: str, sender: str, folder: str, task: bytes) -> _Sent:
    """Every release must keep this name and these arguments, to be able to refuse the others."""
    if release != _release():
        raise InputError(
            f"{_worker()} has stream-valuer {_release()}, and the job has {release}. "
            + _SAME_RELEASE
        )
    scratch, heard, source = Scratch(Path(folder)), _Warnings(), logging.getLogger("stream_valuer")
    scratch.check_visible()
    if sender != _worker():
        source.addHandler(heard)
    try:
        return _Sent(scratch.store(pickle.loads(task)()), heard.messages)
    finally:
        source.removeHandler(heard)


class _Warnings(logging.Handler):
    """Collects what this thread warns of, since the user does not read a worker's log."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages, self._thread = list[str](), threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self.messages.append(record.getMessage())


class _Pickler(pickle.Pickler):
    """Makes every path absolute, since a worker has a working directory of its own."""

    def reducer_override(self, value: Any) -> Any:
        return (Path, (str(value.absolute()),)) if isinstance(value, Path) else NotImplemented


def _pickled(value: object) -> bytes:
    _Pickler(content := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    return content.getvalue()


def _worker() -> str:
    return f"The worker on {socket.gethostname()} (process {os.getpid()})"


@cache
def _release() -> str:
    """The version, with a checksum of the code: two checkouts may differ under one number."""
    checksum, version = 0, "unknown"
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        checksum = crc32c.crc32c(path.read_bytes(), checksum)
    with suppress(metadata.PackageNotFoundError):
        version = metadata.version("stream-valuer")
    return f"{version}+{checksum:08x}"
