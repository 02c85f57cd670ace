"""What a retrieval system logs: the rankings that it served, and feedback on them."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self, TypeAlias

import msgspec
import numpy as np

from stream_valuer.model.arrays import Floats, Ints
from stream_valuer.model.records import Rejection

MAX_RANKING = 10_000  # documents
MAX_ID_LENGTH = 2_048  # characters, enough for a web address
MAX_RECORDS_PER_ID = 1_000  # queries and feedback that the join holds for one query id
MAX_IGNORED_KINDS = 100  # clients choose the names; any more are counted as "other"

WHOLE_ANSWER = -1  # stands for a rank in feedback that names no document


class ServedQuery(msgspec.Struct, omit_defaults=True, gc=False):
    """A checked query with the documents that answered it, best first."""

    ranking: list[str]
    id: str | None = None
    time: float | None = None  # seconds since the epoch
    text: str | None = None
    relevant: dict[str, float] | None = None  # document id to a grade in [0, 1]
    label: str | None = None


class Feedback(msgspec.Struct, omit_defaults=True, gc=False):
    """A checked judgment of one document, or without one of a query's whole answer."""

    query_id: str
    document_id: str | None = None
    grade: float = 1.0
    time: float | None = None


TrafficRecord: TypeAlias = ServedQuery | Feedback


class JoinedQuery(msgspec.Struct, frozen=True, array_like=True, tag=0, gc=False):
    """A query with the grades that it has got so far: what it contributes to the values."""

    offset: int  # where the service's log first took it in
    time: float
    has_own_time: bool
    id: str | None
    ranking: list[int]  # document numbers, each once
    grades: dict[int, float]  # above 0, by rank from 0 or by `WHOLE_ANSWER`
    fixed_grades: dict[int, float]  # those that no other query can take: its own, and expired ones
    label: str | None
    unranked: list[str]  # relevant ids that its ranking lacks
    text: str | None = None  # only where a store is asked to keep it


@dataclass(frozen=True)
class GradedRankings:
    """Some queries' rankings end to end, each cut after its top K and all that may be relevant."""

    lengths: Ints  # by query
    documents: Ints
    grades: Floats  # for each of `documents`
    whole_grades: Floats  # by query: the grade of its whole answer
    labels: list[str | None] | None  # by query, if any has one
    unranked: list[str]  # relevant ids that their query did not rank
    queries: Sequence[JoinedQuery] = ()  # for examples

    @classmethod
    def of(cls, queries: Sequence[JoinedQuery], k: int) -> Self:
        lengths, whole_grades = [0] * len(queries), np.zeros(len(queries))
        documents: list[int] = []
        graded, given = [], []
        for at, query in enumerate(queries):
            start, length = len(documents), len(query.ranking)
            if length > k and not query.label:
                length = k
            for rank, grade in query.grades.items():
                if rank == WHOLE_ANSWER:
                    whole_grades[at] = grade
                else:
                    graded.append(start + rank)
                    given.append(grade)
                    length = length if length > rank else rank + 1
            documents += query.ranking[:length]
            lengths[at] = length
        grades = np.zeros(len(documents))
        grades[graded] = given
        labels = [query.label for query in queries]
        return cls(
            np.array(lengths, np.int64),
            np.array(documents, np.int64),
            grades,
            whole_grades,
            labels if any(labels) else None,
            [each for query in queries for each in query.unranked],
            queries,
        )


@dataclass
class Traffic:
    """Some messages, decoded. One message may hold any number of records."""

    n_messages: int
    records: list[TrafficRecord] = field(default_factory=list)
    kept: list[int] = field(default_factory=list)  # each record's index among the messages
    rejections: list[Rejection] = field(default_factory=list)
    ignored: Counter[str] = field(default_factory=Counter)  # by kind, such as "action view"
    place: Callable[[int], str] = lambda _: ""  # of a message, if the source is a file


class DocumentNumbers(dict[str, int]):
    """Numbers documents as they are first served: `[]` adds an id, and `get` only looks."""

    def __init__(self, ids: Iterable[str] = ()) -> None:
        self.ids = list(ids)
        super().__init__(zip(self.ids, range(len(self.ids)), strict=True))

    def __missing__(self, document_id: str) -> int:
        number = self[document_id] = len(self.ids)
        self.ids.append(document_id)
        return number


def count_ignored(ignored: Counter[str], kind: str, count: int = 1) -> None:
    """Count ignored records, under a bounded number of names."""
    ignored[kind if kind in ignored or len(ignored) < MAX_IGNORED_KINDS else "other"] += count


def query_id_of(record: TrafficRecord) -> str | None:
    """The key of the state that a record joins."""
    return record.query_id if isinstance(record, Feedback) else record.id
