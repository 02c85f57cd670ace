"""How held-out queries fare, one by one, once some documents are removed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stream_valuer.arrays import Flags, Floats, Ints, Vectors
from stream_valuer.engine.valuation.corpus_version import CorpusVersion
from stream_valuer.engine.valuation.exact import make_ranker
from stream_valuer.engine.valuation.single_queries import at_ranks, document_values, relevances_of
from stream_valuer.games.plan import live_plan
from stream_valuer.games.types import Judgments
from stream_valuer.records import Progress, Queries, Ranking
from stream_valuer.settings import Game, Sampling

MEASURES = UTILITY, PRECISION, RECALL = range(3)


def measure_removals(
    version: CorpusVersion,
    vectors: Vectors,
    game: Game,
    queries: Queries,
    removals: Sequence[Ints],
    progress: Progress,
) -> Floats:
    """By removal of documents, measure and query. Recall is of what was relevant before."""
    corpus, attributes, n_documents = version.corpus, version.attributes, len(version.rows)
    survivors = np.ones((len(removals), corpus.n_rows), bool)
    for mask, documents in zip(survivors, removals, strict=True):
        mask[corpus.latest_row[documents]] = False
    # Without an analyst, the values of the K nearest add up to the query's utility.
    alone, sizes = replace(game, analyst=False), [n_documents - len(each) for each in removals]
    plans = [live_plan(alone, Sampling(), n_documents=min(game.k, n), n_owners=None) for n in sizes]
    judgments, done = version.judgments(queries, np.arange(len(queries))), []
    measured = np.zeros((len(removals), len(MEASURES), len(queries)))
    n_relevant = np.maximum(_count_relevant(version, judgments), 1)

    def consume(_: None, which: slice, ranking: Ranking) -> None:
        some = judgments[which]
        for into, survives, plan in zip(measured[..., which], survivors, plans, strict=True):
            nearest = _nearest(ranking, survives, plan.n_documents)
            hits = np.count_nonzero(relevances_of(nearest, some, attributes), axis=1)
            into[UTILITY] = document_values(plan, nearest, some, attributes).sum(axis=1)
            into[PRECISION], into[RECALL] = hits / game.k, hits / n_relevant[which]
        done.append(len(ranking.rows))
        progress("Measuring", sum(done), len(queries))

    make_ranker(vectors, game).rank(
        queries.vectors,
        version.rows,
        distances=game.weights == "distance",
        start=lambda: None,
        consume=consume,
    )
    return measured


def _count_relevant(version: CorpusVersion, judgments: Judgments) -> Ints:
    labels = version.attributes.labels[version.rows]
    by_label = np.bincount(labels + 1, minlength=judgments.labels.max() + 2)
    graded = np.append(0, np.cumsum(judgments.relevant_grades > 0))[judgments.relevant_starts]
    return np.where(judgments.labels >= 0, by_label[judgments.labels + 1], np.diff(graded))


def _nearest(ranking: Ranking, survives: Flags, size: int) -> Ranking:
    """The first `size` surviving rows of each ranking, without reading all of it."""
    depth = 8 * size
    while (found := survives[ranking.rows[:, :depth]]).sum(axis=1).min() < size:
        depth *= 4
    return at_ranks(ranking, np.argsort(~found, axis=1, kind="stable")[:, :size])
