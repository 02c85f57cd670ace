"""The corpus through time.

Every version of a document is a *row*. Rows are only ever appended: a change ends one row and
starts another. Totals are kept per row, so a deleted document keeps what it earned, and earnings
stay with whoever owned the document at the time.

Versions share their columns: each sees a longer part of the same memory. So adding a document costs
the same in a corpus of any size. Only a change or a deletion copies the columns that it rewrites.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count, filterfalse, repeat
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_valuer.errors import InputError, NotFoundError
from stream_valuer.model.arrays import Flags, Floats, Floats32, Ints, Ints32, Vectors, appended
from stream_valuer.model.records import Change, Players

ABSENT = -1
_NEVER = np.iinfo(np.int64).max
_CHUNK_TEXTS = 2**16  # an Arrow `string` array holds only 2 GiB, so long columns come in chunks


class Names:
    """Gives each distinct text a number, in order of first appearance. Numbers never change."""

    def __init__(self, texts: Iterable[str] = ()) -> None:
        self.texts = list(dict.fromkeys(texts))
        self._numbers = dict(zip(self.texts, range(len(self.texts)), strict=True))
        self._parsed = np.zeros(0)
        self._column = pa.array([], pa.large_string())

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

    def add_all(self, texts: Sequence[str]) -> list[int]:
        new = list(filterfalse(self._numbers.__contains__, dict.fromkeys(texts)))
        self._numbers.update(zip(new, count(len(self.texts))))
        self.texts += new
        return list(map(self._numbers.__getitem__, texts))

    def has_any(self, texts: Iterable[str]) -> bool:
        return not self._numbers.keys().isdisjoint(texts)

    def as_numbers(self) -> Floats:
        """Each text read as a number, for regression."""
        parsed = self._parsed
        self._parsed = parsed = np.append(parsed, [*map(float, self.texts[len(parsed) :])])
        return parsed

    def name_all(self, numbers: Ints32 | Ints) -> list[str]:
        return [self.texts[number] for number in numbers.tolist()]

    def as_column(self) -> pa.Array:
        """Every text. Each is converted only once."""
        column = self._column
        if new := self.texts[len(column) :]:
            self._column = column = pa.concat_arrays([column, pa.array(new, column.type)])
        return column

    def column_of(self, numbers: Ints32 | Ints) -> pa.ChunkedArray:
        """As `name_all`, for a table."""
        if 8 * len(numbers) < len(self.texts):  # a few names are not worth converting them all
            return as_strings(pa.array(self.name_all(numbers), pa.large_string()))
        return as_strings(self.as_column().take(numbers))


def as_strings(texts: pa.Array) -> pa.ChunkedArray:
    """A `large_string` array as the `string` column that tables have."""
    # A slice keeps its offsets into the whole array, and concatenating makes them start at 0.
    starts = range(0, len(texts), _CHUNK_TEXTS)
    chunks = (pa.concat_arrays([texts.slice(start, _CHUNK_TEXTS)]) for start in starts)
    return pa.chunked_array([chunk.cast(pa.string()) for chunk in chunks], pa.string())


@dataclass(slots=True)
class Row:
    document: int
    label: int
    owner: int
    text: str | None
    vector: Floats32 | int  # or the row to copy it from


@dataclass
class Draft:
    """The rows that new versions start and end, gathered column by column."""

    first_row: int
    version: int  # the one that is being gathered
    documents: list[int] = field(default_factory=list)
    labels: list[int] = field(default_factory=list)
    owners: list[int] = field(default_factory=list)
    vectors: list[Floats32 | int] = field(default_factory=list)
    born: list[int] = field(default_factory=list)
    texts: dict[int, str] = field(default_factory=dict)  # by row
    ended: dict[int, int] = field(default_factory=dict)  # by row, the version that ends it
    previous: dict[int, int] = field(default_factory=dict)  # by row, unless it is a first one
    latest: dict[int, int] = field(default_factory=dict)  # by document, its latest new row

    @property
    def n_rows(self) -> int:
        return self.first_row + len(self.documents)

    def add(self, row: Row, previous: int) -> None:
        number = self.latest[row.document] = self.n_rows
        if row.text is not None:
            self.texts[number] = row.text
        if previous != ABSENT:
            self.previous[number] = previous
        self.documents.append(row.document)
        self.labels.append(row.label)
        self.owners.append(row.owner)
        self.vectors.append(row.vector)
        self.born.append(self.version)

    def add_first_rows(self, documents: list[int], label: int, owners: list[int]) -> None:
        """Add new documents that have neither a text nor a vector."""
        self.latest.update(zip(documents, count(self.n_rows)))
        self.documents += documents
        self.labels += [label] * len(documents)
        self.owners += owners
        self.vectors += [ABSENT] * len(documents)
        self.born += [self.version] * len(documents)

    def row(self, row: int) -> Row:
        at, text = row - self.first_row, self.texts.get(row)
        return Row(self.documents[at], self.labels[at], self.owners[at], text, self.vectors[at])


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
    previous_row: Ints32  # the same document's row before this one, or `ABSENT`
    latest_row: Ints32  # per document, deleted or not
    deleted: Flags  # per document
    first_texts: pa.Array | None  # of the rows of version 0
    later_texts: dict[int, str]
    n_documents: int  # not counting the deleted ones
    n_owners: int
    last_edit: int = 0  # the latest version that changed or deleted a document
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
            previous_row=nothing,
            latest_row=rows,
            deleted=np.zeros(len(ids), bool),
            first_texts=texts,
            later_texts={},
            n_documents=len(ids),
            n_owners=len(owner_names.texts),
        )

    @property
    def n_rows(self) -> int:
        return len(self.document_of_row)

    @property
    def n_ids(self) -> int:
        """How many documents there have been, the deleted ones included."""
        return len(self.latest_row)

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
        return np.asarray(pc.starts_with(self.ids.as_column()[: self.n_ids], prefix), bool)

    def labels_of(self, rows: Ints32) -> list[str]:
        """The distinct labels of some rows."""
        counts = np.bincount(self.label_of_row[rows]) if self.has_labels else np.zeros(0)
        return self.labels.name_all(np.flatnonzero(counts))

    def texts_of(self, rows: Ints32) -> list[str | None]:
        return list(self.text_column(rows).to_pylist())

    def text_column(self, rows: Ints32) -> pa.Array:
        first = self.first_texts
        is_later = rows >= len(first or ())
        later = pa.array([*map(self.later_texts.get, rows[is_later].tolist())], pa.large_string())
        if first is None:
            return later
        return pc.replace_with_mask(first.take(pa.array(rows, mask=is_later)), is_later, later)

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
        draft = Draft(self.n_rows, self.version)
        for changes in versions:
            draft.version += 1
            self._gather(changes, draft)
        return self._extended(draft), draft.vectors

    def _gather(self, changes: Sequence[Change], draft: Draft) -> None:
        """Add one version's changes to the draft."""
        for change in changes:
            document = self.ids.find(change.id)
            stored = int(self.latest_row[document]) if 0 <= document < self.n_ids else ABSENT
            latest = draft.latest.get(document, stored)
            is_gone = latest in draft.ended or (
                latest == stored != ABSENT and self.deleted[document]
            )
            row = ABSENT if is_gone else latest
            if not self._applies(change, row != ABSENT):
                continue
            if row != ABSENT:
                draft.ended[row] = draft.version
            if not change.delete:
                old = draft.row(row) if row >= self.n_rows else self._row(row)
                draft.add(self._changed(old, change), latest)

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
            return Row(ABSENT, ABSENT, ABSENT, None, ABSENT)
        first = self.first_texts or ()
        text = first[row].as_py() if row < len(first) else self.later_texts.get(row)
        label, owner = int(self.label_of_row[row]), int(self.owner_of_row[row])
        return Row(int(self.document_of_row[row]), label, owner, text, row)

    def _changed(self, old: Row, change: Change) -> Row:
        return Row(
            document=self.ids.add(change.id),
            label=old.label if change.label is None else self.labels.add(change.label),
            owner=old.owner if change.owner is None else self.owners.add(change.owner),
            text=old.text if change.text is None else change.text,
            vector=old.vector if change.vector is None else change.vector,
        )

    def _extended(self, draft: Draft) -> Self:
        n_new, documents = len(draft.documents), np.array(draft.documents, np.int32)
        n_new_ids = max(int(documents.max(initial=ABSENT)) + 1 - self.n_ids, 0)
        died = appended(self.died, np.full(n_new, _NEVER))
        latest_row = appended(self.latest_row, np.full(n_new_ids, ABSENT))
        deleted = appended(self.deleted, np.zeros(n_new_ids))
        previous_row = appended(self.previous_row, np.full(n_new, ABSENT))
        previous_row[list(draft.previous)] = list(draft.previous.values())
        document_of_row = appended(self.document_of_row, documents)
        if draft.ended or draft.previous:  # these rewrite entries that earlier versions still see
            died, latest_row, deleted = died.copy(), latest_row.copy(), deleted.copy()
        np.maximum.at(latest_row, documents, np.arange(self.n_rows, draft.n_rows, dtype=np.int32))
        died[list(draft.ended)] = list(draft.ended.values())
        touched = np.append(documents, document_of_row[list(draft.ended)])
        deleted[touched] = died[latest_row[touched]] != _NEVER
        self.later_texts.update(draft.texts)
        return replace(
            self,
            document_of_row=document_of_row,
            label_of_row=appended(self.label_of_row, draft.labels),
            owner_of_row=appended(self.owner_of_row, draft.owners),
            born=appended(self.born, draft.born),
            died=died,
            previous_row=previous_row,
            latest_row=latest_row,
            deleted=deleted,
            n_documents=self.n_documents + n_new - len(draft.ended),
            n_owners=max(self.n_owners, max(draft.owners, default=ABSENT) + 1),
            last_edit=max(draft.ended.values(), default=self.last_edit),
            version=draft.version,
        )
