"""Exact values for a fixed corpus and a fixed set of queries, with no store.

A query may be a document of the corpus too, under `--self` and in some BEIR collections. Its own
document can then be left out of its ranking.
"""

import threading
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from stream_valuer.engine.results.report import Coverage, Report
from stream_valuer.engine.valuation.corpus_version import (
    CorpusVersion,
    count_unknown,
    unknown_warnings,
)
from stream_valuer.engine.valuation.evidence import HeadCollector
from stream_valuer.engine.vectors.exact import Watcher, make_ranker, value_in_full
from stream_valuer.errors import InputError
from stream_valuer.model.arrays import Ints, Ints32, Vectors
from stream_valuer.model.corpus import ABSENT, Corpus
from stream_valuer.model.records import Documents, Players, Progress, Queries, Ranking, no_progress
from stream_valuer.settings import Game, Sampling
from stream_valuer.store.tally import RunningTally


def value_once(
    documents: Documents,
    queries: Queries,
    game: Game,
    sampling: Sampling,
    *,
    games: Sequence[Players],
    progress: Progress = no_progress,
    ignore_identical_ids: bool = False,
) -> tuple[Report, list[str]]:
    """The result, and warnings about the input."""
    if not len(queries):
        raise InputError("There are no queries. Values are a mean over at least one.")
    valuation = _OneShot(documents, game, sampling, games, progress, len(queries))
    seeds, own = np.arange(len(queries)), _own_rows(valuation.version, queries)
    notes = unknown_warnings(
        *count_unknown(queries, valuation.version.judgments(queries, seeds)), len(queries)
    )
    if ignore_identical_ids:
        copies, others = seeds[own != ABSENT], seeds[own == ABSENT]
        valuation.add(queries[copies], copies, own[copies])
        valuation.add(queries[others], others)
    else:
        notes = _self_match_warnings(own, documents.vectors, queries) + notes
        valuation.add(queries, seeds)
    return valuation.report(), notes + valuation.warnings()


def value_by_each_other(
    documents: Documents,
    game: Game,
    sampling: Sampling,
    *,
    games: Sequence[Players],
    progress: Progress = no_progress,
) -> tuple[Report, list[str], np.ndarray]:
    """Value the documents by using each as a query against the others.

    Returns the report, warnings, and the label that each document's neighbours suggest.
    """
    queries = _as_queries(documents, game)
    valuation = _OneShot(documents, game, sampling, games, progress, len(queries))
    suggestions = _Suggestions(valuation.version, game)
    valuation.add(queries, np.arange(len(queries)), valuation.version.rows, suggestions.see)
    return (
        valuation.report(),
        _lone_label_warnings(queries, game) + valuation.warnings(),
        suggestions.labels,
    )


class _OneShot:
    """Adds up the values of `n_queries` queries, which may come in groups."""

    def __init__(
        self,
        documents: Documents,
        game: Game,
        sampling: Sampling,
        games: Sequence[Players],
        progress: Progress,
        n_queries: int,
    ) -> None:
        if Players.OWNERS in games:
            game.check_owners()
            if documents.owners is None:
                raise InputError("The corpus has no owners. Give its documents an `owner` column.")
        texts = None if documents.texts is None else pa.array(documents.texts, pa.large_string())
        corpus = Corpus.first(documents.ids, documents.labels, documents.owners, texts)
        self.version = CorpusVersion(corpus, game)
        self._game, self._sampling, self._games = game, sampling, games
        self._ranker, self._tally = make_ranker(documents.vectors, game), RunningTally()
        self._progress, self._n_queries, self._n_done = progress, n_queries, 0
        self._lock = threading.Lock()

    def add(
        self,
        queries: Queries,
        seeds: Ints,
        left_out: Ints32 | None = None,
        also: Watcher | None = None,
    ) -> None:
        heads = HeadCollector(self.version, self._game, self.version.judgments(queries, seeds))

        def watch(which: slice, ranking: Ranking) -> None:
            heads.see(which, ranking)
            if also:
                also(which, ranking)
            with self._lock:
                self._n_done += len(ranking.rows)
                self._progress("Valuing", self._n_done, self._n_queries)

        values = value_in_full(
            self._ranker,
            self.version,
            queries,
            seeds,
            self._game,
            self._sampling,
            games=self._games,
            watch=watch,
            n_planned=self._n_queries,
            left_out=left_out,
        )
        self._tally.add(values)
        heads.add_to(self._tally)

    def warnings(self) -> list[str]:
        if self._game.radius is None or np.any(self._tally.columns.get("documents", 0)):
            return []
        return [
            f"Every value is 0. Check that the radius of {self._game.radius:g} holds documents."
        ]

    def report(self) -> Report:
        coverage = Coverage(self._n_queries, self._n_queries)
        return Report(self.version.corpus, self._tally, coverage, self._game)


def _own_rows(version: CorpusVersion, queries: Queries) -> Ints32:
    """The row with each query's id, or `ABSENT`. The corpus must have had no changes."""
    return version.corpus.ids.find_all(queries.ids)


def _self_match_warnings(rows: Ints32, vectors: Vectors, queries: Queries) -> list[str]:
    """Warn of queries that are also documents, and so retrieve themselves.

    The vectors must match too, since ids may agree by chance. A query that lists its own document
    as relevant does so on purpose, and is not counted.
    """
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


def _as_queries(documents: Documents, game: Game) -> Queries:
    """Make each document a query for its own label, or for none if no other document has it."""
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


def _lone_label_warnings(queries: Queries, game: Game) -> list[str]:
    """Warn if most queries from `_as_queries` have a label that no other document has."""
    n_lone = queries.labels.count(None)
    if game.task == "regression" or 2 * n_lone <= len(queries):
        return []
    return [
        f"{n_lone:,} of {len(queries):,} documents have a label that no other has, so as queries "
        "they add nothing. Check that the labels are classes; numbers need the regression task."
    ]


class _Suggestions:
    """Collects the label that each document's K nearest neighbours suggest, from any thread."""

    def __init__(self, version: CorpusVersion, game: Game) -> None:
        self._version, self._k, self._is_regression = version, game.k, game.task == "regression"
        self.labels = np.empty(version.corpus.n_rows, float if self._is_regression else object)

    def see(self, which: slice, ranking: Ranking) -> None:
        """Take the neighbours' mean in regression, else their commonest label.

        A tie goes to the document's own label, or else to the nearest neighbour's.
        """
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
