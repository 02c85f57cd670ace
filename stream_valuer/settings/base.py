"""The base class of all settings groups, and the validation of their fields."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, Literal, TypeVar, get_args, get_origin

from stream_valuer.errors import InputError

T = TypeVar("T")


# The ranges that `setting` can name: each has a test, and a description for error messages.
_RANGES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "count": (lambda x: x >= 1 and x % 1 == 0, "a whole number from 1"),
    "whole": (lambda x: 0 <= x < 2**63 and x % 1 == 0, "a whole number from 0"),
    "port": (lambda x: 0 <= x <= 65_535, "a port from 0 to 65535"),
    "positive": (lambda x: 0 < x < math.inf, "above 0"),
    "seconds": (lambda x: 0 <= x < 1e9, "a number of seconds from 0, below a billion"),
    "share": (lambda x: 0 < x <= 1, "above 0 and at most 1"),
    "chance": (lambda x: 0 < x < 1, "between 0 and 1"),
}


def setting(default: T, help: str, within: str | None = None, *, secret: bool = False) -> T:
    """Declare a setting. `within` names one of `_RANGES`; a `secret` is left out of `repr`."""
    metadata = {"help": help, "within": within, "secret": secret}
    return field(default=default, repr=not secret, metadata=metadata)


@dataclass(frozen=True)
class Settings:
    """A group of settings that checks itself. A group's docstring starts with its title."""

    def __post_init__(self) -> None:
        for spec in fields(self):
            value: Any = getattr(self, spec.name)
            if get_origin(spec.type) is Literal and value not in get_args(spec.type):
                choices = ", ".join(get_args(spec.type))
                raise InputError(f"{spec.name} must be one of {choices}, not {value!r}.")
            if value is None and spec.default is None:
                continue
            if spec.type is bool:
                if value not in (True, False):
                    raise InputError(f"{spec.name} must be true or false, not {value!r}.")
                object.__setattr__(self, spec.name, bool(value))
            if within := spec.metadata["within"]:
                accepts, words = _RANGES[within]
                is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
                if not (is_number and accepts(value)):
                    raise InputError(f"{spec.name} must be {words}, not {value!r}.")
                # Convert NumPy scalars, which cannot be written to the manifest's JSON.
                object.__setattr__(
                    self, spec.name, int(value) if spec.type is int else float(value)
                )
