"""Store a period's totals as *runs*: tallies that add up, and of which few change at a time.

A snapshot sends only the runs that have changed. One query changes every entry of a dense column,
so the dense columns stay in the first run, with the sums. One query changes few entries of a sparse
column, so sparse columns go into a new run. Runs of similar size merge, so each entry is sent a
logarithmic number of times.

A `HeadColumn` always counts as sparse: however full it is, one query changes few of its entries.
"""

import hashlib
from typing import get_args

import msgspec

from stream_valuer.store.tally import HeadColumn, Tally, summed

_SMALL_BYTES = 16 * 2**10  # not worth a run of its own


def as_runs(stored: Tally | list[Tally]) -> list[Tally]:
    return stored if isinstance(stored, list) else [stored]


def with_run(runs: list[Tally], more: Tally) -> list[Tally]:
    """The runs after `more` has been added to them."""
    sparse = {
        name: column
        for name, column in more.columns.items()
        if column.at is not None or name in get_args(HeadColumn)
    }
    dense = {name: column for name, column in more.columns.items() if name not in sparse}
    first = summed([*runs[:1], Tally(more.sums, dense, more.versions)])
    later = [*runs[1:], Tally(columns=sparse)] if sparse else runs[1:]
    while len(later) > 1 and should_merge(later[-2].n_bytes, later[-1].n_bytes):
        later[-2:] = [summed(later[-2:])]
    return [first, *later]


def should_merge(older_bytes: int, newer_bytes: int) -> bool:
    return older_bytes <= max(2 * newer_bytes, _SMALL_BYTES)


def name_of(part: bytes) -> str:
    """The name of a snapshot part, which is a hash of its content."""
    return hashlib.sha256(part).hexdigest()[:32]


def names_of(runs: list[Tally]) -> list[str]:
    return [name_of(msgspec.msgpack.encode(run)) for run in runs]
