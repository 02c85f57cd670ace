"""Parse a vector or a list of ids from one cell, as Python, NumPy or a database prints it."""

import ast
import re
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from stream_valuer.formats.fields.cells import (
    NUMBER,
    RecordError,
    as_number,
    check_relevant_count,
    quote,
)
from stream_valuer.model.arrays import Vectors

_FLOATS = msgspec.json.Decoder(list[float])
_LONGEST_NUMBER = 32
_SCALAR_CALL = re.compile(r"(?:np|numpy)\.\w{1,12}\(([^()]*)\)")
_ARRAY_CALL = re.compile(r"[A-Za-z_.]*\(?(\[.*\])(?:,[^\[\]]*\)|\)|::[\w\[\]()]+)?", re.DOTALL)
_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_TOKEN = re.compile(rf"{_QUOTED}|[:,]|[^\s:,]+")
_ITEM = re.compile(rf"(?:{_QUOTED})(?=\s*+(?:,|$)|\s++['\".])|[^,\s][^,]*")
_LABEL_LIST = re.compile(
    rf"[\[({{](?:\s*+(?:{_QUOTED}),?)++\s*[\])}}]|\[[\d\s,]*\]|\{{[^:,{{}}]*,[^:{{}}]*\}}"
    r"|\[(?![-\d.]+, ?[-\d.]+\])[^\[\],]*,[^\[\]]*\]"  # but not an interval
)
_DUCKDB_MAP = re.compile(r"\{(?:[^=,]++=[01]\.\d++(?:, |\}$))++")


def parse_vector(text: str) -> Vectors:
    """Parse a vector written as base64 of float32, or as a list of numbers."""
    text = text.strip()
    with suppress(msgspec.DecodeError, UnicodeError):
        if text.startswith("["):
            return np.array(_FLOATS.decode(text))
        if len(text) > _LONGEST_NUMBER or not NUMBER.fullmatch(text):
            return from_bytes(msgspec.convert(text, bytes))
    _refuse_shortened(text, "vector")
    inner = _unwrap(text).strip("[]{}() \t\n")
    if re.search(r"\][\s,]*\[", inner):
        raise RecordError("malformed", "the vector has several rows. Give one flat list.")
    words = _split_numbers(inner)
    for word in words:
        if not NUMBER.fullmatch(word):
            raise RecordError(
                "malformed",
                f"the vector holds {quote(word)}, which is not a number. "
                "Give a list of numbers, or base64 of little-endian float32.",
            )
    return np.array(list(map(float, words)))


def from_bytes(data: bytes) -> Vectors:
    """A vector from little-endian float32."""
    if len(data) % 4:
        raise RecordError(
            "malformed",
            f"the vector decodes to {len(data):,} bytes, not a multiple of 4. "
            "Give a list of numbers, or base64 of little-endian float32.",
        )
    return np.frombuffer(data, dtype="<f4")


def parse_relevant(text: str, *, has_colons: bool = False) -> list[str] | dict[str, str]:
    """Parse a printed list of ids, or a map from id to grade. Ids stay text, so 007 stays 007.

    With `has_colons`, `{doc:1}` is a list of the one id `doc:1`, and not a map.
    """
    check_relevant_count(sum(map(text.count, ",;|")) + 1)
    text = "[]" if text == "set()" else _unwrap(text.strip())
    if _DUCKDB_MAP.fullmatch(text):
        pairs = (item.rpartition("=") for item in text[1:-1].split(", "))
        return {_unquote(key): grade for key, _, grade in pairs}
    if text[:1] + text[-1:] not in ("[]", "{}", "()"):
        return [word.strip() for word in re.split(r"[,;|]", text) if word.strip()]
    inner = text[1:-1].strip()
    tokens = _TOKEN.findall(inner)
    if "..." in tokens:
        _refuse_shortened(text, "list of relevant ids")
    if text[0] == "{" and _is_map(tokens, inner, has_colons):
        return dict(zip(map(_unquote, tokens[::4]), map(_unquote, tokens[2::4]), strict=True))
    if re.search(r"""['"]\s*:|: +[\d.]+\s*(,|$)""", inner) and text[0] == "{":
        raise RecordError("bad_label", f"relevant cannot be read: {quote(text)}. Write it as JSON.")
    # NumPy separates numeric ids by spaces alone, but the space in `[Red fox]` is inside one id.
    if not re.search(r"""[,'"]""", inner) and all(re.search(r"\d", w) for w in inner.split()):
        return inner.split()
    return [_unquote(item.rstrip()) for item in _ITEM.findall(inner)]


def shows_colon_ids(cell: object) -> bool:
    """Whether a cell shows that ids in its column contain colons, as `{doc:7}` does."""
    if isinstance(cell, str) and re.match(r"\{[^'\"\s]*:\S", cell):
        with suppress(RecordError):
            return isinstance(parse_relevant(cell), list)
    return False


def parse_label(text: str) -> str | list[str] | dict[str, str]:
    """Parse a label that is a printed list, so that the checks refuse it. Other text is kept."""
    if text.endswith(("]", ")", "}")) and _LABEL_LIST.fullmatch(_unwrap(text)):
        with suppress(RecordError):
            return parse_relevant(text)
    return text


def _is_map(tokens: list[str], inner: str, has_colons: bool) -> bool:
    """Whether text in braces is a map from id to grade, as opposed to a list of ids.

    The two can look alike: PostgreSQL prints a list of the one id `doc:7` as `{doc:7}`.
    """
    if len(tokens) % 4 != 3 or set(tokens[1::4]) != {":"}:
        return False
    keys, grades = tokens[::4], map(as_number, tokens[2::4])
    are_grades = not has_colons and all(grade is not None and 0 <= grade <= 1 for grade in grades)
    is_spaced = bool(re.search(r": +[-\d.]", inner))
    return inner[0] in "'\"" or is_spaced or (are_grades and len(set(keys)) == len(keys))


def _split_numbers(text: str) -> list[str]:
    """Split a list of numbers. If it has another separator, its commas are decimal commas."""
    if ";" in text or "|" in text:
        return [word.strip() for word in re.split(r"[;|]", text.replace(",", "."))]
    if "," not in text or re.search(r"\d\s+[-+\d]", text):
        return text.replace(",", ".").split()
    return [word.strip() for word in text.removesuffix(",").split(",")]


def _unwrap(text: str) -> str:
    """Drop what surrounds the list in `array([...], dtype=...)` and `[np.float32(...)]`."""
    call = _ARRAY_CALL.fullmatch(text)
    return _SCALAR_CALL.sub(r"\1", call[1] if call else text)


def _unquote(item: str) -> Any:
    if len(item) < 2 or item[0] not in "'\"" or item[0] != item[-1]:
        return item
    if "\\" not in item:
        return item[1:-1]
    try:
        return msgspec.json.decode(item) if item[0] == '"' else ast.literal_eval(item)
    except (ValueError, SyntaxError, msgspec.DecodeError):
        detail = f"the relevant id {quote(item)} has a broken escape. Write the list as JSON."
        raise RecordError("bad_label", detail) from None


def _refuse_shortened(text: str, what: str) -> None:
    if "..." in text or "…" in text:
        raise RecordError(
            "malformed",
            f"the {what} was shortened with '...' when it was printed, so part of it is lost. "
            "Save it again as a list (array.tolist()), or as Parquet.",
        )
