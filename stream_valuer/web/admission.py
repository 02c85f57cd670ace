"""Admitting writes, such that overload costs a 429 and neither memory nor the readers' threads."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from fastapi import HTTPException, Request

from stream_valuer.compute import give_way
from stream_valuer.limits import MAX_BODY_BYTES
from stream_valuer.web.gzip_body import unpacked

T = TypeVar("T")

_WRITER_THREADS = 4
_MAX_WAITING_REQUESTS = 512
_BODY_SECONDS = 120  # a client that stalls must not hold its share of the memory for ever


class Admission:
    """Runs on the event loop alone, so its counts need no lock."""

    def __init__(self, max_pending_bytes: float) -> None:
        self._max_bytes = max_pending_bytes
        self._bytes = self._requests = 0
        self._writers = ThreadPoolExecutor(_WRITER_THREADS, "write", give_way)

    async def run(self, request: Request, work: Callable[[bytes], T]) -> T:
        """Read the body, and pass it to `work` on one of the writers' threads."""
        body, encoding = bytearray(), request.headers.get("content-encoding", "")
        self._requests += 1
        try:
            async with asyncio.timeout(_BODY_SECONDS):
                await self._read(request, body)
            # A body waits packed, so at most one for each thread is held at its full size.
            done = self._writers.submit(lambda: work(unpacked(bytes(body), encoding)))
            return await asyncio.wrap_future(done)
        except TimeoutError:
            raise HTTPException(408, f"The body took over {_BODY_SECONDS} s to arrive.") from None
        finally:
            self._requests -= 1
            self._bytes -= len(body)

    async def _read(self, request: Request, body: bytearray) -> None:
        _check_size(int(request.headers.get("content-length", 0)))
        overloaded, size = self._requests > _MAX_WAITING_REQUESTS, 0
        # A refused body is still read to its end: a client that is cut off never sees the answer.
        async for chunk in request.stream():
            size += len(chunk)
            _check_size(size)
            is_alone = self._bytes == len(body)
            overloaded |= not is_alone and self._bytes + len(chunk) > self._max_bytes
            if overloaded:
                self._bytes -= len(body)
                body.clear()
            else:
                self._bytes += len(chunk)
                body += chunk
        if overloaded:
            detail = "Too many writes are waiting. Nothing was applied; try again shortly."
            raise HTTPException(429, detail, {"Retry-After": "1"})


def _check_size(n_bytes: int) -> None:
    if n_bytes > MAX_BODY_BYTES:
        raise HTTPException(
            413, f"A body may have {MAX_BODY_BYTES // 2**20} MiB at most. Send smaller batches."
        )
