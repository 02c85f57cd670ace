"""Open logs of any kind and value them: the job behind both `value_logs` and `value-served`."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from stream_valuer.engine import LogJob, LogValues, Workers, check_served_game, value_logs
from stream_valuer.errors import InputError
from stream_valuer.formats.files.beir import is_beir, qrels_of
from stream_valuer.formats.files.catalogs import read_catalog
from stream_valuer.formats.traffic.files import LogPart, open_logs
from stream_valuer.formats.traffic.frames import FramePart
from stream_valuer.formats.traffic.judged import Qrels
from stream_valuer.formats.traffic.notes import Notes
from stream_valuer.model.records import Progress, no_progress
from stream_valuer.model.traffic import Traffic
from stream_valuer.settings import Game, KafkaSettings, ServedSettings, SourceSettings
from stream_valuer.settings.files import LogOptions, is_topic

_OF_WORKERS = ("topic", "group", "publish_every", "source")
_OF_TEXT = ("encoding", "delimiter")
_TOPIC = re.compile(r"kafka:([A-Za-z0-9._-]{1,249})(?::([^:]+))?")


@dataclass(frozen=True)
class Logs:
    """Some logs, and how to read them."""

    logs: Sequence[Any]  # each a frame or a `Path`, which may name a topic
    options: LogOptions
    kafka: KafkaSettings = field(default_factory=KafkaSettings)
    sources: SourceSettings = field(default_factory=SourceSettings)

    @property
    def _topics(self) -> list[Path]:
        return [each for each in self.logs if isinstance(each, Path) and is_topic(each)]

    @property
    def _files(self) -> list[Path]:
        return [each for each in self.logs if isinstance(each, Path) and not is_topic(each)]

    def idle_settings(self, *, has_catalog: bool = False) -> dict[str, str]:
        """The settings that would do nothing for these logs, each with the reason."""
        idle: dict[str, str] = {}
        if not self._topics:
            names = (spec.name for spec in (*fields(KafkaSettings), *fields(SourceSettings)))
            idle |= dict.fromkeys(names, "is for a log kafka:TOPIC, and there is none")
        if not (self._files or has_catalog or self.options.files.qrels):
            idle |= dict.fromkeys(_OF_TEXT, "is for files, and there is none")
        return idle | dict.fromkeys(_OF_WORKERS, "is for workers. Name a topic as kafka:TOPIC")

    @contextmanager
    def opened(self, *, has_catalog: bool = False) -> Iterator[tuple[list[LogPart], Notes]]:
        """The parts of the files, of the frames and of the topics, in that order."""
        files = open_logs(self._files, self.options) if self._files else []
        qrels = files[0].qrels if files else self._qrels()
        notes = Notes(self.options, qrels, has_catalog=has_catalog)
        others: list[LogPart] = [
            FramePart(f"logs[{at}]", each, self.options.traffic)
            for at, each in enumerate(self.logs)
            if not isinstance(each, Path)
        ]
        with ExitStack() as stack:
            others += self._open_topics(stack) if self._topics else []
            others = [_Judged(each, qrels) if qrels else each for each in others]
            yield [*(part for each in files for part in each.split()), *others], notes

    def _qrels(self) -> Qrels | None:
        if not self.options.files.qrels:
            return None
        path, split = Path(self.options.files.qrels), self.options.files.split
        path = qrels_of(path, split) if path.is_dir() and is_beir(path) else path
        return Qrels([path], self.options)

    def _open_topics(self, stack: ExitStack) -> list[LogPart]:
        from stream_valuer.kafka.client.broker import Broker
        from stream_valuer.kafka.input.log import open_topic_log

        forms: dict[str, str] = {}
        for log in self._topics:
            if not (found := _TOPIC.fullmatch(str(log))):
                raise InputError(
                    "A topic is named as kafka:TOPIC or kafka:TOPIC:FORMAT, such as "
                    "kafka:events:ubi. The brokers go in --kafka."
                )
            if found[1] in forms:
                raise InputError(f"The topic {found[1]} is named twice. Give it one format.")
            forms[found[1]] = found[2] or "native"
        if not self.kafka.kafka:
            raise InputError(f"{self._topics[0]} needs its brokers. Give them with --kafka.")
        broker = stack.enter_context(closing(Broker(self.kafka)))
        return [
            part
            for name, form in forms.items()
            for part in open_topic_log(broker, name, form, self.options.traffic, self.sources)
        ]


@dataclass(frozen=True)
class _Judged:
    part: LogPart
    qrels: Qrels
    travels = False

    @property
    def name(self) -> str:
        return self.part.name

    def batches(self, size: int) -> Iterator[Traffic]:
        for batch in self.part.batches(size):
            self.qrels.apply(batch)
            yield batch


def run_log_job(
    logs: Logs,
    game: Game,
    served: ServedSettings,
    catalog: Path | None,
    workers: Workers,
    *,
    owners: bool,
    progress: Progress = no_progress,
) -> LogValues:
    files = logs.options.files
    paths = [*(each for each in logs.logs if isinstance(each, Path)), files.qrels, catalog]
    if list(map(str, paths)).count("-") > 1:
        raise InputError("Only one file can come from standard input.")
    documents = list(read_catalog(catalog, files)) if catalog else []
    has_owners = bool(served.owner_pattern) or any(document.owner for document in documents)
    if owners and not has_owners:
        raise InputError("--owners needs --owner-pattern, or a --catalog with an owner column.")
    check_served_game(game, has_owners=has_owners)
    job = LogJob(game, served, files, documents, for_owners=owners, workers=workers)
    with logs.opened(has_catalog=catalog is not None) as (parts, notes):
        return value_logs(parts, job, notes, progress)
