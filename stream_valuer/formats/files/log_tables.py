"""Tables of served queries or feedback, and catalogs of documents, through the usual readers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import Field, RawBatch
from stream_valuer.formats.fields import cells
from stream_valuer.formats.fields.cells import RecordError, is_missing, quote
from stream_valuer.formats.fields.lists import parse_relevant
from stream_valuer.formats.files.arrow import ARROW_FILE_MAGIC, read_arrow, read_parquet
from stream_valuer.formats.files.column_map import ColumnMap
from stream_valuer.formats.files.columns import ColumnFinder
from stream_valuer.formats.files.delimited import read_delimited
from stream_valuer.formats.files.registry import read_batches
from stream_valuer.formats.files.source import Source
from stream_valuer.formats.messages.ubi import OBJECT_ID, RANKING_KEYS
from stream_valuer.formats.traffic_checks import Outcome, collect, to_id
from stream_valuer.model.records import Change
from stream_valuer.model.traffic import Feedback, ServedQuery, Traffic
from stream_valuer.settings import FileSettings
from stream_valuer.settings.served import TrafficSettings

_NATIVE = (*ServedQuery.__struct_fields__, *Feedback.__struct_fields__)
_UBI = ("action_name", "user_query", "timestamp", "event_attributes", OBJECT_ID, *RANKING_KEYS)
_LISTS = ("ranking", "relevant", *RANKING_KEYS)


@dataclass(frozen=True)
class LogColumnFinder(ColumnFinder):
    """Keeps the columns that a decoder may ask for, under the names that it knows them by."""

    infers: tuple[Field, ...] | None = ()
    traffic: TrafficSettings = field(default_factory=TrafficSettings)

    @property
    def holds(self) -> str:
        return "a log"

    def match(self, names: Sequence[str]) -> ColumnMap:
        paths = [path for given in self.traffic.paths.values() for path in given]
        columns = {}
        for name in names:
            plain = name.strip().lower().replace(" ", "_")
            if any(f"{path}.".startswith(f"{name}.") for path in paths):
                columns[name] = name
            elif plain in _NATIVE or plain in _UBI:
                columns[plain] = name
        if "timestamp" in columns and not columns.keys() & {"time", "action_name", *RANKING_KEYS}:
            columns["time"] = columns["timestamp"]
        return ColumnMap(cast("dict[Field, str]", columns))

    def check(self, layout: ColumnMap, names: Sequence[str], source: str) -> None:
        found = set(layout.columns)
        # Columns that go unread could hold the documents, and not reading those grades them all.
        is_feedback = "query_id" in found and (
            "document_id" in found or {*filter(None, names)} <= {*layout.names}
        )
        if not (
            self.traffic.paths or is_feedback or found & {"ranking", "action_name", *RANKING_KEYS}
        ):
            raise InputError(
                f"{source} has no column ranking, nor query_id with document_id; it has "
                f"{quote(list(names))}. Name its columns with --ranking-field, --query-id-field "
                "and --document-id-field."
            )


def read_log_table(
    source: Source, settings: TrafficSettings, read: Callable[[dict[str, Any]], Iterable[Outcome]]
) -> Iterator[Traffic]:
    """Each row goes to `read` as an object, with None for an empty cell."""
    lists = {*_LISTS, *settings.ranking_field, *settings.relevant_field}

    def read_row(row: dict[str, Any] | RecordError) -> Iterable[Outcome]:
        if isinstance(row, RecordError):
            return [row]
        for name, cell in row.items():
            if is_missing(cell):
                row[name] = None
            elif name in lists and isinstance(cell, str):
                row[name] = parse_relevant(cell)
            elif name in lists and isinstance(cell, int | float):
                row[name] = [cell]
        if row.get("ranking", ()) is None and not row.keys() & {"document_id", "grade"}:
            row["ranking"] = []  # a table of queries, of which this one found nothing
        if isinstance(grade := row.get("grade"), str) and grade.count(",") == 1:
            row["grade"] = grade.replace(",", ".")  # no grade has thousands
        # Joined tables leave the cell empty for "no click", which must not grade a whole answer.
        if row.get("document_id", ()) is None and row.get("ranking") is None and grade is None:
            detail = "the row has no document_id. Drop it, or give a grade for the whole answer."
            raise RecordError("malformed", detail)
        return read(row)

    for batch in _batches(source):
        columns = zip(*map(batch.cells, batch.columns), strict=True)
        rows: list[dict[str, Any] | RecordError] = [
            batch.faults.get(row) or dict(zip(batch.columns, values, strict=True))
            for row, values in enumerate(columns)
        ]
        yield collect(rows, read_row, batch.places.__getitem__)


def read_catalog(path: Path, settings: FileSettings) -> Iterator[Change]:
    """Documents without vectors: each an id, and any of a text, a label and an owner."""
    finder = ColumnFinder("documents", settings, "classification", needs_vectors=False)
    seen: set[str] = set()
    for batch in read_batches(path, finder, 2048):
        ids, texts = batch.convert("id", to_id), batch.strings("text", cells.to_text)
        labels = batch.strings("label", cells.to_class)
        owners = batch.strings("owner", lambda cell: cells.to_name(cell, "owner"))
        for row, document_id in enumerate(ids):
            if document_id is None or document_id in seen:
                problem = "no id" if document_id is None else "the id of an earlier one"
                detail = f"the document has {problem}. Give each the id under which it is served."
                batch.reject(row, RecordError("malformed", detail))
            seen.add(document_id or "")
        batch.raise_first_fault()
        for row, document_id in enumerate(cast("list[str]", ids)):
            yield Change(document_id, label=labels[row], owner=owners[row], text=texts[row])


def _batches(source: Source) -> Iterator[RawBatch]:
    if source.head.startswith(b"PAR1\x15"):
        return read_parquet(source)
    if source.head.startswith((ARROW_FILE_MAGIC, b"\xff\xff\xff\xff")):
        return read_arrow(source)
    return read_delimited(source)
