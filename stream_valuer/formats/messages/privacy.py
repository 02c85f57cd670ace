"""Take queries' text out of what is kept or passed on, for stores without --keep-query-text."""

import re
from collections.abc import Sequence
from itertools import pairwise

import msgspec
import numpy as np

from stream_valuer.formats.json_records import parse_record
from stream_valuer.formats.traffic.native import encode_records
from stream_valuer.model.records import Queries
from stream_valuer.model.traffic import Traffic

# A log may have its text under any key, so only the strings under these keys are shown.
_SHOWN_KEYS = {"id", "query_id", "document_id", "ranking", "relevant", "label", "time", "vote"}
# A plain key; a string, which may be any other key or be cut by the excerpt's end; or anything else
# but JSON's punctuation.
_TOKEN = re.compile(r'"([\w.@-]+)"\s*:|"(?:[^"\\]|\\.?)*"?(?=(\s*:)?)|[^\s"{}\[\],:]+')
_LITERAL = re.compile(r"-?[0-9][0-9.eE+-]*|true|false|null|NaN")
# The details that quote a text, or a whole record that may be one.
_QUOTING = re.compile(
    r"(the text must be a string, not|must be a JSON object, not|fails on this text with) .*"
    r"|(the text) .*(?=is not valid Unicode)",
    re.DOTALL,
)


def masked_excerpt(excerpt: str) -> str:
    """The keys, numbers and ids at the start of a JSON record. Empty for any other record."""
    key = ""

    def mask(token: re.Match[str]) -> str:
        nonlocal key
        key, is_string = "" if token[2] else token[1] or key, token[0].startswith('"')
        is_shown = token[1] or (key in _SHOWN_KEYS if is_string else _LITERAL.fullmatch(token[0]))
        return token[0] if is_shown else '"…"' if is_string else "…"

    return _TOKEN.sub(mask, excerpt) if excerpt.lstrip().startswith("{") else ""


def masked_detail(detail: str) -> str:
    return _QUOTING.sub(lambda found: f"{found[1]} …" if found[1] else "the text ", detail)


def without_text(messages: Sequence[bytes], decoded: Queries | Traffic) -> list[bytes]:
    """Sound messages, rewritten so that they decode as before, but for their text.

    Each keeps its index, which its idempotency key names. One that holds no record becomes empty.
    """
    if isinstance(decoded, Queries):
        return [
            each if decoded.texts[at] is None else _query_without_text(each, decoded, at)
            for at, each in enumerate(messages)
        ]
    lines = encode_records(decoded.records.replace(text=None))
    starts = decoded.records.numbers("message").searchsorted(np.arange(len(messages) + 1))
    return [
        b'{"records":[%b]}' % b",".join(some) if len(some) > 1 else b"".join(some)
        for some in (lines[start:end] for start, end in pairwise(starts.tolist()))
    ]


def _query_without_text(message: bytes, queries: Queries, at: int) -> bytes:
    record = parse_record(message)
    del record["text"]
    if queries.embedded[at]:
        record["vector"] = queries.vectors[at].tolist()
    return msgspec.json.encode(record)
