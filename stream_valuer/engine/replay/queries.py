"""Replaying a file of queries with vectors."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import msgspec
import numpy as np

from stream_valuer.engine.replay.overlaps import Digested
from stream_valuer.engine.replay.resuming import Replayed, ReplayFile, Trail
from stream_valuer.engine.replay.wrong_files import refusing_unmatched
from stream_valuer.engine.state.idempotency import digests_of
from stream_valuer.engine.state.state import State
from stream_valuer.errors import ConflictError
from stream_valuer.formats.files.column_map import ColumnMap
from stream_valuer.formats.files.reading import read_queries
from stream_valuer.formats.files.source import name_of
from stream_valuer.model.records import Decoded, Progress, Rejection, Schema

logger = logging.getLogger(__name__)

BATCH_SIZE = 1024  # stored digests depend on it


def read_checked_queries(state: State, schema: Schema, file: ReplayFile) -> Iterator[Decoded]:
    """The file's batches. Refuses a file that would count twice, or that matches no document."""
    layouts: list[ColumnMap] = []
    labels = state.corpus.labels.texts
    batches = read_queries(file.path, schema, file.files, BATCH_SIZE, labels, layouts)
    if not file.again:
        batches = _as_first_read(state, batches, layouts)
    if not file.allow_unmatched:
        batches = refusing_unmatched(batches, state.corpus, name_of(file.path))
    return batches


def replay_queries(
    state: State,
    take: Callable[..., object],
    batches: Iterable[Decoded],
    name: str,
    again: bool,
    progress: Progress,
) -> Replayed:
    """Count the queries that no earlier replay has counted, or all of them with `again`.

    Every batch but the last must have `BATCH_SIZE` records. `take` commits one batch.
    """
    result, trail = Replayed(), Trail(state, name, again)
    for batch in batches:
        digested = Digested(batch.n_records, batch.kept, digests_of(batch.queries))
        n_taken = trail.enter(digested, partial(_content, batch, digested), result.n_records, 1)
        if n_taken < batch.n_records:
            queries = batch.queries[int(np.searchsorted(batch.kept, n_taken)) :]
            rejections = [each for each in batch.rejections if each.index >= n_taken]
            take(queries, rejections, commit=trail.marks())
            result.add(len(queries), rejections)
        result.skipped += n_taken
        progress("Replaying", result.n_records, None)
    return result


def _as_first_read(
    state: State, batches: Iterable[Decoded], layouts: list[ColumnMap]
) -> Iterator[Decoded]:
    """Read a file as release 1.0 did, if that release replayed it.

    A store recognises a file by the records that were read from it, and 1.0 read less: it found no
    unusual column of times, and it rejected queries with an empty list of relevant ids.
    """
    n_replayed = partial(_n_replayed, state)
    remaining = iter(batches)
    first = next(remaining)
    untimed = _without_times(first) if layouts and "time" in layouts[0].inferred else first
    n_taken = max(n_replayed(first), n_replayed(untimed))
    if n_replayed(_without_no_clicks(untimed)) > n_taken:
        raise ConflictError(
            "This file was replayed before, when its queries with no relevant ids were rejected. "
            "It is not taken again. Put only the records that were never counted in a file of "
            "their own, and replay that."
        )
    if n_taken > n_replayed(first):
        logger.warning(
            "This file was replayed before without the times in %r, "
            "so they are ignored again. Otherwise its queries would count twice.",
            layouts[0].columns["time"],
        )
        yield from map(_without_times, chain([first], remaining))
    else:
        yield from chain([first], remaining)


def _without_times(batch: Decoded) -> Decoded:
    times = np.full(len(batch.queries), np.nan)
    return replace(batch, queries=replace(batch.queries, times=times))


def _without_no_clicks(batch: Decoded) -> Decoded:
    is_empty = np.array([relevant == {} for relevant in batch.queries.relevant], bool)
    rejected = [Rejection(index, "missing_label", "") for index in batch.kept[is_empty].tolist()]
    rejections = sorted(batch.rejections + rejected, key=lambda each: each.index)
    return Decoded(batch.queries[np.flatnonzero(~is_empty)], batch.kept[~is_empty], rejections)


def _n_replayed(state: State, first_batch: Decoded) -> int:
    """How many records of a file's first batch an earlier replay counted."""
    digested = Digested(first_batch.n_records, first_batch.kept, digests_of(first_batch.queries))
    content = partial(_content, first_batch, digested)
    return Trail(state, "", again=False).enter(replace(digested, queries=[]), content, 0, 1)


def _content(batch: Decoded, digested: Digested, n_records: int) -> tuple[bytes, ...]:
    n_queries = int(np.searchsorted(batch.kept, n_records))
    rejected = [each.index for each in batch.rejections if each.index < n_records]
    return b"".join(digested.queries[:n_queries]), msgspec.msgpack.encode(rejected)
