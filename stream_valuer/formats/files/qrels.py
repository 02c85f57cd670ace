"""Relevance judgments in a file of their own: any table, or TREC's lines."""

import csv
import logging
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import msgspec

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import Field, RawBatch
from stream_valuer.formats.fields.cells import (
    RecordError,
    as_number,
    is_missing,
    quote,
    to_flag,
    to_name,
)
from stream_valuer.formats.fields.contents import is_unnamed_index
from stream_valuer.formats.fields.names import listed, named, plain
from stream_valuer.formats.files.column_map import ColumnMap
from stream_valuer.formats.files.columns import ColumnFinder
from stream_valuer.formats.files.source import Source, explained_errors, open_source
from stream_valuer.formats.text import split_lines
from stream_valuer.settings import FileSettings

Grades: TypeAlias = dict[str, dict[str, float]]  # by the query's id, then by the document's
ReadTable: TypeAlias = Callable[[Source], Iterator[RawBatch]]

logger = logging.getLogger(__name__)

# Qrels are read by the ordinary table readers, which know only record fields. So `id` carries the
# query's id, `owner` the document's id and `target` the score.
_COLUMNS: dict[Field, tuple[str, ...]] = {
    "id": ("(q|query|question|topic)(id|key|no)", "query|topic"),
    "owner": ("(p|corpus|doc|document|passage|chunk|item|product)(id|key|no)", "doc|document"),
    "target": ("(relevance)?score|relevance|rel|grade", "label|judge?ment|rating|(is)?relevant"),
}
_MAP_OF_MAPS = re.compile(r'\{\s*"[^"]*"\s*:\s*\{')
_DELIMITER = re.compile(r"[\t,;|]")


class _JudgmentFinder(ColumnFinder):
    def match(self, names: Sequence[str]) -> ColumnMap:
        layout = ColumnMap()
        for key, patterns in _COLUMNS.items():
            found = (n for pattern in patterns for n in names if re.fullmatch(pattern, plain(n)))
            if column := next(found, None):
                layout.columns[key] = column
        return layout

    def find(self, names: Sequence[str], source: str, *_: Any, **__: Any) -> ColumnMap:
        layout = self.match(names)
        columns = layout.columns
        rest = [name for name in names if name not in layout.names and not is_unnamed_index(name)]
        lacking = [name for name in _COLUMNS if name not in columns]
        if len(rest) == len(lacking) and not named(rest, ["rank", "position", "id", "iteration"]):
            columns.update(zip(lacking, rest, strict=True))
        # A table of just two ids gives every pair the score 1.
        elif lacking and (rest or lacking != ["target"]):
            raise InputError(
                f"{source} has the columns {listed(names)}. "
                "Qrels need three, named query_id, doc_id and score."
            )
        words = zip(("query", "document", "score"), _COLUMNS, strict=True)
        used = ", ".join(f"{word} from {columns[key]!r}" for word, key in words if key in columns)
        ignored = listed([name for name in names if name not in layout.names])
        self.layouts.append(layout)
        logger.info("Reading judgments from %s: %s; ignored: %s.", source, used, ignored)
        return layout


def read_qrels(path: Path, settings: FileSettings, read_table: ReadTable) -> Grades:
    """Each query's relevant documents, with scores divided by the file's highest."""
    scores: Grades = defaultdict(dict)
    for query_id, document_id, score in read_scores(path, settings, read_table):
        scores[query_id][document_id] = score
    highest = max((max(judged.values()) for judged in scores.values()), default=0)
    return {
        query_id: {key: score / highest for key, score in judged.items() if score > 0}
        for query_id, judged in scores.items()
    }


def read_scores(
    path: Path, settings: FileSettings, read_table: ReadTable
) -> Iterator[tuple[str, str, float]]:
    """Each judgment's query id, document id and score. A blank score is no judgment."""
    finder = _JudgmentFinder("queries", FileSettings(encoding=settings.encoding), None, False)
    with explained_errors(path), open_source(path, finder, 1024) as source:
        for place, cells in _rows(source, read_table):
            with suppress(RecordError):
                if len(cells) == 3 and not any(map(is_missing, cells[:2])):
                    if is_missing(cells[2]):
                        continue
                    score = as_number(cells[2])
                    if math.isfinite(score := to_flag(cells[2]) if score is None else score):
                        yield to_name(cells[0]), to_name(cells[1]), float(score)
                        continue
            raise InputError(
                f"{place}: expected a query id, a document id and a score, "
                f"not {quote(cells)}. Correct it."
            )


def judged_batches(batches: Iterable[RawBatch], grades: Grades, name: str) -> Iterator[RawBatch]:
    """Keep the queries that the qrels judge, and add their grades.

    Bad records stay, to be reported.
    """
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
        raise InputError(f"No query of {name} has an id that the qrels judge. Check --id-column.")
    if n_left_out:
        logger.info("%s: left out %d queries that the qrels do not judge.", name, n_left_out)
    if unseen := grades.keys() - seen:
        logger.warning("%s lacks %d judged queries, such as %r.", name, len(unseen), min(unseen))


def _rows(source: Source, read_table: ReadTable) -> Iterator[tuple[str, list[Any]]]:
    text = source.text_head.strip()
    if _MAP_OF_MAPS.match(text) and not re.match(r"[^\n]*\}\s*\n\s*\{", text):
        yield from _rows_of_map(source)
        return
    first = _split(text.splitlines()[0]) if text else []
    if len(first) in (3, 4) and as_number(first[-1]) is not None and not source.is_json:
        lines = split_lines(source.text_blocks(guess_code_page=True), source.name)
        for number, line in enumerate(lines, 1):
            if any(cells := _split(line.decode(errors="replace").strip())):
                del cells[1 : 1 + (len(cells) == 4)]  # TREC's iteration
                yield f"{source.name}, line {number}", cells
        return
    settings = replace(source.finder.settings, delimiter=None if _DELIMITER.search(text) else " ")
    # Qrels go by many extensions, such as .qrels and .test.
    table = replace(source, finder=replace(source.finder, settings=settings), member="qrels")
    for batch in read_table(table):
        batch.raise_first_fault()
        scores = batch.cells("target") if "target" in batch.columns else [1] * len(batch)
        for row, each in enumerate(
            zip(batch.cells("id"), batch.cells("owner"), scores, strict=True)
        ):
            yield batch.places[row], list(each)


def _rows_of_map(source: Source) -> Iterator[tuple[str, list[Any]]]:
    """As pytrec_eval and ranx keep qrels: for each query id, a score for each document."""
    content = b"".join(source.text_blocks(guess_code_page=False))
    try:
        scores = msgspec.json.decode(content, type=dict[str, dict[str, Any]])
    except (msgspec.MsgspecError, RecursionError) as error:
        raise InputError(
            f"{source.name} is no map of maps of scores: {error}. Correct it."
        ) from None
    for query_id, judged in scores.items():
        for document_id, score in judged.items():
            yield f"{source.name}, query {query_id}", [query_id, document_id, score]


def _split(line: str) -> list[str]:
    """Split a line of headerless qrels, guessing its delimiter. TREC's is any white space."""
    words = line.split()
    is_trec = len(words) == 4 and words[1] in ("0", "Q0") and line.count("\t") != 2
    delimiter = next((mark for mark in "\t,;" if mark in line and not is_trec), " ")
    line = " ".join(words) if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, strict=True))
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]
