"""Files of served queries and feedback, for the commands that also take queries with vectors."""

from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Literal

from msgspec.structs import asdict

from stream_valuer.cli import screen
from stream_valuer.engine import feedback_warnings, ignored_in_words
from stream_valuer.errors import InputError, count
from stream_valuer.formats.files.as_messages import FileMessages
from stream_valuer.formats.files.logs import read_logs
from stream_valuer.formats.files.preview import preview
from stream_valuer.formats.files.reading import skip_or_stop
from stream_valuer.formats.files.trec import NoQrelsError
from stream_valuer.formats.messages.native import encode_native
from stream_valuer.model.traffic import Feedback, ServedQuery, Traffic, TrafficRecord, count_ignored
from stream_valuer.settings import FileSettings, TrafficSettings


@dataclass
class LogFile:
    path: Path
    files: FileSettings
    traffic: TrafficSettings
    graded: bool = False
    # What `messages` has met.
    ignored: Counter[str] = field(default_factory=Counter)
    n_feedback: int = 0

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

    def is_log(self) -> bool:
        """Whether it is one, and not queries that a store with vectors takes."""
        if not self.path.is_file():  # a pipe can be read only once
            return False
        try:
            with screen.held_notes(), closing(self.batches(128)) as batches:
                found = next((each for each in batches if each.records or each.rejections), None)
        except NoQrelsError:
            return not self._reads_as("queries", "documents")
        except InputError:
            return False
        if found is None or not found.records:
            return False
        has_feedback = any(type(each) is Feedback and each.document_id for each in found.records)
        return has_feedback or not self._reads_as("queries")

    def show(self, limit: int) -> None:
        """For `inspect`."""
        with closing(self.batches(1024)) as batches:
            batch = next(batches, Traffic(0))
        n_feedback = sum(isinstance(each, Feedback) for each in batch.records)
        for title, kind in (("queries", ServedQuery), ("feedback", Feedback)):
            if rows := [_shown(each) for each in batch.records if isinstance(each, kind)][:limit]:
                screen.table(f"The first {title}", rows, list(kind.__struct_fields__))
        screen.warn(*(f"{each.place}: {each.detail}" for each in batch.rejections[:limit]))
        print(
            f"\nChecked {count(batch.n_messages, 'record')}: "
            f"{count(len(batch.records) - n_feedback, 'query', 'queries')}, "
            f"{n_feedback:,} feedback, {len(batch.rejections):,} bad."
        )
        screen.warn(*tell_ignored(batch.ignored, n_feedback))

    def _reads_as(self, *roles: Literal["queries", "documents"]) -> bool:
        for role in roles:
            with screen.held_notes(), suppress(InputError):
                if preview(self.path, role, self.files, "classification").is_usable:
                    return True
        return False

    def _encoded(self) -> Iterator[bytes]:
        for batch in self.batches(1024):
            for rejection in batch.rejections:
                skip_or_stop(self.files, rejection.place, rejection.detail)
            for kind, n in batch.ignored.items():
                count_ignored(self.ignored, kind, n)
            self.n_feedback += sum(isinstance(each, Feedback) for each in batch.records)
            yield from map(encode_native, batch.records)


def tell_ignored(ignored: Counter[str], n_feedback: int) -> list[str]:
    """Print what a log held beside queries and feedback. Returns any warning about that."""
    if ignored:
        print(f"Ignored {count(ignored.total(), 'record')}: {ignored_in_words(ignored)}.")
    return feedback_warnings(n_feedback, 0, ignored)


def _shown(record: TrafficRecord) -> dict[str, str]:
    cells = {name: cell for name, cell in asdict(record).items() if cell is not None}
    if record.time is not None:
        cells["time"] = datetime.fromtimestamp(record.time, UTC).strftime("%Y-%m-%d %H:%M:%SZ")
    return {name: str(cell)[:60] for name, cell in cells.items()}
