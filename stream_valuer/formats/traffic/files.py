"""Logs in files of any format, cut into parts that can be read side by side."""

import codecs
import io
import re
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import IO, Any, Protocol, cast

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import Field, Places
from stream_valuer.formats.fields.contents import is_unnamed_index
from stream_valuer.formats.fields.names import plain
from stream_valuer.formats.files.arrow import (
    ARROW_MAGICS,
    PARQUET_MAGIC,
    arrow_batches,
    even_tables,
)
from stream_valuer.formats.files.beir import is_beir, qrels_of
from stream_valuer.formats.files.column_map import ColumnMap
from stream_valuer.formats.files.columns import ColumnFinder
from stream_valuer.formats.files.delimited import read_delimited
from stream_valuer.formats.files.folders import find_parts, folder_cells, is_pattern
from stream_valuer.formats.files.registry import PART_SUFFIXES, is_workbook
from stream_valuer.formats.files.source import (
    HEAD_BYTES,
    Source,
    chunks,
    explained_errors,
    name_of,
    open_source,
)
from stream_valuer.formats.files.workbooks import read_workbook
from stream_valuer.formats.json_records import split_records
from stream_valuer.formats.text import BLOCK_BYTES
from stream_valuer.formats.traffic.envelopes import Envelopes
from stream_valuer.formats.traffic.judged import Qrels
from stream_valuer.formats.traffic.messages import (
    flagged_paths,
    may_wrap,
    open_records,
    parse_messages,
)
from stream_valuer.formats.traffic.names import has_role
from stream_valuer.formats.traffic.notes import Notes
from stream_valuer.formats.traffic.raw import Cells, RawLog, is_list
from stream_valuer.formats.traffic.reader import read_traffic
from stream_valuer.formats.traffic.survey import Survey
from stream_valuer.formats.traffic.trec import QRELS_FORM, RUN_FORM, bare_form, read_run
from stream_valuer.model.arrays import starts_of
from stream_valuer.model.limits import MAX_MESSAGE_BYTES
from stream_valuer.model.traffic import TEXT, Traffic, one_array
from stream_valuer.settings.files import LogOptions
from stream_valuer.settings.served import TrafficSettings

_INDEX_NAME = re.compile(rb"[\w.-]+\t(?=\{)")  # some dumps have lines of INDEX<TAB>JSON
_SURVEY_SIZE = 8192
_TEXT_SIZE = 16_384  # records; larger batches of text only take more memory
_PART_BYTES = 64 * 2**20  # of JSON Lines, or of Parquet once it is decompressed
_MAX_OBJECT_BYTES = 2**30  # a file that is one JSON object is parsed whole
_COLUMN = "column "  # keeps a log's columns apart from the fields that table readers convert


class NoQrelsError(InputError):
    """A TREC run was given without its judgments, or they were given without a log."""


class LogPart(Protocol):
    """Some of a log. If it `travels`, another process that sees the same files can read it."""

    @property
    def name(self) -> str:
        """Of the whole log."""

    @property
    def travels(self) -> bool: ...

    def batches(self, size: int) -> Iterator[Traffic]:
        """Of at most `size` messages each."""


@dataclass(frozen=True)
class FilePart:
    """A file, or a range of its bytes or of its row groups."""

    name: str
    path: Path
    options: LogOptions
    survey: Survey
    qrels: Qrels | None = None
    folder_cells: Mapping[str, str] | None = None  # None unless it is one of several part files
    within: range | None = None

    @property
    def travels(self) -> bool:
        return self.path.is_file()

    def batches(self, size: int) -> Iterator[Traffic]:
        is_empty = self.folder_cells is None and self.within is None
        for raw in self.raw_batches(size):
            traffic, is_empty = read_traffic(raw, self.options.traffic, self.survey), False
            if self.qrels:
                self.qrels.apply(traffic)
            yield traffic
        if is_empty:
            raise InputError(f"{self.name} holds no records. Check what wrote it, or leave it out.")

    def raw_batches(self, size: int) -> Iterator[RawLog]:
        finder = _AllColumns("queries", self.options.files, None, traffic=self.options.traffic)
        with explained_errors(self.path), open_source(self.path, finder, size) as source:
            for raw in self._read(source):
                for key, cell in (self.folder_cells or {}).items():
                    rows = np.arange(len(raw))
                    raw.columns.setdefault(key, Cells(rows, pa.repeat(cell, len(rows))))
                yield raw

    def split(self) -> list["FilePart"]:
        """Parts of a size that one core should read, if the format allows that."""
        if not self.travels:
            return [self]
        with explained_errors(self.path), self.path.open("rb") as file:
            head, size = file.read(BLOCK_BYTES), self.path.stat().st_size
            if head.startswith(PARQUET_MAGIC):
                metadata = pq.read_metadata(file)
                groups = map(metadata.row_group, range(metadata.num_row_groups))
                # Dictionaries hide how large the ids are, so each value counts for some bytes.
                sizes = [
                    max(
                        each.total_byte_size,
                        8 * sum(each.column(n).num_values for n in range(each.num_columns)),
                    )
                    for each in groups
                ]
                shares = starts_of(np.array(sizes, np.int64))[:-1] // _PART_BYTES
                cuts = [*np.unique(shares, return_index=True)[1].tolist(), len(sizes)]
            elif re.match(rb"\{.*\}\r?\n\{", head) and not self.options.files.encoding:
                starts = (_next_line(file, at) for at in range(_PART_BYTES, size, _PART_BYTES))
                cuts = sorted({0, *starts, size})
            else:
                cuts = []
        if len(cuts) <= 2:
            return [self]
        return [replace(self, within=range(*each)) for each in pairwise(cuts)]

    def _read(self, source: Source) -> Iterator[RawLog]:
        settings, form = self.options.traffic, _form_of(source)
        if source.head.startswith(PARQUET_MAGIC):
            return self._read_parquet(source)
        if source.head.startswith(ARROW_MAGICS):
            return _read_arrow(source.name, arrow_batches(source), 0, source.batch_size, settings)
        source = replace(source, batch_size=min(source.batch_size, _TEXT_SIZE))
        if form == "json":
            return self._read_json(source)
        if form == "qrels":
            raise InputError(f"{source.name} holds qrels ({QRELS_FORM}). Pass it with --qrels.")
        if form:
            return read_run(source, settings, is_trec=form == "trec")
        return _read_text_table(source, settings)

    def _read_parquet(self, source: Source) -> Iterator[RawLog]:
        settings = self.options.traffic
        with source.seekable() as file:
            # Arrow reads a file of its own without Python's lock.
            is_plain = getattr(file, "name", None) == str(self.path)
            parquet = pq.ParquetFile(
                self.path if is_plain else file, buffer_size=2**20, pre_buffer=False
            )
            groups = self.within or range(parquet.num_row_groups)
            first = sum(parquet.metadata.row_group(n).num_rows for n in range(groups.start))
            starts = tuple(plain(path.partition(".")[0]) for path in flagged_paths(settings))
            skipped = [
                each.name
                for each in parquet.schema_arrow
                if is_list(each.type) and pa.types.is_floating(each.type.value_type)
                if not (has_role(each.name) or plain(each.name) in starts)
            ]
            wanted = [name for name in parquet.schema_arrow.names if name not in skipped]
            batches = parquet.iter_batches(source.batch_size, groups, wanted, use_threads=False)
            for raw in _read_arrow(source.name, batches, first, source.batch_size, settings):
                raw.usage.keys.update(skipped)
                yield raw

    def _read_json(self, source: Source) -> Iterator[RawLog]:
        settings, start = self.options.traffic, self.within.start if self.within else 0
        if self.within:
            source.stream.seek(start)
            source = replace(source, stream=io.BytesIO(source.stream.read(len(self.within))))
        blocks = source.text_blocks(guess_code_page=False)
        whole, blocks = (None, blocks) if self.within else _one_large_object(blocks, source.name)
        if whole is not None:
            yield from _read_large_object(whole, source, settings)
            return
        unit, records = split_records(blocks, source.name)
        has_index_names = not source.is_json
        for chunk in chunks(records, source.batch_size):
            numbers, messages = zip(*chunk, strict=True)
            if has_index_names:
                messages = tuple(_INDEX_NAME.sub(b"", each, count=1) for each in messages)
            raw = parse_messages(messages, settings, is_file=True)
            raw.place = partial(_place_of_line, self.path, start, unit, numbers)
            yield raw


def open_logs(paths: Sequence[Path], options: LogOptions) -> list[FilePart]:
    """A part for each file of each log. Among `paths`, TREC's qrels judge the others."""
    forms = {path: _form_at(path, options) for path in paths}
    qrels_paths = [path for path in paths if forms[path] == "qrels"]
    if not (logs := [path for path in paths if path not in qrels_paths]):
        raise NoQrelsError(
            f"{name_of(paths[0])} holds qrels. Give its run ({RUN_FORM}) or a log as well."
        )
    if options.files.qrels:
        given = Path(options.files.qrels)
        qrels_paths.append(
            qrels_of(given, options.files.split) if given.is_dir() and is_beir(given) else given
        )
    qrels = Qrels(qrels_paths, options) if qrels_paths else None
    if not qrels and all(forms[path] in ("trec", "triples") for path in logs):
        for _ in FilePart("", logs[0], options, Survey(None)).raw_batches(_SURVEY_SIZE):
            break  # a bad line is the better thing to report
        raise NoQrelsError(
            f"{name_of(logs[0])} is a run. Give its qrels ({QRELS_FORM}) as well, with --qrels."
        )
    parts = []
    for path in logs:
        files: dict[Path, Mapping[str, str] | None] = {path: None}
        if (str(path) != "-" and path.is_dir()) or is_pattern(path):
            with explained_errors(path):
                files = {part: folder_cells(path, part) for part in find_parts(path, PART_SUFFIXES)}
        own = [
            FilePart(name_of(path), part, options, Survey(None), None, cells)
            for part, cells in files.items()
        ]
        survey = Survey(partial(_scan, own) if all(each.travels for each in own) else None)
        parts += [replace(each, survey=survey, qrels=qrels) for each in own]
    return parts


def read_log(path: Path, options: LogOptions, batch_size: int) -> Generator[Traffic]:
    """One log from start to end, for a command that acts on each batch before it reads the next."""
    parts = open_logs([path], options)
    notes = Notes(options, parts[0].qrels)
    batches = (batch for part in parts for batch in part.batches(batch_size))
    for number, batch in enumerate(batches):
        notes.see(parts[0].name, batch.usage)
        if not number:
            notes.check_start(batch)
        yield batch
    notes.check_qrels()


@dataclass(frozen=True)
class _AllColumns(ColumnFinder):
    """Has a text table read whole. Its header is the line with the most names that we know."""

    traffic: TrafficSettings = field(default_factory=TrafficSettings)

    def match(self, names: Sequence[str]) -> ColumnMap:
        starts = {plain(path.partition(".")[0]) for path in flagged_paths(self.traffic)}
        starts |= {plain(path) for path in flagged_paths(self.traffic)}
        return _layout(name for name in names if has_role(name) or plain(name) in starts)

    def find(self, names: Sequence[str], source: str, *_: Any, **__: Any) -> ColumnMap:
        for name, count in Counter(names).items():
            if count > 1 and self.match([name]).columns:
                raise InputError(f"{source} has {count} columns named {name!r}. Keep one.")
        return _layout(name for name in names if not is_unnamed_index(name))


def _layout(columns: Iterable[str]) -> ColumnMap:
    return ColumnMap(cast("dict[Field, str]", {_COLUMN + name: name for name in columns}))


def _scan(parts: list[FilePart]) -> Iterator[RawLog]:
    for part in parts:
        yield from part.raw_batches(_SURVEY_SIZE)


def _form_at(path: Path, options: LogOptions) -> str | None:
    if not path.is_file():
        return None
    finder = _AllColumns("queries", options.files, None)
    with explained_errors(path), open_source(path, finder, 1) as source:
        return _form_of(source)


def _form_of(source: Source) -> str | None:
    """For text: whether it is JSON, or one of the forms that have no header."""
    start = source.head.replace(b"\0", b"").lstrip(codecs.BOM_UTF8 + codecs.BOM_UTF16 + b" \t\r\n")
    if start.startswith((b"{", b"[")) or _INDEX_NAME.match(start):
        return "json"
    lines = [line for line in start.splitlines() if line.strip() and not line.startswith(b"#")]
    is_cut = len(source.head) >= HEAD_BYTES
    return bare_form((lines[:-1] or ([] if start.startswith(b"#") else lines)) if is_cut else lines)


def _read_text_table(source: Source, settings: TrafficSettings) -> Iterator[RawLog]:
    for batch in read_workbook(source) if is_workbook(source) else read_delimited(source):
        good = [row for row in range(len(batch)) if row not in batch.faults]
        some = batch.take(good) if batch.faults else batch
        columns = {
            key.removeprefix(_COLUMN): pa.array(cells, TEXT) for key, cells in some.columns.items()
        }
        raw = RawLog.of_table(columns, len(good), flagged_paths(settings))
        raw.usage.flags.add(("delimiter", ""))
        raw.n_messages, raw.messages = len(batch), np.array(good, np.int64)
        raw.faults, raw.originals = list(batch.faults.items()), batch.originals
        raw.place = batch.places.__getitem__
        yield raw


def _read_arrow(
    name: str, batches: Iterable[pa.RecordBatch], first: int, size: int, settings: TrafficSettings
) -> Iterator[RawLog]:
    envelopes = Envelopes(settings, is_file=True)
    batches = iter(batches)
    if (start := next(batches, None)) is None:
        return
    for table in even_tables(chain([start], batches), start.schema.names, size):
        is_nested = any(each.type.num_fields for each in table.schema)
        if is_nested and may_wrap(_first_rows(table), envelopes):
            raw = open_records(table.to_pylist(), lambda record: record, settings, envelopes)
        else:
            columns = {key: one_array(table[key]) for key in table.column_names}
            raw = RawLog.of_table(columns, len(table), flagged_paths(settings))
        raw.place = Places(f"{name}, row", range(first, first + len(table))).__getitem__
        first += len(table)
        yield raw


def _first_rows(table: pa.Table) -> list[dict[str, Any]]:
    """The first rows as objects, or none if Python cannot hold one of their times."""
    try:
        return list(table[:4].to_pylist())
    except (OverflowError, ValueError):
        return []


def _one_large_object(blocks: Iterator[bytes], name: str) -> tuple[Any, Iterator[bytes]]:
    """The parsed file if it is one object that is too large for a record, else its blocks."""
    head = list(islice(blocks, 1))
    if not head or not head[0].lstrip().startswith(b"{") or re.search(rb"\}\s*[\r\n]\{", head[0]):
        return None, chain(head, blocks)
    head += islice(blocks, _MAX_OBJECT_BYTES // BLOCK_BYTES)
    if sum(map(len, head)) > MAX_MESSAGE_BYTES:
        with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
            return msgspec.json.decode(b"".join(head)), iter(())
    return None, chain(head, blocks)


def _read_large_object(whole: Any, source: Source, settings: TrafficSettings) -> Iterator[RawLog]:
    envelopes, first = Envelopes(settings, is_file=True), 1
    for chunk in chunks(envelopes.open(whole), source.batch_size):
        raw = RawLog.of_objects(enumerate(chunk), len(chunk), flagged_paths(settings))
        raw.envelopes, raw.usage = envelopes.paths, envelopes.usage
        raw.place = Places(f"{source.name}, record", range(first, first + len(chunk))).__getitem__
        first += len(chunk)
        yield raw


def _next_line(file: IO[bytes], at: int) -> int:
    file.seek(at)
    file.readline()
    return file.tell()


def _place_of_line(path: Path, start: int, unit: str, numbers: Sequence[int], index: int) -> str:
    n_before = start and _n_lines_before(path, start, path.stat().st_mtime_ns)
    return f"{name_of(path)}, {unit} {numbers[index] + n_before}"


@lru_cache(maxsize=64)
def _n_lines_before(path: Path, end: int, _modified: int) -> int:
    """Only a message about a bad line needs this, so it is not counted in advance.

    The time of modification is part of the cache's key, since a program may rewrite the file.
    """
    with path.open("rb") as file:
        sizes = (min(BLOCK_BYTES, end - at) for at in range(0, end, BLOCK_BYTES))
        return sum(file.read(size).count(b"\n") for size in sizes)
