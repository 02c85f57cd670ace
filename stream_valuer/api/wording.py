"""Errors are worded for the command line. In Python they name arguments."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from stream_valuer.errors import StreamValuerError

_CHOICES = (
    "regression|classification|exact|sampled|auto|annoy|faiss|lsh|flat|uniform|dcg|distance|dot|"
    r"soft|threshold|banzhaf|loo|beta:[\de+.,-]+"
)
# What stands in quotes is the user's data, or a command.
_FLAG = re.compile(rf"`[^`]*`|(?<!\w)'[^']*'|(?<![\w-])--([a-z][a-z-]*)(?: ({_CHOICES})\b)?")


@contextmanager
def naming_arguments() -> Iterator[None]:
    """Also a decorator."""
    try:
        yield
    except StreamValuerError as error:
        error.args = (_FLAG.sub(_as_argument, str(error)),)
        raise


def _as_argument(found: re.Match[str]) -> str:
    if not found[1]:
        return found[0]
    name = "directory" if found[1] == "dir" else found[1].replace("-", "_")
    return f'{name}="{found[2]}"' if found[2] else f"`{name}`"
