"""A store knows a replayed file by what was read from it, and an earlier release read less."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from stream_valuer.cli import screen
from stream_valuer.errors import ConflictError
from stream_valuer.formats.files.column_map import ColumnMap
from stream_valuer.records import Decoded, Rejection


def counted_once(
    batches: Iterable[Decoded], layouts: list[ColumnMap], n_replayed: Callable[[Decoded], int]
) -> Iterator[Decoded]:
    """`n_replayed` tells how many records of a file's first batch the store has taken."""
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
        screen.warn(
            f"This file was replayed before without the times in {layouts[0].columns['time']!r}, "
            "so they are ignored again. Otherwise its queries would count twice."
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
