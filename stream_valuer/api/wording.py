"""Reword error messages for Python callers, naming arguments in place of command-line flags."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from stream_valuer.errors import StreamValuerError

_CHOICES = (
    "regression|classification|exact|sampled|auto|annoy|faiss|lsh|flat|uniform|dcg|distance|dot|"
    r"soft|threshold|banzhaf|loo|beta:[\de+.,-]+"
)
# Matches a flag and its value. Quoted text is matched only to skip it: it is data or a command.
_FLAG = re.compile(rf"`[^`]*`|(?<!\w)'[^']*'|(?<![\w-])--([a-z][a-z-]*)(?: ({_CHOICES})\b)?")


@contextmanager
def naming_arguments() -> Iterator[None]:
    """Rewrite the flags in any error raised inside. Works as a context manager or a decorator."""
    try:
        yield
    except StreamValuerError as error:
        error.args = (in_arguments(str(error)),)
        raise


def in_arguments(message: str) -> str:
    return _FLAG.sub(_as_argument, message)


def _as_argument(found: re.Match[str]) -> str:
    if not found[1]:
        return found[0]
    name = "directory" if found[1] == "dir" else found[1].replace("-", "_")
    return f'{name}="{found[2]}"' if found[2] else f"`{name}`"
