"""JSON Lines, and JSON files that hold an array of objects."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import Places, RawBatch
from stream_valuer.formats.cells import RecordError
from stream_valuer.formats.files.columns import ColumnMap
from stream_valuer.formats.files.source import Source, chunks
from stream_valuer.formats.json_records import parse_record, split_records


class Record(NamedTuple):
    """One parsed object. With a fault, it has no cells."""

    number: int
    original: bytes
    cells: dict[str, Any]
    fault: RecordError | None = None


def read_json(source: Source) -> Iterator[RawBatch]:
    """The file's records in batches."""
    return record_batches(source, *parse_records(source))


def parse_records(source: Source) -> tuple[str, Iterator[Record]]:
    """What the records' numbers count, and the records."""
    # JSON is UTF-8 by its standard, so a stray byte is damage and not a code page.
    unit, pieces = split_records(source.text_blocks(guess_code_page=False), source.name)
    return unit, (_parse(number, original) for number, original in pieces)


def record_batches(source: Source, unit: str, records: Iterable[Record]) -> Iterator[RawBatch]:
    """Batches whose columns are the records' keys. A field keeps the first key found for it."""
    finder = source.finder
    layout = ColumnMap()
    is_first = True
    for chunk in chunks(records, source.batch_size):
        objects = [record.cells for record in chunk]
        names = list(dict.fromkeys(chain.from_iterable(objects)))
        _extend(layout, finder.match(names))
        if is_first and names:
            if len(objects) == 1 < source.batch_size and _holds_a_table(
                objects[0], layout.columns.get("vector")
            ):
                raise InputError(
                    f"{source.name} is one object that holds all the records. Save an array of "
                    "objects, or one on each line (in pandas, to_json(orient='records'))."
                )
            # A query or a change that lacks a key is judged alone: the next one may have it.
            check = finder.check if finder.role == "documents" else finder.check_flags
            check(layout, names, source.name)
            is_first = False
        batch = RawBatch(
            Places(f"{source.name}, {unit}", [record.number for record in chunk]),
            {name: [cells.get(key) for cells in objects] for name, key in layout.columns.items()},
            {row: record.fault for row, record in enumerate(chunk) if record.fault},
            originals=[record.original for record in chunk],
            are_messages=layout.is_canonical,
        )
        if layout.dimensions:
            batch.columns["vector"] = [list(map(cells.get, layout.dimensions)) for cells in objects]
        yield batch


def _parse(number: int, original: bytes) -> Record:
    try:
        return Record(number, original, parse_record(original))
    except RecordError as fault:
        return Record(number, original, {}, fault)


def _holds_a_table(cells: dict[str, Any], vector_key: str | None) -> bool:
    """Whether an object has whole columns, or a list of records, in place of cells."""
    vector = cells.get(vector_key or "")
    is_one_vector = isinstance(vector, list) and not any(isinstance(item, list) for item in vector)
    return not is_one_vector and all(isinstance(cell, list | dict) for cell in cells.values())


def _extend(layout: ColumnMap, found: ColumnMap) -> None:
    if layout.has_vector:
        found.columns.pop("vector", None)
    else:
        layout.dimensions = found.dimensions
    taken = set(layout.names)
    for name, key in found.columns.items():
        if key not in taken:
            layout.columns.setdefault(name, key)
