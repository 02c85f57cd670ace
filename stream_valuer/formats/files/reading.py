"""Documents, queries and changes from files, in bounded memory. "-" is standard input."""

import logging
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import NO_CLICK, RawBatch
from stream_valuer.formats.checks import CorpusChecker, check_changes, check_queries, is_empty
from stream_valuer.formats.fields import cells
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.fields.contents import is_unnamed_index
from stream_valuer.formats.fields.embedders import DEFAULT_EMBEDDER, load_embedder
from stream_valuer.formats.fields.lists import parse_relevant, shows_colon_ids
from stream_valuer.formats.fields.times import with_dates, without_bad_guesses
from stream_valuer.formats.files.as_messages import FileMessages, as_messages, identity_of
from stream_valuer.formats.files.column_map import ColumnMap
from stream_valuer.formats.files.columns import ColumnFinder, Role
from stream_valuer.formats.files.folders import is_pattern
from stream_valuer.formats.files.registry import read_batches
from stream_valuer.formats.files.source import name_of
from stream_valuer.model.labels import LabelMatcher
from stream_valuer.model.records import Change, Decoded, Documents, Schema
from stream_valuer.settings import FileSettings

CHUNK_SIZE = 2048  # documents or changes per batch

# Given a file's class names: whether the store that receives the file has their codes as labels.
KeepsCodes = Callable[[Sequence[str]], bool]

logger = logging.getLogger(__name__)


def read_documents(
    path: Path, schema: Schema, settings: FileSettings, layouts: list[ColumnMap] | None = None
) -> Iterator[Documents]:
    """Read a corpus in batches. A bad document raises, unless `settings.skip_bad` is set.

    The layout of each file that is read is appended to `layouts`.
    """
    checker = CorpusChecker(schema, on_faults=partial(_skip_or_stop, settings))
    measurements = _MeasurementDetector(name_of(path))
    finder = _finder("documents", settings, schema, layouts)
    labels: dict[str, None] = {}
    for batch in _with_sound_index(path, finder):
        documents = checker.check(name_classes(batch))
        if schema.task == "classification" and documents.labels:
            labels |= dict.fromkeys(documents.labels)
            if batch.is_untyped:
                measurements.see(documents.labels)
        if len(documents):
            yield documents
    if checker.n_documents == 0:
        raise InputError(f"{name_of(path)} holds no documents. Give a corpus of at least one.")
    measurements.conclude()
    for warning in LabelMatcher(labels).warnings():
        logger.warning("%s", warning)


def read_queries(
    path: Path,
    schema: Schema,
    settings: FileSettings,
    batch_size: int = 1024,
    corpus_labels: Collection[str] = (),
    layouts: list[ColumnMap] | None = None,
) -> Iterator[Decoded]:
    """Read queries and rejections in batches of exactly `batch_size` records, except the last."""
    finder = _finder("queries", settings, schema, layouts)
    for batch in query_batches(path, finder, batch_size):
        decoded = check_queries(name_classes(batch, corpus_labels), schema)
        if schema.dimension is None and len(decoded.queries):
            schema = replace(schema, dimension=decoded.queries.vectors.shape[1])
        yield decoded


def read_messages(
    path: Path,
    settings: FileSettings,
    batch_size: int = 1024,
    embeds: Callable[[], bool | None] = lambda: None,
    keeps_codes: KeepsCodes = lambda _: False,
) -> Iterator[FileMessages]:
    """Read each record as a query message.

    `embeds` says whether the receiving store embeds text. It is called only if the file has both
    text and a column that looks like vectors.
    """
    finder = ColumnFinder("queries", settings, None, embeds=embeds)
    for number, batch in enumerate(query_batches(path, finder, batch_size)):
        messages = FileMessages()
        messages.identity = [] if number else identity_of(batch)
        messages += as_messages(_for_store(batch, keeps_codes))
        yield messages


def read_changes(
    path: Path,
    schema: Schema,
    settings: FileSettings,
    *,
    embeds: bool = False,
    keeps_codes: KeepsCodes = lambda _: False,
) -> Iterator[list[Change]]:
    """Read changes in batches. An empty cell leaves that field of the document unchanged.

    A bad row raises, unless `settings.skip_bad` is set.
    """
    n_rows = n_changes = 0
    for batch in read_batches(
        path, _finder("changes", settings, schema, embeds=embeds), CHUNK_SIZE
    ):
        batch = _for_store(batch, keeps_codes)
        checked = check_changes(batch, schema, partial(_skip_or_stop, settings))
        changes = [change for change in checked if not is_empty(change)]
        n_rows += len(batch)
        n_changes += len(changes)
        if changes:
            yield changes
    if n_rows and not n_changes:
        raise InputError(
            f"{name_of(path)} changes nothing. "
            "Beside each id, give a vector, text, label or owner, or set delete to true."
        )


def skip_or_stop(settings: FileSettings, place: str, detail: str) -> None:
    """Raise for a bad record, or log it with --skip-bad. For input that has no rejection log."""
    if not settings.skip_bad:
        raise InputError(f"{place}: {detail} To skip and list bad records, pass --skip-bad.")
    logger.warning("Skipped %s: %s", place, detail)


def _skip_or_stop(settings: FileSettings, batch: RawBatch) -> None:
    for row, fault in sorted(batch.faults.items()):
        skip_or_stop(settings, batch.places[row], str(fault))


def _finder(
    role: Role,
    settings: FileSettings,
    schema: Schema,
    layouts: list[ColumnMap] | None = None,
    *,
    embeds: bool = False,
) -> ColumnFinder:
    """A finder that knows whether to prefer text to a column that only looks like vectors.

    Text is preferred if the corpus was embedded or the user named a model. The default embedder of
    a new corpus is only a fallback.
    """
    is_offered = schema.dimension is None and schema.embed is load_embedder(DEFAULT_EMBEDDER)
    embeds = embeds or (schema.embed is not None and not is_offered)
    return ColumnFinder(
        role, settings, schema.task, embeds=embeds, layouts=[] if layouts is None else layouts
    )


def name_classes(batch: RawBatch, corpus_labels: Collection[str] = ()) -> RawBatch:
    """Replace class codes by the file's class names, unless the corpus's labels are the codes.

    A code without a name, such as -1, becomes a missing label.
    """
    names = dict(enumerate(batch.class_names))
    if names and not are_codes(corpus_labels, batch.class_names):
        batch.columns["label"] = [
            names.get(code) if isinstance(code, int) else code for code in batch.cells("label")
        ]
    return batch


def are_codes(corpus_labels: Collection[str], class_names: Sequence[str]) -> bool:
    """Whether a corpus has more of some classes' codes than of their names."""
    known = set(corpus_labels)
    return len(known & set(map(str, range(len(class_names))))) > len(known & set(class_names))


def _for_store(batch: RawBatch, keeps_codes: KeepsCodes) -> RawBatch:
    return batch if batch.class_names and keeps_codes(batch.class_names) else name_classes(batch)


class _MeasurementDetector:
    """Refuses classification labels that look like measurements meant for regression.

    In a text table, 0.51 could be a class. Mostly distinct numbers with fractions are not classes.
    """

    _ENOUGH_LABELS = 20_000

    def __init__(self, name: str) -> None:
        self._name = name
        self._labels: list[str] = []
        self._is_decided = False

    def see(self, labels: list[str]) -> None:
        if not self._is_decided:
            self._labels += labels
            if len(self._labels) >= self._ENOUGH_LABELS:
                self.conclude()

    def conclude(self) -> None:
        labels, self._labels, self._is_decided = self._labels, [], True
        distinct = set(labels)
        if 2 * len(distinct) <= len(labels) or not all(map(_is_canonical_number, distinct)):
            return
        if fractions := [label for label in labels if float(label.replace(",", ".")) % 1]:
            raise InputError(
                f"{self._name}: the labels look like measurements ({', '.join(fractions[:3])}), "
                "not classes. Use --task regression, or put a letter before each class."
            )


def _is_canonical_number(label: str) -> bool:
    """Whether a label is written as a program would print a number, unlike 007 or 1.10."""
    text = label.replace(",", ".").lower()
    number = cells.as_number(text)
    if number is None or not np.isfinite(number):
        return False
    return text in (repr(number), f"{number:.0f}", f"{number:.17g}", f"{number:.18e}")


def _can_read_again(path: Path) -> bool:
    return str(path) != "-" and (path.is_file() or path.is_dir() or is_pattern(path))


def _with_sound_index(path: Path, finder: ColumnFinder) -> Iterator[RawBatch]:
    """Read documents, dropping ids that were guessed from an unnamed index if the index repeats.

    Concatenated data frames have such an index.
    """
    read = partial(read_batches, path, finder, CHUNK_SIZE)
    repeats = None
    for batch in read():
        if repeats is None:
            repeats = False
            is_index = "id" in batch.inferred and is_unnamed_index(finder.layouts[0].columns["id"])
            if is_index and _can_read_again(path):
                ids = [str(cell) for each in read() for cell in each.cells("id")]
                if repeats := len(set(ids)) < len(ids):
                    logger.warning("%s: the index repeats, so rows are numbered from 0.", path)
        if repeats:
            batch.columns.pop("id", None)
        yield batch


def query_batches(path: Path, finder: ColumnFinder, batch_size: int) -> Generator[RawBatch]:
    """Unchecked queries, with their printed lists and dates parsed."""
    read = partial(read_batches, path, finder, batch_size)
    batch, has_colons = None, False
    for batch in without_bad_guesses(with_dates(read(), read if _can_read_again(path) else None)):
        has_colons = has_colons or any(map(shows_colon_ids, batch.cells("relevant")))
        _parse_relevant_cells(batch, has_colons)
        yield batch
    if batch is None:
        raise InputError(f"{name_of(path)} holds no queries. Check what wrote it.")


def _parse_relevant_cells(batch: RawBatch, has_colons: bool) -> None:
    """Parse table cells of relevant ids: a printed list, a single id, or empty for no click."""
    if "relevant" not in batch.columns or (batch.are_messages and "relevant" not in batch.inferred):
        return
    is_table = batch.is_untyped or not batch.originals  # in JSON, a missing key is not "no click"
    is_only_answer = not batch.columns.keys() & {"label", "target"}
    parsed = batch.cells("relevant")
    for row, cell in enumerate(parsed):
        try:
            if cells.is_missing(cell):
                parsed[row] = NO_CLICK if is_table and is_only_answer else None
            elif isinstance(cell, str):
                parsed[row] = parse_relevant(cell, has_colons=has_colons)
            elif isinstance(cell, int | float) and not isinstance(cell, bool):
                parsed[row] = [cell]
        except RecordError as fault:
            batch.reject(row, fault)
    batch.columns["relevant"] = parsed
