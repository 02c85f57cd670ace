"""Refuse to replay a file whose labels or ids do not match the store.

Counted queries cannot be taken back, so the start of the file is checked before it is counted.
"""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from stream_valuer.errors import InputError
from stream_valuer.formats.fields.names import listed
from stream_valuer.model.corpus import ABSENT, Corpus
from stream_valuer.model.labels import LabelMatcher
from stream_valuer.model.records import Decoded, Queries
from stream_valuer.model.traffic import Feedback, ServedQuery, Traffic

logger = logging.getLogger(__name__)


def refusing_unmatched(batches: Iterable[Decoded], corpus: Corpus, name: str) -> Iterator[Decoded]:
    """Pass batches through. Raise if the first one with labels or ids matches no document."""
    remaining = iter(batches)
    for batch in remaining:
        is_telling = any(batch.queries.labels) or any(batch.queries.relevant)
        if is_telling:
            _check(batch.queries, corpus, name)
            _warn_of_copies(batch.queries, corpus)
        yield batch
        if is_telling:
            break
    yield from remaining


def refusing_wrong_ids(batches: Iterable[Traffic], corpus: Corpus, name: str) -> Iterator[Traffic]:
    """Pass a log through. Raise if its first rankings miss the catalog, or their own feedback."""
    remaining = iter(batches)
    for batch in remaining:
        queries = [each for each in batch.records if type(each) is ServedQuery and each.ranking]
        if queries and (cause := _unlisted(queries, corpus) or _unranked(queries, batch)):
            raise InputError(
                f"Nothing at the start of {name} matches, so replay stops before counting its "
                f"queries: they rank ids such as {listed(queries[0].ranking[:3])}, and {cause}. "
                "Check the log with `stream-valuer inspect`. Counted queries cannot be taken "
                "back; to count these, pass --allow-unmatched."
            )
        yield batch
        if queries:
            break
    yield from remaining


def _warn_of_copies(queries: Queries, corpus: Corpus) -> None:
    documents = corpus.ids.find_all(queries.ids)
    named = np.flatnonzero(documents != ABSENT)
    texts = corpus.texts_of(corpus.latest_row[documents[named]])
    if any(text and text == queries.texts[query] for query, text in zip(named, texts, strict=True)):
        logger.warning(
            "Some queries are also documents, with the same id and text, and so retrieve "
            "themselves. A store cannot leave those out; `value --ignore-identical-ids` can."
        )


def _check(queries: Queries, corpus: Corpus, name: str) -> None:
    labels = list(dict.fromkeys(filter(None, queries.labels)))
    ids = list(dict.fromkeys(key for relevant in queries.relevant for key in relevant or ()))
    present = corpus.labels_of(corpus.rows_at(corpus.version))
    documents = corpus.ids.find_all(ids)
    if any(map(LabelMatcher(present).match, labels)):
        return
    if not np.all(corpus.deleted[documents[documents != ABSENT]]):
        return
    if labels:
        theirs = f"the labels {listed(present[:3])}" if present else "no labels"
        cause = f"labels such as {listed(labels[:3])}, and the corpus has {theirs}"
        if present and all(map(str.isdigit, labels)) and not present[0].isdigit():
            cause += " (to keep a corpus's class codes, create its store with --class-codes)"
    else:
        cause = f"relevant ids such as {listed(ids[:3])}, and the corpus's are like "
        cause += listed(corpus.ids.texts[:3])
    raise InputError(
        f"No query at the start of {name} matches any document, so replay stops before counting "
        f"them: they have {cause}. Check the file with `stream-valuer inspect`. Counted queries "
        "cannot be taken back; to count these, pass --allow-unmatched."
    )


def _unlisted(queries: list[ServedQuery], corpus: Corpus) -> str | None:
    has_catalog = corpus.n_rows and corpus.born[0] == 0
    served = (each for query in queries for each in query.ranking)
    if not has_catalog or any(corpus.ids.find(each) != ABSENT for each in served):
        return None
    return f"the catalog's are like {listed(corpus.ids.texts[:3])}"


def _unranked(queries: list[ServedQuery], batch: Traffic) -> str | None:
    clicked: dict[str | None, list[str]] = defaultdict(list)
    for record in batch.records:
        if isinstance(record, Feedback) and record.document_id:
            clicked[record.query_id].append(record.document_id)
    missed: list[str] = []
    for query in queries:
        judged = [*(query.relevant or ()), *clicked.get(query.id, ())]
        if not set(judged).isdisjoint(query.ranking):
            return None
        missed += judged[:3]
    return f"their feedback is on others, such as {listed(missed[:3])}" if missed else None
