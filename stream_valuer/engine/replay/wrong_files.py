"""Refuse to replay a file whose labels or ids do not match the store.

Counted queries cannot be taken back, so the start of the file is checked before it is counted.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from stream_valuer.errors import InputError
from stream_valuer.formats.fields.names import listed
from stream_valuer.model.arrays import list_of_items
from stream_valuer.model.corpus import ABSENT, Corpus
from stream_valuer.model.ids import IdTable, nearest_id, normal_ids
from stream_valuer.model.labels import LabelMatcher
from stream_valuer.model.records import Decoded, Queries
from stream_valuer.model.traffic import Records, Traffic, as_list
from stream_valuer.settings.served import ServedSettings

_Normalise = Callable[[pa.Array], pa.Array]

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


def refusing_wrong_ids(
    batches: Iterable[Traffic], corpus: Corpus, settings: ServedSettings, name: str
) -> Iterator[Traffic]:
    """Yield the batches, but raise if nothing matches in the first one that ranks a document."""
    remaining = iter(batches)
    normal = partial(normal_ids, urls=settings.normalize_urls)
    for batch in remaining:
        served = batch.records.lists("ranking")[1].drop_null()
        if len(served) and (
            cause := _unlisted(served, corpus, normal) or _unranked(batch.records, normal)
        ):
            raise InputError(
                f"Nothing at the start of {name} matches, so replay stops before counting its "
                f"queries: they rank ids such as {listed(as_list(served[:3]))}, and {cause}. "
                "Check the log with `stream-valuer inspect`. Counted queries cannot be taken "
                "back; to count these, pass --allow-unmatched."
            )
        yield batch
        if len(served):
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


def _unlisted(served: pa.Array, corpus: Corpus, normal: _Normalise) -> str | None:
    has_catalog = corpus.n_rows and corpus.born[0] == 0
    ids = as_list(served.unique()) + as_list(normal(served.unique()))
    if not has_catalog or any(corpus.ids.find(each) != ABSENT for each in ids):
        return None
    return f"the catalog's are like {listed(corpus.ids.texts[:3])}"


def _unranked(records: Records, normal: _Normalise) -> str | None:
    """The cause, if feedback is on the batch's queries and never on a document that they rank."""
    codes = records.column("id").dictionary_encode().indices.fill_null(-1).to_numpy()
    queries = np.where(codes < 0, len(records) + np.arange(len(records)), codes).astype(np.int64)
    documents, pairs = IdTable(), []
    for name in ("ranking", "judged"):
        starts, ids = records.lists(name)
        pairs.append(queries[list_of_items(starts)] << 32 | documents.add(normal(ids)) + 1)
    ranked, judged = pairs
    is_telling = np.isin(judged >> 32, ranked >> 32) & np.asarray(ids.is_valid())
    if not is_telling.any() or np.isin(judged[is_telling], ranked).any():
        return None
    missed = as_list(ids.filter(is_telling)[:3])
    _, likely = nearest_id(missed[0], as_list(records.lists("ranking")[1].drop_null()[:10_000]))
    return f"their feedback is on others, such as {listed(missed)}" + f" ({likely})" * bool(likely)
