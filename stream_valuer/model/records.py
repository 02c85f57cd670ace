"""Documents, queries and rankings, as the batches of arrays that every layer passes on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal, Self, TypeAlias

import msgspec
import numpy as np

from stream_valuer.model.arrays import Flags, Floats, Floats32, Ints, Ints32, Vectors
from stream_valuer.settings import Metric, Task

# A progress callback. It gets the activity, the amount done, and the total if that is known.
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
    """Who gets values in a game. An owner's value is not the sum of their documents' values."""

    DOCUMENTS = "documents"
    OWNERS = "owners"

    @classmethod
    def chosen(cls, *, owners: bool) -> "Players":
        """The players for the `owners` switch of the command line, HTTP and Python APIs."""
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
    """Validated documents. A column is either absent or complete; only a text may be None."""

    ids: list[str]
    vectors: Vectors
    labels: list[str] | None = None  # for regression, text that `float` reads
    owners: list[str] | None = None
    texts: list[str | None] | None = None
    embedded: bool = False  # whether the vectors were made from the texts

    def __len__(self) -> int:
        return len(self.ids)

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        """Concatenate one or more batches that have the same columns."""
        texts = [text for batch in batches for text in batch.texts or [None] * len(batch)]
        return cls(
            [document_id for batch in batches for document_id in batch.ids],
            np.concatenate([batch.vectors for batch in batches]),
            [label for batch in batches for label in batch.labels or ()] or None,
            [owner for batch in batches for owner in batch.owners or ()] or None,
            texts if any(texts) else None,
            batches[0].embedded,
        )


class Change(msgspec.Struct, frozen=True, gc=False):
    """One validated change to the corpus. A field left at None keeps its present value."""

    id: str
    delete: bool = False
    vector: Floats32 | None = None
    label: str | None = None
    owner: str | None = None
    text: str | None = None


@dataclass(frozen=True)
class Queries:
    """Validated queries. Each has exactly one of a label, relevant documents and a target."""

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
    def join(cls, batches: Sequence[Self]) -> Self:
        """Concatenate one or more batches."""
        return cls(
            np.concatenate([batch.vectors for batch in batches]),
            [label for batch in batches for label in batch.labels],
            [relevant for batch in batches for relevant in batch.relevant],
            np.concatenate([batch.targets for batch in batches]),
            np.concatenate([batch.times for batch in batches]),
            [text for batch in batches for text in batch.texts],
            [name for batch in batches for name in batch.ids],
            np.concatenate([batch.embedded for batch in batches]),
        )


@dataclass(frozen=True)
class Rejection:
    """Why one record was not valued."""

    index: int  # among the records that were decoded together
    reason: Reason
    detail: str  # the cause and the remedy, without saying where the record is
    place: str = ""  # such as "queries.csv, line 12"; the source of the records fills it in
    excerpt: str = ""  # the start of the record


@dataclass(frozen=True)
class Decoded:
    """A batch of records, split into queries and rejections."""

    queries: Queries
    kept: Ints  # each query's index among the records
    rejections: list[Rejection] = field(default_factory=list)

    @property
    def n_records(self) -> int:
        return len(self.queries) + len(self.rejections)


@dataclass(frozen=True)
class Ranking:
    """For each query, corpus rows from the nearest on. Ties keep corpus order."""

    rows: Ints32  # (n_queries, n_ranked), C order
    # The same shape as `rows`; only for games that need distances. Logarithms, because under `dot`
    # the distance is exp(-product), which overflows. A distance of 0 is -inf.
    log_distances: Floats | None = None

    def __getitem__(self, which: slice | Ints) -> Self:
        distances = None if self.log_distances is None else self.log_distances[which]
        return type(self)(self.rows[which], distances)
