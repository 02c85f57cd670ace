"""Taking turns between the processes that run tests."""

import fcntl
from contextlib import contextmanager


@contextmanager
def locked(path, mode=fcntl.LOCK_EX):
    with path.open("w") as file:
        fcntl.flock(file, mode)
        yield
