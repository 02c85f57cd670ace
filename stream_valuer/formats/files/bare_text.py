"""Vectors with no header, one on each line, as the Embedding Projector takes them."""

import re
from collections.abc import Iterator

from stream_valuer.formats.batch import Places, RawBatch
from stream_valuer.formats.cells import NUMBER
from stream_valuer.formats.files.side_tables import find_metadata, find_side_table
from stream_valuer.formats.files.source import Source, chunks
from stream_valuer.formats.text import split_lines

_AS_LIST = str.maketrans("\t", ";", '"')


def is_bare_text(source: Source) -> bool:
    """Whether a table begins with numbers that are not the header 0, 1, 2, ..."""
    if not source.finder.needs_vectors or source.suffix not in (".tsv", ".csv", ".txt", ""):
        return False
    line, *rest = re.split(r"[\r\n]", source.text_head.lstrip(), maxsplit=1)
    line = line.rstrip().replace('"', "")
    cells = line.replace(",", ".").split("\t") if "\t" in line else line.split(",")
    cells = [cell.strip() for cell in (cells if rest else cells[:-1])]
    if len(cells) < 2 or not all(map(NUMBER.fullmatch, cells)):
        return False
    if any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1)):
        return find_metadata(source) is not None
    # A headerless CSV is as often a table whose last column is the class.
    return ("\t" in line and not source.finder.flags) or find_side_table(source) is not None


def read_bare_text(source: Source) -> Iterator[RawBatch]:
    lines = enumerate(split_lines(source.text_blocks(guess_code_page=False), source.name), 1)
    for chunk in chunks((item for item in lines if item[1].strip()), source.batch_size):
        places = Places(f"{source.name}, line", [number for number, _ in chunk])
        cells = [line.decode(errors="replace").strip().translate(_AS_LIST) for _, line in chunk]
        yield RawBatch(places, {"vector": cells})
