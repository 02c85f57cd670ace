"""Test pruning advice on held-out queries.

A *cut* is a set of documents to remove. One half of the queries chooses the cut, and the other half
measures its gain.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stream_valuer.engine.results.advice import (
    Advice,
    Gain,
    PruningPoint,
    TriedAdvice,
    advise,
    unasked_topics,
    worst_first,
)
from stream_valuer.engine.results.explanations import counted_share
from stream_valuer.engine.results.report import Report
from stream_valuer.engine.state.state import State
from stream_valuer.engine.state.view import View
from stream_valuer.engine.valuation.corpus_version import (
    CorpusVersion,
    count_unknown,
    unknown_warnings,
)
from stream_valuer.engine.valuation.evidence import keys_of
from stream_valuer.engine.valuation.single_queries import at_ranks, document_values, relevances_of
from stream_valuer.engine.vectors.exact import make_ranker
from stream_valuer.errors import InputError
from stream_valuer.games.exact.means import baselines, within
from stream_valuer.games.payouts.ranges import student_t
from stream_valuer.games.plan import live_plan
from stream_valuer.games.types import Judgments, RowAttributes
from stream_valuer.model.arrays import Flags, Floats, Ints, Vectors
from stream_valuer.model.records import Progress, Queries, Ranking, no_progress
from stream_valuer.settings import Game, Sampling

_MEASURES = _UTILITY, _PRECISION, _RECALL = range(3)

_SHARES = (0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)
_RANDOM_ORDERS = 3
_DEEPER = (0.1, 0.25, 0.5, 1)  # shares of the negative documents that are not harmful
# How many margins a cut must gain over the verdicts' cut. Removing more needs stronger evidence,
# because a needless removal is the worse mistake.
_TO_REMOVE_MORE, _TO_REMOVE_FEWER = 3.0, 1.0
# Popular queries recur, so the store may have counted some held-out ones. Above the first share we
# warn, and above the second the held-out queries may not choose the cut.
_NOTABLE, _MISLEADING = 0.01, 0.05


def try_pruning(
    state: State, report: Report, queries: Queries, progress: Progress = no_progress
) -> TriedAdvice:
    game, corpus, n_documents = state.manifest.game, report.corpus, report.corpus.n_documents
    if not len(queries) or not n_documents:
        raise InputError("Measuring needs at least one held-out query and one document.")
    version, advice = CorpusVersion(corpus, game), advise(report)
    random, present = np.random.default_rng(state.manifest.sampling.seed), ~corpus.deleted
    orders = [worst_first(report, present)]
    orders += [random.permutation(np.flatnonzero(present)) for _ in range(_RANDOM_ORDERS)]
    counts = sorted({int(share * n_documents) for share in _SHARES} | {int(report.negative.sum())})
    counts = [count for count in counts if count < n_documents]
    cuts = _cuts(report, advice)
    removals = [*cuts, *(order[:count] for count in counts for order in orders)]
    vectors = state.vectors_of(corpus)
    measured = _measure_removals(version, vectors, game, queries, removals, progress)

    judgments = version.judgments(queries, np.arange(len(queries)))
    warnings = unknown_warnings(*count_unknown(queries, judgments), len(queries))
    # Keep copies of a query in the same half, or the cut would be measured on the queries that
    # chose it.
    _, group = np.unique(keys := keys_of(queries.vectors), return_inverse=True)
    may_choose, doubts = _check_held_out(state.view(), report, keys)
    chooses = (random.permutation(group.max() + 1)[group] % 2 == 1) & may_choose
    warnings += doubts

    at = [len(cut) for cut in cuts].index(len(advice.documents))
    chosen = _choose(measured[: len(cuts), _UTILITY][:, chooses], at, report.stake)
    if chosen != at:
        reason = f"on {chooses.sum():,} held-out queries, that did better than removing"
        instead = f"the {len(advice.documents):,} harmful ones" if at else "none"
        advice = Advice(cuts[chosen], f"{reason} {instead}.")
    names = {_UTILITY: "utility"}
    if has_recall := game.task != "regression":
        names |= {_PRECISION: f"precision at {game.k}", _RECALL: f"recall at {game.k}"}
        if np.allclose(measured[:, _UTILITY], measured[:, _PRECISION]):
            del names[_UTILITY]
    rest = measured[..., ~chooses]
    gains = [_gain(name, rest[0, each], rest[chosen, each]) for each, name in names.items()]
    warnings += [
        f"Following this advice lowered {each.measure} on the other held-out queries."
        for each in gains
        if each.high is not None and each.high < 0
    ]
    means = measured[len(cuts) :].mean(axis=2).reshape(len(counts), len(orders), -1).tolist()
    curve = [
        PruningPoint(
            count,
            count / n_documents,
            lowest[_UTILITY],
            float(np.mean([each[_UTILITY] for each in at_random])),
            lowest[_RECALL] if has_recall else None,
        )
        for count, (lowest, *at_random) in zip(counts, means, strict=True)
    ]
    return TriedAdvice(advice, int(chooses.sum()), int((~chooses).sum()), gains, curve, warnings)


def _check_held_out(view: View, report: Report, keys: np.ndarray) -> tuple[bool, list[str]]:
    """Whether these queries may choose the cut, and any warnings about them."""
    share, warnings = counted_share(view, keys), []
    if share > _NOTABLE:
        warnings.append(
            f"The store has counted about {share:.0%} of these {len(keys):,} queries. "
            "They are not held out, and overstate the gain: use queries that it has not seen."
        )
    if report.coverage.missing_evidence:
        warnings.append(
            "Queries that release 1.0 stored cannot be known again, so these have no say in the "
            "advice. If the store has counted them, the table overstates the gain."
        )
    return share <= _MISLEADING and not report.coverage.missing_evidence, warnings


def _cuts(report: Report, advice: Advice) -> list[Ints]:
    """The candidate cuts, from nothing, through the advised cut, to all negative documents."""
    others, n = report.negative & ~report.corrected, len(advice.documents)
    others &= ~unasked_topics(report, others)
    others[advice.documents] = False
    order = np.append(advice.documents, worst_first(report, others))
    deeper = {n + int(share * (len(order) - n)) for share in _DEEPER}
    counts = sorted({0, n // 2, n} | deeper)
    return [order[:count] for count in counts if count < report.corpus.n_documents]


def _choose(utilities: Floats, advised: int, stake: float) -> int:
    """The index of the best cut that clearly beats the advised one, or else `advised`.

    The margin includes `stake`, so that a single query can never decide.
    """
    gains = utilities - utilities[advised]
    margins = np.sqrt(np.square(gains).sum(axis=1) + stake**2)
    needed = np.where(np.arange(len(gains)) > advised, _TO_REMOVE_MORE, _TO_REMOVE_FEWER)
    leads = gains.sum(axis=1) - needed * margins
    return int(leads.argmax()) if leads.max() > 0 else advised


def _gain(measure: str, before: Floats, after: Floats) -> Gain:
    gains, low, high = after - before, None, None
    gain = float(gains.mean())
    if len(gains) > 1:
        width = student_t(len(gains) - 1) * float(gains.std(ddof=1)) / len(gains) ** 0.5
        low, high = gain - width, gain + width
    return Gain(measure, float(before.mean()), float(after.mean()), gain, low, high)


def _measure_removals(
    version: CorpusVersion,
    vectors: Vectors,
    game: Game,
    queries: Queries,
    removals: Sequence[Ints],
    progress: Progress,
) -> Floats:
    """Utility, precision and recall after each removal, shaped (removals, measures, queries).

    Recall is relative to the documents that were relevant before the removal.
    """
    corpus, attributes, n_documents = version.corpus, version.attributes, len(version.rows)
    survivors = np.ones((len(removals), corpus.n_rows), bool)
    for mask, documents in zip(survivors, removals, strict=True):
        mask[corpus.latest_row[documents]] = False
    # Without an analyst, the Shapley values of the K nearest add up to the query's utility.
    alone = replace(game, analyst=False, semivalue="shapley")
    sizes = [n_documents - len(each) for each in removals]
    plans = [live_plan(alone, Sampling(), n_documents=min(game.k, n), n_owners=None) for n in sizes]
    judgments, done = version.judgments(queries, np.arange(len(queries))), []
    measured = np.zeros((len(removals), len(_MEASURES), len(queries)))
    n_relevant = np.maximum(_count_relevant(version, judgments), 1)

    def consume(_: None, which: slice, ranking: Ranking) -> None:
        some = judgments[which]
        if game.radius is not None:
            depth = np.flatnonzero(within(ranking, game.radius).any(axis=0)).max(initial=0) + 1
            near = at_ranks(ranking, np.arange(depth)[None])
        for into, survives, plan in zip(measured[..., which], survivors, plans, strict=True):
            nearest = _nearest(ranking, survives, plan.n_documents)
            hits = np.count_nonzero(relevances_of(nearest, some, attributes), axis=1)
            if game.utility == "precision":
                into[_UTILITY] = document_values(plan, nearest, some, attributes).sum(axis=1)
            elif game.radius is None:
                into[_UTILITY] = relevances_of(nearest, some, attributes).mean(axis=1)
            else:
                into[_UTILITY] = _mean_within(game.radius, near, survives, some, attributes)
            into[_PRECISION], into[_RECALL] = hits / game.k, hits / n_relevant[which]
        done.append(len(ranking.rows))
        progress("Measuring", sum(done), len(queries))

    make_ranker(vectors, game).rank(
        queries.vectors,
        version.rows,
        distances=game.needs_distances,
        start=lambda: None,
        consume=consume,
    )
    return measured


def _mean_within(
    radius: float, near: Ranking, survives: Flags, judgments: Judgments, attributes: RowAttributes
) -> Floats:
    votes = within(near, radius) & survives[near.rows]
    found, n_votes = (
        relevances_of(near, judgments, attributes).sum(axis=1, where=votes),
        votes.sum(1),
    )
    return np.asarray(
        np.divide(found, n_votes, baselines(judgments, attributes), where=n_votes > 0)
    )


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
