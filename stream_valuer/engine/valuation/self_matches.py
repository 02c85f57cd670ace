"""Queries that are documents of the corpus too: under `--self`, and in some BEIR collections."""

from collections import Counter

import numpy as np

from stream_valuer.arrays import Ints32, Vectors
from stream_valuer.corpus import ABSENT
from stream_valuer.engine.valuation.corpus_version import CorpusVersion
from stream_valuer.errors import InputError
from stream_valuer.records import Documents, Queries, Ranking
from stream_valuer.settings import Game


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


def as_queries(documents: Documents, game: Game) -> Queries:
    """Each document asks for its own label, or for nothing if no other document has that."""
    n, labels = len(documents), documents.labels
    if labels is None:
        raise InputError(
            "With no queries, each document asks for its own label, but these have none. "
            "Give them a `label` column, or give queries."
        )
    if n < 2:
        raise InputError("With no queries, documents are valued by each other. Give at least two.")
    nothing, unknown = [None] * n, np.full(n, np.nan)
    is_regression, counts = game.task == "regression", Counter(labels)
    return Queries(
        documents.vectors,
        labels=[None if is_regression or counts[each] == 1 else each for each in labels],
        relevant=list(nothing),
        targets=np.array([float(each) for each in labels]) if is_regression else unknown,
        times=unknown,
        texts=list(nothing),
        ids=list(nothing),
        embedded=np.zeros(n, bool),
    )


def lone_label_warnings(queries: Queries, game: Game) -> list[str]:
    """For the result of `as_queries`."""
    n_lone = queries.labels.count(None)
    if game.task == "regression" or 2 * n_lone <= len(queries):
        return []
    return [
        f"{n_lone:,} of {len(queries):,} documents have a label that no other has, so as queries "
        "they add nothing. Check that the labels are classes; numbers need the regression task."
    ]


class Suggestions:
    """The label that each document's K nearest others suggest. Any thread may report them."""

    def __init__(self, version: CorpusVersion, game: Game) -> None:
        self._version, self._k, self._is_regression = version, game.k, game.task == "regression"
        self.labels = np.empty(version.corpus.n_rows, float if self._is_regression else object)

    def see(self, which: slice, ranking: Ranking) -> None:
        """Their mean, or their commonest. A tie goes to the document's own, or else the nearest."""
        nearest, attributes = ranking.rows[:, : self._k], self._version.attributes
        if self._is_regression:
            self.labels[which] = attributes.numbers[nearest].mean(axis=1)
            return
        labels, queries = attributes.labels[nearest], np.arange(len(nearest))
        pairs = labels.astype(np.int64) * len(queries) + queries[:, None]
        _, at, votes = np.unique(pairs.ravel(), return_inverse=True, return_counts=True)
        scores = 2 * votes[at].reshape(labels.shape) + (labels == attributes.labels[which, None])
        chosen = labels[queries, scores.argmax(axis=1)]
        self.labels[which] = self._version.corpus.labels.name_all(chosen)
