"""Exact values for a fixed corpus and a fixed set of queries, with no store."""

import threading
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from stream_valuer.corpus import Corpus
from stream_valuer.engine.exact import make_ranker, value_in_full
from stream_valuer.engine.moment import Moment
from stream_valuer.engine.report import Coverage, Report
from stream_valuer.engine.unknowns import count_unknown, unknown_warnings
from stream_valuer.engine.values import Values
from stream_valuer.errors import InputError
from stream_valuer.formats.memory import documents_from_arrays, queries_from_arrays
from stream_valuer.records import Documents, Progress, Queries, Ranking, Schema, no_progress
from stream_valuer.settings import Game, Method, Metric, Sampling, Stopping, Task, Weights


def knn_shapley(
    vectors: ArrayLike,
    labels: ArrayLike | None,
    query_vectors: ArrayLike,
    query_labels: ArrayLike | None = None,
    k: int = Game.k,
    metric: Metric = Game.metric,
    task: Task = Game.task,
    weights: Weights = Game.weights,
    owners: ArrayLike | None = None,
    analyst: bool = Game.analyst,
    method: Method = Sampling.method,
    *,
    ids: ArrayLike | None = None,
    relevant: Sequence[Iterable[Any] | Mapping[Any, float] | None] | None = None,
    sample_epsilon: float | None = Sampling.sample_epsilon,
    sample_delta: float = Sampling.sample_delta,
    stopping: Stopping = Sampling.stopping,
    seed: int = Sampling.seed,
) -> Values:
    """The Shapley value of each document, or of each owner, for K-nearest-neighbour search.

    Args:
        vectors: Shape (n_documents, dimension).
        labels: Shape (n_documents,). Classes, or numbers for regression. None if every query
            has `relevant`.
        query_vectors: Shape (n_queries, dimension).
        query_labels: Shape (n_queries,). Classes, or the targets for regression.
        k: How many nearest documents answer a query.
        metric: "euclidean", "cosine" or "dot".
        task: "classification" or "regression".
        weights: "uniform", "dcg" or "distance".
        owners: Shape (n_documents,). If given, the result is per owner.
        analyst: Whether the analyst, who runs the search, gets a share.
        method: "exact", "sampled", or "auto" to choose by estimated cost.
        ids: Shape (n_documents,). By default the row numbers.
        relevant: For each query, in place of its label: document ids, or a map from id to a
            grade in [0, 1].
        sample_epsilon: The largest error of a sampled value. By default, 1% of the range
            of the utility.
        sample_delta: The chance that a sampled value errs by more.
        stopping: "bennett", "hoeffding" or "heuristic".
        seed: The seed for sampling.

    Raises:
        InputError: For bad input, or an exact computation that would take hours.

    >>> result = knn_shapley([[1], [2], [3], [4], [5]], [1, 0, 1, 1, 0], [[0]], [1], k=2)
    >>> result.values.round(6).tolist()
    [0.25, -0.25, 0.25, 0.25, 0.0]
    """
    game = Game(k, metric, task, weights, analyst)
    sampling = Sampling(method, sample_epsilon, sample_delta, stopping, seed)
    documents = documents_from_arrays(
        vectors, labels, ids=ids, owners=owners, schema=Schema(metric, task), keep_float64=True
    )
    schema = Schema(metric, task, documents.vectors.shape[1])
    queries = queries_from_arrays(
        query_vectors, query_labels, relevant=relevant, schema=schema, keep_float64=True
    )
    report, notes = value_once(documents, queries, game, sampling, games=[owners is not None])
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return report.values(owners=owners is not None)


def value_once(
    documents: Documents,
    queries: Queries,
    game: Game,
    sampling: Sampling,
    *,
    games: Sequence[bool],
    progress: Progress = no_progress,
) -> tuple[Report, list[str]]:
    """The result, and warnings about the input. `games` is as for `value_in_full`."""
    if not len(queries):
        raise InputError("There are no queries. Values are a mean over at least one.")
    if any(games) and documents.owners is None:
        raise InputError("The corpus has no owners. Give its documents an `owner` column.")
    texts = None if documents.texts is None else pa.array(documents.texts, pa.large_string())
    corpus = Corpus.first(documents.ids, documents.labels, documents.owners, texts)
    moment, seeds = Moment(corpus, game), np.arange(len(queries))
    lock, n_done = threading.Lock(), 0

    def watch(_: slice, ranking: Ranking) -> None:
        nonlocal n_done
        with lock:
            n_done += len(ranking.rows)
            progress("Valuing", n_done, len(queries))

    ranker = make_ranker(documents.vectors, game)
    tally = value_in_full(ranker, moment, queries, seeds, game, sampling, games=games, watch=watch)
    n_ids, n_labels = count_unknown(queries, moment.goals(queries, seeds))
    report = Report(corpus, tally, Coverage(len(queries), len(queries)))
    return report, unknown_warnings(n_ids, n_labels, len(queries))
