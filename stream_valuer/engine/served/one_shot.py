"""Values for a fixed set of served queries and feedback, with no store."""

import time
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pyarrow as pa

from stream_valuer.engine.results.feedback import (
    feedback_warnings,
    ignored_in_words,
    unmatched_in_words,
)
from stream_valuer.engine.results.report import Coverage, Report
from stream_valuer.engine.served.join import Join, JoinState, Match
from stream_valuer.engine.served.values import value_rankings
from stream_valuer.engine.valuation.corpus_version import CorpusVersion
from stream_valuer.errors import InputError
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.model.corpus import Corpus
from stream_valuer.model.records import Change, Progress, no_progress
from stream_valuer.model.traffic import (
    DocumentNumbers,
    GradedRankings,
    JoinedQuery,
    Traffic,
    count_ignored,
    query_id_of,
)
from stream_valuer.settings import Game
from stream_valuer.settings.served import NO_OWNER, ServedSettings
from stream_valuer.store.tally import RunningTally


@dataclass(frozen=True)
class JoinedLog:
    """The joined queries of some logs, with counts of the other records."""

    queries: list[JoinedQuery]
    feedback: Counter[Match]
    ignored: Counter[str]
    n_records: int

    def summary(self) -> str:
        """What was read, ignored and unmatched."""
        n_feedback, n_matched = self.feedback.total(), self.feedback["matched"]
        text = (
            f"Records read: {self.n_records:,}; queries: {len(self.queries):,}; feedback: "
            f"{n_feedback:,}; repeats: {self.n_records - len(self.queries) - n_feedback:,}."
        )
        if n_matched < n_feedback:
            text += f"\nUnmatched feedback: {unmatched_in_words(self.feedback)}."
        if self.ignored:
            text += f"\nIgnored: {ignored_in_words(self.ignored)}."
        return text

    def warnings(self) -> list[str]:
        n_feedback = self.feedback.total()
        return feedback_warnings(n_feedback, n_feedback - self.feedback["matched"], self.ignored)


def join_all(
    batches: Iterable[Traffic],
    settings: ServedSettings,
    numbers: DocumentNumbers,
    progress: Progress = no_progress,
) -> JoinedLog:
    """Join whole logs in memory. With no store to keep rejections, a bad record is an error."""
    join, now, n_records = Join(settings, numbers), time.time(), 0
    states: dict[str | None, JoinState] = {}
    ignored: Counter[str] = Counter()
    for batch in batches:
        for rejection in batch.rejections:
            raise InputError(f"{rejection.place}: {rejection.detail}")
        for index, record in zip(batch.kept, batch.records, strict=True):
            key = query_id_of(record)
            try:
                states[key] = join.add(states.get(key, []), record, 0, now)
            except RecordError as fault:
                raise InputError(f"{batch.place(index)}: {fault}") from None
        for kind, count in batch.ignored.items():
            count_ignored(ignored, kind, count)
        n_records += len(batch.records)
        progress("Reading records", n_records, None)
    return JoinedLog(join.added, join.feedback, ignored, n_records)


def value_served_once(
    rankings: GradedRankings,
    ids: Sequence[str],
    catalog: Sequence[Change],
    game: Game,
    settings: ServedSettings,
) -> tuple[Report, list[str]]:
    """The result, and warnings. `ids` are the documents by number, the catalog's first."""
    if not (n_queries := len(rankings.lengths)):
        raise InputError("There are no served queries. Values are a mean over at least one.")
    if not ids:
        raise InputError("Every ranking is empty, so there is no document to value.")
    corpus = _corpus(ids, catalog, settings)
    n_labelled = sum(label is not None for label in rankings.labels or ())
    if n_labelled and not corpus.has_labels:
        raise InputError("Queries have labels, but no document has. Give a catalog with labels.")
    attributes = CorpusVersion(corpus, game).attributes
    values = value_rankings(rankings, game, settings, attributes, corpus.labels)
    coverage = Coverage(n_queries, n_queries - n_labelled)

    warnings = []
    if unranked := rankings.unranked:
        warnings.append(
            f"Relevant ids that their query did not rank earn nothing: {len(unranked):,}, "
            f"such as {unranked[0]!r}."
        )
    if n_labelled:
        warnings.append(
            "The values are not exact, since unserved documents may have a query's label too."
        )
    if not values.heads.relevances.any():
        warnings.append("No served document is relevant to any query, so every value is 0.")
    if corpus.owners.texts == [NO_OWNER]:
        warnings.append(f"The owner pattern matches no id, such as {ids[0]!r}. Correct it.")
    if catalog and len(ids) > len(catalog):
        warnings.append(
            f"Served documents that the catalog lacks: {len(ids) - len(catalog):,}, "
            f"such as {ids[len(catalog)]!r}."
        )
    return Report(corpus, RunningTally(values.tally(examples=False)), coverage, game), warnings


def _corpus(ids: Sequence[str], catalog: Sequence[Change], settings: ServedSettings) -> Corpus:
    unlisted = [None] * (len(ids) - len(catalog))
    labels = owners = texts = None
    if any(each.label for each in catalog):
        labels = [each.label or "" for each in catalog] + [""] * len(unlisted)  # no query has ""
    if settings.owner_pattern or any(each.owner for each in catalog):
        given = zip(ids, [*(each.owner for each in catalog), *unlisted], strict=True)
        owners = [owner or settings.owner_of(document_id) for document_id, owner in given]
    if any(each.text for each in catalog):
        texts = pa.array([*(each.text for each in catalog), *unlisted], pa.large_string())
    return Corpus.first(ids, labels, owners, texts)
