"""Reading whole files for the commands that need all their records at once."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from stream_valuer.errors import InputError
from stream_valuer.formats.files.column_map import ColumnMap
from stream_valuer.formats.files.reading import read_documents, read_queries, skip_or_stop
from stream_valuer.model.records import Documents, Progress, Queries, Schema
from stream_valuer.settings import FileSettings


def refuse_overwriting(out: Path | None, *inputs: Path | None) -> None:
    for path in inputs:
        if out and path and out.exists() and path.exists() and out.samefile(path):
            raise InputError(f"--out would overwrite the input {path}. Choose another name.")


def corpus_and_queries(
    corpus: Path,
    asked: Path,
    schema: Schema,
    files: FileSettings,
    progress: Progress,
    *,
    embeds: bool,
) -> tuple[Documents, Queries]:
    """Read a corpus and its queries.

    With `embeds`, a query's text is embedded even if the corpus has vectors of its own.
    """
    layouts: list[ColumnMap] = []
    documents = all_documents(corpus, schema, files, progress, layouts)
    embed = schema.embed if documents.embedded or embeds else None
    schema = replace(schema, dimension=documents.vectors.shape[1], embed=embed)
    queries = all_queries(asked, schema, files, corpus_labels=set(documents.labels or ()))
    names = {str(code): name for code, name in enumerate(layouts[0].class_names)}
    labels = set(filter(None, queries.labels))
    if names and len(labels & names.keys()) > len(labels & set(names.values())):
        queries = replace(queries, labels=[names.get(each or "", each) for each in queries.labels])
    return documents, queries


def all_documents(
    path: Path, schema: Schema, files: FileSettings, progress: Progress, layouts: list[ColumnMap]
) -> Documents:
    """Read a whole corpus. The layout of each file that is read is appended to `layouts`."""
    batches: list[Documents] = []
    for batch in read_documents(path, schema, files, layouts):
        batches.append(batch)
        progress("Reading documents", sum(map(len, batches)), None)
    return Documents.join(batches)


def all_queries(
    path: Path,
    schema: Schema,
    files: FileSettings,
    at_most: int | None = None,
    *,
    corpus_labels: Collection[str] = (),
) -> Queries:
    """Read a file of queries.

    With no store to keep rejections, a bad record raises or is skipped.
    """
    batches: list[Queries] = []
    for batch in read_queries(path, schema, files, corpus_labels=corpus_labels):
        for rejection in batch.rejections:
            skip_or_stop(files, rejection.place, rejection.detail)
        if not len(batch.queries):
            continue
        batches.append(batch.queries)
        if at_most is not None and sum(map(len, batches)) >= at_most:
            break
    if not batches:
        raise InputError(f"{path} holds no queries.")
    return Queries.join(batches)
