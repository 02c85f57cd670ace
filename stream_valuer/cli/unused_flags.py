"""Refusing flags that would do nothing. Variables and a file of settings serve many commands."""

from collections.abc import Iterable
from dataclasses import fields

import typer

from stream_valuer.errors import InputError
from stream_valuer.settings import FileSettings, TrafficSettings

FOR_LOGS = ("graded", *(spec.name for spec in fields(TrafficSettings)))
COLUMNS = tuple(spec.name for spec in fields(FileSettings) if spec.name.endswith("_column"))
_OF_CATALOGS = ("id_column", "text_column", "label_column", "owner_column")
_FIELD_FOR_COLUMN = {
    "id_column": "--query-id-field or --document-id-field",
    **{f"{name}_column": f"--{name}-field" for name in ("text", "label", "relevant", "time")},
}


def refuse_flags(context: typer.Context, names: Iterable[str], why: str) -> None:
    for name in names:
        if (source := context.get_parameter_source(name)) and source.name == "COMMANDLINE":
            raise InputError(f"--{name.replace('_', '-')} {why}.")


def refuse_columns(context: typer.Context, *, has_catalog: bool = False) -> None:
    """A log's fields have flags of their own, since they may be nested."""
    for name in COLUMNS:
        if not (has_catalog and name in _OF_CATALOGS):
            remedy = f"Use {flag}" if (flag := _FIELD_FOR_COLUMN.get(name)) else "Leave it out"
            refuse_flags(context, [name], f"does not apply to a log of served rankings. {remedy}")
