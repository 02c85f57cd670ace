"""Compiled kernels, and running them on all cores without oversubscription."""

import logging
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, ParamSpec, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
T = TypeVar("T")

logger = logging.getLogger(__name__)

_NICENESS = 5


def kernel(function: Callable[P, T]) -> Callable[P, T]:
    """Compile `function` on first use, cache it on disk and let it run without the GIL."""
    return _compiled(function)


def reassociating_kernel(function: Callable[P, T]) -> Callable[P, T]:
    """A `kernel` whose sums may be vectorised. Equal inputs still give equal results."""
    return _compiled(function, fastmath={"reassoc", "contract"})


def _compiled(function: Callable[P, T], **options: Any) -> Callable[P, T]:
    try:
        compiled = numba.njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:  # numba has found no folder that it can write to
        _warn_of_no_cache()
        compiled = numba.njit(nogil=True, **options)(function)
    return cast("Callable[P, T]", compiled)


@cache
def _warn_of_no_cache() -> None:
    logger.warning(
        "No folder can keep compiled kernels, so every start compiles them again. "
        "To start faster, set NUMBA_CACHE_DIR to a writable folder."
    )


def n_cores() -> int:
    """The cores that this process may use; `NUMBA_NUM_THREADS` lowers the number."""
    return max(1, min(int(numba.config.NUMBA_NUM_THREADS), os.cpu_count() or 1))


def give_way() -> None:
    """Let other threads run before this one and those it starts. Only Linux can tell them apart."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(_NICENESS)


class _SingleThreadedBlas:
    """BLAS's thread count is global, so overlapping users share one limit.

    threadpoolctl ignores every thread but the one that last set a limit, until that thread leaves
    a `with` block. Any thread may be the last user here, so each change ends with such a block.
    """

    def __init__(self) -> None:
        self._controller = ThreadpoolController().select(user_api="blas")
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._limit = self._controller.limit(limits=1)
                with self._controller.limit(limits=1):
                    pass
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    with self._limit:  # leaving it restores the original limits
                        pass


_blas = cache(_SingleThreadedBlas)


def map_slices(
    work: Callable[[slice], T], n_items: int, *, min_items: int = 1, max_threads: int | None = None
) -> list[T]:
    """Cut `range(n_items)` into one slice per core and return `work`'s results in order.

    BLAS runs on one thread meanwhile, because the slices already fill the cores.
    """
    n_slices = max(1, min(max_threads or n_cores(), n_cores(), n_items // min_items))
    edges = [n_items * i // n_slices for i in range(n_slices + 1)]
    slices = [slice(edges[i], edges[i + 1]) for i in range(n_slices)]
    with _blas().held():
        if n_slices == 1:
            return [work(slices[0])]
        with ThreadPoolExecutor(n_slices - 1, thread_name_prefix="compute") as pool:
            others = [pool.submit(work, part) for part in slices[1:]]
            return [work(slices[0]), *(future.result() for future in others)]


def share_out(work: Callable[[int, T], None], jobs: Iterable[Iterable[T]]) -> None:
    """Call `work(core, step)` for every step, on whichever core is free, since cores vary in speed.

    A job's steps run one after another, so that their sum has the same bits in every run. An
    exception stops all cores, and propagates.
    """
    waiting, failed = deque(filter(None, map(deque, jobs))), threading.Event()

    def take_turns(cores: slice) -> None:
        while not failed.is_set():
            try:
                steps = waiting.popleft()
            except IndexError:
                return
            try:
                work(cores.start, steps.popleft())
            except BaseException:
                failed.set()
                raise
            if steps:
                waiting.append(steps)

    map_slices(take_turns, min(len(waiting), n_cores()))


# A hint to the processor, for kernels that visit a large corpus in the order of a ranking.

# How many ranks ahead a pass asks for its rows: enough to hide the wait for main memory.
LOOKAHEAD = 48
LINE_BYTES, LINE_FLOATS = 64, 16  # of the cache, which one hint loads


def _declare(typing_context: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        word = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], function_type)
        builder.call(function, [address, word(0), word(3), word(1)])  # read, keep near, data

    return types.void(array, types.intp), emit


# prefetch(array, i) starts to load the i-th element in memory order, and changes nothing.
prefetch = cast("Callable[[NDArray[Any], int], None]", intrinsic(_declare))
