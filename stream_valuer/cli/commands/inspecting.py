"""The `inspect` command."""

from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from stream_valuer.cli import screen
from stream_valuer.cli.options import option, refuse_columns, refuse_flags
from stream_valuer.errors import InputError, count
from stream_valuer.settings import (
    FileSettings,
    Game,
    KafkaSettings,
    SourceSettings,
    Task,
    TrafficSettings,
)
from stream_valuer.settings.files import LogOptions, is_topic

if TYPE_CHECKING:
    from stream_valuer.api.log_jobs import Logs

_N_MESSAGES = 1024  # of each partition


def inspect(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="A file, a folder, -, or kafka:TOPIC[:FORMAT].")],
    files: FileSettings,
    traffic: TrafficSettings,
    kafka_settings: KafkaSettings,
    sources: SourceSettings,
    role: Annotated[
        Literal["auto", "documents", "queries", "changes", "log"],
        typer.Option("--as", help="What the file holds; auto goes by its columns."),
    ] = "auto",
    task: Annotated[Task, option("task", "The task that it is read for.")] = Game.task,
    limit: Annotated[int, typer.Option(min=1, max=100, help="How many records to show.")] = 5,
) -> None:
    """Show how a file would be read: its columns and its first records. It changes nothing."""
    from stream_valuer.api.log_jobs import Logs
    from stream_valuer.cli.logs import LogFile
    from stream_valuer.formats.files.preview import preview

    read = Logs([file], LogOptions(files, traffic), kafka_settings, sources)
    for name, why in read.idle_settings().items():
        refuse_flags(context, [name], why)
    if is_topic(file):
        if role not in ("auto", "log"):
            raise InputError(f"A topic can only be read as a log, not as {role}. Leave --as out.")
        refuse_columns(context)
        _show_topic(read, limit)
        return
    log = LogFile(file, LogOptions(files, traffic))
    if role == "log" or (role == "auto" and log.is_log()):
        refuse_columns(context)
        log.show(limit)
        return
    previews, errors = {}, []
    roles: list[Any] = ["documents", "queries", "changes"] if role == "auto" else [role]
    with screen.held_notes() as notes:
        for each in roles[: 1 if str(file) == "-" else None]:  # a pipe can be read only once
            try:
                previews[each] = preview(file, each, files, task), list(notes)
            except InputError as error:
                errors.append(error)
            notes.clear()
    usable = [each for each in previews if each != "changes" or role == "changes"] or previews
    if role == "auto" and "changes" in previews and "delete" in previews["changes"][0].fields:
        usable = ["changes"]
    if not usable:
        raise errors[0]
    chosen = max(
        usable, key=lambda each: (previews[each][0].is_usable, len(previews[each][0].fields))
    )
    found, said = previews[chosen]
    print("\n".join(said))
    screen.table("The first records", found.records[:limit], found.fields)
    for fault in found.faults[:limit]:
        screen.warn(fault)
    print(f"\nChecked {count(found.n_records, 'record')}: {len(found.faults):,} bad.")
    if role == "auto":
        print(f"It was read as {chosen}; --as chooses among documents, queries, changes and log.")


def _show_topic(topic: "Logs", limit: int) -> None:
    """The start of every partition, since queries and feedback may lie in different ones."""
    from stream_valuer.cli.logs import show_batch
    from stream_valuer.model.traffic import Records, Traffic

    found = Traffic(0)
    with topic.opened() as (parts, notes):
        for batch in (each for part in parts for each in islice(part.batches(_N_MESSAGES), 1)):
            found.n_messages += batch.n_messages
            found.records = Records.concat([found.records, batch.records])
            found.rejections += batch.rejections
            found.ignored += batch.ignored
            found.usage.add(batch.usage)
        notes.see(parts[0].name, found.usage)
        notes.check_start(found)
    show_batch(found, limit)
