"""Saying why the worker dies, if a mapped file is cut short while it is being read."""

import ctypes
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stream_valuer.store.manifest import RESTORE_ADVICE

_HANDLER = ctypes.CFUNCTYPE(None, ctypes.c_int)


@contextmanager
def explaining_bus_errors(directory: Path) -> Iterator[None]:
    """Python's own handlers run after the faulting instruction, which would never end."""
    message = (
        f"Error: a file of the store in {directory} was cut short, or its disk failed, while it "
        f"was being read. `stream-valuer verify` names the file. {RESTORE_ADVICE}\n"
    ).encode(errors="replace")

    def leave(_: int) -> None:
        os.write(2, message)
        os._exit(1)

    handler = _HANDLER(leave)
    ctypes.CDLL(None).signal(signal.SIGBUS, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGBUS, signal.SIG_DFL)
