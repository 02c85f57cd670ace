"""Why one document has its value: the evidence in words, and the queries that counted most."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from stream_valuer.engine.results.advice import unasked_topics
from stream_valuer.engine.results.report import Report
from stream_valuer.engine.results.verdicts import Verdict
from stream_valuer.engine.state.view import View
from stream_valuer.model.arrays import Ints
from stream_valuer.store.examples import N_EXAMPLES, N_SAMPLED_KEYS, Examples, lowest_keys, merge

_MEANINGS: dict[Verdict, str] = {
    "harmful": "It has cost clearly more than it gave, over several queries.",
    "helpful": "It has given clearly more than it cost, over several queries.",
    "uncertain": "Too few queries agree to call it helpful or harmful.",
}


@dataclass(frozen=True)
class ExampleQuery:
    """A query, and what the document earned from it among the query's nearest documents."""

    id: str | None
    time: str | None
    rank: int  # of the document, from 1
    value: float
    text: str | None
    partition: str
    offset: int


@dataclass(frozen=True)
class Explanation:
    """A document's value over all time. The evidence fields are None if any query has none."""

    id: str
    summary: str
    verdict: Verdict | None
    value: float
    total: float
    traffic_stderr: float | None
    retrieved: int | None
    relevant: int | None
    queries: int
    evidence_queries: int
    label: str | None
    query_label: str | None  # the commonest among the queries that retrieved it
    query_label_count: int | None  # a lower bound
    best_queries: list[ExampleQuery]
    worst_queries: list[ExampleQuery]


def explain(view: View, report: Report, document_id: str) -> Explanation:
    """Explain one document's value. `report` must cover all time."""
    corpus, coverage = report.corpus, report.coverage
    document = corpus.find(document_id)
    [row] = report.table(np.array([document])).to_pylist()
    key_of, labels = _examples_of(view, np.flatnonzero(corpus.document_of_row == document))
    examples = sorted(key_of, key=lambda e: (abs(e.value), e.time or "", e.offset), reverse=True)
    best = [each for each in examples if each.value > 0][:N_EXAMPLES]
    worst = [each for each in examples if each.value < 0][:N_EXAMPLES]
    label, count = next(iter((+labels).most_common(1)), (None, None))
    query_label = None if label is None else view.summary.corpus.labels.texts[label]

    if row["verdict"] is None:
        sentences = [coverage.missing_evidence or ""]
    else:
        leading = best if row["total"] > 0 else worst
        sentences = _in_words(row, coverage.queries, leading)
        if len(leading) > len({key_of[each] for each in leading}) == 1:
            sentences.append("The queries that counted most are one query, asked again and again.")
    if row["deleted"]:
        sentences.append("It has been deleted.")
    elif row["verdict"] == "harmful" and report.corrected[document]:
        sentences.append("It has been changed, and is not harmful as it is now: keep it.")
    elif row["verdict"] == "harmful":
        is_kept = unasked_topics(report, report.having("harmful") & ~report.corrected)[document]
        sentences.append(
            "But no query has wanted its label yet, so it could only cost: keep it."
            if is_kept
            else "Correct or remove it."
        )
    if query_label is not None and query_label != row.get("label"):
        own = f"is labelled {row['label']!r}" if row.get("label") else "has no label"
        sentences.append(
            f"It {own}, but the queries that retrieve it most often "
            f"carry {query_label!r} ({count:,} of them)."
        )
    return Explanation(
        **{name: row[name] for name in ("id", "value", "total", "verdict", "traffic_stderr")},
        summary=" ".join(sentences),
        retrieved=row["retrieved"],
        relevant=row["relevant"],
        queries=coverage.queries,
        evidence_queries=coverage.evidence_queries,
        label=row.get("label"),
        query_label=query_label,
        query_label_count=count,
        best_queries=best,
        worst_queries=worst,
    )


def counted_share(view: View, keys: np.ndarray) -> float:
    """The share of these queries that the store has counted.

    It is exact until the store has `N_SAMPLED_KEYS` different queries, and then an estimate.
    """
    sample, is_example = np.zeros(0, np.uint64), np.zeros(len(keys), bool)
    for partition in view.summary.partitions:
        for stored in _stored_examples(view, partition):
            sample = lowest_keys(np.append(sample, stored.key_array()))
            is_example |= np.isin(keys, stored.query_array()["key"])
    checked = keys[keys <= sample[-1]] if len(sample) == N_SAMPLED_KEYS else keys
    return float(max(is_example.mean(), np.isin(checked, sample).sum() / max(len(checked), 1)))


def _in_words(row: dict[str, Any], n_queries: int, leading: list[ExampleQuery]) -> list[str]:
    relevant = "" if row["relevant"] is None else ", and was relevant to none"
    if row["relevant"]:
        relevant = f", and was relevant to {row['relevant']:,}"
    sentences = [
        f"{row['verdict'].capitalize()}. {_MEANINGS[row['verdict']]}",
        f"It was retrieved for {row['retrieved']:,} of {n_queries:,} "
        f"{'query' if n_queries == 1 else 'queries'}{relevant}.",
    ]
    if row["total"] < 0 and row["verdict"] == "uncertain" and not row["relevant"]:
        cause = "of its target's size" if row["relevant"] is None else "nobody has asked for it yet"
        sentences.append(f"Its value may be negative only because {cause}.")
    if leading and row["total"] and (share := leading[0].value / row["total"]) > 0.5:
        amount = f"{share:.0%}" if share < 0.995 else "all"
        sentences.append(f"One query accounts for {amount} of its value.")
    return sentences


def _examples_of(view: View, rows: Ints) -> tuple[dict[ExampleQuery, int], Counter[int]]:
    """Each example with its query's key, and how often queries carried each label."""
    found, labels = {}, Counter[int]()
    for partition in view.summary.partitions:
        examples = Examples()
        for stored in _stored_examples(view, partition):  # one at a time, since each may be large
            examples = merge([examples, stored.only(rows)])
        queries = examples.query_array()
        for _, at, value, rank in examples.entry_array().tolist():
            key, offset, time = queries[at].tolist()
            example = ExampleQuery(
                id=examples.ids[at] if examples.ids else None,
                time=None if np.isnan(time) else _iso(time),
                rank=rank + 1,
                value=float(f"{value:.7g}"),  # it is stored in single precision
                text=examples.texts[at] if examples.texts else None,
                partition=partition,
                offset=offset,
            )
            found[example] = key
        for _, label, count in examples.label_array().tolist():
            labels[label] += count
    return found, labels


def _stored_examples(view: View, partition: str) -> Iterator[Examples]:
    """A partition's examples, final and live, oldest first."""
    for run in view.example_runs(partition):
        yield view.examples(partition, run)
    for segment in view.summary.segments_of(partition):
        for at in range(segment.first_live_part, segment.n_parts):
            yield view.contribution(segment, at).examples or Examples()


def _iso(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%SZ}"
