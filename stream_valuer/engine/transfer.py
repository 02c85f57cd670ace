"""Moving a partition between workers: its self-contained snapshot, and what follows taking one."""

import time
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from stream_valuer.arrays import Ints
from stream_valuer.engine import journal
from stream_valuer.engine.engine import Engine
from stream_valuer.errors import ConflictError, StoreError
from stream_valuer.formats.messages import decode_queries
from stream_valuer.store import keys
from stream_valuer.store.database import Commit
from stream_valuer.store.entries import Intake, JournalQueries, Partition, Receipt, Segment
from stream_valuer.store.tally import Tally

SNAPSHOT_FORMAT = 1


class UnsettledSegment(msgspec.Struct, frozen=True):
    period: str
    intakes: list[Intake]
    contribution: Tally


class PartitionSnapshot(msgspec.Struct, frozen=True):
    """With the input after `partition.position`, this counts each query exactly once."""

    format: int
    identity: dict[str, Any]
    corpus_version: int
    partition: Partition
    totals: dict[str, Tally]  # settled and sealed, by period and under "all"
    unsettled: list[UnsettledSegment]
    receipts: dict[str, Receipt]
    # For other programs, which have no store to look the numbers up in.
    row_ids: list[str]
    owner_ids: list[str]


def partitions(engine: Engine) -> dict[str, Partition]:
    with engine.ledger.lock:
        return dict(engine.ledger.partitions)


def check_identity(engine: Engine, theirs: Mapping[str, Any], whose: str) -> None:
    """Refuse to mix totals of another game or corpus with ours."""
    ours = engine.manifest.identity()
    if differing := [name for name in ours if theirs.get(name) != ours[name]]:
        causes = "; ".join(
            f"{name} is {ours[name]!r} here and {theirs.get(name)!r} there" for name in differing
        )
        raise ConflictError(
            f"This store has another game or corpus than {whose}: {causes}. "
            "`init` it from the same corpus with the same options, or use another --group."
        )


def export_partition(engine: Engine, name: str) -> PartitionSnapshot:
    with engine.ledger.lock:
        partition = replace(engine.ledger.partition(name), as_of=time.time())
        segments, receipts = engine.ledger.segments_of(name), dict(engine.receipts(name).entries)
        reader, tails = engine.database.frozen(), engine.shelf.far_tails
        corpus = engine.shelf.corpus
    periods = (*partition.periods, keys.ALL_TIME) if partition.periods else ()
    unsettled = [
        UnsettledSegment(
            segment.period,
            list(journal.intakes(reader, segment)),
            journal.live_contribution(reader, segment, tails).pack(),
        )
        for segment in segments
    ]
    return PartitionSnapshot(
        format=SNAPSHOT_FORMAT,
        identity=engine.manifest.identity(),
        corpus_version=corpus.version,
        partition=partition,
        totals={period: reader.need(keys.TOTALS / name / period) for period in periods},
        unsettled=unsettled,
        receipts=receipts,
        row_ids=corpus.ids.name_all(corpus.document_of_row),
        owner_ids=corpus.owners.texts[: corpus.n_owners],
    )


def adopt(engine: Engine, snapshot: PartitionSnapshot) -> bool:
    """Take the snapshot's state if it is more advanced than ours, in one commit."""
    name, ledger = snapshot.partition.name, engine.ledger
    check_identity(engine, snapshot.identity, f"the snapshot of {name}")
    if snapshot.corpus_version > engine.shelf.corpus.version:
        raise StoreError(
            f"The snapshot of {name} needs corpus version {snapshot.corpus_version}, and the log "
            f"of changes ends at {engine.shelf.corpus.version}. Restore a backup that has them."
        )
    with engine.intake, ledger.writing():
        if name in ledger.partitions and (
            snapshot.partition.progress <= ledger.partitions[name].progress
        ):
            return False
        commit, segments = Commit(), []
        for unsettled in snapshot.unsettled:
            segment = replace(
                ledger.new_segment(name, unsettled.period, commit),
                queries=unsettled.contribution.sums.queries,
                n_parts=len(unsettled.intakes),
                first_live_part=len(unsettled.intakes) - 1,
                closed=True,
                has_queries=False,
            )
            for at, intake in enumerate(unsettled.intakes):
                commit.put(keys.intakes(segment.number) / at, intake)
            segment = journal.fold(commit, segment, unsettled.contribution)
            segments.append((segment, unsettled.contribution))
        engine.receipts(name).replace(snapshot.receipts, commit)
        ledger.replace_partition(snapshot.partition, snapshot.totals, segments, commit)
    ledger.reclaim_space()
    return True


def vouch(engine: Engine, name: str, as_of: float) -> None:
    """Note that the partition's reader had nothing newer than our state at `as_of`."""
    with engine.ledger.lock:
        if (partition := engine.ledger.partitions.get(name)) and partition.as_of < as_of:
            engine.ledger.partitions[name] = replace(partition, as_of=as_of)


def missing_queries(engine: Engine, name: str) -> dict[int, Ints]:
    """The offsets of each segment that came in a snapshot, by the segment's number."""
    with engine.ledger.lock:
        return {
            segment.number: np.concatenate(
                [intake.offset_array() for intake in journal.intakes(engine.database, segment)]
            )
            for segment in engine.ledger.segments_of(name)
            if not segment.has_queries
        }


def refill(engine: Engine, number: int, messages: Mapping[int, bytes | None]) -> bool:
    """Give a segment its messages, by offset, so it can be settled. Seals it if any is gone."""
    ledger = engine.ledger
    with engine.intake:
        with ledger.lock:
            segment = ledger.segments.get(number)
            if segment is None or segment.has_queries:
                return True
            intakes = list(journal.intakes(engine.database, segment))
        commit, n_bytes = Commit(), 0
        for at, intake in enumerate(intakes):
            values = [messages.get(offset) for offset in intake.offset_array().tolist()]
            decoded = decode_queries(values, engine.schema)
            if decoded.rejections:
                with ledger.writing():
                    ledger.seal(segment, "the topic no longer has them")
                return False
            stored = JournalQueries.of(decoded.queries, None)
            n_bytes += commit.put(keys.queries(number) / at, stored)
        refilled: Segment = replace(segment, has_queries=True, query_bytes=n_bytes)
        with ledger.writing():
            ledger.save(commit, ledger.partition(segment.partition), refilled)
    return True


def accept_gap(engine: Engine, name: str, *, position: int, origin: str) -> None:
    """Carry on from `position` of the topic `origin`. Every earlier snapshot is outranked."""
    ledger = engine.ledger
    with engine.intake, ledger.writing():
        for segment in ledger.segments_of(name):
            if not segment.has_queries:
                ledger.seal(segment, "the topic no longer has them")
        before = ledger.partition(name)
        ledger.save(
            Commit(), replace(before, epoch=before.epoch + 1, position=position, origin=origin)
        )
