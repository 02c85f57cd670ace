"""Valuing logs of served rankings in one shot."""

from pathlib import Path
from typing import Annotated

import typer

from stream_valuer.cli import screen
from stream_valuer.cli.options import Graded, Out, Owners, refuse_columns
from stream_valuer.errors import InputError
from stream_valuer.settings import FileSettings, Game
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
) -> None:
    """Value the rankings that a retriever served, by their feedback: no vectors, no store."""
    from stream_valuer.cli.commands.results import write_values
    from stream_valuer.cli.inputs import refuse_overwriting
    from stream_valuer.engine import check_served_game, join_all, value_served_once
    from stream_valuer.formats.files.exports import check_export_path
    from stream_valuer.formats.files.log_tables import read_catalog
    from stream_valuer.formats.files.logs import read_logs
    from stream_valuer.model.traffic import DocumentNumbers, GradedRankings

    refuse_columns(context, has_catalog=catalog is not None)
    logs = [*logs, *([Path(files.qrels)] if files.qrels else [])]
    check_export_path(out)
    refuse_overwriting(out, *logs, catalog)
    if [str(path) for path in (*logs, catalog)].count("-") > 1:
        raise InputError("Only one file can come from standard input.")
    documents = list(read_catalog(catalog, files)) if catalog else []
    has_owners = bool(served.owner_pattern) or any(document.owner for document in documents)
    if owners and not has_owners:
        raise InputError("--owners needs --owner-pattern, or a --catalog with an owner column.")
    check_served_game(game, has_owners=has_owners)
    numbers = DocumentNumbers(document.id for document in documents)
    with screen.progress() as progress:
        log = join_all(read_logs(logs, traffic, files, graded=graded), served, numbers, progress)
    screen.beside(out, log.summary())
    screen.warn(*log.warnings())
    rankings = GradedRankings.of(log.queries, game.k)
    report, warnings = value_served_once(rankings, numbers.ids, documents, game, served)
    screen.warn(*warnings)
    write_values(report, out, game, owners=owners)
