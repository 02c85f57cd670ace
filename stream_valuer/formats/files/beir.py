"""BEIR folders: corpus.jsonl, queries.jsonl and qrels/SPLIT.tsv."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import RawBatch
from stream_valuer.formats.files import compression
from stream_valuer.formats.files.columns import ColumnFinder
from stream_valuer.formats.files.json_files import Record, parse_records, record_batches
from stream_valuer.formats.files.source import open_source

logger = logging.getLogger(__name__)

_STANDARD_KEYS = {"_id", "title", "text", "metadata"}


def is_beir(folder: Path) -> bool:
    return any(_find(folder, [name]) for name in ("corpus.jsonl", "queries.jsonl"))


def read_beir(folder: Path, finder: ColumnFinder, batch_size: int) -> Iterator[RawBatch]:
    """Read the folder's corpus, or its queries of all splits, depending on the finder's role."""
    is_queries = finder.role == "queries"
    finder = replace(finder, infers=("vector",))  # BEIR's metadata holds no labels or times
    path = _member(folder, "queries.jsonl" if is_queries else "corpus.jsonl")
    with open_source(path, finder, batch_size) as source:
        unit, records = parse_records(source)
        records = records if is_queries else _titled(records, source.name)
        for batch in record_batches(source, unit, records):
            batch.are_messages = False
            yield batch


def _find(folder: Path, names: list[str]) -> Path | None:
    paths = (folder / (name + packed) for name in names for packed in ("", *compression.SUFFIXES))
    return next((path for path in paths if path.is_file()), None)


def _member(folder: Path, name: str) -> Path:
    if path := _find(folder, [name]):
        return path
    raise InputError(f"{folder} is a folder without {name}. Name a file, or a BEIR folder.")


def qrels_of(folder: Path, split: str) -> Path:
    if path := _find(
        folder, [f"qrels/{split}.{suffix}" for suffix in ("tsv", "jsonl", "csv", "parquet")]
    ):
        return path
    splits = sorted({path.name.split(".")[0] for path in folder.glob("qrels/[!.]*.*")})
    remedy = f"Set --split to one of {', '.join(splits)}" if splits else "Name a file with --qrels"
    raise InputError(f"{folder} has no qrels/{split}.tsv. {remedy}.")


def _titled(records: Iterator[Record], name: str) -> Iterator[Record]:
    """Prefix each text with its title, and skip the documents that have neither."""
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
