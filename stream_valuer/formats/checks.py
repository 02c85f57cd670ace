"""Turn unchecked batches into queries, documents and changes, by the same rules for any source."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from stream_valuer.errors import InputError
from stream_valuer.formats.batch import Field, Places, RawBatch
from stream_valuer.formats.fields import cells
from stream_valuer.formats.fields.cells import RecordError, quote
from stream_valuer.formats.fields.vectors import check_vectors, has_vector
from stream_valuer.model.arrays import Flags, Floats, Floats32
from stream_valuer.model.limits import MAX_MAGNITUDE
from stream_valuer.model.records import Change, Decoded, Documents, Queries, Rejection, Schema

# Called with a batch once its faults are known. It may raise; otherwise bad records are left out.
OnFaults = Callable[[RawBatch], None]

_to_owner = partial(cells.to_name, what="owner")


def check_queries(
    batch: RawBatch, schema: Schema, *, keep_float64: bool = False, with_places: bool = True
) -> Decoded:
    """Split a batch into valid queries and rejections."""
    n_records = len(batch)
    labels: list[str | None] = [None] * n_records
    relevant = batch.convert("relevant", cells.to_relevant)
    targets = _targets(batch, "target")
    if schema.task == "regression":
        label_targets = _targets(batch, "label")
        has_label = ~np.isnan(label_targets)
    else:
        labels = batch.strings("label", cells.to_class)
        has_label = _present(labels)
    _check_one_answer(batch, schema, has_label, _present(relevant), ~np.isnan(targets))
    if schema.task == "regression":
        targets = np.where(has_label, label_targets, targets)
    times = batch.numbers("time", cells.to_time, _clean_times)
    vectors = check_vectors(batch, schema, keep_float64=keep_float64)

    embedded = np.zeros(n_records, bool)
    if "text" in batch.columns:
        embedded = np.logical_not(has_vector(batch))
    texts, ids = _as_given(batch, "text"), _as_given(batch, "id")
    queries = Queries(vectors, labels, relevant, targets, times, texts, ids, embedded)
    if not batch.faults:
        return Decoded(queries, np.arange(n_records))
    kept = np.delete(np.arange(n_records), list(batch.faults))
    rejections = [
        Rejection(
            row,
            fault.reason,
            str(fault),
            batch.places[row] if with_places else "",
            batch.excerpt(row),
        )
        for row, fault in sorted(batch.faults.items())
    ]
    return Decoded(queries[kept], kept, rejections)


def check_changes(
    batch: RawBatch, schema: Schema, on_faults: OnFaults = RawBatch.raise_first_fault
) -> list[Change]:
    """One change for each good record."""
    ids = batch.strings("id", cells.to_name)
    for row in np.flatnonzero(~_present(ids)).tolist():
        batch.reject(row, RecordError("malformed", "the change has no id. Add the document's."))
    deletions = batch.convert("delete", cells.to_flag)
    labels = _document_labels(batch, schema)
    owners = batch.strings("owner", _to_owner)
    texts = batch.strings("text", cells.to_text)
    is_moved = [
        not deleted and (given or (text is not None and schema.embed is not None))
        for deleted, given, text in zip(deletions, has_vector(batch), texts, strict=True)
    ]
    vectors = _some_vectors(batch, schema, np.flatnonzero(is_moved).tolist())
    on_faults(batch)
    return [
        Change(document_id, delete=True)
        if deletions[row]
        else Change(document_id, False, vectors.get(row), labels[row], owners[row], texts[row])
        for row, document_id in enumerate(cast("list[str]", ids))
        if row not in batch.faults
    ]


def is_empty(change: Change) -> bool:
    """Whether a change leaves its document as it is."""
    fields = (change.vector, change.label, change.owner, change.text)
    return not change.delete and all(field is None for field in fields)


def refuse_empty_changes(changes: list[Change], places: Places) -> list[Change]:
    """Return `changes`, or raise if one changes nothing, which usually means a misspelt key."""
    for row, change in enumerate(changes):
        if is_empty(change):
            raise InputError(
                f"{places[row]}: there is nothing to change. Give a vector, text, label or owner."
            )
    return changes


class CorpusChecker:
    """Checks a corpus batch by batch.

    All vectors must have one dimension, and ids must be unique. An id, label, owner or vector must
    be given for every document or for none.
    """

    def __init__(
        self,
        schema: Schema,
        *,
        keep_float64: bool = False,
        on_faults: OnFaults = RawBatch.raise_first_fault,
    ) -> None:
        self._on_faults = on_faults
        self._schema = schema
        self._keep_float64 = keep_float64
        self._first_place = ""
        self._has: dict[Field, bool] = {}  # whether the first batch has each field
        self._ids: set[str] = set()
        self._earlier: list[tuple[list[str], Places]] = []
        self._n_records = 0
        self.n_documents = 0

    def check(self, batch: RawBatch) -> Documents:
        """The valid documents of a batch. The batch must not be empty."""
        self._first_place = self._first_place or batch.places[0]
        labels = _document_labels(batch, self._schema)
        if self._schema.task == "regression":
            self._has["label"] = True
        ids = self._complete(batch, "id", batch.strings("id", cells.to_name))
        complete_labels = self._complete(batch, "label", labels)
        owners = self._complete(batch, "owner", batch.strings("owner", _to_owner))
        texts = batch.strings("text", cells.to_text) if "text" in batch.columns else None
        # Embed all documents or none: the user's vectors and the embedder's are not comparable.
        embedded = not self._is_complete(batch, "vector", np.array(has_vector(batch)))
        schema = self._schema if embedded else replace(self._schema, embed=None)
        vectors = check_vectors(batch, schema, keep_float64=self._keep_float64)
        if ids is None:
            ids = list(map(str, range(self._n_records, self._n_records + len(batch))))
        else:
            self._reject_duplicates(ids, batch)
        self._n_records += len(batch)
        self._on_faults(batch)

        def good(cells: Any) -> Any:
            return cells and [cell for row, cell in enumerate(cells) if row not in batch.faults]

        if batch.faults:
            vectors = np.delete(vectors, list(batch.faults), axis=0)
            ids, complete_labels, owners, texts = map(good, (ids, complete_labels, owners, texts))
        if len(vectors):
            self._schema = replace(self._schema, dimension=vectors.shape[1])
        self.n_documents += len(vectors)
        return Documents(ids, vectors, complete_labels, owners, texts, embedded)

    def _complete(self, batch: RawBatch, name: Field, values: list[str | None]) -> list[str] | None:
        is_complete = self._is_complete(batch, name, _present(values))
        return cast("list[str]", values) if is_complete else None

    def _is_complete(self, batch: RawBatch, name: Field, present: Flags) -> bool:
        """Whether the corpus has the field, as decided by the first batch.

        If it does, documents without the field are rejected. If it does not, a later document with
        the field raises `InputError`.
        """
        expected = self._has.setdefault(name, bool(present.any()))
        remedy = f"Give every document one{_or_ignore(batch, name)}."
        gap = RecordError("malformed", f"the document has no {name}. {remedy}")
        if expected:
            for row in np.flatnonzero(~present).tolist():
                batch.reject(row, gap)
        elif present.any():
            raise InputError(f"{self._first_place}: {gap}")
        return expected

    def _reject_duplicates(self, ids: list[str], batch: RawBatch) -> None:
        if not batch.faults and len(set(ids)) == len(ids) and self._ids.isdisjoint(ids):
            self._ids.update(ids)
            self._earlier.append((ids, batch.places))
            return
        kept = [""] * len(ids)
        self._earlier.append((kept, batch.places))
        is_first = True  # the search for the original is slow, so do it once per batch
        for row, document_id in enumerate(ids):
            if row in batch.faults:
                continue
            if document_id not in self._ids:
                self._ids.add(document_id)
                kept[row] = document_id
                continue
            places = (
                at[some.index(document_id)] for some, at in self._earlier if document_id in some
            )
            detail = (
                f"the id {quote(document_id)} is a duplicate of "
                f"{next(places) if is_first else 'an earlier one'}. "
                f"Give every document its own id{_or_ignore(batch, 'id')}."
            )
            batch.reject(row, RecordError("malformed", detail))
            is_first = False


def _or_ignore(batch: RawBatch, name: Field) -> str:
    return f', or ignore the column with --{name}-column ""' if name in batch.inferred else ""


def _as_given(batch: RawBatch, name: Field) -> list[str | None]:
    """A query's id or text as strings. These only describe a query, so no cell is rejected."""
    if name not in batch.columns:
        return [None] * len(batch)
    return [None if cells.is_missing(cell) else _described(cell) for cell in batch.cells(name)]


def _described(cell: object) -> str:
    try:
        return cells.to_name(cell)
    except RecordError:
        return str(cell).encode(errors="replace").decode()


def _present(values: list[Any]) -> Flags:
    if values.count(None) in (0, len(values)):
        return np.full(len(values), bool(values) and values[0] is not None)
    return np.array([value is not None for value in values])


def _check_one_answer(
    batch: RawBatch, schema: Schema, has_label: Flags, has_relevant: Flags, has_target: Flags
) -> None:
    n_answers = has_label.astype(np.int8) + has_relevant + has_target
    if schema.task == "regression":
        needed, is_misplaced = "a target", has_relevant
        misplaced = "relevant ids mean nothing in regression. Give a target."
    else:
        needed, is_misplaced = "a label or relevant ids", has_target
        misplaced = "a target needs --task regression. Give a class as the label."
    several = "the query has more than one of label, relevant and target. Keep one."
    for rows, fault in (
        (n_answers == 0, RecordError("missing_label", f"the query needs {needed}. Add that.")),
        (n_answers > 1, RecordError("bad_label", several)),
        (is_misplaced, RecordError("bad_label", misplaced)),
    ):
        for row in np.flatnonzero(rows).tolist():
            batch.reject(row, fault)


def _document_labels(batch: RawBatch, schema: Schema) -> list[str | None]:
    if schema.task == "classification":
        return batch.strings("label", cells.to_class)
    return [
        None if text == "nan" else text for text in map(repr, _targets(batch, "label").tolist())
    ]


def _some_vectors(batch: RawBatch, schema: Schema, rows: list[int]) -> dict[int, Floats32]:
    """The checked vectors of the given rows. Bad rows are rejected in `batch`."""
    vectors, texts = batch.cells("vector"), batch.cells("text")
    subset = RawBatch(
        Places("", rows),
        {"vector": [vectors[row] for row in rows], "text": [texts[row] for row in rows]},
    )
    matrix = check_vectors(subset, schema)
    for position, fault in subset.faults.items():
        batch.reject(rows[position], fault)
    return dict(zip(rows, matrix, strict=True))


def _targets(batch: RawBatch, name: Field) -> Floats:
    return batch.numbers(name, cells.to_target, _clean_targets)


def _clean_targets(column: NDArray[Any]) -> Floats | None:
    if column.dtype.kind not in "iuf":
        return None
    numbers = column.astype(np.float64)
    return None if (np.abs(numbers) > MAX_MAGNITUDE).any() else numbers


def _clean_times(column: NDArray[Any]) -> Floats | None:
    seconds: Floats
    if column.dtype.kind == "M":
        seconds = cells.datetime_seconds(column)
    elif column.dtype.kind in "iuf":
        seconds = cells.epoch_seconds(column.astype(np.float64))
    else:
        return None
    return seconds if (cells.is_plausible_time(seconds) | np.isnan(seconds)).all() else None
