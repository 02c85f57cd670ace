"""The corpus of a served store: documents appear as they are served, and have no vectors.

Every row has a label and an owner, by default `NO_LABEL` and `NO_OWNER`, so that `update` can set
real ones at any time.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import pyarrow as pa
from msgspec import structs

from stream_valuer.errors import InputError
from stream_valuer.model.arrays import Ints, Vectors
from stream_valuer.model.corpus import ABSENT, Corpus, Draft, Row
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

    def rows_met(self, documents: Ints, edits: Ints) -> Ints:
        """The row that each document had when a query was served it.

        `edits` has, for each document, the corpus's `last_edit` at the time of that query.
        """
        rows = self.latest_row[documents].astype(np.int64)
        while True:
            previous = self.previous_row[rows]
            is_late = (previous != ABSENT) & (self.died[previous] > edits)
            if not is_late.any():
                return rows
            rows[is_late] = previous[is_late]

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
        return [*map(Change, self._only_added(changes))] or super().effective(changes, vectors)

    def _gather(self, changes: Sequence[Change], draft: Draft) -> None:
        """As `Corpus._gather`, with a fast path for a version that only adds served documents."""
        if ids := self._only_added(changes):
            owners = self.owners.add_all([*map(self.owner_of, ids)])
            draft.add_first_rows(self.ids.add_all(ids), self.labels.add(NO_LABEL), owners)
        else:
            super()._gather(changes, draft)

    def _only_added(self, changes: Sequence[Change]) -> list[str]:
        """The distinct ids, if each change is only an id that the corpus never had. Else empty."""
        ids = [
            each.id
            for each in changes
            if each.label is each.owner is each.text is None
            and each.vector is None
            and not each.delete
        ]
        return [] if len(ids) < len(changes) or self.ids.has_any(ids) else [*dict.fromkeys(ids)]

    def _problem(self, change: Change, is_present: bool) -> str | None:
        if change.vector is not None:
            return "cannot have a vector: this store values served rankings. Leave that out."
        return None

    def _applies(self, change: Change, is_present: bool) -> bool:
        is_repeat = is_present and change.vector is None and change == Change(change.id)
        return not is_repeat and super()._applies(change, is_present)

    def _changed(self, old: Row, change: Change) -> Row:
        if old.document != ABSENT:
            return super()._changed(old, change)
        return Row(
            self.ids.add(change.id),
            self.labels.add(change.label or NO_LABEL),
            self.owners.add(change.owner or self.owner_of(change.id)),
            change.text,
            ABSENT,
        )


def normal_changes(
    changes: Sequence[Change], corpus: Corpus, settings: ServedSettings
) -> list[Change]:
    """With ids in the form in which served ids are compared, if the corpus lacks them as given."""
    given = pa.array([each.id for each in changes], TEXT)
    ids = as_list(normal_ids(given, urls=settings.normalize_urls))
    return [
        each
        if each.id == normal or corpus.ids.find(each.id) != ABSENT
        else structs.replace(each, id=normal)
        for each, normal in zip(changes, ids, strict=True)
    ]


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
