"""Checking a store: checksums, counts, and that totals add up to the utility."""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stream_valuer.engine import journal
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.snapshots import list_snapshots
from stream_valuer.errors import StoreError
from stream_valuer.search.index import open_index
from stream_valuer.store import keys
from stream_valuer.store.corpus_files import VectorFile, read_corpus
from stream_valuer.store.entries import Partition, decode_changes
from stream_valuer.store.tally import Column, RunningTally

_TOLERANCE = 1e-9  # of the size of what is added up


def verify(engine: Engine) -> dict[str, list[str]]:
    """Each check's name and the faults that it found. The engine must be read-only, or idle."""
    checks: dict[str, Callable[[Engine], Iterator[str]]] = {
        "corpus checksums": _corpus,
        "index checksums": _index,
        "database checksums": _database,
        "snapshot checksums": _snapshots,
        "counts": _counts,
        "totals add up": _totals,
    }
    faults = {}
    for name, check in checks.items():
        try:
            faults[name] = list(check(engine))
        except StoreError as error:
            faults[name] = [str(error)]
    return faults


def _corpus(engine: Engine) -> Iterator[str]:
    log = (decode_changes(payload) for _, payload in engine.database.scan(keys.CHANGES))
    _, sources = read_corpus(engine.layout, engine.manifest).after(log)
    VectorFile(engine.layout, engine.manifest).check(sources)
    yield from ()


def _index(engine: Engine) -> Iterator[str]:
    open_index(engine.layout.index(engine.shelf.active.generation), engine.shelf.vectors)
    yield from ()


def _database(engine: Engine) -> Iterator[str]:
    if not sum(1 for _ in engine.database.everything()):
        yield f"The database in {engine.layout.database} is empty."


def _snapshots(engine: Engine) -> Iterator[str]:
    folder = engine.layout.snapshots
    for path in [*list_snapshots(folder), *list_snapshots(folder / "owners")]:
        try:
            pq.read_table(path, page_checksum_verification=True)
        except FileNotFoundError:
            continue  # retired by a running worker
        except (OSError, pa.ArrowException) as error:
            yield f"{path} is damaged ({error}). Delete it; the store does not depend on it."


def _counts(engine: Engine) -> Iterator[str]:
    for name, partition in engine.ledger.partitions.items():
        final, segments = _final(engine, partition).sums, engine.ledger.segments_of(name)
        finished = partition.settled_queries + partition.sealed_queries
        pairs = [
            ("queries", partition.queries, finished + sum(each.queries for each in segments)),
            ("settled and sealed queries", finished, final.queries),
            ("sealed queries", partition.sealed_queries, final.sealed_queries),
        ]
        for segment in segments:
            intakes = journal.intakes(engine.database, segment)
            n_offsets = sum(len(intake.offset_array()) for intake in intakes)
            n_valued = engine.ledger.live_contribution(segment).sums.queries
            pairs += [
                (f"queries in segment {segment.number}", segment.queries, found)
                for found in (n_offsets, n_valued)
            ]
        for what, recorded, found in pairs:
            if recorded != found:
                yield f"{name} records {recorded:,} {what}, but holds {found:,}."


def _totals(engine: Engine) -> Iterator[str]:
    for name, partition in engine.ledger.partitions.items():
        final, periods = _final(engine, partition), RunningTally()
        for period in partition.periods:
            tally = RunningTally(engine.database.need(keys.TOTALS / name / period))
            yield from _unbalanced(engine, tally, f"{name}, {period}", tally.sums.sealed_queries)
            periods.add(tally)
        for column in final.columns.keys() | periods.columns.keys():
            length = max(len(each.columns.get(column, ())) for each in (final, periods))
            whole, summed = final.column(column, length), periods.column(column, length)
            if not np.abs(whole - summed).sum() <= _TOLERANCE * (1 + np.abs(whole).sum()):
                yield f"The periods of {name} do not add up to its all-time {column} totals."
        for segment in engine.ledger.segments_of(name):
            live = engine.ledger.live_contribution(segment)
            yield from _unbalanced(engine, live, f"segment {segment.number}", segment.queries)


def _unbalanced(engine: Engine, tally: RunningTally, place: str, n_live: int) -> Iterator[str]:
    games: dict[Column, float] = {}
    # The paper's tail is the one rule whose values do not add up.
    if not (n_live and engine.manifest.settings.tail == "paper" and engine.manifest.game.is_linear):
        games["documents"] = tally.sums.analyst
    if engine.shelf.corpus.has_owners:
        games["owners"] = tally.sums.owners_analyst
    for column, analyst in games.items():
        totals = tally.columns.get(column, np.zeros(0))
        total, utility = float(totals.sum()) + analyst, tally.sums.utility
        if not abs(total - utility) <= _TOLERANCE * (tally.sums.queries + np.abs(totals).sum()):
            yield f"The {column}' totals of {place} add up to {total!r}, not to {utility!r}."


def _final(engine: Engine, partition: Partition) -> RunningTally:
    if not partition.periods:
        return RunningTally()
    return RunningTally(engine.database.need(keys.TOTALS / partition.name / keys.ALL_TIME))
