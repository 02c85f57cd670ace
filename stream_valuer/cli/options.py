"""Settings as command-line options, and checks that refuse flags which would have no effect.

A setting comes from its flag, else from its environment variable, else from the TOML file.
"""

import inspect
import os
import tomllib
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import Field, fields
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, get_origin

import typer

from stream_valuer.errors import InputError
from stream_valuer.settings import FileSettings, Game, Settings, TrafficSettings
from stream_valuer.settings.game import semivalue_named

_PREFIX = "STREAM_VALUER_"
_YES = ("1", "true", "t", "yes", "y", "on")

FOR_LOGS = ("graded", *(spec.name for spec in fields(TrafficSettings)))
COLUMNS = tuple(spec.name for spec in fields(FileSettings) if spec.name.endswith("_column"))
_OF_CATALOGS = ("id_column", "text_column", "label_column", "owner_column")
_FIELD_FOR_COLUMN = {
    "id_column": "--query-id-field or --document-id-field",
    **{f"{name}_column": f"--{name}-field" for name in ("text", "label", "relevant", "time")},
}


def option(name: str, help: str, **details: Any) -> Any:
    """A flag with its environment variable.

    Help omits the variable, since all follow one pattern.
    """
    flag = f"--{name.replace('_', '-')}"
    return typer.Option(
        flag, envvar=_PREFIX + name.upper(), show_envvar=False, help=help, **details
    )


Dir = Annotated[Path, option("dir", "The store's folder.")]
OptionalDir = Annotated[Path | None, option("dir", "The store's folder, if no worker holds it.")]
Url = Annotated[str | None, option("url", "A running worker, such as http://127.0.0.1:8000.")]
Token = Annotated[str | None, option("token", "That worker's bearer token.", show_default=False)]
Embedder = Annotated[
    str | None, option("embedder", "What embeds text: wordllama, or your own MODULE:FUNCTION.")
]
_SINGLE_SETTINGS = {"dir", "url", "token", "embedder"}

CorpusFile = Annotated[Path, typer.Argument(help="Documents: a file, a folder, or -.")]
QueriesFile = Annotated[Path, typer.Argument(help="Queries: a file, a folder, or -.")]
Out = Annotated[Path, typer.Option(help="A .csv, .parquet or .jsonl file, or - for the screen.")]
Owners = Annotated[bool, typer.Option("--owners", help="Values of owners, not of documents.")]
Again = Annotated[bool, typer.Option("--again", help="Count queries that were sent before, too.")]
Graded = Annotated[bool, typer.Option("--graded", help="Divide qrels' grades by the highest.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def with_settings(command: Callable[..., None]) -> Callable[..., None]:
    """Turn each parameter that is a group of settings into one option per field."""
    groups: dict[str, type[Settings]] = {}
    parameters = []
    for name, parameter in inspect.signature(command).parameters.items():
        kind = parameter.annotation
        if isinstance(kind, type) and issubclass(kind, Settings):
            groups[name] = kind
            parameters += [_parameter(kind, spec) for spec in fields(kind)]
        else:
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
    config = option("config", "A TOML file of settings.", is_eager=True, callback=_read_config)
    parameters.append(_keyword("config", Annotated[Path | None, config], None))

    @wraps(command)
    def expanded(**given: Any) -> None:
        config = given.pop("config")
        if given.get("dir") and Game not in groups.values():
            _refuse_another_game(given["dir"], config)
        built = {
            name: group(**{spec.name: _value(spec, given.pop(spec.name)) for spec in fields(group)})
            for name, group in groups.items()
        }
        command(**given, **built)

    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {each.name: each.annotation for each in parameters}
    return expanded


def given_most_directly(context: typer.Context, *names: str) -> str:
    """Choose among mutually exclusive options: a flag beats a variable, which beats the file."""
    sources = {name: context.get_parameter_source(name) for name in names if context.params[name]}
    for source_name in ("COMMANDLINE", "ENVIRONMENT", "DEFAULT_MAP"):
        given = [name for name, source in sources.items() if source and source.name == source_name]
        if len(given) == 1:
            return given[0]
        if given:
            break
    raise InputError(f"Pass either {' or '.join(f'--{name}' for name in names)}.")


def refuse_flags(context: typer.Context, names: Iterable[str], why: str) -> None:
    """Raise if any of these options was given as a flag, because it would have no effect.

    Environment variables and the config file are not refused, since many commands share them.
    """
    for name in names:
        if (source := context.get_parameter_source(name)) and source.name == "COMMANDLINE":
            raise InputError(f"--{name.replace('_', '-')} {why}.")


def refuse_columns(context: typer.Context, *, has_catalog: bool = False) -> None:
    """Refuse the --*-column flags for a log, whose nested fields are named by --*-field flags."""
    for name in COLUMNS:
        if not (has_catalog and name in _OF_CATALOGS):
            remedy = f"Use {flag}" if (flag := _FIELD_FOR_COLUMN.get(name)) else "Leave it out"
            refuse_flags(context, [name], f"does not apply to a log of served rankings. {remedy}")
    if not has_catalog:
        refuse_flags(context, ["class_codes"], "does not apply to a log. Leave it out")
        if not Path(context.params.get("qrels") or "-").is_dir():
            refuse_flags(context, ["split"], "is for a BEIR folder. Give one with --qrels")


def _refuse_another_game(directory: Path, config: Path | None) -> None:
    """Refuse a game in the environment or the config file that differs from the store's.

    A store keeps the game that `init` gave it, so the setting would otherwise be silently ignored.
    """
    from stream_valuer.store.manifest import StoreLayout, read_manifest

    in_file, layout = _load(config) if config else {}, StoreLayout(directory)
    for name in (spec.name for spec in fields(Game)):
        asked = os.environ.get(_PREFIX + name.upper()) or in_file.get(name)
        if asked is not None and layout.manifest.is_file():
            stored = getattr(read_manifest(layout).game, name)
            if not _means(name, str(asked).lower(), stored):
                raise InputError(
                    f"The settings say {name} = {asked}, but the store in {directory} has {name} = "
                    f"{stored}. A store keeps its game: drop the setting, or `init` a new store."
                )


def _means(name: str, text: str, stored: object) -> bool:
    if isinstance(stored, bool):
        return stored == (text in _YES)
    if isinstance(stored, int | float):
        with suppress(ValueError):
            return stored == float(text)
    return stored == (semivalue_named(text) if name == "semivalue" else text)


def _keyword(name: str, annotation: Any, default: Any) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=annotation)


def _parameter(group: type[Settings], spec: Field[Any]) -> inspect.Parameter:
    is_repeated = get_origin(spec.type) is tuple
    flag = option(
        spec.name,
        spec.metadata["help"],
        rich_help_panel=str(group.__doc__).split(".")[0],
        show_default=not spec.metadata["secret"],
    )
    kind = list[str] | None if is_repeated else spec.type
    return _keyword(spec.name, Annotated[kind, flag], None if is_repeated else spec.default)


def _value(spec: Field[Any], value: Any) -> Any:
    return tuple(value or ()) if get_origin(spec.type) is tuple else value


def _read_config(context: typer.Context, path: Path | None) -> Path | None:
    """Use a TOML file as the defaults.

    Commands share the file, and each takes the keys it knows.
    """
    if path is not None:
        context.default_map = _load(path)
    return path


def _load(path: Path) -> dict[str, Any]:
    try:
        content = tomllib.loads(path.read_text("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the settings in {path}: {error.strerror}.") from error
    except ValueError as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}.") from error
    known = {spec.name for group in Settings.__subclasses__() for spec in fields(group)}
    settings = {key.replace("-", "_"): value for key, value in content.items()}
    for key in settings.keys() - known - _SINGLE_SETTINGS:
        raise InputError(
            f"{path} has the key {key!r}, which is no setting. Keys are the names of options, "
            "at the top level, such as `settle_every = 30`."
        )
    # Convert values to text, so that they go through the same checks as flags.
    return {
        key: value if isinstance(value, list | bool) else str(value)
        for key, value in settings.items()
    }
