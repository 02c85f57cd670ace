"""Which documents to remove, and why."""

from dataclasses import dataclass

import numpy as np

from stream_valuer.engine.results.report import Report
from stream_valuer.model.arrays import Flags, Ints
from stream_valuer.model.records import Players

_HANDFUL = 5


@dataclass(frozen=True)
class Advice:
    documents: Ints  # to remove, the worst first
    reason: str

    @property
    def text(self) -> str:
        n = len(self.documents)
        count = f"{n:,} {'document' if n == 1 else 'documents'}" if n else "none"
        return f"Remove {count}: {self.reason}"


def advise(report: Report) -> Advice:
    """Advise from the verdicts alone, without held-out queries."""
    nothing, n_queries = np.zeros(0, np.int64), report.coverage.queries
    if report.coverage.missing_evidence:
        return Advice(nothing, report.coverage.missing_evidence)
    harmful = report.having("harmful")
    uncorrected = harmful & ~report.corrected
    unasked = unasked_topics(report, uncorrected)
    advised = worst_first(report, uncorrected & ~unasked)
    if uncorrected.sum() == report.corpus.n_documents > 0:
        return Advice(nothing, "every document looks harmful. Check the queries' labels.")
    queries = f"{n_queries:,} {'query' if n_queries == 1 else 'queries'}"
    if len(advised):
        subject = "it has" if len(advised) == 1 else "each has"
        sentences = [f"over {queries}, {subject} repeatedly cost more than it gave."]
    elif report.negative.any() or not report.having("helpful").any():
        sentences = [f"too little feedback, over {queries}."]
    else:
        sentences = [f"over {queries}, no document has a negative value."]
    if n_unwanted := _has_unwanted_label(report)[advised].sum():
        sentences.append(
            f"No query has wanted the label of {n_unwanted:,} of them: look at those first, "
            "if other kinds of query may come."
        )
    for kept, why in (
        (
            report.negative & ~harmful,
            "whose negative value is no proof of harm: often it only means that nobody has asked "
            "for a document yet",
        ),
        (unasked, "that may look harmful only because no query has wanted their label yet"),
        (harmful & report.corrected, "that did harm only before being changed"),
    ):
        if kept.any():
            sentences.append(f"Keep the {kept.sum():,} {why}.")
    return Advice(advised, " ".join(sentences))


def unasked_topics(report: Report, among: Flags) -> Flags:
    """The documents in `among` that may look harmful only because no query wanted their label.

    Until a query wants its label, even a sound document can only lose value. Such a document is
    spared if it was never retrieved, or if most documents with its label would be removed. A label
    that would lose only a handful is not spared, since those are probably mislabelled.
    """
    corpus, evidence = report.corpus, report.evidence(Players.DOCUMENTS)
    if evidence is None or not (suspects := among & _has_unwanted_label(report)).any():
        return np.zeros(corpus.n_ids, bool)
    labels, was_retrieved = corpus.label_of_row[corpus.latest_row], evidence.retrieved > 0
    n_lost = np.bincount(labels, suspects & was_retrieved)
    is_most = n_lost > np.maximum(np.bincount(labels, ~corpus.deleted) / 2, _HANDFUL)
    return np.asarray(suspects & (~was_retrieved | is_most[labels]))


def worst_first(report: Report, among: Flags) -> Ints:
    return report.documents.ranked(among, top=False, start=0, count=report.corpus.n_ids)


def _has_unwanted_label(report: Report) -> Flags:
    corpus, evidence = report.corpus, report.evidence(Players.DOCUMENTS)
    if evidence is None or evidence.is_regression or not (corpus.n_ids and corpus.has_labels):
        return np.zeros(corpus.n_ids, bool)
    labels = corpus.label_of_row[corpus.latest_row]
    return np.asarray(np.bincount(labels, evidence.relevant)[labels] == 0)


@dataclass(frozen=True)
class Gain:
    """What following the advice does to one measure, with a paired 95% interval."""

    measure: str
    before: float
    after: float
    gain: float
    low: float | None
    high: float | None


@dataclass(frozen=True)
class PruningPoint:
    removed: int
    share: float
    utility: float  # with the lowest-valued documents removed
    random_utility: float  # the mean over a few seeded random orders
    recall: float | None


@dataclass(frozen=True)
class TriedAdvice:
    advice: Advice
    n_choosing: int
    n_measuring: int
    gains: list[Gain]  # on the measuring queries
    curve: list[PruningPoint]  # on all of them
    warnings: list[str]
