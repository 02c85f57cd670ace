"""Which documents to remove, and why."""

from dataclasses import dataclass

import numpy as np

from stream_valuer.arrays import Ints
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
    harmful = worst_first(report, report.having("harmful"))
    n_others = int(report.negative.sum()) - len(harmful)
    queries = f"{n_queries:,} {'query' if n_queries == 1 else 'queries'}"
    doubt = "a negative value, but on too few queries: often nobody has asked for them yet."
    if len(harmful) == report.corpus.n_documents > 0:
        return Advice(nothing, "every document looks harmful. Check the queries' labels.")
    if len(harmful):
        subject = "it has" if len(harmful) == 1 else "each has"
        reason = f"over {queries}, {subject} repeatedly cost more than it gave."
        return Advice(harmful, reason + (f" Keep {n_others:,} more with {doubt}" * (n_others > 0)))
    if n_others:
        have = "document has" if n_others == 1 else "documents have"
        return Advice(nothing, f"too little feedback. Over {queries}, {n_others:,} {have} {doubt}")
    if not report.having("helpful").any():
        return Advice(nothing, f"too little feedback. Over {queries}, no verdict is clear.")
    return Advice(nothing, f"over {queries}, no document has a negative value.")


def worst_first(report: Report, among: np.ndarray) -> Ints:
    return report.documents.ranked(among, top=False, start=0, count=report.corpus.n_ids)
