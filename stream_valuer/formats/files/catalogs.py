"""Catalogs: tables of the documents that a retriever serves, without vectors."""

from collections.abc import Iterator
from pathlib import Path
from typing import cast

from stream_valuer.formats.fields import cells
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.files.columns import ColumnFinder
from stream_valuer.formats.files.reading import skip_or_stop
from stream_valuer.formats.files.registry import read_batches
from stream_valuer.formats.traffic.cells import to_id
from stream_valuer.model.records import Change
from stream_valuer.settings import FileSettings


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
        for row, fault in sorted(batch.faults.items()):
            skip_or_stop(settings, batch.places[row], str(fault))
        for row, document_id in enumerate(cast("list[str]", ids)):
            if row not in batch.faults:
                yield Change(document_id, label=labels[row], owner=owners[row], text=texts[row])
