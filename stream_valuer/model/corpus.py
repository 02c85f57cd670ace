"""The corpus through time.

Every version of a document is a *row*. Rows are only ever appended: a change ends one row and
starts another. Totals are kept per row, so a deleted document keeps what it earned, and earnings
stay with whoever owned the document at the time.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_valuer.errors import InputError, NotFoundError
from stream_valuer.model.arrays import Flags, Floats, Floats32, Ints, Ints32, Vectors
from stream_valuer.model.records import Change, Players

ABSENT = -1
_NEVER = np.iinfo(np.int64).max


class Names:
    """Gives each distinct text a number, in order of first appearance. Numbers never change."""

    def __init__(self, texts: Iterable[str] = ()) -> None:
        self.texts = list(dict.fromkeys(texts))
        self._numbers = dict(zip(self.texts, range(len(self.texts)), strict=True))
        self._parsed = np.zeros(0)

    def find(self, text: str | None) -> int:
        return ABSENT if text is None else self._numbers.get(text, ABSENT)

    def find_all(self, texts: Sequence[str | None]) -> Ints32:
        numbers: Mapping[Any, int] = self._numbers
        return np.fromiter(map(numbers.get, texts, repeat(ABSENT)), np.int32, len(texts))

    def add(self, text: str | None) -> int:
        if text is None:
            return ABSENT
        if (number := self._numbers.setdefault(text, len(self.texts))) == len(self.texts):
            self.texts.append(text)
        return number

    def as_numbers(self) -> Floats:
        """Each text read as a number, for regression."""
        parsed = self._parsed
        self._parsed = parsed = np.append(parsed, [*map(float, self.texts[len(parsed) :])])
        return parsed

    def name_all(self, numbers: Ints32 | Ints) -> list[str]:
        return [self.texts[number] for number in numbers.tolist()]


@dataclass(slots=True)
class Row:
    document: int
    label: int
    owner: int
    text: str | None
    vector: Floats32 | int  # or the row to copy it from
    born: int


@dataclass(frozen=True, eq=False)
class Corpus:
    """The rows up to one version. Later versions share its `Names`, which only grow."""

    ids: Names
    labels: Names
    owners: Names
    document_of_row: Ints32
    label_of_row: Ints32
    owner_of_row: Ints32
    born: Ints  # the first version that has the row
    died: Ints  # the first version that no longer has it
    latest_row: Ints32  # per document, deleted or not
    first_texts: pa.Array | None  # of the rows of version 0
    later_texts: dict[int, str]
    version: int = 0

    @classmethod
    def first(
        cls,
        ids: Sequence[str],
        labels: Sequence[str] | None,
        owners: Sequence[str] | None,
        texts: pa.Array | None = None,
    ) -> Self:
        """Version 0: one row per document."""
        label_names, owner_names = Names(labels or ()), Names(owners or ())
        rows = np.arange(len(ids), dtype=np.int32)
        nothing = np.full(len(ids), ABSENT, np.int32)
        return cls(
            ids=Names(ids),
            labels=label_names,
            owners=owner_names,
            document_of_row=rows,
            label_of_row=label_names.find_all(labels) if labels else nothing,
            owner_of_row=owner_names.find_all(owners) if owners else nothing,
            born=np.zeros(len(ids), np.int64),
            died=np.full(len(ids), _NEVER),
            latest_row=rows,
            first_texts=texts,
            later_texts={},
        )

    @property
    def n_rows(self) -> int:
        return len(self.document_of_row)

    @property
    def n_ids(self) -> int:
        """How many documents there have been, the deleted ones included."""
        return len(self.latest_row)

    @cached_property
    def n_owners(self) -> int:
        return int(self.owner_of_row.max(initial=ABSENT)) + 1

    @property
    def has_labels(self) -> bool:
        return bool(self.label_of_row[0] != ABSENT)

    @property
    def has_owners(self) -> bool:
        return bool(self.owner_of_row[0] != ABSENT)

    @property
    def games(self) -> list[Players]:
        """Who has values: the documents, and the owners if there are any."""
        return list(Players) if self.has_owners else [Players.DOCUMENTS]

    @property
    def has_texts(self) -> bool:
        return self.first_texts is not None or bool(self.later_texts)

    @cached_property
    def deleted(self) -> Flags:
        """Whether each document is deleted."""
        return np.not_equal(self.died[self.latest_row], _NEVER)

    @cached_property
    def n_documents(self) -> int:
        return self.n_ids - int(self.deleted.sum())

    def row_of_document(self, version: int) -> Ints32:
        """Each document's row at `version`, or `ABSENT`."""
        alive = np.flatnonzero((self.born <= version) & (version < self.died))
        rows = np.full(self.n_ids, ABSENT, np.int32)
        rows[self.document_of_row[alive]] = alive
        return rows

    def rows_at(self, version: int) -> Ints32:
        """The rows that `version` has, in corpus order."""
        rows = self.row_of_document(version)
        return np.compress(rows != ABSENT, rows)

    def find(self, document_id: str) -> int:
        """The number of a present or deleted document."""
        document = self.ids.find(document_id)
        if not 0 <= document < self.n_ids:
            raise NotFoundError(f"No document has the id {document_id!r}.")
        return document

    def ids_starting_with(self, prefix: str) -> Flags:
        return np.asarray(pc.starts_with(self._id_column, prefix), bool)

    @cached_property
    def _id_column(self) -> pa.Array:
        return pa.array(self.ids.texts[: self.n_ids], pa.large_string())

    def labels_of(self, rows: Ints32) -> list[str]:
        """The distinct labels of some rows."""
        counts = np.bincount(self.label_of_row[rows]) if self.has_labels else np.zeros(0)
        return self.labels.name_all(np.flatnonzero(counts))

    def texts_of(self, rows: Ints32) -> list[str | None]:
        first = self.first_texts
        if first is None:
            return [self.later_texts.get(row) for row in rows.tolist()]
        texts = first.take(np.minimum(rows, len(first) - 1)).to_pylist()
        return [
            text if row < len(first) else self.later_texts.get(row)
            for row, text in zip(rows.tolist(), texts, strict=True)
        ]

    def effective(self, changes: Sequence[Change], vectors: Vectors) -> list[Change]:
        """Validate `changes`, and drop those that would leave a document as it is."""
        present: dict[str, bool] = {}  # for the ids that earlier changes have touched
        last_deletion = {change.id: at for at, change in enumerate(changes) if change.delete}
        kept = []
        for at, change in enumerate(changes):
            row = self._alive_row(change.id)
            is_present = present.get(change.id, row != ABSENT)
            if change.delete and not is_present:
                if change.id not in present:
                    self.find(change.id)
                continue
            if not is_present and change.vector is None and at < last_deletion.get(change.id, 0):
                continue  # a repeated batch: its later deletion has already removed the document
            if problem := self._problem(change, is_present):
                raise InputError(f"Document {change.id!r} {problem}")
            if change.id in present or not is_present or self._alters(change, row, vectors):
                present[change.id] = not change.delete
                kept.append(change)
        return kept

    def after(self, versions: Iterable[Sequence[Change]]) -> tuple[Self, list[Floats32 | int]]:
        """Apply one list of changes per version. Return the new corpus and its new rows' vectors.

        A row that keeps its vector gets the number of the row to copy it from. A change that no
        longer fits, as when another worker has deleted its document, is skipped, so that every
        worker reaches the same corpus from the same log.
        """
        version = self.version
        new: list[Row] = []
        ended: dict[int, int] = {}
        current: dict[str, int] = {}
        for changes in versions:
            version += 1
            for change in changes:
                row = current.get(change.id, self._alive_row(change.id))
                if not self._applies(change, row != ABSENT):
                    continue
                if row != ABSENT:
                    ended[row] = version
                current[change.id] = ABSENT if change.delete else self.n_rows + len(new)
                if not change.delete:
                    old = new[row - self.n_rows] if row >= self.n_rows else self._row(row)
                    new.append(self._changed(old, change, version))
        return self._extended(new, ended, version), [row.vector for row in new]

    def _alive_row(self, document_id: str) -> int:
        document = self.ids.find(document_id)
        if not 0 <= document < self.n_ids or self.deleted[document]:
            return ABSENT
        return int(self.latest_row[document])

    def _applies(self, change: Change, is_present: bool) -> bool:
        return self._problem(change, is_present) is None

    def _problem(self, change: Change, is_present: bool) -> str | None:
        if change.delete:
            return None
        if not is_present and change.vector is None:
            return "is not in the corpus, so it needs a vector, or a text and an embedder."
        for name, given, expected in (
            ("label", change.label, self.has_labels),
            ("owner", change.owner, self.has_owners),
        ):
            if given is not None and not expected:
                return f"cannot have the {name} {given!r}: this corpus has no {name}s."
            if given is None and expected and not is_present:
                return f"is new and has no {name}. Every document of this corpus needs one."
        return None

    def _alters(self, change: Change, row: int, vectors: Vectors) -> bool:
        old = self._row(row)
        return (
            change.delete
            or (change.vector is not None and not np.array_equal(change.vector, vectors[row]))
            or (change.label is not None and self.labels.find(change.label) != old.label)
            or (change.owner is not None and self.owners.find(change.owner) != old.owner)
            or change.text not in (None, old.text)
        )

    def _row(self, row: int) -> Row:
        if row == ABSENT:
            return Row(ABSENT, ABSENT, ABSENT, None, ABSENT, 0)
        [text] = self.texts_of(np.array([row], np.int32))
        label, owner = int(self.label_of_row[row]), int(self.owner_of_row[row])
        return Row(int(self.document_of_row[row]), label, owner, text, row, 0)

    def _changed(self, old: Row, change: Change, version: int) -> Row:
        return Row(
            document=self.ids.add(change.id),
            label=old.label if change.label is None else self.labels.add(change.label),
            owner=old.owner if change.owner is None else self.owners.add(change.owner),
            text=old.text if change.text is None else change.text,
            vector=old.vector if change.vector is None else change.vector,
            born=version,
        )

    def _extended(self, new: list[Row], ended: dict[int, int], version: int) -> Self:
        def grown(column: Ints32, name: str) -> Ints32:
            return np.append(column, np.array([getattr(row, name) for row in new], np.int32))

        died = np.append(self.died, np.full(len(new), _NEVER))
        died[list(ended)] = list(ended.values())
        latest_row = np.full(len(self.ids.texts), ABSENT, np.int32)
        latest_row[: self.n_ids] = self.latest_row
        for number, row in enumerate(new, self.n_rows):
            latest_row[row.document] = number
            if row.text is not None:
                self.later_texts[number] = row.text
        return replace(
            self,
            document_of_row=grown(self.document_of_row, "document"),
            label_of_row=grown(self.label_of_row, "label"),
            owner_of_row=grown(self.owner_of_row, "owner"),
            born=np.append(self.born, np.array([row.born for row in new], np.int64)),
            died=died,
            latest_row=latest_row,
            version=version,
        )
