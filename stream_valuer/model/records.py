"""Documents, queries and rankings, as the batches of arrays that every layer passes on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal, Self, TypeAlias

import msgspec
import numpy as np

from stream_valuer.model.arrays import Flags, Floats, Floats32, Ints, Ints32, Vectors
from stream_valuer.settings import Metric, Task

# Called with what is being done, how much of it is done, and the whole amount if that is known.
Progress: TypeAlias = Callable[[str, int, int | None], None]
Embedder: TypeAlias = Callable[[Sequence[str]], Floats32]
Reason: TypeAlias = Literal[
    "malformed",
    "empty",
    "too_large",
    "missing_vector",
    "wrong_dimension",
    "not_finite",
    "zero_vector",
    "missing_label",
    "bad_label",
    "bad_time",
    "reused_key",
]


class Players(StrEnum):
    """Who the players of a game are. The documents' game and the owners' differ in their values."""

    DOCUMENTS = "documents"
    OWNERS = "owners"

    @classmethod
    def chosen(cls, *, owners: bool) -> "Players":
        """By the switch that commands, routes and Python offer."""
        return cls.OWNERS if owners else cls.DOCUMENTS


def no_progress(activity: str, done: int, total: int | None) -> None:
    """The `Progress` that shows nothing."""


@dataclass(frozen=True)
class Schema:
    """What a record must look like to be valued."""

    metric: Metric
    task: Task
    dimension: int | None = None  # None: the first vector decides
    embed: Embedder | None = None  # None: text cannot stand in for a vector


@dataclass(frozen=True)
class Documents:
    """Checked documents. A column is either absent or complete; only a text may be None."""

    ids: list[str]
    vectors: Vectors
    labels: list[str] | None = None  # for regression, text that `float` reads
    owners: list[str] | None = None
    texts: list[str | None] | None = None
    embedded: bool = False  # whether the vectors were made from the texts

    def __len__(self) -> int:
        return len(self.ids)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """One batch from one or more that have the same columns."""
        texts = [text for part in parts for text in part.texts or [None] * len(part)]
        return cls(
            [document_id for part in parts for document_id in part.ids],
            np.concatenate([part.vectors for part in parts]),
            [label for part in parts for label in part.labels or ()] or None,
            [owner for part in parts for owner in part.owners or ()] or None,
            texts if any(texts) else None,
            parts[0].embedded,
        )


class Change(msgspec.Struct, frozen=True, gc=False):
    """One checked change to the corpus. A field left at None keeps the document's present one."""

    id: str
    delete: bool = False
    vector: Floats32 | None = None
    label: str | None = None
    owner: str | None = None
    text: str | None = None


@dataclass(frozen=True)
class Queries:
    """Checked queries. Each has exactly one of a label, relevant documents and a target."""

    vectors: Vectors
    labels: list[str | None]
    relevant: list[dict[str, float] | None]  # document id to a grade in [0, 1]
    targets: Floats  # NaN where there is none
    times: Floats  # seconds since the epoch; NaN where there is none
    texts: list[str | None]
    ids: list[str | None]
    embedded: Flags  # whether the vector was made from the text

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, which: slice | Ints) -> Self:
        picked = np.arange(len(self))[which].tolist()
        return type(self)(
            self.vectors[which],
            [self.labels[i] for i in picked],
            [self.relevant[i] for i in picked],
            self.targets[which],
            self.times[which],
            [self.texts[i] for i in picked],
            [self.ids[i] for i in picked],
            self.embedded[which],
        )

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """One batch from one or more."""
        return cls(
            np.concatenate([part.vectors for part in parts]),
            [label for part in parts for label in part.labels],
            [relevant for part in parts for relevant in part.relevant],
            np.concatenate([part.targets for part in parts]),
            np.concatenate([part.times for part in parts]),
            [text for part in parts for text in part.texts],
            [name for part in parts for name in part.ids],
            np.concatenate([part.embedded for part in parts]),
        )


@dataclass(frozen=True)
class Rejection:
    """Why one record was not valued."""

    index: int  # among the records that were decoded together
    reason: Reason
    detail: str  # the cause and the remedy, without the place
    place: str = ""  # such as "queries.csv, line 12"; the source of the records fills it in
    excerpt: str = ""  # the start of the record


@dataclass(frozen=True)
class Decoded:
    """A run of records, parted into queries and rejections."""

    queries: Queries
    kept: Ints  # each query's index among the records
    rejections: list[Rejection] = field(default_factory=list)

    @property
    def n_records(self) -> int:
        return len(self.queries) + len(self.rejections)


@dataclass(frozen=True)
class Ranking:
    """For each of some queries, corpus rows from the nearest on. Ties keep corpus order."""

    rows: Ints32  # (n_queries, n_ranked), C order
    # The same shape, and only for `distance` weights. A logarithm, because under `dot` the
    # distance is exp(-product), which overflows. A distance of 0 is -inf.
    log_distances: Floats | None = None

    def __getitem__(self, which: slice | Ints) -> Self:
        distances = None if self.log_distances is None else self.log_distances[which]
        return type(self)(self.rows[which], distances)
