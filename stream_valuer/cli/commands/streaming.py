"""Commands that feed a store and settle it."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from stream_valuer.cli import screen
from stream_valuer.cli.options import (
    FOR_LOGS,
    Again,
    Dir,
    Graded,
    OptionalDir,
    QueriesFile,
    Token,
    Url,
    given_most_directly,
    refuse_columns,
    refuse_flags,
)
from stream_valuer.errors import InputError, StreamValuerError, count
from stream_valuer.settings import (
    FileSettings,
    JournalSettings,
    KafkaSettings,
    ServeSettings,
    SourceSettings,
    TrafficSettings,
)
from stream_valuer.settings.files import LogOptions


def serve(
    dir: Dir,
    settings: ServeSettings,
    kafka_settings: KafkaSettings,
    journal: JournalSettings,
    sources: SourceSettings,
    traffic: TrafficSettings,
) -> None:
    """Run a worker: the API, the web page, periodic settling and, with --kafka, a consumer."""
    import logging

    from stream_valuer.service.logs import set_up_logs
    from stream_valuer.service.worker import run_worker

    set_up_logs(as_json=settings.log_format == "json")
    try:
        run_worker(dir, settings, kafka_settings, journal, sources, traffic)
    except StreamValuerError as error:
        logging.getLogger(__name__).error("%s", error)
        raise typer.Exit(1) from error


def send(
    context: typer.Context,
    queries: QueriesFile,
    kafka_settings: KafkaSettings,
    files: FileSettings,
    traffic: TrafficSettings,
    url: Url = None,
    token: Token = None,
    again: Again = False,
    served: Annotated[
        bool, typer.Option("--served", help="It is a log of rankings, if its content cannot tell.")
    ] = False,
    graded: Graded = False,
) -> None:
    """Send a file of queries to Kafka or to a worker. Sending it twice counts it once."""
    from stream_valuer.cli.logs import LogFile, tell_ignored
    from stream_valuer.engine import Read, keyed_batches
    from stream_valuer.formats.files.reading import read_messages
    from stream_valuer.kafka.input.sending import send_to_kafka
    from stream_valuer.web.client import ClassCodes, send_to_worker, worker_embeds

    url = url if given_most_directly(context, "kafka", "url") == "url" else None
    log = LogFile(queries, LogOptions(files, traffic, graded))
    read: Read = log.messages
    if is_log := bool(served or traffic.paths or log.is_log()):
        refuse_columns(context)
    else:
        refuse_flags(
            context, FOR_LOGS, "is for a log of served rankings; if this is one, add --served"
        )
        embeds, keeps_codes = partial(worker_embeds, url, token), ClassCodes(url, token).are_kept
        read = partial(read_messages, queries, files, embeds=embeds, keeps_codes=keeps_codes)
        if files.skip_bad:
            screen.warn("--skip-bad does not apply to `send`: the worker judges each record.")
    with screen.progress() as progress:
        batches = keyed_batches(queries, read, again=again, progress=progress)
        if is_log:
            batches.unit = "record", "records"
        outcome = (
            send_to_worker(batches, url, token) if url else send_to_kafka(batches, kafka_settings)
        )
    print(outcome)
    screen.warn(*tell_ignored(log.ignored, log.n_feedback))


def replay(
    context: typer.Context,
    queries: QueriesFile,
    dir: Dir,
    journal: JournalSettings,
    files: FileSettings,
    traffic: TrafficSettings,
    again: Again = False,
    graded: Graded = False,
    allow_unmatched: Annotated[
        bool,
        typer.Option("--allow-unmatched", help="Go on though the first queries match nothing."),
    ] = False,
) -> None:
    """Run a file of queries through the live path, with no server. It resumes where it stopped."""
    from stream_valuer.cli.logs import LogFile, tell_ignored
    from stream_valuer.engine import Engine, ReplayFile, example_in_words, unmatched_in_words

    with Engine(dir, journal) as engine, screen.progress() as progress:
        if engine.pipeline.takes_traffic():
            refuse_columns(context)
        else:
            refuse_flags(context, FOR_LOGS, "is for a store that was made with `init --served`")
        file = ReplayFile(queries, files, traffic, graded, again, allow_unmatched)
        result, status = engine.replay(file, progress), engine.status()
    feedback = f" and {count(result.feedback, 'feedback record')}" if status.served else ""
    taken = count(result.queries, "query", "queries") + feedback
    held = count(status.queries, "query", "queries") if feedback else f"{status.queries:,}"
    print(f"Took {taken}; {dir} has {held}.")
    advice = tell_ignored(result.ignored, result.feedback)
    if result.repeated:
        print(f"{count(result.repeated, 'record')} repeated what the store had.")
    if status.unmatched_feedback:
        print(f"Unmatched feedback so far: {unmatched_in_words(status.unmatched_by_cause)}.")
        print(*(f"  {example_in_words(each)}" for each in status.unmatched_examples[:5]), sep="\n")
    if result.skipped:
        screen.warn(f"Skipped {count(result.skipped, 'record')} already replayed into this store.")
    screen.warn(*status.warnings, *(advice if status.feedback and result.queries else ()))
    if first := result.first_rejection:
        message = (
            f"Rejected {count(result.rejected, 'record')}; `stream-valuer rejections "
            f"--dir {dir}` lists them. Replay mended ones in a file of their own. The first is "
            f"{first.place}: {first.detail}"
        )
        if not (result.queries or result.feedback):
            if not status.served and LogFile(queries, LogOptions(files, traffic, graded)).is_log():
                message += " If this is a log of rankings, make its store with `init --served`."
            raise InputError(message)
        screen.warn(message)


def settle(
    context: typer.Context,
    dir: OptionalDir = None,
    url: Url = None,
    token: Token = None,
    share: Annotated[
        float, typer.Option(help="Settle only a random share, whose drift corrects the rest.")
    ] = 1.0,
) -> None:
    """Replace live values by exact ones, until nothing is left."""
    from stream_valuer.engine import Engine, error_in_words
    from stream_valuer.store.entries import Drift
    from stream_valuer.web.client import Remote

    target = _target(context, dir, url)
    if isinstance(target, str):
        with Remote(target, token) as remote:
            answer = remote.post("/v1/settle" + f"?share={share}" * (share != 1))["drift"]
            drift = Drift(**answer) if answer else None
            status = remote.get("/v1/status") if share < 1 else {}
    else:
        with Engine(target) as engine, screen.progress() as progress:
            drift, status = engine.settle(progress, share), asdict(engine.status())
    left = status.get("live_queries")
    nothing = "Nothing more falls in that share." if left and share < 1 else "Nothing to settle."
    print(drift.summary() if drift else nothing)
    if left and share < 1:
        print(f"{left:,} queries are not settled. {error_in_words(status.get('estimated_error'))}")
    elif left:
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
    from stream_valuer.cli.commands.updating import update_store, update_worker

    target = _target(context, dir, url)
    with screen.progress() as progress:
        n_changed, n_records = (
            update_worker(changes, files, target, token, progress)
            if isinstance(target, str)
            else update_store(changes, files, target, progress)
        )
    print(f"{n_changed:,} of {count(n_records, 'record')} changed the corpus.")


def _target(context: typer.Context, dir: Path | None, url: str | None) -> Path | str:
    """A store's folder, or a worker's address."""
    return str(url) if given_most_directly(context, "dir", "url") == "url" else Path(str(dir))
