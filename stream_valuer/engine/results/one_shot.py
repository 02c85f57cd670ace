"""Exact values for a fixed corpus and a fixed set of queries, with no store."""

import threading
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from stream_valuer.arrays import Ints, Ints32
from stream_valuer.corpus import ABSENT, Corpus
from stream_valuer.engine.results.report import Coverage, Report
from stream_valuer.engine.valuation.corpus_version import CorpusVersion
from stream_valuer.engine.valuation.evidence import HeadCollector
from stream_valuer.engine.valuation.exact import Watcher, make_ranker, value_in_full
from stream_valuer.engine.valuation.self_matches import (
    Suggestions,
    as_queries,
    lone_label_warnings,
    own_rows,
    self_match_warnings,
)
from stream_valuer.engine.valuation.unknowns import count_unknown, unknown_warnings
from stream_valuer.errors import InputError
from stream_valuer.records import Documents, Players, Progress, Queries, Ranking, no_progress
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
    run = _OneShot(documents, game, sampling, games, progress, len(queries))
    seeds, own = np.arange(len(queries)), own_rows(run.version, queries)
    notes = unknown_warnings(
        *count_unknown(queries, run.version.judgments(queries, seeds)), len(queries)
    )
    if ignore_identical_ids:
        copies, others = seeds[own != ABSENT], seeds[own == ABSENT]
        run.add(queries[copies], copies, own[copies])
        run.add(queries[others], others)
    else:
        notes = self_match_warnings(own, documents.vectors, queries) + notes
        run.add(queries, seeds)
    return run.report(), notes + run.warnings()


def value_by_each_other(
    documents: Documents,
    game: Game,
    sampling: Sampling,
    *,
    games: Sequence[Players],
    progress: Progress = no_progress,
) -> tuple[Report, list[str], np.ndarray]:
    """Each document is a query against the others. Also gives the labels that those suggest."""
    queries = as_queries(documents, game)
    run = _OneShot(documents, game, sampling, games, progress, len(queries))
    suggestions = Suggestions(run.version, game)
    run.add(queries, np.arange(len(queries)), run.version.rows, suggestions.see)
    return run.report(), lone_label_warnings(queries, game) + run.warnings(), suggestions.labels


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
