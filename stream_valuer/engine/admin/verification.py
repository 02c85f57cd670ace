"""Checking a store: checksums, counts, and that totals add up to the utility."""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stream_valuer.engine.state.state import State
from stream_valuer.errors import StoreError
from stream_valuer.search.indexes.index import open_index
from stream_valuer.store import keys
from stream_valuer.store.corpus_files import VectorFile, read_corpus
from stream_valuer.store.entries import decode_changes
from stream_valuer.store.manifest import list_value_files
from stream_valuer.store.tally import Column, RunningTally

_TOLERANCE = 1e-9  # of the size of what is added up


def verify(state: State) -> dict[str, list[str]]:
    """Each check's name and the faults that it found."""
    checks: dict[str, Callable[[State], Iterator[str]]] = {
        "corpus checksums": _corpus,
        "index checksums": _index,
        "database checksums": _database,
        "snapshot checksums": _value_files,
        "counts": _counts,
        "totals add up" if state.manifest.game.adds_up else "periods add up": _totals,
    }
    faults = {}
    for name, check in checks.items():
        try:
            faults[name] = list(check(state))
        except StoreError as error:
            faults[name] = [str(error)]
    return faults


def _corpus(state: State) -> Iterator[str]:
    log = (decode_changes(payload) for _, payload in state.scan(keys.CHANGES))
    _, sources = read_corpus(state.layout, state.manifest).after(log)
    VectorFile(state.layout, state.manifest).check(sources)
    yield from ()


def _index(state: State) -> Iterator[str]:
    if state.manifest.has_index:
        open_index(state.layout.index(state.index_generation), state.vectors_of(state.corpus))
    yield from ()


def _database(state: State) -> Iterator[str]:
    # A served store has no index, and so no entry until it takes something in.
    if not sum(1 for _ in state.everything()) and state.manifest.has_index:
        yield f"The database in {state.layout.database} is empty."


def _value_files(state: State) -> Iterator[str]:
    folder = state.layout.value_files
    for path in [*list_value_files(folder), *list_value_files(folder / "owners")]:
        try:
            pq.read_table(path, page_checksum_verification=True)
        except FileNotFoundError:
            continue  # retired by a running worker
        except (OSError, pa.ArrowException) as error:
            yield f"{path} is damaged ({error}). Delete it; the store does not depend on it."


def _counts(state: State) -> Iterator[str]:
    view = state.view()
    for name, partition in view.summary.partitions.items():
        segments = view.summary.segments_of(name)
        unmerged = (view.live_contribution(each) for each in segments if each.is_final)
        final = RunningTally(view.totals(name), *unmerged).sums
        segments = [segment for segment in segments if not segment.is_final]
        finished = partition.settled_queries + partition.sealed_queries
        pairs = [
            ("queries", partition.queries, finished + sum(each.queries for each in segments)),
            ("settled and sealed queries", finished, final.queries),
            ("sealed queries", partition.sealed_queries, final.sealed_queries),
        ]
        for segment in segments:
            n_offsets = sum(len(part.offset_array()) for part in view.part_offsets(segment))
            n_valued = view.live_contribution(segment).sums.queries
            pairs += [
                (f"queries in segment {segment.number}", segment.queries, found)
                for found in (n_offsets, n_valued)
            ]
        for what, recorded, found in pairs:
            if recorded != found:
                yield f"{name} records {recorded:,} {what}, but holds {found:,}."


def _totals(state: State) -> Iterator[str]:
    view = state.view()
    for name, partition in view.summary.partitions.items():
        final, periods = view.totals(name), RunningTally()
        for period in partition.periods:
            tally = view.totals(name, period)
            yield from _unbalanced(state, tally, f"{name}, {period}", tally.sums.sealed_queries)
            periods.add(tally)
        for column in final.columns.keys() | periods.columns.keys():
            length = max(len(each.columns.get(column, ())) for each in (final, periods))
            whole, summed = final.column(column, length), periods.column(column, length)
            if not np.abs(whole - summed).sum() <= _TOLERANCE * (1 + np.abs(whole).sum()):
                yield f"The periods of {name} do not add up to its all-time {column} totals."
        for segment in view.summary.segments_of(name):
            live = view.live_contribution(segment)
            yield from _unbalanced(state, live, f"segment {segment.number}", segment.queries)


def _unbalanced(state: State, tally: RunningTally, place: str, n_live: int) -> Iterator[str]:
    if not state.manifest.game.adds_up:
        return
    games: dict[Column, float] = {}
    # The paper's tail does not add up in any game.
    if not (n_live and state.manifest.has_paper_tail):
        games["documents"] = tally.sums.analyst + tally.sums.unowned
    if state.corpus.has_owners:
        games["owners"] = tally.sums.owners_analyst + tally.sums.owners_unowned
    for column, analyst in games.items():
        totals = tally.columns.get(column, np.zeros(0))
        total, utility = float(totals.sum()) + analyst, tally.sums.utility
        # Late feedback may leave a segment with no queries of its own, or with fewer than none.
        size = 1 + abs(tally.sums.queries) + np.abs(totals).sum()
        if not abs(total - utility) <= _TOLERANCE * size:
            yield f"The {column}' totals of {place} add up to {total!r}, not to {utility!r}."
