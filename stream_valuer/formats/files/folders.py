"""A table in part files, as Spark, DuckDB, pandas and Hugging Face write it."""

import glob
import logging
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import Places, RawBatch, rebatched
from stream_valuer.formats.fields.names import listed
from stream_valuer.formats.files.columns import ColumnFinder
from stream_valuer.formats.files.compression import without_compression

logger = logging.getLogger(__name__)

_NOT_PARTS = re.compile(r"[._].*|(dataset_(infos?|dict)|state)\.json|cache-\w+\.arrow")
_SPLITS = {"train", "test", "validation", "val", "dev", "corpus", "queries", "qrels"}
_NULL = "__HIVE_DEFAULT_PARTITION__"


def is_pattern(path: Path) -> bool:
    return "*" in str(path) and not path.exists()


def find_parts(path: Path, suffixes: Collection[str]) -> list[Path]:
    """The files of a folder or a pattern, with part 2 before part 10."""
    if is_pattern(path):
        parts = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    elif (path / "_delta_log").exists() or any(path.glob("metadata/*.metadata.json")):
        raise InputError(
            f"{path} is a Delta or Iceberg table, whose files also hold deleted rows. "
            "Export it as Parquet."
        )
    else:
        parts = [
            part
            for part in path.rglob("*")
            if not any(
                "=" not in s and _NOT_PARTS.fullmatch(s) for s in part.relative_to(path).parts
            )
            if _suffix(part) in suffixes or re.fullmatch(r"part-[\w-]+", part.name)
        ]
    parts = sorted((part for part in parts if part.is_file()), key=_natural_order)
    if not parts:
        raise InputError(f"{path} holds no file of a known format. Check the path.")
    if not is_pattern(path):
        kinds = {_kind(part.relative_to(path)): part for part in reversed(parts)}
        if len(kinds) > 1:
            names = sorted(str(part.relative_to(path)) for part in kinds.values())
            raise InputError(
                f"{path} holds more than one table or split, such as {listed(names)}. Name one "
                f"file or subfolder, or a pattern in quotes such as '{parts[0].parent}/train-*'."
            )
        # True part files have names that differ only in numbers and hexadecimal hashes.
        if len({re.sub(r"[^g-z]", "", part.name.lower()) for part in parts}) > 1:
            names = [part.name for part in parts]
            logger.warning("%s: reading %s as one table.", path, listed(names))
    return parts


def read_parts(
    path: Path,
    parts: list[Path],
    read: Callable[[Path, ColumnFinder, int], Iterator[RawBatch]],
    finder: ColumnFinder,
    batch_size: int,
) -> Iterator[RawBatch]:
    """Read part files as one table. Each level of `key=value` folders adds a column."""

    def batches() -> Iterator[RawBatch]:
        for part in parts:
            cells = folder_cells(path, part)
            for batch in read(
                part, replace(finder, folder=str(path), folder_cells=cells), batch_size
            ):
                batch.places = Places("", [batch.places[row] for row in range(len(batch))])
                yield batch

    return rebatched(batches(), batch_size)


def folder_cells(path: Path, part: Path) -> dict[str, str]:
    """The columns that a part file has from the names of its `key=value` folders."""
    below = part if is_pattern(path) else part.relative_to(path)
    pairs = (unquote(step).partition("=") for step in below.parts[:-1])
    return {key: "" if cell == _NULL else cell for key, sign, cell in pairs if sign}


def _suffix(part: Path) -> str:
    return without_compression(part.name).suffix.lower()


def _kind(part: Path) -> tuple[str, frozenset[str]]:
    steps = " ".join(step for step in part.parts if "=" not in step)
    return _suffix(part), frozenset(re.findall(r"[a-z0-9]+", steps.lower())) & _SPLITS


def _natural_order(part: Path) -> tuple[str, Path]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(part)), part
