"""Compile numba kernels, run them on all cores without oversubscription, and prefetch for them."""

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

# How many ranks ahead a kernel prefetches when it visits the corpus in the order of a ranking:
# enough to hide the wait for main memory.
LOOKAHEAD = 48
LINE_BYTES, LINE_FLOATS = 64, 16  # the size of a cache line, which is what one prefetch loads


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
    """Lower the priority of this thread and of the threads that it starts.

    This does nothing outside Linux, where the priority would apply to the whole process.
    """
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(_NICENESS)


class _SingleThreadedBlas:
    """Holds BLAS to one thread while any caller needs that. The limit is global, so it is shared.

    threadpoolctl ignores every thread but the one that last set a limit, until that thread leaves a
    `with` block. The last caller to finish may be on any thread, so each change ends with such a
    block.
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
            others = [pool.submit(work, each) for each in slices[1:]]
            return [work(slices[0]), *(future.result() for future in others)]


def share_out(work: Callable[[int, T], None], jobs: Iterable[Iterable[T]]) -> None:
    """Call `work(core, step)` for every step of every job, on whichever core is free.

    Unlike the fixed slices of `map_slices`, this keeps cores of different speeds busy. A job's
    steps run one after another, so that a sum over them always has the same bits. An exception
    stops all cores, and propagates.
    """
    waiting, failed = deque(filter(None, map(deque, jobs))), threading.Event()

    def take_steps(cores: slice) -> None:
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

    map_slices(take_steps, min(len(waiting), n_cores()))


def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        word = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], function_type)
        builder.call(function, [address, word(0), word(3), word(1)])  # read, keep near, data

    return types.void(array, types.intp), emit


# prefetch(array, i) hints to the processor that element i, in memory order, will be read soon.
prefetch = cast("Callable[[NDArray[Any], int], None]", intrinsic(_prefetch))


def read_ahead(items: Iterator[T]) -> Iterator[T]:
    """The same items. While the caller works on one, another thread makes the next."""
    with ThreadPoolExecutor(1, "read-ahead") as pool:
        following = pool.submit(next, items, None)
        while (item := following.result()) is not None:
            following = pool.submit(next, items, None)
            yield item
