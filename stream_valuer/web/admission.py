"""Admit write requests, so that overload gives a 429 and exhausts neither memory nor threads.

Bodies are read within a shared memory budget, and are handled on threads apart from the readers'. A
gzipped body is unpacked there, in bounded time and memory.
"""

import asyncio
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from fastapi import HTTPException, Request

from stream_valuer.compute import give_way
from stream_valuer.errors import InputError
from stream_valuer.model.limits import MAX_BODY_BYTES

T = TypeVar("T")

_WRITER_THREADS = 4
_MAX_WAITING_REQUESTS = 512
_BODY_SECONDS = 120  # a client that stalls must not hold its share of the memory for ever

_GZIP_MAGIC = b"\x1f\x8b"  # no JSON starts like this
_OTHER_ENCODINGS = {"br", "compress", "zstd"}
_STEP_BYTES = 16 * 2**10
_MAX_MEMBERS = 10_000
_MAX_OVERHEAD_BYTES = 2**20  # how much longer than its content a gzip may be


class Admission:
    """Limits the waiting writes. It runs only on the event loop, so its counters need no lock."""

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
            # Bodies wait compressed, so at most one per thread is in memory at its full size.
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


def unpacked(body: bytes, content_encoding: str) -> bytes:
    """Decompress gzip or deflate. Refuse other compressions, and return a plain body unchanged."""
    is_gzip = body.startswith(_GZIP_MAGIC)
    if is_gzip or content_encoding.lower() == "deflate":
        try:
            return _inflate(memoryview(body), 16 * is_gzip + zlib.MAX_WBITS)
        except zlib.error as error:
            name = "gzip" if is_gzip else "deflate"
            raise InputError(
                f"The body's {name} is damaged ({error}). Compress it again."
            ) from None
    if content_encoding.lower() in _OTHER_ENCODINGS:
        raise InputError(f"The body is in {content_encoding}. Send it in gzip, or uncompressed.")
    return body


def _inflate(body: memoryview, framing: int) -> bytes:
    content, at = bytearray(), 0
    for _ in range(_MAX_MEMBERS):
        member = zlib.decompressobj(framing)
        while not member.eof:
            if not (step := body[at : at + _STEP_BYTES]):
                raise zlib.error("it is cut short")
            content += member.decompress(step, MAX_BODY_BYTES + 1 - len(content))
            at += len(step) - len(member.unused_data)
            if len(content) > MAX_BODY_BYTES:
                limit = f"{MAX_BODY_BYTES >> 20} MiB"
                raise HTTPException(413, f"The body unpacks to over {limit}. Send smaller batches.")
            if at > len(content) + _MAX_OVERHEAD_BYTES:
                raise InputError(
                    f"The body's gzip has over {_MAX_OVERHEAD_BYTES >> 20} MiB of headers or "
                    "padding. Compress it again, in one piece."
                )
        if at == len(body):
            return bytes(content)
    raise InputError(
        f"The body's gzip has over {_MAX_MEMBERS:,} members. Compress it again, in one piece."
    )
