"""JSON Lines, and JSON files that hold an array of objects."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import NO_CLICK, Places, RawBatch
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.fields.names import WRAPPERS
from stream_valuer.formats.fields.paths import nested_cell, nested_names
from stream_valuer.formats.files.column_map import ColumnMap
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
    """Returns the unit of the records' numbers ("line" or "record"), and the parsed records."""
    # JSON is UTF-8 by its standard, so a stray byte is damage and not a code page.
    unit, originals = split_records(source.text_blocks(guess_code_page=False), source.name)
    return unit, (_parse(number, original) for number, original in originals)


def record_batches(source: Source, unit: str, records: Iterable[Record]) -> Iterator[RawBatch]:
    """Group records into batches whose columns are the records' keys.

    Later records may add fields, but a field keeps the first key that was found for it.
    """
    finder = source.finder
    layout = ColumnMap()
    is_first = True
    for chunk in chunks(records, source.batch_size):
        objects = [record.cells for record in chunk]
        names = list(dict.fromkeys(chain.from_iterable(objects)))
        names += nested_names(objects, names, finder.flags)
        found = finder.match(names)
        if is_first and names:
            is_flagged = any("." in flag for flag in finder.flags)
            if (
                len(objects) == 1 < source.batch_size
                and not is_flagged
                and _holds_a_table(objects[0], found.columns.get("vector"))
            ):
                raise InputError(
                    f"{source.name} is one object that holds all the records. Save an array of "
                    "objects, or one on each line (in pandas, to_json(orient='records'))."
                )
            sample = partial(_column, [cells for cells in objects[: finder.sample_size] if cells])
            # A missing key rejects only that query or change, since later records may have the key.
            layout = finder.find(names, source.name, sample, may_lack=finder.role != "documents")
            is_first = False
        else:
            _extend(layout, found)
        if "relevant" in layout.columns and not layout.columns.keys() & {"label", "target"}:
            key = layout.columns["relevant"]
            for cells in objects:
                if cells.get(key, NO_CLICK) in (None, ""):  # a table's empty cell, saved as JSON
                    cells[key] = NO_CLICK
        batch = RawBatch(
            Places(f"{source.name}, {unit}", [record.number for record in chunk]),
            {name: _column(objects, key) for name, key in layout.columns.items()},
            {row: record.fault for row, record in enumerate(chunk) if record.fault},
            originals=[record.original for record in chunk],
            are_messages=layout.is_canonical,
        )
        if layout.dimensions:
            batch.columns["vector"] = list(
                map(list, zip(*(_column(objects, key) for key in layout.dimensions), strict=True))
            )
        yield batch


def _column(objects: list[dict[str, Any]], key: str) -> list[Any]:
    if "." in key:
        return [nested_cell(cells, key) for cells in objects]
    return [cells.get(key) for cells in objects]


def _parse(number: int, original: bytes) -> Record:
    try:
        return Record(number, original, parse_record(original))
    except RecordError as fault:
        return Record(number, original, {}, fault)


def _holds_a_table(cells: dict[str, Any], vector_key: str | None) -> bool:
    """Whether one object holds a whole table, as columns or as a list of records."""
    vectors = [cells.get(vector_key)] if vector_key else cells.values()
    is_one_vector = any(
        isinstance(vector, list) and not any(isinstance(item, list | dict) for item in vector)
        for vector in vectors
    )
    is_wrapped = cells.keys() <= set(WRAPPERS)
    is_nested = all(isinstance(cell, list | dict) for cell in cells.values())
    return is_nested and not is_one_vector and not is_wrapped


def _extend(layout: ColumnMap, found: ColumnMap) -> None:
    """Add to `layout` the fields that a later batch is the first to have."""
    if layout.has_vector:
        found.columns.pop("vector", None)
    else:
        layout.dimensions = found.dimensions
    taken = set(layout.names)
    for name, key in found.columns.items():
        if key not in taken:
            layout.columns.setdefault(name, key)
