"""Queries that are documents of the corpus too, as in some of BEIR's collections."""

import copy
from collections.abc import Iterator

import numpy as np

from stream_valuer.arrays import Ints, Ints32, Vectors
from stream_valuer.corpus import ABSENT
from stream_valuer.engine.valuation.corpus_version import CorpusVersion
from stream_valuer.records import Queries


def own_rows(version: CorpusVersion, queries: Queries) -> Ints32:
    """In a corpus with no changes, the row that has each query's id, or `ABSENT`."""
    return version.corpus.ids.find_all(queries.ids)


def self_match_warnings(rows: Ints32, vectors: Vectors, queries: Queries) -> list[str]:
    """Ids alone may agree by chance, and a query that lists its copy as relevant means it."""
    n_copies = sum(
        np.allclose(vectors[rows[query]], queries.vectors[query], atol=1e-5)
        and queries.ids[query] not in (queries.relevant[query] or ())
        for query in np.flatnonzero(rows != ABSENT).tolist()
    )
    warning = (
        f"{n_copies:,} of the queries are also documents, with the same id and vector, and so "
        "retrieve themselves. To leave out each query's own document, as BEIR does, pass "
        "--ignore-identical-ids."
    )
    return [warning] if n_copies else []


def without_own_rows(version: CorpusVersion, rows: Ints32) -> Iterator[tuple[CorpusVersion, Ints]]:
    """The queries in groups, each with the corpus that it meets."""
    for row in np.unique(rows).tolist():
        smaller = copy.copy(version)
        smaller.rows = version.rows[version.rows != row]
        yield smaller, np.flatnonzero(rows == row)
