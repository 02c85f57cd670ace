"""Valuing logs of served rankings in one shot."""

from pathlib import Path
from typing import Annotated

import typer

from stream_valuer.cli import screen
from stream_valuer.cli.batch_jobs import Cluster, Scratch, ending_on_signals, running_on
from stream_valuer.cli.options import Graded, Out, Owners, refuse_columns, refuse_flags
from stream_valuer.settings import FileSettings, Game, KafkaSettings, SourceSettings
from stream_valuer.settings.files import LogOptions
from stream_valuer.settings.served import ServedSettings, TrafficSettings

LogPaths = Annotated[
    list[Path],
    typer.Argument(
        help="Rankings and feedback: JSON, tables, UBI, OTLP, TREC runs and qrels, or "
        "kafka:TOPIC[:FORMAT]."
    ),
]
Catalog = Annotated[
    Path | None, typer.Option(help="Ids with text, labels or owners; the column flags are for it.")
]


def value_served(
    context: typer.Context,
    logs: LogPaths,
    out: Out,
    game: Game,
    served: ServedSettings,
    traffic: TrafficSettings,
    files: FileSettings,
    kafka_settings: KafkaSettings,
    sources: SourceSettings,
    catalog: Catalog = None,
    owners: Owners = False,
    graded: Graded = False,
    cluster: Cluster = None,
    scratch: Scratch = None,
) -> None:
    """Value the rankings that a retriever served, by their feedback: no vectors, no store."""
    from stream_valuer.api.log_jobs import Logs, run_log_job
    from stream_valuer.cli.commands.results import write_values
    from stream_valuer.cli.inputs import refuse_overwriting
    from stream_valuer.formats.files.exports import check_export_path

    read = Logs(logs, LogOptions(files, traffic, graded), kafka_settings, sources)
    refuse_columns(context, has_catalog=catalog is not None)
    for name, why in read.idle_settings(has_catalog=catalog is not None).items():
        refuse_flags(context, [name], why)
    check_export_path(out)
    refuse_overwriting(out, *logs, Path(files.qrels) if files.qrels else None, catalog)
    with ending_on_signals():
        with running_on(cluster, scratch) as (workers, progress):
            result = run_log_job(
                read, game, served, catalog, workers, owners=owners, progress=progress
            )
        screen.beside(out, result.summary)
        screen.warn(*result.warnings)
        write_values(result.report, out, game, owners=owners)
