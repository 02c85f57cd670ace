"""Keeping Python's cycle collector out of the way of served records."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_THRESHOLD = 200_000  # more containers than a batch makes and frees


@contextmanager
def collecting_rarely() -> Iterator[None]:
    """A batch makes several lists for each record. Walking them would take a third of its time."""
    before = gc.get_threshold()
    gc.set_threshold(before[0] and max(before[0], _THRESHOLD))
    try:
        yield
    finally:
        gc.set_threshold(*before)
