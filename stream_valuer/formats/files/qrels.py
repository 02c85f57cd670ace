"""Relevance judgments in a file of their own: BEIR's, TREC's, CSV or JSON Lines."""

import csv
import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import RawBatch
from stream_valuer.formats.cells import RecordError, as_number, quote, to_name
from stream_valuer.formats.files.column_names import named
from stream_valuer.formats.files.columns import ColumnFinder
from stream_valuer.formats.files.json_files import parse_records
from stream_valuer.formats.files.source import Source, explained_errors, open_source
from stream_valuer.formats.text import split_lines

Grades: TypeAlias = dict[str, dict[str, float]]  # by the query's id, then by the document's

logger = logging.getLogger(__name__)

_COLUMNS = (
    ["queryid", "qid", "query", "topic", "topicid"],
    ["corpusid", "docid", "documentid", "docno", "pid", "passageid", "document", "doc"],
    ["score", "relevance", "rel", "grade", "label", "judgment", "rating"],
)


def read_qrels(path: Path, finder: ColumnFinder) -> Grades:
    """Each query's relevant documents, with scores divided by the file's highest."""
    scores: Grades = defaultdict(dict)
    with explained_errors(path), open_source(path, finder, 1) as source:
        for place, cells in _json_rows(source) if source.is_json else _text_rows(source):
            with suppress(RecordError):
                score = as_number(cells[2]) if len(cells) == 3 else None
                if score is not None and math.isfinite(score):
                    scores[to_name(cells[0])][to_name(cells[1])] = score
                    continue
            raise InputError(
                f"{source.name}, {place}: expected a query id, a document id and a score, "
                f"not {quote(cells)}. Correct it."
            )
    highest = max((max(judged.values()) for judged in scores.values()), default=0)
    return {
        query_id: {key: score / highest for key, score in judged.items() if score > 0}
        for query_id, judged in scores.items()
    }


def judged_batches(batches: Iterable[RawBatch], grades: Grades, name: str) -> Iterator[RawBatch]:
    """The queries that are judged, with their grades. Bad records stay, to be reported."""
    seen: set[str | None] = set()
    n_left_out = 0
    for batch in batches:
        ids = batch.strings("id", to_name)
        seen.update(ids)
        batch.columns["relevant"] = [grades.get(query_id or "") for query_id in ids]
        batch.are_messages = False
        rows = [row for row, each in enumerate(ids) if each in grades or row in batch.faults]
        n_left_out += len(batch) - len(rows)
        yield batch.take(rows)
    if not seen & grades.keys():
        raise InputError(f"No query of {name} has an id that --qrels judges. Check --id-column.")
    if n_left_out:
        logger.warning("%s: left out %d queries that --qrels does not judge.", name, n_left_out)
    warn_of_unseen(grades.keys() - seen, name)


def warn_of_unseen(unseen: set[str], name: str) -> None:
    if unseen:
        logger.warning("%s lacks %d judged queries, such as %r.", name, len(unseen), min(unseen))


def _json_rows(source: Source) -> Iterator[tuple[str, list[Any]]]:
    unit, records = parse_records(source)
    for record in records:
        if record.fault:
            raise InputError(f"{source.name}, {unit} {record.number}: {record.fault}")
        yield f"{unit} {record.number}", _by_name(record.cells) or [record.cells]


def _text_rows(source: Source) -> Iterator[tuple[str, list[Any]]]:
    header: list[str] | None = None
    lines = split_lines(source.text_blocks(guess_code_page=True), source.name)
    for number, line in enumerate(lines, 1):
        cells = _split(line.decode(errors="replace").strip())
        if not any(cells):
            continue
        if header is None:
            header = cells if _by_name(dict.fromkeys(cells)) else []
            if header or (len(cells) == 3 and as_number(cells[2]) is None):
                continue
        if header and len(cells) == len(header):
            cells = _by_name(dict(zip(header, cells, strict=True)))
        elif not header and len(cells) == 4:
            del cells[1]  # TREC's iteration
        yield f"line {number}", cells


def _split(line: str) -> list[str]:
    for delimiter in ("\t", ",", ";"):
        if delimiter in line and (delimiter == "\t" or not _is_trec(line)):
            try:
                cells = next(csv.reader([line], delimiter=delimiter, strict=True))
            except csv.Error:
                cells = line.split(delimiter)
            return [cell.strip() for cell in cells]
    return line.split()


def _is_trec(line: str) -> bool:
    words = line.split()
    return len(words) == 4 and words[1] in ("0", "Q0")


def _by_name(cells: dict[str, Any]) -> list[Any]:
    """A pair with no third column has the score 1."""
    query, document, score = (named(list(cells), usual) for usual in _COLUMNS)
    if not (query and document and (score or len(cells) == 2)):
        return []
    return [cells[query], cells[document], cells[score] if score else 1]
