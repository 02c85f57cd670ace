"""Valuing logs of served rankings in one shot."""

from pathlib import Path
from typing import Annotated

import typer

from stream_valuer.cli import screen
from stream_valuer.cli.options import Graded, Out, Owners, refuse_columns
from stream_valuer.errors import InputError
from stream_valuer.settings import FileSettings, Game
from stream_valuer.settings.files import LogOptions
from stream_valuer.settings.served import ServedSettings, TrafficSettings

Logs = Annotated[
    list[Path],
    typer.Argument(help="Rankings and feedback: JSON, tables, UBI, OTLP, or TREC runs and qrels."),
]
Catalog = Annotated[
    Path | None, typer.Option(help="Ids with text, labels or owners; the column flags are for it.")
]


def value_served(
    context: typer.Context,
    logs: Logs,
    out: Out,
    game: Game,
    served: ServedSettings,
    traffic: TrafficSettings,
    files: FileSettings,
    catalog: Catalog = None,
    owners: Owners = False,
    graded: Graded = False,
    scratch: Annotated[
        Path | None, typer.Option(help="Where logs wait, split by query id; by default TMPDIR.")
    ] = None,
) -> None:
    """Value the rankings that a retriever served, by their feedback: no vectors, no store."""
    from stream_valuer.cli.commands.results import write_values
    from stream_valuer.cli.inputs import refuse_overwriting
    from stream_valuer.engine import LogJob, check_served_game, value_logs
    from stream_valuer.formats.files.catalogs import read_catalog
    from stream_valuer.formats.files.exports import check_export_path
    from stream_valuer.formats.traffic.files import open_logs
    from stream_valuer.formats.traffic.notes import Notes

    refuse_columns(context, has_catalog=catalog is not None)
    inputs = [*logs, Path(files.qrels) if files.qrels else None, catalog]
    check_export_path(out)
    refuse_overwriting(out, *inputs)
    if [str(path) for path in inputs].count("-") > 1:
        raise InputError("Only one file can come from standard input.")
    documents = list(read_catalog(catalog, files)) if catalog else []
    has_owners = bool(served.owner_pattern) or any(document.owner for document in documents)
    if owners and not has_owners:
        raise InputError("--owners needs --owner-pattern, or a --catalog with an owner column.")
    check_served_game(game, has_owners=has_owners)
    options = LogOptions(files, traffic, graded)
    opened = open_logs(logs, options)
    job = LogJob(game, served, files, documents, for_owners=owners, scratch=scratch)
    with screen.progress() as progress:
        parts = [part for each in opened for part in each.split()]
        result = value_logs(
            parts, job, Notes(options, opened[0].qrels, has_catalog=bool(catalog)), progress
        )
    screen.beside(out, result.summary)
    screen.warn(*result.warnings)
    write_values(result.report, out, game, owners=owners)
