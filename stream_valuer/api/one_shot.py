"""`knn_shapley`: exact values from arrays, in one call."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from stream_valuer.api import frames
from stream_valuer.api.arguments import to_path
from stream_valuer.api.values import Values, values_of
from stream_valuer.api.wording import naming_arguments
from stream_valuer.engine import Workers, value_by_each_other, value_once
from stream_valuer.errors import InputError
from stream_valuer.formats.memory import documents_from_arrays, queries_from_arrays
from stream_valuer.model.records import Players, Schema
from stream_valuer.settings.game import (
    Game,
    Method,
    Metric,
    Sampling,
    Stopping,
    Task,
    Utility,
    Weights,
)


@naming_arguments()
def knn_shapley(
    vectors: ArrayLike,
    labels: ArrayLike | None,
    query_vectors: ArrayLike | None = None,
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
    semivalue: str = Game.semivalue,
    utility: Utility = Game.utility,
    radius: float | None = Game.radius,
    executor: Executor | None = None,
    scratch: str | os.PathLike[str] | None = None,
) -> Values:
    """The Shapley value of each document, or of each owner, for K-nearest-neighbour search.

    Args:
        vectors: Shape (n_documents, dimension): an array, a sparse matrix or a frame.
        labels: Shape (n_documents,). Classes, or numbers for regression. None if every query
            has `relevant`.
        query_vectors: Shape (n_queries, dimension). A frame's columns are matched by name.
            If None, each document is a query against the others, and gets a `suggested_label`.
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
        semivalue: "shapley", "banzhaf", "loo" or "beta:A,B", such as "beta:16,1".
        utility: "precision", "soft" or "threshold".
        radius: The distance within which documents count, for "threshold".
        executor: Runs slices of the queries: threads, processes, or Dask's
            `client.get_executor()`. Without one, all of this machine's cores are used.
        scratch: Where the executor's workers find the corpus; by default TMPDIR. Every worker
            must see it under the same path.

    Raises:
        InputError: For bad input, or an exact computation that would take hours.

    >>> result = knn_shapley([[1], [2], [3], [4], [5]], [1, 0, 1, 1, 0], [[0]], [1], k=2)
    >>> result.values.round(6).tolist()
    [0.25, -0.25, 0.25, 0.25, 0.0]
    >>> knn_shapley([[1], [2], [3], [4]], ["a", "a", "b", "a"], k=3).suggested_label.tolist()
    ['a', 'a', 'a', 'a']
    """
    game = Game(k, metric, task, weights, analyst, semivalue, utility, radius)
    sampling = Sampling(method, sample_epsilon, sample_delta, stopping, seed)
    if scratch is not None and executor is None:
        raise InputError(
            "--scratch is for the workers of an --executor. Give one, or leave it out."
        )
    workers = Workers(executor, to_path(scratch, "scratch"))
    documents = documents_from_arrays(
        vectors, labels, ids=ids, owners=owners, schema=Schema(metric, task), keep_float64=True
    )
    needs_ids = ids is None and (owners is None or relevant is not None)
    frames.check_indexes(
        vectors=vectors, labels=labels, ids=ids, owners=owners, needs_ids=needs_ids
    )
    if task == "classification":
        frames.check_corpus_labels(documents.labels)
    players = Players.chosen(owners=owners is not None)
    if query_vectors is None:
        if query_labels is not None or relevant is not None:
            raise InputError("query_labels and relevant need query_vectors. Give those too.")
        report, notes, suggested = value_by_each_other(
            documents, game, sampling, games=[players], workers=workers
        )
        if task == "classification":
            suggested = frames.as_given(labels, documents.labels or [], suggested)
    else:
        schema, suggested = Schema(metric, task, documents.vectors.shape[1]), None
        query_vectors = frames.in_corpus_order(query_vectors, frames.column_names(vectors))
        queries = queries_from_arrays(
            query_vectors, query_labels, relevant=relevant, schema=schema, keep_float64=True
        )
        frames.check_indexes(
            query_vectors=query_vectors, query_labels=query_labels, relevant=relevant
        )
        frames.check_relevant(relevant, len(documents))
        if task == "classification":
            frames.check_query_labels(documents.labels or (), queries.labels)
        report, notes = value_once(
            documents, queries, game, sampling, games=[players], workers=workers
        )
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return replace(
        values_of(report, players), suggested_label=suggested if owners is None else None
    )
