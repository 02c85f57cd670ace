"""Write docs/reference.md from the commands, settings and docstrings themselves."""

import inspect
import textwrap
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from stream_valuer import Valuer, Values, knn_shapley, served_shapley, value_logs
from stream_valuer.cli.app import COMMANDS
from stream_valuer.settings import Settings

PATH = Path(__file__).resolve().parent.parent / "docs" / "reference.md"

_INTRODUCTION = """\
# Reference

A setting comes from its flag, else its variable, else the TOML file that `--config` or
`STREAM_VALUER_CONFIG` names. `--settle-every 30` is `STREAM_VALUER_SETTLE_EVERY=30`, or
`settle_every = 30` at the top of the file. That holds for everything under [Settings](#settings),
and for `--dir`, `--url`, `--token` and `--embedder`. One file can serve all commands. Pass secrets
as variables, since other users can see a process's flags. A game in the variables or the file that
differs from the store's is refused.

A command exits with 1 on an error, and with 2 on a wrong command line. [HTTP API](http-api.md) has
the routes.
"""

_PYTHON = """\
## Python

`stream_valuer` exports `knn_shapley`, `served_shapley`, `value_logs`, `Valuer`, `Values` and three
errors. `InputError`, which is also a `ValueError`, is for bad input, and `StoreError` for a
missing, locked or damaged store. Both are a `StreamValuerError`.
"""


def reference() -> str:
    commands = [command for panel in COMMANDS.values() for command in panel]
    parts = [_INTRODUCTION, "## Commands\n", *map(_command, commands), "## Settings\n"]
    parts += [*map(_settings, sorted(Settings.__subclasses__(), key=_title)), _PYTHON, *_python()]
    return "\n".join(parts)


def _command(command: Any) -> str:
    usage, rows, groups = [command.__name__.replace("_", "-")], [], []
    for name, parameter in inspect.signature(command).parameters.items():
        kind = parameter.annotation
        if isinstance(kind, type) and issubclass(kind, Settings):
            groups.append(f"[{_title(kind)}](#{_title(kind).lower()})")
        elif details := getattr(kind, "__metadata__", None):
            flag = f"--{name.removeprefix('as_').replace('_', '-')}"
            if type(details[0]).__name__ == "ArgumentInfo":
                usage.append(flag := name.upper())
            elif parameter.default is parameter.empty:
                usage.append(f"{flag} {name.upper()}")
            rows.append(f"- `{flag}`: {details[0].help}")
    if groups:
        rows.append(f"- Settings: {', '.join(groups)}.")
    return "\n".join([f"### `{' '.join(usage)}`\n", f"{command.__doc__}\n", *rows, ""])


def _title(group: type[Settings]) -> str:
    return str(group.__doc__).split(".")[0]


def _settings(group: type[Settings]) -> str:
    about = str(group.__doc__).partition(". ")[2]
    rows = [f"### {_title(group)}\n\n{about}\n", "| Flag | Default | |", "| --- | --- | --- |"]
    for spec in fields(group):
        default = (
            ""
            if spec.default in (None, ())
            else "off"
            if spec.default is False
            else f"`{spec.default}`"
        )
        meaning = spec.metadata["help"]
        if get_origin(spec.type) is Literal:
            meaning += f" One of {', '.join(f'`{each}`' for each in get_args(spec.type))}."
        rows.append(f"| `--{spec.name.replace('_', '-')}` | {default} | {meaning} |")
    return "\n".join([*rows, ""])


def _python() -> Iterator[str]:
    methods = {f"Valuer.{name}": getattr(Valuer, name) for name in vars(Valuer) if name[0] != "_"}
    for name, function in {
        "knn_shapley": knn_shapley,
        "served_shapley": served_shapley,
        "value_logs": value_logs,
        "Valuer": Valuer.__init__,
        **methods,
    }.items():
        parameters = [
            each.replace(annotation=each.empty)
            for each in inspect.signature(function).parameters.values()
            if each.name != "self"
        ]
        yield _block(name, f"{name}{inspect.Signature(parameters)}\n\n{inspect.getdoc(function)}")
    yield _block("Values", str(inspect.getdoc(Values)))


def _block(name: str, text: str) -> str:
    first, _, rest = text.partition("\n")
    heading = textwrap.fill(first, 96, subsequent_indent="    ")
    return f"### `{name}`\n\n```text\n{heading}\n{rest}\n```\n"


if __name__ == "__main__":
    PATH.write_text(reference())
