"""Split streaming JSON text into records, and parse one record within the size limits."""

import codecs
import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, compress, repeat, tee
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_valuer.errors import InputError
from stream_valuer.formats.fields.cells import RecordError, check_relevant_count, quote
from stream_valuer.formats.text import BLOCK_BYTES, endless, split_lines
from stream_valuer.model.arrays import Ints
from stream_valuer.model.limits import MAX_MESSAGE_BYTES, MAX_NESTING, MAX_RELEVANT, MAX_RUN_BYTES

_decode = msgspec.json.Decoder().decode
_IS_MARK = bytes(byte in b'"[]{},' for byte in range(256))
_DEPTH_STEP = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)


class _Unparsed(msgspec.Struct):
    relevant: msgspec.Raw = msgspec.Raw()


def count_relevant(message: bytes) -> int:
    """Count a record's relevant ids without building them, to refuse a huge list cheaply."""
    try:
        text = bytes(msgspec.json.decode(message, type=_Unparsed).relevant)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        text = message.partition(b'"relevant"')[2]  # the lenient parser may still accept it
    if text.count(b",") < MAX_RELEVANT:  # an overcount if ids hold commas, but under the limit
        return text.count(b",") + bool(text)
    scanner = _BracketScanner()
    blocks = (text[start : start + BLOCK_BYTES] for start in range(0, len(text), BLOCK_BYTES))
    return 1 + sum(int((scanner.scan(block)[1] == ord(",")).sum()) for block in blocks)


def parse_record(message: bytes | None, limit: int = MAX_MESSAGE_BYTES) -> dict[str, Any]:
    """The keys and cells of one JSON object."""
    if not message or message.isspace():
        raise RecordError("empty", "the record is empty. Send one JSON object.")
    if len(message) > limit:
        detail = f"the record is over the limit of {limit >> 20} MiB. Shorten it."
        raise RecordError("too_large", detail)
    if len(message) > 2 * MAX_RELEVANT:
        check_relevant_count(count_relevant(message))
    # `find` is far quicker than `count`, and most messages hold no second bracket.
    if (message.find(b"[") >= 0 or message.find(b"{", 1) >= 0) and is_deeply_nested(message):
        detail = f"the record is nested more than {MAX_NESTING} deep. Flatten it."
        raise RecordError("too_large", detail)
    try:
        record = _decode(message)
    except (msgspec.DecodeError, UnicodeError):
        record = _decode_leniently(message)
    if isinstance(record, dict):
        return record
    if record is None:
        raise RecordError("empty", "the record is null. Send one JSON object.")
    raise RecordError("malformed", f"the record must be a JSON object, not {quote(record)}.")


def split_records(blocks: Iterable[bytes], name: str) -> tuple[str, Iterator[tuple[int, bytes]]]:
    """Split JSON Lines, an array or a sequence of indented objects into records.

    Returns the unit of the records' numbers ("line" or "record"), and (number, bytes) pairs.
    """
    blocks = iter(blocks)
    head = next(blocks, b"")
    first, second, *_ = [*re.split(rb"[\r\n]\s*", head.strip(), maxsplit=2), b""]
    first, blocks = first.rstrip(), chain([head], blocks)
    is_array = first.startswith(b"[") and not (first.endswith(b"]") and second)
    is_indented = first.startswith(b"{") and not first.endswith(b"}") and second[:1] in b'"}[],:'
    if is_array or (is_indented and second):
        return "record", enumerate(_split_values(blocks, name, is_array), 1)
    # Iterators that run in C, since a file may have many millions of lines.
    lines, again = tee(split_lines(blocks, name))
    return "line", compress(enumerate(lines, 1), map(bytes.strip, again, repeat(b" \t\x1a")))


class _BracketScanner:
    """Finds the brackets and commas outside strings, block after block."""

    def __init__(self) -> None:
        self.depth = 0
        self._in_string = False
        self._in_escape = False

    def scan(self, block: bytes) -> tuple[Ints, NDArray[np.uint8], Ints]:
        """The positions and bytes of the block's brackets and commas, and the depth after each."""
        if self._in_escape:
            block = b" " + block[1:]
        block = block.replace(b"\\\\", b"  ").replace(b'\\"', b"  ")
        self._in_escape = block.endswith(b"\\")
        positions = np.flatnonzero(np.frombuffer(block.translate(_IS_MARK), np.bool_))
        marks = np.frombuffer(block, np.uint8)[positions]
        is_quote = marks == ord('"')
        in_string = np.logical_xor.accumulate(is_quote) ^ self._in_string
        self._in_string ^= bool(is_quote.sum() % 2)
        outside = ~(in_string | is_quote)
        steps = _DEPTH_STEP[marks[outside]]
        depths = np.cumsum(steps, dtype=np.int64) + self.depth
        self.depth += int(steps.sum())
        return positions[outside], marks[outside], depths


def _split_values(blocks: Iterable[bytes], name: str, is_array: bool) -> Iterator[bytes]:
    """Yield the items of an array, or each of several top-level objects."""
    scanner = _BracketScanner()
    pending = b""
    n_records = n_pending = 0
    is_closed = False
    for block in blocks:
        positions, marks, depths = scanner.scan(block)
        is_cut = (depths == 0) & (marks != ord(","))
        if is_array:
            is_cut |= (depths == 1) & ((marks == ord(",")) | (marks == ord("[")))
        start = 0
        for position, mark in zip(positions[is_cut].tolist(), marks[is_cut].tolist(), strict=True):
            if is_array and (is_closed or mark == ord("}")):
                raise _unbalanced(name, n_records + 1)
            is_closed = mark == ord("]")
            end = position if is_array else position + 1
            record = (pending + block[start:end]).strip()
            pending, start = b"", position + 1
            if record or mark == ord(","):
                n_records += 1
                yield record
        n_pending = len(block) - start + (0 if start else n_pending)
        if n_pending > MAX_RUN_BYTES:
            raise endless(name)
        # Truncate to bound memory. A truncated record is still over the limit, and is rejected.
        pending = (pending + block[start:]).lstrip()[: 2 * MAX_MESSAGE_BYTES]
    if scanner.depth or pending.strip(b" \t\r\n\x1a"):
        raise _unbalanced(name, n_records + 1)


def _unbalanced(name: str, number: int) -> InputError:
    return InputError(
        f"{name}, record {number}: the JSON is cut short, or its brackets or quotes do not match. "
        "Give one object, an array of objects, or one object on each line."
    )


def is_deeply_nested(text: bytes) -> bool:
    may_be_deep = text.count(b"[") + text.count(b"{") > MAX_NESTING
    return may_be_deep and bool(_BracketScanner().scan(text)[2].max(initial=0) > MAX_NESTING)


def _decode_leniently(message: bytes) -> Any:
    """Parse what msgspec refused with Python's parser.

    That parser explains errors better, and it accepts NaN, which a later check can then name.
    """
    try:
        record = json.loads(message.removeprefix(codecs.BOM_UTF8).decode())
        json.dumps(record, ensure_ascii=False).encode()
    except UnicodeDecodeError as error:
        detail = f"byte {error.start + 1} is not UTF-8. Use UTF-8, or give a file's --encoding."
    except UnicodeEncodeError:
        detail = "a string holds half of a surrogate pair. Send valid Unicode."
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at").lower()
        detail = f"the record is not valid JSON: {cause} at character {error.pos + 1}. Correct it."
    except ValueError:
        detail = "the record holds a number with thousands of digits. Shorten it."
    else:
        return record
    raise RecordError("malformed", detail)
