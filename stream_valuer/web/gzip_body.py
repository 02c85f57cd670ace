"""Unpacking a gzipped body, in bounded time and memory."""

import zlib

from fastapi import HTTPException

from stream_valuer.errors import InputError
from stream_valuer.limits import MAX_BODY_BYTES

_MAGIC = b"\x1f\x8b"  # no JSON starts like this
_OTHER_ENCODINGS = {"br", "compress", "deflate", "zstd"}
_STEP_BYTES = 16 * 2**10
_MAX_MEMBERS = 10_000
_MAX_OVERHEAD_BYTES = 2**20  # by which the gzip may be longer than its content


def unpacked(body: bytes, content_encoding: str) -> bytes:
    """The content of a gzip. Any other body is returned as it is."""
    if body.startswith(_MAGIC):
        try:
            return _gunzip(memoryview(body))
        except zlib.error as error:
            raise InputError(f"The body's gzip is damaged ({error}). Compress it again.") from None
    if content_encoding.lower() in _OTHER_ENCODINGS:
        raise InputError(f"The body is in {content_encoding}. Send it in gzip, or uncompressed.")
    return body


def _gunzip(body: memoryview) -> bytes:
    content, at = bytearray(), 0
    for _ in range(_MAX_MEMBERS):
        member = zlib.decompressobj(16 + zlib.MAX_WBITS)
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
