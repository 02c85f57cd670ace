"""TREC runs and their qrels, read as trec_eval reads them."""

import math
import sqlite3
from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter

from stream_valuer.errors import InputError
from stream_valuer.formats.fields.cells import as_number, to_text
from stream_valuer.formats.files.source import Source, chunks
from stream_valuer.formats.text import split_lines
from stream_valuer.formats.traffic_checks import Outcome, collect, to_query
from stream_valuer.model.traffic import Traffic

_RUN, _QRELS = "QUERY Q0 DOCUMENT RANK SCORE TAG", "QUERY 0 DOCUMENT GRADE"


class NoQrelsError(InputError):
    """A file reads as a TREC run, and its judgments were not given."""


def is_trec(line: bytes) -> bool:
    """Whether the first line of a file that is no comment belongs to a run or to qrels."""
    words = line.split()
    number = words[3:] if len(words) == 4 else words[4:5] if len(words) >= 6 else []
    return bool(number) and as_number(number[0].decode("latin-1")) is not None


class TrecFiles:
    """Lines may come in any order, so they wait in a temporary database, which sorts on disk."""

    def __init__(self) -> None:
        self._names: list[str] = []
        self._database = sqlite3.connect("", check_same_thread=False)
        self._database.executescript(
            "CREATE TABLE run (file, query, document, score);"
            "CREATE TABLE qrels (query, document, grade, PRIMARY KEY (query, document));"
        )

    def close(self) -> None:
        self._database.close()

    def add(self, source: Source) -> None:
        """Take in a run or qrels. A bad line raises, as it leaves some ranking unknown."""
        self._names.append(source.name)
        lines = enumerate(split_lines(source.text_blocks(guess_code_page=False)), 1)
        rows = ((number, line.split()) for number, line in lines if not line.startswith(b"#"))
        is_run = None
        for chunk in chunks((row for row in rows if row[1]), 4096):
            is_run = len(chunk[0][1]) != 4 if is_run is None else is_run
            parsed = [_parse(words, is_run, source.name, number) for number, words in chunk]
            insert = (
                f"INSERT INTO run VALUES ({len(self._names) - 1}, ?, ?, ?)"
                if is_run
                else "INSERT INTO qrels VALUES (?, ?, ?) "
                "ON CONFLICT (query, document) DO UPDATE SET grade = max(grade, excluded.grade)"
            )
            self._database.executemany(insert, parsed)

    def batches(self, batch_size: int, *, graded: bool) -> Iterator[Traffic]:
        """Each run's queries, with their judgments."""
        if not self._names:
            return
        ask = self._database.execute
        [highest] = ask("SELECT max(grade) FROM qrels").fetchone()
        start = f"{self._names[0]} is a TREC file. Give its"
        if highest is None:
            raise NoQrelsError(f"{start} qrels ({_QRELS}) as well, with --qrels.")
        if not ask("SELECT 1 FROM run LIMIT 1").fetchone():
            raise InputError(f"{start} run ({_RUN}) as well. Qrels judge no other kind of log.")

        def read(item: tuple[int, bytes, list[bytes]]) -> list[Outcome]:
            _, query, ranking = item
            judged = ask("SELECT document, grade FROM qrels WHERE query = ?", [query]).fetchall()
            if not judged:
                return ["query without judgments"]
            relevant = {
                to_text(document, "id"): grade / highest if graded else 1.0
                for document, grade in judged
                if grade >= 1
            }
            return [to_query(ranking, query, relevant=relevant)]

        lines = ask(
            "SELECT file, query, document FROM run ORDER BY file, query, score DESC, document DESC"
        )
        queries = (
            (file, query, [line[2] for line in group])
            for (file, query), group in groupby(lines, itemgetter(0, 1))
        )
        for chunk in chunks(queries, batch_size):
            places = [
                f"{self._names[file]}, query {query.decode(errors='replace')}"
                for file, query, _ in chunk
            ]
            yield collect(chunk, read, places.__getitem__)


def _parse(words: list[bytes], is_run: bool, name: str, line: int) -> tuple[bytes, bytes, float]:
    fits = len(words) >= 6 if is_run else len(words) == 4
    number = as_number(words[4 if is_run else 3].decode("latin-1")) if fits else None
    if number is None or math.isnan(number) or not (is_run or number.is_integer()):
        form = _RUN if is_run else f"{_QRELS}, with a whole number as the grade"
        raise InputError(f"{name}, line {line}: the line must be {form}. Correct it.")
    return words[0], words[2], number
