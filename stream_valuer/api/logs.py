"""`value_logs`: what `value-served` does, in one call."""

import logging
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import fields
from pathlib import Path
from typing import Any

from stream_valuer.api.arguments import refuse_rest, take, to_path
from stream_valuer.api.log_jobs import Logs, run_log_job
from stream_valuer.api.values import Values, values_of
from stream_valuer.api.wording import in_arguments, naming_arguments
from stream_valuer.engine import Workers
from stream_valuer.errors import InputError
from stream_valuer.formats.traffic.frames import is_frame
from stream_valuer.model.records import Players
from stream_valuer.settings import (
    FileSettings,
    Game,
    KafkaSettings,
    ServedSettings,
    SourceSettings,
    TrafficSettings,
)
from stream_valuer.settings.files import LogOptions

logger = logging.getLogger(__name__)

_OF_CATALOGS = ("id_column", "text_column", "label_column", "owner_column")


@naming_arguments()
def value_logs(
    *logs: Any,
    catalog: str | os.PathLike[str] | None = None,
    owners: bool = False,
    graded: bool = False,
    executor: Executor | None = None,
    scratch: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Values:
    """The Shapley value of each served document, or of each owner, from logs of any size.

    Args:
        logs: Rankings and feedback, one by one or in a list. Each is a file, a folder of parts,
            "kafka:TOPIC[:FORMAT]", a pandas or polars frame, or an Arrow table.
        catalog: A file of ids with text, labels or owners.
        owners: Whether the result is per owner, by `owner_pattern` or the catalog.
        graded: Whether to divide the grades in `qrels` by the highest.
        executor: Runs the tasks: threads, processes, or Dask's `client.get_executor()`. By
            default they run on this machine's cores.
        scratch: Where the logs wait, split by query id; by default TMPDIR. Every worker must
            see it, and the files, under the same paths.
        settings: The options of `stream-valuer value-served`, such as `k=5`, `skip_bad=True`,
            `ranking_field="hits.id"`, `action={"click": 1}` or `kafka="broker:9092"`.

    Raises:
        InputError: For bad input, or a worker that does not see it.

    >>> import pyarrow as pa
    >>> searches = pa.table({"query_id": ["q"], "ranking": [["a", "b", "c"]]})
    >>> clicks = pa.table({"query_id": ["q"], "document_id": ["b"]})
    >>> result = value_logs([searches, clicks], k=1)
    >>> dict(zip(result.ids, result.values.tolist()))
    {'a': -0.5, 'b': 0.5, 'c': 0.0}
    """
    if not isinstance(owners, bool):
        raise InputError(
            "--owners must be True or False. Name the owners with --owner-pattern or --catalog."
        )
    given = {name for name, value in settings.items() if value is not None}
    settings = _as_flags_give_them(settings)
    game, served = take(Game, settings), take(ServedSettings, settings)
    options = LogOptions(take(FileSettings, settings), take(TrafficSettings, settings), graded)
    read = Logs(
        _listed(logs), options, take(KafkaSettings, settings), take(SourceSettings, settings)
    )
    refuse_rest(settings)
    _refuse_idle(given, read, has_catalog=catalog is not None)
    workers = Workers(executor, to_path(scratch, "scratch"))
    result = run_log_job(read, game, served, to_path(catalog, "catalog"), workers, owners=owners)
    logger.info("%s", in_arguments(result.summary))
    for note in result.warnings:
        warnings.warn(in_arguments(note), stacklevel=3)
    return values_of(result.report, Players.chosen(owners=owners))


def _listed(logs: Iterable[Any]) -> list[Any]:
    listed = [each for log in logs for each in (log if _is_list(log) else [log])]
    if not listed:
        raise InputError("There are no logs. Give a path or a frame.")
    for at, log in enumerate(listed):
        if isinstance(log, str | os.PathLike):
            listed[at] = Path(log)
        elif not is_frame(log):
            raise InputError(
                f"logs[{at}] is a {type(log).__name__}. Give a path, a pandas or polars DataFrame, "
                "or an Arrow table."
            )
    return listed


def _is_list(logs: Any) -> bool:
    return isinstance(logs, list | tuple | Iterator) and not is_frame(logs)


def _as_flags_give_them(settings: dict[str, Any]) -> dict[str, Any]:
    """A setting that may be repeated takes one text, a list, or a map for NAME=VALUE."""
    groups = (TrafficSettings, KafkaSettings, SourceSettings)
    repeated = {spec.name for group in groups for spec in fields(group) if spec.default == ()}
    settings = dict(settings)
    for name in repeated & settings.keys():
        value = settings[name] or ()
        if isinstance(value, Mapping):
            value = [f"{key}={each}" for key, each in value.items()]
        settings[name] = tuple(value) if isinstance(value, list | tuple) else (value,)
        if not all(isinstance(each, str) for each in settings[name]):
            raise InputError(f"{name} must be text, or a list of texts.")
    if qrels := to_path(settings.get("qrels"), "qrels"):
        settings["qrels"] = str(qrels)
    return settings


def _refuse_idle(given: set[str], logs: Logs, *, has_catalog: bool) -> None:
    idle = logs.idle_settings(has_catalog=has_catalog)
    for name in sorted(given):
        if name.endswith("_column") and not (has_catalog and name in _OF_CATALOGS):
            idle[name] = "does not apply to a log. Use a setting such as --query-id-field"
        if name in idle:
            raise InputError(f"`{name}` {idle[name]}.")
