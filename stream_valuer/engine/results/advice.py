"""Which documents to remove, and why."""

from dataclasses import dataclass

import numpy as np

from stream_valuer.arrays import Flags, Ints
from stream_valuer.engine.results.report import Report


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
    """By the verdicts alone."""
    nothing, n_queries = np.zeros(0, np.int64), report.coverage.queries
    if report.coverage.missing_evidence:
        return Advice(nothing, report.coverage.missing_evidence)
    harmful = report.having("harmful")
    advised = worst_first(report, harmful & ~report.changed_since)
    if len(advised) == report.corpus.n_documents > 0:
        return Advice(nothing, "every document looks harmful. Check the queries' labels.")
    n_changed = int(harmful.sum()) - len(advised)
    n_doubtful = int((report.negative & ~harmful).sum())
    queries = f"{n_queries:,} {'query' if n_queries == 1 else 'queries'}"
    if len(advised):
        subject = "it has" if len(advised) == 1 else "each has"
        sentences = [f"over {queries}, {subject} repeatedly cost more than it gave."]
    elif n_doubtful or n_changed or not report.having("helpful").any():
        sentences = [f"too little feedback, over {queries}."]
    else:
        sentences = [f"over {queries}, no document has a negative value."]
    if n_doubtful:
        sentences.append(
            f"Keep the {n_doubtful:,} whose negative value rests on too few queries: often that "
            "only means that nobody has asked for a document yet."
        )
    if n_changed:
        sentences.append(f"Keep the {n_changed:,} that did harm only before being changed.")
    return Advice(advised, " ".join(sentences))


def worst_first(report: Report, among: Flags) -> Ints:
    return report.documents.ranked(among, top=False, start=0, count=report.corpus.n_ids)
