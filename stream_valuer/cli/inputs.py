"""Reading whole files for the commands that need all their records at once."""

from pathlib import Path

from stream_valuer.errors import InputError
from stream_valuer.formats.files.reading import read_documents, read_queries
from stream_valuer.records import Documents, Progress, Queries, Schema
from stream_valuer.settings import FileSettings


def refuse_overwriting(out: Path | None, *inputs: Path | None) -> None:
    for path in inputs:
        if out and path and out.exists() and path.exists() and out.samefile(path):
            raise InputError(f"--out would overwrite the input {path}. Choose another name.")


def all_documents(path: Path, schema: Schema, files: FileSettings, progress: Progress) -> Documents:
    parts = []
    for part in read_documents(path, schema, files):
        parts.append(part)
        progress("Reading documents", sum(map(len, parts)), None)
    return Documents.join(parts)


def all_queries(
    path: Path, schema: Schema, files: FileSettings, at_most: int | None = None
) -> Queries:
    """There is no store to keep a rejection in, so the first bad record is an error."""
    parts: list[Queries] = []
    for batch in read_queries(path, schema, files):
        for rejection in batch.rejections:
            raise InputError(f"{rejection.place}: {rejection.detail}")
        parts.append(batch.queries)
        if at_most is not None and sum(map(len, parts)) >= at_most:
            break
    if not parts:
        raise InputError(f"{path} holds no queries.")
    return Queries.join(parts)
