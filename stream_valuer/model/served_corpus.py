"""The corpus of a served store: documents appear as they are served, and have no vectors.

Every row has a label and an owner, by default `NO_LABEL` and `NO_OWNER`, so that `update` can set
real ones at any time.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa
from msgspec import structs

from stream_valuer.errors import InputError
from stream_valuer.model.arrays import Floats32, Ints, Vectors
from stream_valuer.model.corpus import ABSENT, Corpus, Row
from stream_valuer.model.ids import normal_ids
from stream_valuer.model.records import Change
from stream_valuer.model.traffic import TEXT, as_list
from stream_valuer.settings.served import NO_OWNER, ServedSettings

NO_LABEL = ""  # no query can have this label


@dataclass(frozen=True, eq=False, kw_only=True)
class ServedCorpus(Corpus):
    """A corpus in which a change with only an id adds that document, unless it is present."""

    owner_of: Callable[[str], str]

    @classmethod
    def of(cls, catalog: Corpus, owner_of: Callable[[str], str]) -> Self:
        columns = {spec.name: getattr(catalog, spec.name) for spec in fields(catalog)}
        return cls(**columns, owner_of=owner_of)

    @property
    def has_labels(self) -> bool:
        return any(self.labels.texts[:2])

    @property
    def has_owners(self) -> bool:
        return any(name != NO_OWNER for name in self.owners.texts[:2])

    @cached_property
    def last_edit(self) -> int:
        """The latest version that changed or deleted a document. Additions do not count."""
        return int(self.died.max(initial=0, where=self.died <= self.version))

    def rows_met(self, documents: Ints, edits: Ints) -> Ints:
        """The row that each document had when a query was served it.

        `edits` has, for each document, the corpus's `last_edit` at the time of that query.
        """
        rows = self.latest_row[documents].astype(np.int64)
        while len(late := np.flatnonzero(self._previous_died[rows] > edits)):
            rows[late] = self._previous_row[rows[late]]
        return rows

    def returning(self, documents: Iterable[int]) -> list[Change]:
        """The changes that restore the deleted ones among `documents`, which were served again."""
        rows = [self._row(int(self.latest_row[each])) for each in documents if self.deleted[each]]
        return [
            Change(
                self.ids.texts[row.document],
                label=self.labels.texts[row.label],
                owner=self.owners.texts[row.owner],
                text=row.text,
            )
            for row in rows
        ]

    def effective(self, changes: Sequence[Change], vectors: Vectors) -> list[Change]:
        if all(map(self._is_plain_addition, changes)):
            return list({change.id: change for change in changes}.values())
        return super().effective(changes, vectors)

    def after(self, versions: Iterable[Sequence[Change]]) -> tuple[Self, list[Floats32 | int]]:
        """As `Corpus.after`, with a fast path for versions that only add served documents."""
        versions = list(versions)
        if not all(all(map(self._is_plain_addition, changes)) for changes in versions):
            return super().after(versions)
        born: dict[str, int] = {}
        for version, changes in enumerate(versions, self.version + 1):
            for change in changes:
                born.setdefault(change.id, version)
        label, add_owner = self.labels.add(NO_LABEL) if born else ABSENT, self.owners.add
        new = [
            Row(self.ids.add(name), label, add_owner(self.owner_of(name)), None, ABSENT, version)
            for name, version in born.items()
        ]
        return self._extended(new, {}, self.version + len(versions)), [ABSENT] * len(new)

    def _is_plain_addition(self, change: Change) -> bool:
        is_plain = change.vector is None and change.label is change.owner is change.text is None
        return is_plain and not change.delete and self.ids.find(change.id) == ABSENT

    @cached_property
    def _previous_row(self) -> Ints:
        order = np.argsort(self.document_of_row, kind="stable")
        follows = np.flatnonzero(np.diff(self.document_of_row[order]) == 0)
        previous = np.full(self.n_rows, ABSENT)
        previous[order[follows + 1]] = order[follows]
        return previous

    @cached_property
    def _previous_died(self) -> Ints:
        return np.where(self._previous_row == ABSENT, 0, self.died[self._previous_row])

    def _problem(self, change: Change, is_present: bool) -> str | None:
        if change.vector is not None:
            return "cannot have a vector: this store values served rankings. Leave that out."
        return None

    def _applies(self, change: Change, is_present: bool) -> bool:
        is_repeat = is_present and change.vector is None and change == Change(change.id)
        return not is_repeat and super()._applies(change, is_present)

    def _changed(self, old: Row, change: Change, version: int) -> Row:
        if old.document != ABSENT:
            return super()._changed(old, change, version)
        return Row(
            self.ids.add(change.id),
            self.labels.add(change.label or NO_LABEL),
            self.owners.add(change.owner or self.owner_of(change.id)),
            change.text,
            ABSENT,
            version,
        )


def normal_catalog(catalog: Sequence[Change], settings: ServedSettings) -> list[Change]:
    """With its ids in the form in which served ids are compared."""
    given = [each.id for each in catalog]
    ids, seen = (
        as_list(normal_ids(pa.array(given, TEXT), urls=settings.normalize_urls)),
        dict[str, str](),
    )
    for normal, document_id in zip(ids, given, strict=True):
        if (other := seen.setdefault(normal, document_id)) != document_id:
            raise InputError(
                f"The catalog has {other!r} and {document_id!r}, which count as one id. Keep one."
            )
    return [
        each if each.id == normal else structs.replace(each, id=normal)
        for each, normal in zip(catalog, ids, strict=True)
    ]
