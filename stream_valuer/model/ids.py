"""The ids in served traffic: their normal form, their checksum, and their numbers."""

import re
import secrets
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from stream_valuer.compute import kernel, prefetch
from stream_valuer.model.arrays import Ints, Ints32
from stream_valuer.model.traffic import NO_DOCUMENT, TEXT, as_list, text_parts

_WHOLE_FLOAT = r"^(0|-?[1-9]\d*)\.0$"
_ADDRESS = re.compile(
    r"https?://(?:www\.)?([^/?#]*?)(?::(?:80|443))?(/[^?#]*)?(?:\?([^#]*))?(#.*)?",
    re.IGNORECASE | re.DOTALL,
)
_TRACKING = re.compile(
    r"(utm_\w+|[gd]clid|[gw]braid|fbclid|msclkid|yclid|igshid|srsltid|mc_[ce]id|_ga|_gl|_hs\w+"
    r"|ref_src)(=|$)",
    re.IGNORECASE,
)
_CRC_TABLE = np.array([zlib.crc32(bytes([n]), 2**32 - 1) ^ (2**32 - 1) for n in range(256)])
_BLOCK = 64  # ids that are hashed, and their slots prefetched, before any is looked up
_LOW_HALF = np.uint64(2**32 - 1)


def normal_ids(ids: pa.Array, *, urls: bool = False) -> pa.Array:
    """Ids in the form in which they are compared: `102` for `102.0`, and perhaps `normal_url`."""
    if pc.any(pc.ends_with(ids, ".0")).as_py():
        ids = pc.replace_substring_regex(ids, _WHOLE_FLOAT, r"\1")
    if urls and pc.any(is_address := pc.starts_with(ids, "http", ignore_case=True)).as_py():
        addresses = [normal_url(each) for each in ids.filter(is_address).to_pylist()]
        ids = pc.replace_with_mask(ids, is_address, pa.array(addresses, ids.type))
    return ids


def normal_url(text: str) -> str:
    """A web address without what leaves its page the same. Any other text stays as it is."""
    if not (parts := _ADDRESS.fullmatch(text)):
        return text
    host, path, query, fragment = parts.groups("")
    kept = "&".join(each for each in query.split("&") if each and not _TRACKING.match(each))
    # A fragment often names a chunk of the page, so only a browser's highlight is dropped.
    fragment = fragment.partition(":~:")[0].removesuffix("#")
    return f"https://{host.lower()}{path.rstrip('/')}{'?' * bool(kept)}{kept}{fragment}"


def two_spellings(ids: pa.Array, limit: int) -> tuple[str, str] | None:
    """Two of the first `limit` web addresses among some ids that have the same `normal_url`."""
    seen: dict[str, str] = {}
    for address in as_list(ids.filter(pc.starts_with(ids, "http"))[:limit]):
        if (other := seen.setdefault(normal_url(address), address)) != address:
            return other, address
    return None


_ROUNDED = re.compile(r"\d(?:[.,](\d+))?E\+?\d\d", re.IGNORECASE)
_SPREADSHEET = "a spreadsheet has rounded it; export the log again, with ids as text"
# Ids that are equal in one of these forms are very likely the same id.
_SLIPS: dict[str, Callable[[str], str]] = {
    "the web addresses differ by tracking parameters or spelling; use --normalize-urls": normal_url,
    "leading zeros were lost; export the log again, with ids as text": lambda id: id.lstrip("0"),
    "the ids differ by capitals or spaces; log them alike": lambda id: "".join(id.lower().split()),
}


def nearest_id(given: str, served: Sequence[str]) -> tuple[str | None, str | None]:
    """The served id that `given` was probably meant to be, and what probably spoilt it."""
    if _ROUNDED.fullmatch(given):
        numbers = [each for each in served if each.isascii() and each.isdigit() and len(each) < 40]
        rounded = float(given.replace(",", "."))
        return min(numbers, key=lambda each: abs(int(each) - rounded), default=None), _SPREADSHEET
    for likely, plain in _SLIPS.items():
        wanted = plain(given)
        if found := next((each for each in served if plain(each) == wanted), None):
            return found, likely
    return None, None


def checksums(ids: pa.Array) -> Ints:
    """Each id's `zlib.crc32`, which is the same in every process and release. 0 for a null."""
    return _checksums(*text_parts(ids), _CRC_TABLE)


class IdTable:
    """Numbers ids in the order in which they are added, a whole column at a time.

    A dict waits for main memory several times for each id. This table knows an id by a 96-bit hash
    that lies beside its number, so a lookup waits once, and the waits of many lookups overlap.
    Among a billion ids, two share a hash with a chance of 1 in 10^11.
    """

    def __init__(self) -> None:
        self._seed = secrets.randbits(63)  # so that nobody can choose ids that collide
        self._slots = np.zeros(2 * 16, np.uint64)  # in pairs; a number is stored plus 1
        self._chunks: list[pa.Array] = []
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def find(self, ids: pa.Array) -> Ints32:
        """The ids' numbers, with `NO_DOCUMENT` for a null or unknown id."""
        numbers = np.empty(len(ids), np.int32)
        _look_up(self._slots, self._seed, *text_parts(ids), numbers, 0, -1, np.zeros(0, np.int64))
        return numbers

    def add(self, ids: pa.Array, *, keep: bool = True) -> Ints32:
        """As `find`, after unknown ids have got the next numbers. `keep` keeps them for `ids`."""
        numbers, done = np.empty(len(ids), np.int32), 0
        starts, content = text_parts(ids)
        while done < len(ids):
            if (room := len(self._slots) // 3 - self._length) <= 0:
                self._slots = _moved(self._slots, np.zeros(4 * len(self._slots), np.uint64))
                continue
            new = np.empty(min(room, len(ids) - done), np.int64)
            done, n_new = _look_up(
                self._slots, self._seed, starts, content, numbers, done, self._length, new
            )
            self._length += n_new
            if keep and n_new:
                self._chunks.append(ids.take(new[:n_new]).cast(TEXT))
        return numbers

    def ids(self) -> pa.Array:
        """All ids, by number."""
        if len(self._chunks) != 1:
            self._chunks = [pa.concat_arrays([pa.array([], TEXT), *self._chunks])]
        return self._chunks[0]


@intrinsic  # type: ignore[untyped-decorator]
def _word(_: Any, content: Any, at: Any) -> Any:
    """The eight bytes from `content[at]` on, wherever they lie."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(64).as_pointer())
        return builder.load(address, align=1)

    return types.uint64(content, types.int64), generate


@kernel
def _stir(first: np.uint64, second: np.uint64, word: np.uint64) -> tuple[np.uint64, np.uint64]:
    first = (first ^ word) * np.uint64(0x9E3779B97F4A7C15)
    first ^= first >> np.uint64(32)
    second = (second + first + word) * np.uint64(0xD6E8FEB86659FD93)
    return first, second ^ second >> np.uint64(29)


@kernel
def _look_up(
    slots: np.ndarray,
    seed: int,
    starts: Ints,
    content: np.ndarray,
    numbers: Ints32,
    done: int,
    next_number: int,
    new: Ints,
) -> tuple[int, int]:
    """Fill `numbers` from index `done` on. Returns how far it got, and how many ids were new.

    If `next_number` is negative, unknown ids stay unknown. Otherwise `new` gets their indices, and
    the work stops when `new` is full.
    """
    hashes, mask, n_new = np.empty((_BLOCK, 2), np.uint64), np.uint64(len(slots) - 2), 0
    for block in range(done, len(numbers), _BLOCK):
        size = min(_BLOCK, len(numbers) - block)
        for item in range(size):
            at, end = starts[block + item], starts[block + item + 1]
            first, second = _stir(np.uint64(seed), np.uint64(seed), np.uint64(end - at))
            last = np.uint64(0)
            if end - at >= 8:
                last = _word(content, end - 8)
                for each in range(at, end - 8, 8):
                    first, second = _stir(first, second, _word(content, each))
            else:
                for each in range(at, end):
                    last = last << np.uint64(8) | np.uint64(content[np.uint64(each)])
            first, second = _stir(first, second, last)
            hashes[item, 0], hashes[item, 1] = second, first & ~_LOW_HALF
            prefetch(slots, int(np.int64(second & mask)))
        for item in range(size):
            slot, row = hashes[item, 0] & mask, block + item
            stored = slots[slot + np.uint64(1)]
            while stored:
                if slots[slot] == hashes[item, 0] and stored & ~_LOW_HALF == hashes[item, 1]:
                    break
                slot = (slot + np.uint64(2)) & mask
                stored = slots[slot + np.uint64(1)]
            if not stored and next_number >= 0 and starts[row + 1] > starts[row]:
                if n_new == len(new):
                    return row, n_new
                stored = hashes[item, 1] | np.uint64(next_number + n_new + 1)
                slots[slot], slots[slot + np.uint64(1)], new[n_new] = hashes[item, 0], stored, row
                n_new += 1
            numbers[row] = np.int64(stored & _LOW_HALF) + NO_DOCUMENT
    return len(numbers), n_new


@kernel
def _moved(slots: np.ndarray, larger: np.ndarray) -> np.ndarray:
    mask = np.uint64(len(larger) - 2)
    for old in range(0, len(slots), 2):
        if slots[old + 1]:
            slot = slots[old] & mask
            while larger[slot + np.uint64(1)]:
                slot = (slot + np.uint64(2)) & mask
            larger[slot], larger[slot + np.uint64(1)] = slots[old], slots[old + 1]
    return larger


@kernel
def _checksums(starts: Ints, content: np.ndarray, table: Ints) -> Ints:
    sums = np.empty(len(starts) - 1, np.int64)
    for row in range(len(sums)):
        crc = 2**32 - 1
        for byte in content[starts[row] : starts[row + 1]]:
            crc = table[np.uint8(crc ^ byte)] ^ crc >> 8
        sums[row] = crc ^ (2**32 - 1)
    return sums
