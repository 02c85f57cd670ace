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
MAX_IGNORED_KINDS = 100  # clients name the kinds of ignored records; further kinds count as "other"

WHOLE_ANSWER = -1  # the rank of feedback that names no document, and so grades the whole answer


class ServedQuery(msgspec.Struct, omit_defaults=True, gc=False):
    """A validated query with the documents that answered it, best first."""

    ranking: list[str]
    id: str | None = None
    time: float | None = None  # seconds since the epoch
    text: str | None = None
    relevant: dict[str, float] | None = None  # document id to a grade in [0, 1]
    label: str | None = None


class Feedback(msgspec.Struct, omit_defaults=True, gc=False):
    """A validated grade for one document or, if it names none, for a query's whole answer."""

    query_id: str
    document_id: str | None = None
    grade: float = 1.0
    time: float | None = None


TrafficRecord: TypeAlias = ServedQuery | Feedback


class JoinedQuery(msgspec.Struct, frozen=True, array_like=True, tag=0, gc=False):
    """A served query with the feedback that it has received so far, ready to be valued."""

    offset: int  # the log offset at which the query was first taken in
    time: float
    has_own_time: bool
    id: str | None
    ranking: list[int]  # document numbers, each once
    grades: dict[int, float]  # only grades above 0, by rank (from 0) or `WHOLE_ANSWER`
    # Grades that cannot move to another query with the same id: those that came in the query
    # itself, and those whose feedback has expired from the join.
    fixed_grades: dict[int, float]
    label: str | None
    unranked: list[str]  # relevant ids that its ranking lacks
    text: str | None = None  # only with `keep_query_text`


@dataclass(frozen=True)
class GradedRankings:
    """The rankings of some queries, concatenated, with their grades.

    Each ranking is cut after its top K or its last graded document, whichever is later, since the
    rest are worth 0. A query with a label keeps its whole ranking, as any document may match.
    """

    lengths: Ints  # by query
    documents: Ints
    grades: Floats  # for each of `documents`
    whole_grades: Floats  # by query: the grade of its whole answer
    labels: list[str | None] | None  # by query, if any has one
    unranked: list[str]  # relevant ids that their query did not rank
    queries: Sequence[JoinedQuery] = ()  # the source queries, from which examples are kept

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
    """The records decoded from some messages. One message may hold any number of records."""

    n_messages: int
    records: list[TrafficRecord] = field(default_factory=list)
    kept: list[int] = field(default_factory=list)  # for each record, the index of its message
    rejections: list[Rejection] = field(default_factory=list)
    ignored: Counter[str] = field(default_factory=Counter)  # by kind, such as "action view"
    place: Callable[[int], str] = lambda _: ""  # says where a message is, if the source is a file


class DocumentNumbers(dict[str, int]):
    """Numbers documents in the order first served. `[]` adds a missing id; `get` does not."""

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
    """The query id by which a query and its feedback are joined."""
    return record.query_id if isinstance(record, Feedback) else record.id
