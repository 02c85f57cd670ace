"""Applying a file of corpus changes, to a store or through a worker."""

import base64
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import msgspec
from msgspec.structs import asdict

from stream_valuer.engine import Engine
from stream_valuer.errors import InputError
from stream_valuer.formats.files.reading import are_codes, read_changes
from stream_valuer.model.records import Change, Progress, Schema
from stream_valuer.settings import FileSettings
from stream_valuer.web.client import ClassCodes, Remote

_CHANGES_PER_REQUEST = 128


def update_store(
    path: Path, files: FileSettings, directory: Path, progress: Progress
) -> tuple[int, int]:
    with Engine(directory) as engine:
        keeps_codes = partial(are_codes, engine.corpus.labels.texts)
        changes = read_changes(path, engine.schema, files, keeps_codes=keeps_codes)
        return _apply(changes, engine.change, progress)


def update_worker(
    path: Path, files: FileSettings, url: str, token: str | None, progress: Progress
) -> tuple[int, int]:
    with Remote(url, token) as remote:
        status = remote.get("/v1/status")
        # The schema has no embedder, so text is sent as text and the worker embeds it.
        schema = Schema(
            status["game"]["metric"], status["game"]["task"], status["dimension"] or None
        )

        def post(changes: list[Change]) -> int:
            body = b"\n".join(map(_message, changes))
            return int(remote.post("/v1/documents", body)["changed"])

        embeds, keeps_codes = bool(status["embedder"]), ClassCodes(url, token).are_kept
        batches = (
            chunk[start : start + _CHANGES_PER_REQUEST]
            for chunk in read_changes(path, schema, files, embeds=embeds, keeps_codes=keeps_codes)
            for start in range(0, len(chunk), _CHANGES_PER_REQUEST)
        )
        return _apply(batches, post, progress)


def _apply(
    batches: Iterable[list[Change]], apply: Callable[[list[Change]], int], progress: Progress
) -> tuple[int, int]:
    """Apply the batches. Returns how many changes altered the corpus, and how many were read."""
    n_changed = n_records = 0
    try:
        for changes in batches:
            n_changed += apply(changes)
            n_records += len(changes)
            progress("Updating", n_records, None)
    except InputError as error:
        if not n_records:
            raise
        raise InputError(
            f"{error} The first {n_records:,} records are applied. Mend the file and run the "
            "command again: repeating a change does no harm."
        ) from error
    return n_changed, n_records


def _message(change: Change) -> bytes:
    record = {name: value for name, value in asdict(change).items() if value is not None}
    if change.vector is not None:
        record["vector"] = base64.b64encode(change.vector.astype("<f4").tobytes()).decode()
    return msgspec.json.encode(record)
