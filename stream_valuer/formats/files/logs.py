"""Logs of served queries and feedback, told by their content and read in bounded memory."""

import codecs
import logging
import re
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import Places
from stream_valuer.formats.files.log_tables import LogColumnFinder, read_log_table
from stream_valuer.formats.files.source import (
    Source,
    chunks,
    explained_errors,
    open_source,
)
from stream_valuer.formats.files.trec import TrecFiles, is_trec
from stream_valuer.formats.json_records import parse_record, split_records
from stream_valuer.formats.messages.native import all_usual, read_native, read_usual
from stream_valuer.formats.messages.otlp import read_otlp
from stream_valuer.formats.messages.paths import read_by_paths
from stream_valuer.formats.messages.ubi import is_ubi, read_ubi, unwrap
from stream_valuer.formats.traffic_checks import Outcome, collect
from stream_valuer.model.traffic import Traffic
from stream_valuer.settings import FileSettings
from stream_valuer.settings.served import TrafficSettings

_INDEX_NAME = re.compile(rb"[\w.-]+\t(?=\{)")  # some dumps have lines of INDEX<TAB>JSON

logger = logging.getLogger(__name__)


def read_logs(
    paths: Sequence[Path],
    settings: TrafficSettings,
    files: FileSettings,
    *,
    graded: bool = False,
    batch_size: int = 1024,
) -> Generator[Traffic]:
    """The records of each file in turn, but those of TREC runs last, as they need their qrels."""
    with closing(TrecFiles()) as trec:
        for path in paths:
            finder = LogColumnFinder("queries", files, None, traffic=settings)
            with explained_errors(path), open_source(path, finder, batch_size) as source:
                yield from _read(source, settings, trec)
        yield from trec.batches(batch_size, graded=graded)


def _read(source: Source, settings: TrafficSettings, trec: TrecFiles) -> Iterator[Traffic]:
    start = source.head.replace(b"\0", b"").lstrip(codecs.BOM_UTF8 + codecs.BOM_UTF16 + b" \t\r\n")
    lines = [line for line in start.splitlines() if line.strip() and not line.startswith(b"#")]
    whole_lines = lines[:-1] or ([] if start.startswith(b"#") else lines)  # the last may be cut
    if start.startswith((b"{", b"[")) or _INDEX_NAME.match(start):
        fields = ", ".join(f"{name} from {'/'.join(p)!r}" for name, p in settings.paths.items())
        logger.info(
            "Reading a log from %s: %s.", source.name, fields or "native, UBI or OTLP records"
        )
        batches = _read_json(source, settings, has_index_names=start[:1] not in b"{[")
    elif start and all(map(is_trec, whole_lines[:2])):
        logger.info("Reading a log from %s: a TREC run or qrels.", source.name)
        trec.add(source)
        return
    else:
        batches = read_log_table(source, settings, lambda row: _read_object(row, settings))
    if (first := next(batches, None)) is None:
        raise InputError(f"{source.name} holds no records. Check what wrote it, or leave it out.")
    yield first
    yield from batches


def _read_json(
    source: Source, settings: TrafficSettings, *, has_index_names: bool
) -> Iterator[Traffic]:
    def read(message: bytes) -> Iterable[Outcome]:
        if has_index_names and (name := _INDEX_NAME.match(message)):
            message = message[name.end() :]
        if not settings.paths and (record := read_usual(message)):
            return (record,)
        return _read_object(parse_record(message), settings)

    unit, records = split_records(source.text_blocks(guess_code_page=False), source.name)
    for chunk in chunks(records, source.batch_size):
        numbers, messages = zip(*chunk, strict=True)
        place = Places(f"{source.name}, {unit}", numbers).__getitem__
        usual = None if settings.paths else all_usual(messages)
        yield replace(usual, place=place) if usual else collect(messages, read, place)


def _read_object(found: dict[str, Any], settings: TrafficSettings) -> Iterator[Outcome]:
    if "resourceSpans" in found:
        yield from read_otlp(found, settings)
    elif settings.paths:
        yield from read_by_paths(found, settings)
    else:
        for record in unwrap(found):
            yield read_ubi(record, settings) if is_ubi(record) else read_native(record)
