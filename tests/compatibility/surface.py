"""What programs can rely on, seen from outside: {kind: {part: {fact: value}}}.

Run as a module, it records the present version. It refuses to replace a record that exists.
"""

import dataclasses
import inspect
import io
import json
import os
import sys
import tempfile
from contextlib import redirect_stdout, suppress
from importlib.metadata import version
from pathlib import Path
from unittest.mock import patch

import pyarrow.parquet as pq
import typer.main
from prometheus_client.parser import text_string_to_metric_families

import stream_valuer
from stream_valuer import InputError, Valuer
from stream_valuer.cli.app import make_app
from stream_valuer.settings import Settings
from tests.support.processes import Worker, environment, wait_for
from tests.support.samples import Sample, write_lines

# Sampled values have further columns, in the middle.
_VARIANTS = {"exact": {}, "sampled": {"method": "sampled", "sample_epsilon": 0.5}}


def observe():
    sample = Sample.make(20, 6, dimension=4)
    with (
        tempfile.TemporaryDirectory() as scratch,
        patch.dict(os.environ, environment(), clear=True),
    ):
        folder = Path(scratch)
        surface = {
            "cli": dict(_commands(folder / "settings.toml")),
            "python": dict(_python(_accepted_settings(folder, sample))),
            "tables": {},
        }
        for variant, settings in _VARIANTS.items():
            store = folder / variant
            owners, texts = ["ann", "bo"] * 10, ["text"] * 20
            with sample.store(store, owners=owners, texts=texts, **settings) as valuer:
                sample.feed(valuer)
                valuer.settle()
                status = {"Valuer.status": {"fields": list(_keys(valuer.status()))}}
                tables = {"Valuer.payouts": {"columns": list(valuer.payouts(100)[0])}}
            tables |= _written_tables(store) | _one_shot_tables(folder, sample, owners, settings)
            with Worker(store, "--snapshot-every", 0.1, "--keep-snapshots", 10_000) as worker:
                tables |= _served_tables(worker, store)
                if variant == "exact":
                    printed = json.loads(_run("status", "--dir", store, "--json"))
                    surface["status"] = status | {"status --json": {"fields": list(_keys(printed))}}
                    surface["http"] = dict(_routes(worker.get("/openapi.json")))
                    surface["metrics"] = _metrics(worker.http.get("/metrics").text)
            surface["tables"] |= {f"{name}, {variant}": each for name, each in tables.items()}
    return json.loads(json.dumps(surface, default=str))


def _default(name, value):
    """Which index serves by default is not promised."""
    return {} if name == "index" else {"default": value}


def _commands(config):
    names = list(typer.main.get_command(make_app([])).commands)
    root = typer.main.get_command(make_app(names))
    flags = [flag for each in root.params for flag in each.opts]
    yield "stream-valuer", {"flags": flags + root.context_settings["help_option_names"]}
    for name, command in root.commands.items():
        arguments = [each.name for each in command.params if each.param_type_name == "argument"]
        required = [each.opts[0] for each in command.params if each.required]
        yield name, {"positional": arguments, "required": required}
        for each in command.params:
            facts = {
                "takes": "nothing" if getattr(each, "is_flag", False) else "a value",
                "repeats": each.multiple,
                "choices": each.type_descriptor.choices,
                "variable": each.envvar,
                "toml": list(_toml_keys(command, each, config)),
            }
            facts = {fact: value for fact, value in facts.items() if value}
            facts |= {} if each.required else _default(each.name, each.default)
            for flag in each.opts + each.secondary_opts:
                yield f"{name} {flag}", facts


def _toml_keys(command, parameter, config):
    """The spellings by which a --config file really reaches the parameter."""
    value = True if getattr(parameter, "is_flag", False) else "1"
    value = (parameter.type_descriptor.choices or [value])[0]
    name = parameter.opts[0].removeprefix("--")
    for key in sorted({name, name.replace("-", "_")}):
        config.write_text(f"{key} = {json.dumps([value] if parameter.multiple else value)}")
        arguments = ["--config", str(config)]
        with command.make_context(command.name, arguments, resilient_parsing=True) as context:
            if context.get_parameter_source(parameter.name).name == "DEFAULT_MAP":
                yield key


def _accepted_settings(folder, sample):
    """The names that each `**settings` takes, found by offering it every setting."""
    groups = Settings.__subclasses__()
    offers = {spec.name: spec.default for group in groups for spec in dataclasses.fields(group)}
    offers["index"] = "flat"

    def accepted(call):
        names = []
        for name, value in offers.items():
            with suppress(InputError, TypeError):
                call(**{name: value})
                names.append(name)
        return names

    def create(**setting):
        sample.store(tempfile.mkdtemp(dir=folder), **setting).close()

    def reopen(**setting):
        Valuer(folder / "offered", read_only=True, **setting).close()

    with sample.store(folder / "offered") as valuer:
        calls = {"create": create, "__init__": reopen, "reindex": valuer.reindex}
        return {f"Valuer.{name}": accepted(call) for name, call in calls.items()}


def _python(settings):
    for name in stream_valuer.__all__:
        thing = getattr(stream_valuer, name)
        if not inspect.isclass(thing):
            yield from _signature(name, thing, settings) if callable(thing) else [(name, {})]
        elif issubclass(thing, BaseException):
            yield name, {"bases": [base.__name__ for base in thing.__mro__[1:-1]]}
        elif dataclasses.is_dataclass(thing):
            yield name, {"attributes": [spec.name for spec in dataclasses.fields(thing)]}
        else:
            yield name, {}
            for member, function in inspect.getmembers(thing, inspect.isroutine):
                if member[0] != "_" or member in ("__init__", "__enter__", "__exit__"):
                    yield from _signature(f"{name}.{member}", function, settings)


def _signature(name, function, settings):
    """A method shows `self` and a class method does not, which tells the two apart."""
    named = [
        each
        for each in inspect.signature(function).parameters.values()
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
    keywords = [each.name for each in named if each.kind != each.POSITIONAL_ONLY]
    facts = {
        "positional": [each.name for each in named if each.kind != each.KEYWORD_ONLY],
        "keywords": keywords + settings.get(name, []),
        "required": [each.name for each in named if each.default is each.empty],
    }
    yield name, facts
    for each in named:
        if each.default is not each.empty:
            yield f"{name}({each.name})", _default(each.name, each.default)


def _routes(api):
    def alternatives(schema):
        if "$ref" in schema:
            schema = api["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
        yield schema
        for each in schema.get("anyOf", []):
            yield from alternatives(each)

    def fields(schema, prefix=""):
        for each in alternatives(schema):
            if "items" in each:
                yield from fields(each["items"], prefix)
            for name, inner in each.get("properties", {}).items():
                yield prefix + name
                yield from fields(inner, f"{prefix}{name}.")

    def body(message):
        content = message.get("content", {})
        names = {name for each in content.values() for name in fields(each.get("schema", {}))}
        return {"media": list(content), "fields": sorted(names)}

    for path, operations in api["paths"].items():
        for method, operation in operations.items():
            route, parameters = f"{method.upper()} {path}", operation.get("parameters", [])
            required = [each["name"] for each in parameters if each.get("required")]
            yield route, {"required": required, "codes": sorted(operation["responses"])}
            for each in parameters:
                schema, facts = each["schema"], {"in": each["in"]}
                if choices := [x for one in alternatives(schema) for x in one.get("enum", [])]:
                    facts["choices"] = choices
                if "default" in schema:
                    facts |= _default(each["name"], schema["default"])
                yield f"{route} parameter {each['name']}", facts
            if "requestBody" in operation:
                yield f"{route} request", body(operation["requestBody"])
            errors = [each for code, each in operation["responses"].items() if code >= "400"]
            if names := {name for each in errors for name in body(each)["fields"]}:
                yield f"{route} errors", {"fields": sorted(names)}
            for code, response in operation["responses"].items():
                if code < "400":
                    yield f"{route} response {code}", body(response)


def _metrics(text):
    """Without the series that the Prometheus client adds by itself."""
    return {
        series.name: {"type": family.type, "labels": sorted(series.labels)}
        for family in text_string_to_metric_families(text)
        for series in family.samples
        if series.name.startswith("stream_valuer_") and not series.name.endswith("_created")
    }


def _run(*arguments):
    """A command's output. In this process, since starting one takes a second each time."""
    arguments = list(map(str, arguments))
    with redirect_stdout(io.StringIO()) as output:
        make_app(arguments)(arguments, standalone_mode=False)
    return output.getvalue()


def _header(text):
    return {"columns": text.splitlines()[0].split(",")}


def _table(command, out, *arguments):
    _run(*command.split(), "--out", out, *arguments)
    return _header(out.read_text())


def _written_tables(store):
    commands = ("export", "export --owners", "payouts --budget 100", "prune")
    return {each: _table(each, store.with_suffix(".csv"), "--dir", store) for each in commands}


def _one_shot_tables(folder, sample, owners, settings):
    pairs = zip(sample.documents(), owners, strict=True)
    documents = [document | {"owner": owner, "text": "text"} for document, owner in pairs]
    arguments = [
        write_lines(folder / "corpus.jsonl", documents),
        write_lines(folder / "queries.jsonl", sample.queries()),
        *(f"--{name.replace('_', '-')}={value}" for name, value in settings.items()),
    ]
    out = folder / "values.csv"
    return {each: _table(each, out, *arguments) for each in ("value", "value --owners")}


def _served_tables(worker, store):
    paths = ("/v1/export", "/v1/export?owners=true")
    tables = {f"GET {path}": _header(worker.http.get(path).text) for path in paths}
    for pattern in ("snapshots/values-*.parquet", "snapshots/owners/values-*.parquet"):
        tables[pattern] = _value_file(store, pattern)
    return tables


def _value_file(store, pattern):
    paths = wait_for(lambda: list(store.glob(pattern)), explain=lambda: f"No {pattern}.")
    with paths[0].open("rb") as file:
        schema = pq.read_schema(file)
    metadata = {key.decode(): json.loads(value) for key, value in schema.metadata.items()}
    return {"columns": schema.names, "metadata": list(_keys(metadata))}


def _keys(value, prefix=""):
    """The dotted paths in some JSON. A list is known by its first item."""
    if isinstance(value, list) and value:
        yield from _keys(value[0], prefix)
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield prefix + key
            if key not in ("offsets", "rejected_by_reason"):  # their keys are data
                yield from _keys(inner, f"{prefix}{key}.")


def _as_text(surface):
    """JSON with one part a line."""
    blocks = []
    for kind, parts in sorted(surface.items()):
        lines = [f"  {json.dumps(part)}: {json.dumps(parts[part])}" for part in sorted(parts)]
        blocks.append(f' "{kind}": {{\n' + ",\n".join(lines) + "\n }")
    return "{\n" + ",\n".join(blocks) + "\n}\n"


def main():
    release = ".".join(version("stream-valuer").split(".")[:2])
    target = Path(__file__).with_name(f"surface-{release}.json")
    if target.exists():
        sys.exit(f"{target.name} exists, and a release's record is never replaced.")
    target.write_text(_as_text(observe()))


if __name__ == "__main__":
    main()
