"""Commands that feed a store and settle it."""

from pathlib import Path
from typing import Annotated

import typer

from stream_valuer.cli import screen
from stream_valuer.cli.options import (
    Again,
    Dir,
    OptionalDir,
    QueriesFile,
    Token,
    Url,
    given_most_directly,
)
from stream_valuer.errors import InputError, StreamValuerError
from stream_valuer.settings import FileSettings, JournalSettings, KafkaSettings, ServeSettings


def serve(
    dir: Dir, settings: ServeSettings, kafka_settings: KafkaSettings, journal: JournalSettings
) -> None:
    """Run a worker: the API, the web page, periodic settling and, with --kafka, a consumer."""
    import logging

    from stream_valuer.service.logs import set_up_logs
    from stream_valuer.service.worker import run_worker

    set_up_logs(as_json=settings.log_format == "json")
    try:
        run_worker(dir, settings, kafka_settings, journal)
    except StreamValuerError as error:
        logging.getLogger(__name__).error("%s", error)
        raise typer.Exit(1) from error


def send(
    context: typer.Context,
    queries: QueriesFile,
    kafka_settings: KafkaSettings,
    files: FileSettings,
    url: Url = None,
    token: Token = None,
    again: Again = False,
) -> None:
    """Send a file of queries to Kafka or to a worker. Sending it twice counts it once."""
    from stream_valuer.cli.sending import keyed_batches, send_to_kafka, send_to_worker

    url = url if given_most_directly(context, "kafka", "url") == "url" else None
    if files.skip_bad:
        screen.warn("--skip-bad does not apply to `send`: the worker judges each record.")
    with screen.progress() as progress:
        batches = keyed_batches(queries, files, again=again, progress=progress)
        outcome = (
            send_to_worker(batches, url, token) if url else send_to_kafka(batches, kafka_settings)
        )
    print(outcome)


def replay(
    queries: QueriesFile,
    dir: Dir,
    journal: JournalSettings,
    files: FileSettings,
    again: Again = False,
    allow_unmatched: Annotated[
        bool,
        typer.Option("--allow-unmatched", help="Go on though the first queries match nothing."),
    ] = False,
) -> None:
    """Run a file of queries through the live path, with no server. It resumes where it stopped."""
    from stream_valuer.cli.earlier_readings import counted_once
    from stream_valuer.cli.matching import refusing_unmatched
    from stream_valuer.engine.engine import Engine
    from stream_valuer.engine.ingest.replay import BATCH_SIZE
    from stream_valuer.formats.files.column_map import ColumnMap
    from stream_valuer.formats.files.reading import read_queries
    from stream_valuer.formats.files.source import name_of

    with Engine(dir, journal) as engine, screen.progress() as progress:
        layouts: list[ColumnMap] = []
        labels = engine.corpus.labels.texts
        batches = read_queries(queries, engine.schema, files, BATCH_SIZE, labels, layouts)
        if not again:
            batches = counted_once(batches, layouts, engine.n_replayed)
        if not allow_unmatched:
            batches = refusing_unmatched(batches, engine.corpus, name_of(queries))
        result = engine.replay(batches, again=again, progress=progress)
        status = engine.status()
    print(f"Took {screen.count(result.queries, 'query', 'queries')}; {dir} has {status.queries:,}.")
    if result.skipped:
        screen.warn(
            f"Skipped {screen.count(result.skipped, 'record')} already replayed into this store. "
            "To count them a second time, pass --again."
        )
    screen.warn(*status.warnings)
    if first := result.first_rejection:
        message = (
            f"Rejected {screen.count(result.rejected, 'record')}; `stream-valuer rejections "
            f"--dir {dir}` lists them. Replay mended ones in a file of their own. The first is "
            f"{first.place}: {first.detail}"
        )
        if not result.queries:
            raise InputError(message)
        screen.warn(message)


def settle(
    context: typer.Context, dir: OptionalDir = None, url: Url = None, token: Token = None
) -> None:
    """Replace live values by exact ones, until nothing is left."""
    from stream_valuer.cli.remote import Remote
    from stream_valuer.engine.engine import Engine
    from stream_valuer.store.entries import Drift

    target = _target(context, dir, url)
    if isinstance(target, str):
        with Remote(target, token) as remote:
            answer = remote.post("/v1/settle")["drift"]
        print(Drift(**answer).summary() if answer else "Nothing to settle.")
        return
    with Engine(target) as engine, screen.progress() as progress:
        drift, left = engine.settle(progress), engine.status().live_queries
    print(drift.summary() if drift else "Nothing to settle.")
    if left:
        screen.warn(f"{left:,} live queries are only in Kafka; a worker with --kafka settles them.")


def update(
    context: typer.Context,
    changes: Annotated[Path, typer.Argument(help="Documents by id; `delete` marks deletions.")],
    files: FileSettings,
    dir: OptionalDir = None,
    url: Url = None,
    token: Token = None,
) -> None:
    """Add, replace, relabel, reassign and delete documents from a file."""
    from stream_valuer.cli.updating import update_store, update_worker

    target = _target(context, dir, url)
    with screen.progress() as progress:
        n_changed, n_records = (
            update_worker(changes, files, target, token, progress)
            if isinstance(target, str)
            else update_store(changes, files, target, progress)
        )
    print(f"{n_changed:,} of {screen.count(n_records, 'record')} changed the corpus.")


def accept_gap(dir: Dir, kafka_settings: KafkaSettings) -> None:
    """Carry on after Kafka has lost unread queries, or the topic was recreated."""
    from stream_valuer.engine.engine import Engine
    from stream_valuer.kafka.gaps import accept_gaps

    if not kafka_settings.kafka:
        raise InputError("Pass the worker's --kafka, --topic and --group.")
    with Engine(dir) as engine:
        print("\n".join(accept_gaps(engine, kafka_settings)) or "There is no gap to accept.")


def _target(context: typer.Context, dir: Path | None, url: str | None) -> Path | str:
    """A store's folder, or a worker's address."""
    return str(url) if given_most_directly(context, "dir", "url") == "url" else Path(str(dir))
