"""Background threads that live and die together."""

import logging
import threading
import time
from collections.abc import Callable

from stream_valuer.errors import StoppedError, StreamValuerError

logger = logging.getLogger(__name__)

Job = Callable[[threading.Event], None]  # runs until the event is set


class Supervisor:
    """The first job to fail, or to return early, stops all the others."""

    def __init__(self, stopping: threading.Event) -> None:
        self.stopping = stopping
        self.failure: StreamValuerError | None = None
        self._threads: list[threading.Thread] = []

    def start(self, name: str, job: Job) -> None:
        thread = threading.Thread(target=self._run, args=(name, job), name=name, daemon=True)
        self._threads.append(thread)
        thread.start()

    def join(self, seconds: float) -> list[str]:
        """Stop the jobs. Returns the names of those that are still running after `seconds`."""
        self.stopping.set()
        deadline = time.monotonic() + seconds
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))
        return [thread.name for thread in self._threads if thread.is_alive()]

    def _run(self, name: str, job: Job) -> None:
        failure = StreamValuerError(f"The {name} job ended by itself. Start the worker again.")
        try:
            job(self.stopping)
        except StoppedError:
            pass
        except StreamValuerError as error:
            failure = error
        except BaseException as error:
            logger.exception("The %s job failed.", name)
            failure = StreamValuerError(
                f"The {name} job failed ({error!r}). Nothing acknowledged is lost; "
                "start the worker again."
            )
        if not self.stopping.is_set():
            self.failure = failure
            self.stopping.set()
