"""Whether a file suits the store that it is about to be counted in."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from stream_valuer.cli import screen
from stream_valuer.corpus import ABSENT, Corpus
from stream_valuer.errors import InputError, StreamValuerError
from stream_valuer.formats.files.column_names import listed
from stream_valuer.labels import LabelMatcher
from stream_valuer.records import Decoded, Queries


def refusing_unmatched(batches: Iterable[Decoded], corpus: Corpus, name: str) -> Iterator[Decoded]:
    """The same batches, unless nothing can match in the first that names a label or an id."""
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


def worker_embeds(url: str | None, token: str | None) -> bool | None:
    """Whether the store behind `url` embeds text. None if it cannot be asked."""
    from stream_valuer.cli.remote import Remote

    if url:
        with suppress(StreamValuerError), Remote(url, token) as remote:
            return remote.get("/v1/status")["embedder"] is not None
    return None


def _warn_of_copies(queries: Queries, corpus: Corpus) -> None:
    documents = corpus.ids.find_all(queries.ids)
    named = np.flatnonzero(documents != ABSENT)
    texts = corpus.texts_of(corpus.latest_row[documents[named]])
    if any(text and text == queries.texts[query] for query, text in zip(named, texts, strict=True)):
        screen.warn(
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
