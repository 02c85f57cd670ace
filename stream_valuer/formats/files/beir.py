"""BEIR folders: corpus.jsonl, queries.jsonl and qrels/SPLIT.tsv."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import RawBatch
from stream_valuer.formats.cells import RecordError, as_number, quote, to_name
from stream_valuer.formats.files.columns import ColumnFinder
from stream_valuer.formats.files.json_files import Record, parse_records, record_batches
from stream_valuer.formats.files.source import open_source
from stream_valuer.formats.text import split_lines

logger = logging.getLogger(__name__)

_STANDARD_KEYS = {"_id", "title", "text", "metadata"}


def read_beir(folder: Path, finder: ColumnFinder, batch_size: int) -> Iterator[RawBatch]:
    """The folder's corpus, or its queries that the split judges."""
    is_queries = finder.role == "queries"
    path = _member(folder, "queries.jsonl" if is_queries else "corpus.jsonl")
    with open_source(path, finder, batch_size) as source:
        unit, records = parse_records(source)
        if is_queries:
            records = _judged(records, _read_qrels(folder, finder), source.name)
        else:
            records = _titled(records, source.name)
        for batch in record_batches(source, unit, records):
            batch.are_messages = False
            yield batch


def _member(folder: Path, name: str) -> Path:
    for path in (folder / name, folder / f"{name}.gz"):
        if path.is_file():
            return path
    splits = sorted(path.name.split(".")[0] for path in folder.glob("qrels/*.tsv*"))
    if name.startswith("qrels") and splits:
        raise InputError(f"{folder} has no {name}. Set --split to one of {', '.join(splits)}.")
    raise InputError(f"{folder} is a folder without {name}. Name a file, or a BEIR folder.")


def _titled(records: Iterable[Record], name: str) -> Iterator[Record]:
    """Put each title before its text. Some BEIR corpora have a few documents with neither."""
    n_blank = 0
    for record in records:
        parts = [record.cells.get("title") or "", record.cells.get("text") or ""]
        if not record.fault and all(isinstance(part, str) for part in parts):
            record.cells["text"] = " ".join(parts).strip()
            if not record.cells["text"] and record.cells.keys() <= _STANDARD_KEYS:
                n_blank += 1
                continue
        yield record
    if n_blank:
        logger.warning("%s: left out %d documents with no title and no text.", name, n_blank)


def _judged(
    records: Iterable[Record], grades: dict[str, dict[str, float]], name: str
) -> Iterator[Record]:
    """The queries of the split, with their grades. The file holds those of all splits."""
    unseen = set(grades)
    for record in records:
        with suppress(RecordError):
            query_id = to_name(record.cells.get("_id", record.cells.get("id")))
            if query_id not in grades:
                continue
            unseen.discard(query_id)
            record.cells["relevant"] = grades[query_id]
        yield record
    if unseen:
        logger.warning("%s lacks %d judged queries, such as %r.", name, len(unseen), min(unseen))


def _read_qrels(folder: Path, finder: ColumnFinder) -> dict[str, dict[str, float]]:
    """Each query's relevant documents, with scores divided by the file's highest."""
    scores: dict[str, dict[str, float]] = defaultdict(dict)
    with open_source(_member(folder, f"qrels/{finder.settings.split}.tsv"), finder, 1) as source:
        for number, line in enumerate(split_lines(source.text_blocks(guess_code_page=True)), 1):
            cells = [cell.strip() for cell in line.decode(errors="replace").split("\t")]
            score = as_number(cells[-1])
            if len(cells) == 3 and score is not None and math.isfinite(score):
                scores[cells[0]][cells[1]] = score
            elif any(cells) and (scores or len(cells) != 3):  # else blank, or the header
                raise InputError(
                    f"{source.name}, line {number}: expected a query id, a document id and a "
                    f"score between tabs, not {quote(cells)}. Correct the line."
                )
    highest = max((max(judged.values()) for judged in scores.values()), default=0)
    return {
        query_id: {key: score / highest for key, score in judged.items() if score > 0}
        for query_id, judged in scores.items()
    }
