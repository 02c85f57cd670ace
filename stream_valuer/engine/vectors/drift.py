"""Measuring what settling corrects, and how well the index had found the neighbours."""

import threading
import time

import numpy as np

from stream_valuer.engine.valuation.corrections import square_of
from stream_valuer.model.arrays import Ints32
from stream_valuer.model.corpus import Corpus
from stream_valuer.model.records import Progress, Ranking
from stream_valuer.store.entries import Drift
from stream_valuer.store.tally import Column, RunningTally


class DriftMeter:
    """Measures drift, recall and progress while settling. Ranking threads call `ranked`."""

    def __init__(self, progress: Progress, n_queries: int) -> None:
        self._progress, self._n_queries = progress, n_queries
        self._lock = threading.Lock()
        self.n_ranked = self._found = self._wanted = 0
        self._exact, self._live = RunningTally(), RunningTally()

    def ranked(self, ranking: Ranking, neighbors: Ints32 | None) -> None:
        found = 0
        if neighbors is not None:
            both = np.sort(np.hstack([ranking.rows[:, : neighbors.shape[1]], neighbors]))
            found = int(np.count_nonzero(both[:, 1:] == both[:, :-1]))
        with self._lock:
            self._found += found
            self._wanted += 0 if neighbors is None else neighbors.size
            self.n_ranked += len(ranking.rows)
            self._progress("Settling", self.n_ranked, self._n_queries)

    def drift(self, live: RunningTally, exact: RunningTally, corpus: Corpus) -> Drift:
        """Add one segment's totals, and return the drift over all segments so far."""
        self._live.add(live)
        self._exact.add(exact)
        n_queries = self._exact.sums.queries
        relative, largest = self._errors("documents", corpus.n_rows)
        return Drift(
            queries=n_queries,
            relative_l2=relative,
            largest_error=largest / n_queries,
            recall=self._found / self._wanted if self._wanted else None,
            time=time.time(),
            owners_relative_l2=(
                self._errors("owners", corpus.n_owners)[0] if "owners" in exact.columns else None
            ),
        )

    def _errors(self, column: Column, length: int) -> tuple[float, float]:
        """The relative L2 error of the live totals, and their largest error."""
        totals = self._exact.column(column, length)
        errors = self._live.column(column, length) - totals
        # Where every exact value is 0, any error at all is the whole of the live value.
        size = square_of(totals) or square_of(errors) or 1.0
        return (square_of(errors) / size) ** 0.5, float(np.abs(errors).max())
