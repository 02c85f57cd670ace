"""Exact values for a fixed corpus and a fixed set of queries, with no store.

A query may be a document of the corpus too, under `--self` and in some BEIR collections. Its own
document can then be left out of its ranking.

With an executor, each slice of the queries is a task. The corpus's vectors lie in the scratch
folder, where the tasks map them into memory, and the tasks' tallies add up.
"""

import threading
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from stream_valuer.engine.results.report import Coverage, Report
from stream_valuer.engine.tasks import Scratch, Stored, Task, Tasks, Workers, open_tasks
from stream_valuer.engine.valuation.corpus_version import (
    CorpusVersion,
    count_unknown,
    unknown_warnings,
)
from stream_valuer.engine.valuation.evidence import HeadCollector
from stream_valuer.engine.vectors.exact import Plans, make_ranker, value_in_full
from stream_valuer.errors import InputError
from stream_valuer.model.arrays import Ints, Ints32, Vectors
from stream_valuer.model.corpus import ABSENT, Corpus
from stream_valuer.model.records import Documents, Players, Progress, Queries, Ranking, no_progress
from stream_valuer.search.exact.ranking import Ranker
from stream_valuer.settings import Game, Sampling
from stream_valuer.store.tally import RunningTally

# A task loads the corpus and returns a total for each document, so it must not be too small. The
# least is a block of the matrix product in a quick game, and less where each query is slow.
_QUICK_TASK, _SLOW_TASK, _LARGEST_TASK = 384, 32, 4096  # queries
_N_TASKS = 256
_VECTORS = "vectors.npy"


def value_once(
    documents: Documents,
    queries: Queries,
    game: Game,
    sampling: Sampling,
    *,
    games: Sequence[Players],
    progress: Progress = no_progress,
    ignore_identical_ids: bool = False,
    workers: Workers | None = None,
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
        groups = [_Group(queries[copies], copies, own[copies]), _Group(queries[others], others)]
    else:
        notes = _self_match_warnings(own, documents.vectors, queries) + notes
        groups = [_Group(queries, seeds)]
    valuation.add(groups, workers)
    return valuation.report(), notes + valuation.warnings()


def value_by_each_other(
    documents: Documents,
    game: Game,
    sampling: Sampling,
    *,
    games: Sequence[Players],
    progress: Progress = no_progress,
    workers: Workers | None = None,
) -> tuple[Report, list[str], np.ndarray]:
    """Value the documents by using each as a query against the others.

    Returns the report, warnings, and the label that each document's neighbours suggest.
    """
    queries = _as_queries(documents, game)
    valuation = _OneShot(documents, game, sampling, games, progress, len(queries))
    group = _Group(queries, np.arange(len(queries)), valuation.version.rows, suggests=True)
    suggested = np.concatenate(valuation.add([group], workers))
    return valuation.report(), _lone_label_warnings(queries, game) + valuation.warnings(), suggested


@dataclass(frozen=True)
class _Group:
    """Queries that are valued alike."""

    queries: Queries
    seeds: Ints
    left_out: Ints32 | None = None
    suggests: bool = False  # whether to find a label for each left-out row
    plans: Plans | None = None

    def __getitem__(self, which: slice) -> "_Group":
        left_out = None if self.left_out is None else self.left_out[which]
        plans = self.plans and self.plans[which]
        return _Group(self.queries[which], self.seeds[which], left_out, self.suggests, plans)


@dataclass(frozen=True)
class _Valued:
    tally: RunningTally
    suggested: np.ndarray | None


@dataclass(frozen=True)
class _Setup:
    """All that valuing a group needs, except the corpus's vectors."""

    version: CorpusVersion
    game: Game
    sampling: Sampling
    games: Sequence[Players]
    n_queries: int  # in all groups

    def planned(self, group: _Group) -> _Group:
        """With the plan for the whole group, so that its slices are sampled as it would be."""
        n_left_out, targets = int(group.left_out is not None), group.queries.targets
        if len(self.version.rows) <= n_left_out or not len(targets):
            return group
        rules = self.version, self.game, self.sampling, self.games
        return replace(group, plans=Plans.of(*rules, targets, self.n_queries, n_left_out))

    def value(self, ranker: Ranker, group: _Group, advance: Callable[[int], None]) -> _Valued:
        """`advance` is told of each few queries that are done, from any thread."""
        version, game = self.version, self.game
        heads = HeadCollector(version, game, version.judgments(group.queries, group.seeds))
        own = group.left_out if group.suggests else None
        suggestions = None if own is None else _Suggestions(version, game, own)

        def watch(which: slice, ranking: Ranking) -> None:
            heads.see(which, ranking)
            if suggestions:
                suggestions.see(which, ranking)
            advance(len(ranking.rows))

        tally = value_in_full(
            ranker,
            version,
            group.queries,
            group.seeds,
            game,
            self.sampling,
            games=self.games,
            watch=watch,
            n_planned=self.n_queries,
            left_out=group.left_out,
            planned=group.plans,
        )
        heads.add_to(tally)
        return _Valued(tally, suggestions.labels if suggestions else None)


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
        self._setup = _Setup(self.version, game, sampling, games, n_queries)
        self._game, self._vectors, self._tally = game, documents.vectors, RunningTally()
        self._progress, self._n_queries, self._n_done = progress, n_queries, 0
        self._lock = threading.Lock()

    def add(self, groups: Sequence[_Group], workers: Workers | None) -> list[np.ndarray]:
        """Returns the suggested labels of the groups that ask for them, in pieces."""
        suggested = []
        with ExitStack() as stack:
            if workers is None or workers.executor is None:
                ranker = make_ranker(self._vectors, self._game)
                results = (self._setup.value(ranker, each, self._advance) for each in groups)
            else:
                results = self._in_tasks(groups, stack.enter_context(open_tasks(workers)))
            for valued in results:
                self._tally.add(valued.tally)
                if valued.suggested is not None:
                    suggested.append(valued.suggested)
        return suggested

    def _in_tasks(self, groups: Sequence[_Group], tasks: Tasks) -> Generator[_Valued]:
        scratch, groups = tasks.scratch, [self._setup.planned(each) for each in groups]
        with scratch.writing(_VECTORS) as path, path.open("wb") as file:
            np.save(file, np.ascontiguousarray(self._vectors))
        without_texts = CorpusVersion(replace(self.version.corpus, first_texts=None), self._game)
        setup = scratch.store(replace(self._setup, version=without_texts))
        slices = [
            Task(partial(_value_slice, scratch, setup, scratch.store(group[which])))
            for group in groups
            for which in _slices(group)
        ]
        for valued in tasks.results(slices, lambda _: self._advance(0)):
            self._advance(valued.tally.sums.queries)
            yield valued

    def _advance(self, n_queries: int) -> None:
        with self._lock:
            self._n_done += n_queries
            self._progress("Valuing", self._n_done, self._n_queries)

    def warnings(self) -> list[str]:
        if self._game.radius is None or np.any(self._tally.columns.get("documents", 0)):
            return []
        return [
            f"Every value is 0. Check that the radius of {self._game.radius:g} holds documents."
        ]

    def report(self) -> Report:
        coverage = Coverage(self._n_queries, self._n_queries)
        return Report(self.version.corpus, self._tally, coverage, self._game)


def _slices(group: _Group) -> list[slice]:
    """They do not depend on the executor, so every cluster adds up in the same order."""
    plans, n_queries = group.plans.games.values() if group.plans else (), len(group.queries)
    is_quick = all(plan.exact and plan.game.is_linear for plan in plans)
    size = max(_QUICK_TASK if is_quick else _SLOW_TASK, min(n_queries // _N_TASKS, _LARGEST_TASK))
    return [slice(start, start + size) for start in range(0, n_queries, size)]


def _value_slice(scratch: Scratch, stored: Stored[_Setup], group: Stored[_Group]) -> _Valued:
    setup, vectors = stored.load(), np.load(scratch.folder / _VECTORS, mmap_mode="r")
    ranker = make_ranker(np.asarray(vectors), setup.game)
    # The check ends the task once the job has been given up.
    return setup.value(ranker, group.load(), lambda _: scratch.check_visible())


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

    def __init__(self, version: CorpusVersion, game: Game, rows: Ints32) -> None:
        """`rows` has the document that each query is."""
        self._version, self._k, self._is_regression = version, game.k, game.task == "regression"
        self._own = version.attributes.labels[rows]
        self.labels = np.empty(len(rows), float if self._is_regression else object)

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
        scores = 2 * votes[at].reshape(labels.shape) + (labels == self._own[which, None])
        chosen = labels[queries, scores.argmax(axis=1)]
        self.labels[which] = self._version.corpus.labels.name_all(chosen)
