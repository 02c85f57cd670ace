"""Text files in any encoding and with any line ending, as UTF-8 blocks and lines."""

import codecs
import logging
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from typing import IO

from stream_valuer.errors import InputError
from stream_valuer.model.limits import MAX_BLANK_BYTES, MAX_MESSAGE_BYTES, MAX_RUN_BYTES

BLOCK_BYTES = 2**20

logger = logging.getLogger(__name__)

# UTF-32's little-endian byte-order mark begins with UTF-16's, so it must be tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [
    *(f"cp{number}" for number in (1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 949, 950)),
    *("gb18030", "koi8_r", "cp850", "mac_roman"),
]
# Signs that text is not Western: four non-ASCII characters in a row, or a symbol inside a word.
_SYMBOLS = r"\xa1-\xac\xae-\xb3\xb5-\xbf\u0178\u017d\u0192\u02c6\u02dc\u201a\u201e\u2020-\u2021"
_NOT_WESTERN = re.compile(rf"[^\x00-\x7f]{{4}}|[a-z][{_SYMBOLS}][a-z]")
_WESTERN_UTF8 = re.compile(rb"\xc3[\x80-\xbf]|\xc2[\xa0-\xbf]|\xe2[\x80\x82][\x80-\xbf]")
_ASCII = bytes(range(128))
_LEAST_COHERENCE = 0.4
_BLANKS = b" \t\r\n,;|"
_LONG_BLOCK = 4096


def utf8_blocks(
    stream: IO[bytes], name: str, encoding: str | None, *, guess: bool
) -> Iterator[bytes]:
    """A stream's text as UTF-8, without a byte-order mark.

    The text is taken as UTF-8 unless its first bytes or `encoding` say otherwise. At invalid UTF-8,
    a code page is guessed if `guess` is set. Otherwise the bad bytes are passed on.
    """
    head = stream.read(BLOCK_BYTES)
    mark = next((mark for mark in _MARKS if head.startswith(mark)), b"")
    encoding = _MARKS.get(mark) or encoding or _unmarked_utf16(head)
    if encoding is None and b"\0\0" in head[:1024]:
        raise InputError(f"{name} is not a text file. Save it as CSV, JSON Lines or Parquet.")
    blocks = chain([head[len(mark) :]], iter(partial(stream.read, BLOCK_BYTES), b""))
    if not guess and encoding in (None, "utf-8"):
        return _without_padding(blocks, name)
    return _without_padding(_transcode(blocks, name, encoding), name)


def split_lines(blocks: Iterable[bytes], name: str = "The file") -> Iterator[bytes]:
    """Lines without their endings. An overlong line is truncated, but stays over the size limit."""
    return chain.from_iterable(_lines_by_block(blocks, name))


def _lines_by_block(blocks: Iterable[bytes], name: str) -> Iterator[list[bytes]]:
    pending = b""
    n_unbroken = 0
    after_return = False
    for block in filter(None, blocks):
        n_unbroken = 0 if b"\n" in block or b"\r" in block else n_unbroken + len(block)
        if n_unbroken > MAX_RUN_BYTES:
            raise endless(name)
        if n_unbroken and len(pending) > MAX_MESSAGE_BYTES:
            continue
        lines = (block.removeprefix(b"\n") if after_return else block).splitlines()
        after_return = block.endswith(b"\r")
        if lines:
            lines[0] = (pending + lines[0])[: MAX_MESSAGE_BYTES + 1]
            pending = b"" if block.endswith((b"\n", b"\r")) else lines.pop()
            yield lines
    if pending:
        yield [pending]


def endless(name: str) -> InputError:
    return InputError(
        f"{name} has a line or record of over {MAX_RUN_BYTES >> 20} MiB, where "
        f"{MAX_MESSAGE_BYTES >> 20} MiB is the limit. Check what wrote it."
    )


def _without_padding(blocks: Iterable[bytes], name: str) -> Iterator[bytes]:
    """Drop trailing blank blocks unparsed, since a spreadsheet may end in a million empty rows.

    Blank lines elsewhere take time to parse, so too many of them are an error.
    """
    held: list[bytes] = []
    n_blank = 0
    for block in filter(None, blocks):
        is_long = len(block) >= _LONG_BLOCK
        if (is_long or held) and not block.strip(_BLANKS):
            held.append(block)
            if sum(map(len, held)) <= MAX_RUN_BYTES:
                continue
        n_blank += sum(map(len, held))
        if is_long and _is_mostly_blank(block):
            n_blank += len(block)
        if n_blank > MAX_BLANK_BYTES:
            raise InputError(
                f"{name} has over {MAX_BLANK_BYTES >> 20} MiB of blank lines. Remove them."
            )
        yield from (*held, block)
        held = []


def _is_mostly_blank(block: bytes) -> bool:
    tenth = len(block) // 10
    if len(block[: tenth + tenth // 4].translate(None, _BLANKS)) > tenth:
        return False  # as for nearly every block, and far quicker than the rest
    n_lines = max(block.count(b"\n"), block.count(b"\r"))
    return n_lines > _LONG_BLOCK and 10 * len(block.translate(None, _BLANKS)) < n_lines


def _unmarked_utf16(head: bytes) -> str | None:
    """Detect UTF-16 without a byte-order mark, where ASCII has a zero in every other byte."""
    even, odd = head[0:8:2], head[1:8:2]
    if odd and not any(odd) and all(even):
        return "utf-16-le"
    return "utf-16-be" if odd and not any(even) and all(odd) else None


def _transcode(
    blocks: Iterator[bytes], name: str, encoding: str | None, line: int = 1
) -> Iterator[bytes]:
    decoder = _decoder(encoding or "utf-8")
    may_guess = encoding is None
    for block in chain(filter(None, blocks), [b""]):
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeDecodeError as error:
            before = error.object[: error.start]
            place = f"{name}, line {line + before.count(10)}"
            if not (may_guess and before.isascii()):
                raise InputError(
                    f"{place}: the text is not valid {encoding or 'UTF-8'}. "
                    "Save the file as UTF-8, or name its encoding with --encoding."
                ) from None
            rest = error.object + next(blocks, b"")
            code_page = _guess_code_page(rest, place)
            blocks = chain([rest], blocks)
            if code_page == "cp1252":
                blocks = (_refuse_utf8(block, place) for block in blocks)
            yield from _transcode(blocks, name, code_page, line)
            return
        may_guess = may_guess and text.isascii()
        line += text.count("\n")
        yield text.encode(errors="replace")


def _decoder(encoding: str) -> codecs.IncrementalDecoder:
    try:
        "a".encode(encoding)  # also refuses codecs that are not for text
        return codecs.getincrementaldecoder(encoding)()
    except (LookupError, ValueError):
        raise InputError(
            f"The encoding {encoding!r} is unknown. Use a name such as utf-8, utf-16 or cp1252."
        ) from None


def _refuse_utf8(block: bytes, place: str) -> bytes:
    """Raise if a block guessed to be cp1252 holds UTF-8 accents.

    UTF-8 with one stray byte is valid cp1252 too, but every accent would come out wrong.
    """
    if _WESTERN_UTF8.search(block):
        raise _mixed_encodings(place)
    return block


def _mixed_encodings(place: str) -> InputError:
    return InputError(
        f"{place}: the text is not valid UTF-8, though other parts of the file are. "
        "Correct the line, or name the file's encoding with --encoding."
    )


def _guess_code_page(data: bytes, place: str) -> str:
    """Guess cp1252 if the text looks Western, or else the only likely code page.

    Raise if unsure.
    """
    sample = b"\n".join(line for line in data.splitlines() if not line.isascii())
    n_valid = len(sample.decode(errors="ignore").encode().translate(None, _ASCII))
    if n_valid > 0.8 * len(sample.translate(None, _ASCII)):
        raise _mixed_encodings(place)
    western = sample.decode("cp1252", errors="replace")
    if "\ufffd" not in western and not _NOT_WESTERN.search(western):
        encoding = "cp1252"
    else:
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[A-Za-z\x80-\xff][@-~\x80-\xff]*", sample)[:20_000])
        words = b" ".join(word for word in words.split() if not word.isascii())
        matches = list(from_bytes(words, cp_isolation=_CODE_PAGES))
        likely = [match for match in matches if match.coherence >= _LEAST_COHERENCE]
        if len(likely) != 1:
            names = [match.encoding for match in likely or matches][:3] or ["cp1252"]
            raise InputError(
                f"{place}: the text is not UTF-8, and its code page cannot be told for sure. "
                f"Save the file as UTF-8, or give --encoding (perhaps {' or '.join(names)})."
            )
        encoding = likely[0].encoding
    logger.warning("%s is not UTF-8; reading it as %s. --encoding overrides that.", place, encoding)
    return encoding
