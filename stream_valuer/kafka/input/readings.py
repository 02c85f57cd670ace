"""Which sources a group has, and how it reads each. That changes the values, as the game does.

The group's list lies in the directory. A starting worker may add sources to it. Any other
difference is refused, until an operator changes the list with `change-sources`.
"""

import uuid
from collections.abc import Collection, Mapping
from contextlib import closing
from typing import TypeAlias

from stream_valuer.engine import Engine
from stream_valuer.errors import ConflictError
from stream_valuer.kafka.client.topics import find_topic, open_source
from stream_valuer.kafka.input.records import split_source_name
from stream_valuer.kafka.snapshots.directory import SourceList
from stream_valuer.kafka.snapshots.lineage import command_for
from stream_valuer.kafka.snapshots.replicas import Replicas
from stream_valuer.settings import KafkaSettings
from stream_valuer.store.snapshot import FORMAT

# By topic: the source's format and the flags that apply to it, as on a command line.
Readings: TypeAlias = Mapping[str, str]


def register_sources(replicas: Replicas, ours: Readings) -> None:
    """Refuse a starting worker that differs from its group, and add its new sources to the list."""
    while True:
        listed = replicas.read_source_list()
        theirs = listed.readings if listed else _read_before(replicas, ours)
        _refuse_differences(replicas, ours, theirs, theirs)
        if (listed.readings if listed else {}) == ours:
            return
        _write(replicas, listed, ours)  # of workers that do this at once, the first in the log wins


def check_sources(replicas: Replicas, ours: Readings) -> None:
    """Stop a running worker if one of its sources has been changed. Others may have been added."""
    if listed := replicas.source_list:
        _refuse_differences(replicas, ours, listed.readings, ours)


def change_sources(
    engine: Engine, settings: KafkaSettings, wanted: Readings, *, confirmed: bool
) -> list[str]:
    """Replace the group's list. A dry run unless `confirmed`. Returns a report, in sentences."""
    with closing(Replicas(engine, settings)) as replicas:
        persist = replicas.broker.persist
        persist(lambda: [open_source(replicas.broker, name) for name in wanted])
        listed = persist(replicas.read_source_list)
        old = listed.readings if listed else persist(lambda: _read_before(replicas, wanted))
        changes = [
            f"{name}: from {_in_words(old, name)} to {_in_words(wanted, name)}."
            for name in sorted({*old, *wanted})
            if old.get(name) != wanted.get(name)
        ]
        if not changes:
            return [f"The group {settings.group} reads its sources like this already."]
        if not confirmed:
            return [*changes, "Stop the workers, and add --yes to make these changes."]
        persist(lambda: _write(replicas, listed, wanted))
    return [*changes, "What is counted stays as it is. Start the workers with these flags."]


def _refuse_differences(
    replicas: Replicas, ours: Readings, theirs: Readings, names: Collection[str]
) -> None:
    differences = [
        f"for {name} the group has {_in_words(theirs, name)}, and this worker "
        f"{_in_words(ours, name)}"
        for name in sorted(names)
        if ours.get(name) != theirs.get(name)
    ]
    if differences:
        settings = replicas.broker.settings
        raise ConflictError(
            f"This worker would read the sources unlike its group {settings.group}: "
            f"{'; '.join(differences)}. Give it the group's flags. To change the group on purpose, "
            f"run {command_for('change-sources', replicas.engine, settings)} with every --source "
            "and the flags that you want."
        )


def _read_before(replicas: Replicas, ours: Readings) -> Readings:
    """In place of a list, as after an upgrade or a move: the topics that have been read here."""
    readings, known = {}, replicas.engine.replication.source_positions()
    for name, topic_id in set(map(split_source_name, known)):
        if (topic := find_topic(replicas.broker, name)) and topic.id == topic_id:
            readings[name] = ours.get(name, f"--source {name}")
    return readings


def _write(replicas: Replicas, before: SourceList | None, readings: Readings) -> None:
    revision = before.revision + 1 if before else 1
    replicas.write_source_list(SourceList(uuid.uuid4().hex, revision, {**readings}, format=FORMAT))


def _in_words(readings: Readings, name: str) -> str:
    return f"`{readings[name]}`" if name in readings else "no --source"
