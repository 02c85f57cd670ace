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
    """`embeds` lets text stand in for a query's vector, even if the corpus brings its own."""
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
    """`layouts` gets what was found out about the file's columns."""
    parts: list[Documents] = []
    for part in read_documents(path, schema, files, layouts):
        parts.append(part)
        progress("Reading documents", sum(map(len, parts)), None)
    return Documents.join(parts)


def all_queries(
    path: Path,
    schema: Schema,
    files: FileSettings,
    at_most: int | None = None,
    *,
    corpus_labels: Collection[str] = (),
) -> Queries:
    """There is no store to keep a rejection in, so a bad record is an error or is skipped."""
    parts: list[Queries] = []
    for batch in read_queries(path, schema, files, corpus_labels=corpus_labels):
        for rejection in batch.rejections:
            skip_or_stop(files, rejection.place, rejection.detail)
        if not len(batch.queries):
            continue
        parts.append(batch.queries)
        if at_most is not None and sum(map(len, parts)) >= at_most:
            break
    if not parts:
        raise InputError(f"{path} holds no queries.")
    return Queries.join(parts)
