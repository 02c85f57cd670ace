"""Turn the keyword arguments of public functions into settings and paths."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

from stream_valuer.errors import InputError
from stream_valuer.settings import Settings

S = TypeVar("S", bound=Settings)


def take(group: type[S], settings: dict[str, Any]) -> S:
    """Build one group, and remove its names from `settings`."""
    names = [spec.name for spec in fields(group) if spec.name in settings]
    return group(**{name: settings.pop(name) for name in names})


def refuse_rest(settings: dict[str, Any]) -> None:
    if settings:
        raise InputError(f"There is no setting named {next(iter(settings))!r} here.")


def to_path(value: Any, name: str) -> Path | None:
    if not isinstance(value, str | os.PathLike | None):
        raise InputError(f"`{name}` must be a path, not a {type(value).__name__}.")
    return None if value is None else Path(value)
