"""Files of served queries and feedback, for the commands that also take queries with vectors."""

from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import msgspec

from stream_valuer.cli import screen
from stream_valuer.errors import InputError
from stream_valuer.formats.files.as_messages import FileMessages
from stream_valuer.formats.files.logs import read_logs
from stream_valuer.formats.files.preview import preview
from stream_valuer.formats.files.reading import skip_or_stop
from stream_valuer.formats.messages.native import encode_native
from stream_valuer.settings import FileSettings, TrafficSettings
from stream_valuer.traffic import Feedback, ServedQuery, Traffic


@dataclass(frozen=True)
class LogFile:
    path: Path
    files: FileSettings
    traffic: TrafficSettings
    graded: bool = False

    def batches(self, size: int) -> Generator[Traffic]:
        """A TREC run takes its judgments from `--qrels`."""
        paths = [self.path, *([Path(self.files.qrels)] if self.files.qrels else [])]
        return read_logs(paths, self.traffic, self.files, graded=self.graded, batch_size=size)

    def messages(self, size: int) -> Iterator[FileMessages]:
        """In native form. A bad record has none, so it cannot be left to a worker to reject."""
        encoded = self._encoded()
        while messages := FileMessages(islice(encoded, size)):
            messages.identity = list(messages)
            yield messages

    def start(self) -> Traffic | None:
        """Its first records, if it is a log and not queries that a store with vectors takes."""
        if not self.path.is_file():  # a pipe can be read only once
            return None
        found = None
        with screen.held_notes(), suppress(InputError), closing(self.batches(128)) as batches:
            found = next((batch for batch in batches if batch.records or batch.rejections), None)
        if found is None or not found.records:
            return None
        with screen.held_notes(), suppress(InputError):
            has_feedback = any(
                isinstance(each, Feedback) and each.document_id for each in found.records
            )
            if (
                not has_feedback
                and preview(self.path, "queries", self.files, "classification").is_usable
            ):
                return None
        return found

    def show(self, limit: int) -> None:
        """For `inspect`."""
        with closing(self.batches(1024)) as batches:
            batch = next(batches, Traffic(0))
        rows = [
            {name: str(cell)[:60] for name, cell in msgspec.to_builtins(record).items()}
            for record in batch.records[:limit]
        ]
        fields = dict.fromkeys(ServedQuery.__struct_fields__ + Feedback.__struct_fields__)
        screen.table("The first records of this log", rows, list(fields))
        screen.warn(*(f"{each.place}: {each.detail}" for each in batch.rejections[:limit]))
        print(
            f"\nChecked {screen.count(batch.n_messages, 'record')}: {len(batch.rejections):,} bad, "
            f"{batch.ignored.total():,} ignored."
        )

    def _encoded(self) -> Iterator[bytes]:
        for batch in self.batches(1024):
            for rejection in batch.rejections:
                skip_or_stop(self.files, rejection.place, rejection.detail)
            yield from map(encode_native, batch.records)
