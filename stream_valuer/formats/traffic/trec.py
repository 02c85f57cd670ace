"""Runs with no header: TREC's, read as trec_eval reads them, and MS MARCO's."""

import math
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from itertools import groupby, pairwise
from operator import itemgetter
from typing import Literal

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import Places
from stream_valuer.formats.fields.cells import as_number
from stream_valuer.formats.fields.names import plain
from stream_valuer.formats.files.source import Source, chunks
from stream_valuer.formats.text import split_lines
from stream_valuer.formats.traffic.raw import RawLog
from stream_valuer.settings.served import TrafficSettings

RUN_FORM, QRELS_FORM = "QUERY Q0 DOCUMENT RANK SCORE TAG", "QUERY 0 DOCUMENT GRADE"


def bare_form(lines: list[bytes]) -> Literal["trec", "triples", "qrels"] | None:
    """What the first lines of a file belong to, if they are no table with a header."""
    forms = {_form(line) for line in lines[:2]}
    return forms.pop() if len(forms) == 1 else None


def read_run(source: Source, settings: TrafficSettings, *, is_trec: bool) -> Iterator[RawLog]:
    """Lines may come in any order, so they wait in a temporary database, which sorts on disk."""
    with closing(sqlite3.connect("", check_same_thread=False)) as database:
        database.execute("CREATE TABLE run (query, document, rank, score)")
        lines = enumerate(split_lines(source.text_blocks(guess_code_page=False)), 1)
        rows = (
            (_parse_trec if is_trec else _parse_triple)(line, f"{source.name}, line {number}")
            for number, line in lines
            if line.strip() and not line.startswith(b"#")
        )
        database.executemany("INSERT INTO run VALUES (?, ?, ?, ?)", rows)
        by_rank = _orders_by_rank(database, source, settings, is_trec=is_trec)
        order = "rank, score DESC" if by_rank else "score DESC"
        found = database.execute(f"SELECT * FROM run ORDER BY query, {order}, document DESC")
        queries = ((query, list(group)) for query, group in groupby(found, itemgetter(0)))
        for chunk in chunks(queries, min(source.batch_size, 8192)):
            records = ({"id": query, "ranking": [row[1] for row in rows]} for query, rows in chunk)
            raw = RawLog.of_objects(enumerate(records), len(chunk), ())
            places = [query.decode(errors="replace") for query, _ in chunk]
            raw.place = Places(f"{source.name}, query", places).__getitem__
            raw.usage.form = (
                f"a {'TREC' if is_trec else 'bare'} run, by {'rank' if by_rank else 'score'}"
            )
            raw.usage.flags.update(("rank", path) for path in settings.rank_field if by_rank)
            if is_trec and not by_rank and any(_disagrees(rows) for _, rows in chunk):
                raw.usage.warnings.add(
                    "its ranks disagree with its scores. The scores decide, and then the later id, "
                    "as in trec_eval. To go by the ranks, pass --rank-field rank."
                )
            yield raw


def _orders_by_rank(
    database: sqlite3.Connection, source: Source, settings: TrafficSettings, *, is_trec: bool
) -> bool:
    if is_trec:
        return "rank" in map(plain, settings.rank_field)
    [lowest, n_fractions] = database.execute(
        "SELECT min(rank), sum(rank != round(rank)) FROM run"
    ).fetchone()
    if n_fractions:
        return False
    tied = database.execute("SELECT 1 FROM run GROUP BY query, rank HAVING count(*) > 1").fetchone()
    if tied or lowest not in (0, 1):
        raise InputError(
            f"{source.name} has no header, and its third column is not the rank of each result. "
            "If it holds judgments, pass it with --qrels. Otherwise give it a header, such as "
            "query_id, doc_id and score."
        )
    return True


def _disagrees(rows: list[tuple[bytes, bytes, float | None, float]]) -> bool:
    ranks = [row[2] for row in rows if row[2] is not None]
    return any(earlier > later for earlier, later in pairwise(ranks))


def _form(line: bytes) -> Literal["trec", "triples", "qrels"] | None:
    words = line.split()
    if len(cells := _triple(line)) == 3 and _number(cells[2]) is not None:
        return "triples"
    if len(words) == 4 and _number(words[3]) is not None:
        return "qrels"
    is_run = len(words) >= 6 and (words[1] == b"Q0" or _number(words[4]) is not None)
    return "trec" if is_run else None


def _triple(line: bytes) -> list[bytes]:
    mark = next((mark for mark in (b"\t", b",") if mark in line), None)
    return [cell.strip() for cell in line.strip().split(mark)]


def _parse_triple(line: bytes, place: str) -> tuple[bytes, bytes, float, float]:
    if len(cells := _triple(line)) != 3 or (number := _number(cells[2])) is None:
        raise InputError(f"{place}: the line must be QUERY DOCUMENT RANK. Correct it.")
    return cells[0], cells[1], number, number


def _parse_trec(line: bytes, place: str) -> tuple[bytes, bytes, float | None, float]:
    """A bad line raises, since it leaves some ranking unknown."""
    words = line.split()
    # With more than six words, either the document's id or the tag holds spaces.
    fits = [at for at in range(3, len(words) - 2) if _number(words[at + 1]) is not None]
    fits = [at for at in fits if len(words) == 6 or re.fullmatch(rb"\d+", words[at])]
    if len(fits) != 1:
        raise InputError(
            f"{place}: the line must be {RUN_FORM}. Correct it, or save the run as a table if its "
            "ids hold spaces."
        )
    [at] = fits
    return words[0], b" ".join(words[2:at]), _number(words[at]), float(words[at + 1])


def _number(word: bytes) -> float | None:
    number = as_number(word.decode("latin-1"))
    return None if number is None or math.isnan(number) else number
