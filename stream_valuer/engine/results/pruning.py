"""What removing the lowest-valued documents does to utility, against removing random ones."""

from dataclasses import dataclass

import numpy as np

from stream_valuer.arrays import Flags, Ints
from stream_valuer.engine.results.report import Report
from stream_valuer.engine.state.state import State
from stream_valuer.engine.valuation.corpus_version import CorpusVersion
from stream_valuer.engine.valuation.exact import make_ranker
from stream_valuer.errors import InputError
from stream_valuer.games.plan import live_plan
from stream_valuer.games.play import play
from stream_valuer.records import Players, Progress, Queries, Ranking, no_progress
from stream_valuer.settings import Sampling

_SHARES = (0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)
_RANDOM_ORDERS = 3


@dataclass(frozen=True)
class PruningPoint:
    removed: int
    share: float
    utility: float  # with the lowest-valued documents removed
    random_utility: float  # the mean over a few seeded random orders


def pruning_curve(
    state: State, report: Report, queries: Queries, progress: Progress = no_progress
) -> list[PruningPoint]:
    """Exact mean utility of held-out queries. One point removes just the negative documents."""
    game, corpus = state.manifest.game, report.corpus
    version = CorpusVersion(corpus, game)
    rows = version.rows
    if not len(queries) or not len(rows):
        raise InputError("Measuring needs at least one held-out query and one document.")
    by_value = np.argsort(report.documents.totals[corpus.document_of_row[rows]], kind="stable")
    random = np.random.default_rng(state.manifest.sampling.seed)
    orders = [by_value, *(random.permutation(len(rows)) for _ in range(_RANDOM_ORDERS))]
    counts = sorted({int(share * len(rows)) for share in _SHARES} | {int(report.harmful.sum())})
    counts = [count for count in counts if count < len(rows)]
    survivors = np.ones((len(counts), len(orders), corpus.n_rows), bool)
    for masks, count in zip(survivors, counts, strict=True):
        for mask, order in zip(masks, orders, strict=True):
            mask[rows[order[:count]]] = False
    sizes = [min(game.k, len(rows) - count) for count in counts]
    plans = [live_plan(game, Sampling(), n_documents=size, n_owners=None) for size in sizes]
    judgments, done = version.judgments(queries, np.arange(len(queries))), []

    def start() -> np.ndarray:
        return np.zeros((len(counts), len(orders)))

    def consume(utilities: np.ndarray, which: slice, ranking: Ranking) -> None:
        shares = version.no_shares(Players.DOCUMENTS, sampled=not all(plan.exact for plan in plans))
        for point, order in np.ndindex(utilities.shape):
            shares.utility = 0.0
            nearest = _nearest(ranking, survivors[point, order], sizes[point])
            play(plans[point], nearest, judgments[which], version.attributes, shares)
            utilities[point, order] += shares.utility
        done.append(len(ranking.rows))
        progress("Measuring", sum(done), len(queries))

    ranker = make_ranker(state.vectors_of(corpus), game)
    distances = game.weights == "distance"
    threads = ranker.rank(queries.vectors, rows, distances=distances, start=start, consume=consume)
    means = np.sum(threads, axis=0) / len(queries)
    return [
        PruningPoint(count, count / len(rows), float(mean[0]), float(mean[1:].mean()))
        for count, mean in zip(counts, means, strict=True)
    ]


def _nearest(ranking: Ranking, survives: Flags, size: int) -> Ranking:
    """The first `size` surviving rows of each ranking, without reading all of it."""
    depth = 8 * size
    while (found := survives[ranking.rows[:, :depth]]).sum(axis=1).min() < size:
        depth *= 4
    ranks: Ints = np.argsort(~found, axis=1, kind="stable")[:, :size]
    distances = ranking.log_distances
    return Ranking(
        np.take_along_axis(ranking.rows, ranks, 1),
        None if distances is None else np.take_along_axis(distances, ranks, 1),
    )
