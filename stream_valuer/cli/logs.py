"""Logs of served queries and feedback, for the commands that also take queries with vectors."""

from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Literal

import numpy as np
from msgspec.structs import asdict

from stream_valuer.cli import screen
from stream_valuer.engine import feedback_warnings, ignored_in_words
from stream_valuer.errors import InputError, count
from stream_valuer.formats.files.as_messages import FileMessages
from stream_valuer.formats.files.folders import is_pattern
from stream_valuer.formats.files.preview import preview
from stream_valuer.formats.files.reading import skip_or_stop
from stream_valuer.formats.traffic.files import NoQrelsError, read_log
from stream_valuer.formats.traffic.format_2 import as_sent_by_format_2
from stream_valuer.formats.traffic.native import (
    Feedback,
    NativeRecord,
    ServedQuery,
    as_native,
    encode_records,
)
from stream_valuer.model.traffic import Kind, Traffic, count_ignored
from stream_valuer.settings.files import LogOptions

_READ_SIZE = 1024


@dataclass
class LogFile:
    path: Path
    options: LogOptions
    # What `messages` has met.
    ignored: Counter[str] = field(default_factory=Counter)
    n_feedback: int = 0
    _start: list[bytes] = field(default_factory=list)  # the messages that identify the file

    def messages(self, size: int) -> Iterator[FileMessages]:
        """In native form. A bad record has none, so it cannot be left to a worker to reject."""
        encoded = self._encoded()
        while messages := FileMessages(islice(encoded, size)):
            messages.identity = (self._start + messages[len(self._start) :])[: len(messages)]
            yield messages

    def is_log(self) -> bool:
        """Whether the file is a log, and not queries that a store with vectors takes."""
        if not (self.path.is_file() or self.path.is_dir() or is_pattern(self.path)):
            return False  # a pipe can be read only once
        try:
            with screen.held_notes(), closing(self._batches(128)) as batches:
                found = next((each for each in batches if each.records or each.rejections), None)
        except NoQrelsError:
            return not self._reads_as("queries", "documents")
        except InputError:
            return False
        if found is None or not found.records:
            return False
        is_feedback = found.records.numbers("kind") == Kind.FEEDBACK
        judged = found.records.take(is_feedback).lists("judged")[1]
        is_sure = judged.null_count < len(judged) and "query_id" in found.usage.keys
        return is_sure or not self._reads_as("queries")

    def show(self, limit: int) -> None:
        """For `inspect`."""
        with closing(self._batches(_READ_SIZE)) as batches:
            show_batch(next(batches, Traffic(0)), limit)

    def _batches(self, size: int) -> Generator[Traffic]:
        return read_log(self.path, self.options, size)

    def _reads_as(self, *roles: Literal["queries", "documents"]) -> bool:
        for role in roles:
            with screen.held_notes(), suppress(InputError):
                if preview(self.path, role, self.options.files, "classification").is_usable:
                    return True
        return False

    def _encoded(self) -> Iterator[bytes]:
        for batch in self._batches(_READ_SIZE):
            for rejection in batch.rejections:
                skip_or_stop(self.options.files, rejection.place, rejection.detail)
            for kind, n in batch.ignored.items():
                count_ignored(self.ignored, kind, n)
            self.n_feedback += batch.n_feedback
            if batch.records and not self._start:
                self._start = as_sent_by_format_2(batch, self.options.traffic)
            yield from encode_records(batch.records)


def show_batch(batch: Traffic, limit: int) -> None:
    """Print the first records of each kind, and the first bad ones."""
    kinds, counts = batch.records.numbers("kind"), []
    for title, singular, which, columns in (
        ("queries", "query", (kinds >= Kind.QUERY) & (kinds <= Kind.NUMBERED_PAGE), _QUERY_COLUMNS),
        (
            "impressions",
            "impression",
            (kinds > Kind.NUMBERED_PAGE) & (kinds < Kind.SPAN),
            _QUERY_COLUMNS,
        ),
        ("feedback", "feedback", kinds == Kind.FEEDBACK, _FEEDBACK_COLUMNS),
    ):
        records = as_native(batch.records.take(np.flatnonzero(which)[:limit]))
        if records:
            screen.table(f"The first {title}", map(_shown, records), columns)
        if records or title != "impressions":
            counts.append(count(int(which.sum()), singular, title))
    screen.warn(*(f"{each.place}: {each.detail}" for each in batch.rejections[:limit]))
    checked = count(batch.n_messages, "record")
    print(f"\nChecked {checked}: {', '.join(counts)}, {len(batch.rejections):,} bad.")
    screen.warn(*tell_ignored(batch.ignored, batch.n_feedback))


def tell_ignored(ignored: Counter[str], n_feedback: int) -> list[str]:
    """Print what a log held beside queries and feedback. Returns any warning about that."""
    if ignored:
        print(f"Ignored {count(ignored.total(), 'record')}: {ignored_in_words(ignored)}.")
    return feedback_warnings(n_feedback, 0, ignored)


_QUERY_COLUMNS = (*ServedQuery.__struct_fields__, "offset", "page", "rank", "score")
_FEEDBACK_COLUMNS = (*Feedback.__struct_fields__, "vote")
_PLACES = {Kind.PAGE: "offset", Kind.NUMBERED_PAGE: "page", Kind.SCORED_ROW: "score"}


def _shown(record: NativeRecord) -> dict[str, str]:
    cells = {name: cell for name, cell in asdict(record).items() if cell is not None}
    if record.time is not None:
        cells["time"] = datetime.fromtimestamp(record.time, UTC).strftime("%Y-%m-%d %H:%M:%SZ")
    if (piece := cells.pop("piece", None)) and piece.kind != Kind.QUERY:
        place = -piece.place if piece.kind == Kind.SCORED_ROW else piece.place
        cells[_PLACES.get(piece.kind, "rank")] = f"{place:g}"
    return {name: str(cell)[:60] for name, cell in cells.items()}
