"""Compiling each kernel once, however many processes run tests."""

from contextlib import contextmanager
from functools import cache
from tempfile import TemporaryDirectory

import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

from tests.support.locks import locked
from tests.support.samples import Sample


@contextmanager
def compiling_in_turn(locks):
    """A process waits for one that is compiling the same kernel, and then finds it in the cache.

    Locks are taken from caller to callee, so no two processes can wait for each other.
    """
    compile_at_once, held = Dispatcher.compile, set()

    def compile_in_turn(kernel, signature):
        name = f"{kernel.py_func.__module__}.{kernel.py_func.__name__}"
        with global_compiler_lock:
            if name in held or not name.startswith("stream_valuer."):
                return compile_at_once(kernel, signature)
            with locked(locks / name):
                held.add(name)
                try:
                    return compile_at_once(kernel, signature)
                finally:
                    held.remove(name)

    Dispatcher.compile = compile_in_turn
    try:
        yield
    finally:
        Dispatcher.compile = compile_at_once


@cache
def compile_for_workers():
    """Before any worker starts, so that none compiles the same again, or against a deadline."""
    sample = Sample.make()
    for owners in (None, np.arange(len(sample.labels)) % 3):
        with TemporaryDirectory() as folder, sample.store(folder, owners=owners) as valuer:
            sample.feed(valuer)
            valuer.values()
            valuer.settle()
