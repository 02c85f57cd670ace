"""Served records from the input topic: each joins in the partition of its query id."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stream_valuer.corpus import Corpus
from stream_valuer.engine.ingest import window as windows
from stream_valuer.engine.ingest.join import query_id_of
from stream_valuer.engine.ingest.joining import Arrivals
from stream_valuer.engine.ingest.served import ServedIngest, corpus_of, rejection_of, window_of
from stream_valuer.engine.ingest.topic_records import (
    OnRejected,
    TopicRecord,
    arrivals,
    report_rejected,
    sift,
)
from stream_valuer.engine.state.state import State
from stream_valuer.engine.state.turn import Batch
from stream_valuer.formats.cells import RecordError
from stream_valuer.records import Change
from stream_valuer.store.database import Commit
from stream_valuer.traffic import ServedQuery, Traffic, TrafficRecord


def partition_of(query_id: str, n_partitions: int) -> int:
    """Where a query and its feedback meet."""
    return zlib.crc32(query_id.encode()) % n_partitions


@dataclass(frozen=True)
class InputPartition:
    """One partition of the input topic, and what its reader can ask of the group."""

    name: str
    number: int
    origin: str
    n_partitions: int  # among which query ids are shared out
    on_rejected: OnRejected
    add_documents: Callable[[Sequence[Change]], object]
    # Sends records to the partitions of their ids. Returns the faults of those that cannot go.
    forward: Callable[[Sequence[TrafficRecord], Sequence[float]], dict[int, RecordError]]


class ServedTopic:
    def __init__(self, state: State, ingest: ServedIngest) -> None:
        self._state, self._ingest = state, ingest

    def take_records(
        self, to: InputPartition, records: Sequence[TopicRecord], position: int
    ) -> None:
        """Commit a topic's records and the offset after them."""
        traffic = self._ingest.decode([record.value for record in records])
        times = arrivals(np.array([record.timestamp for record in records])).tolist()
        is_first_try = True
        while missing := self._try_records(to, records, position, traffic, times, is_first_try):
            to.add_documents(missing)  # the group's log numbers them, alike for every worker
            is_first_try = False

    def position_to_rebuild(self, name: str) -> tuple[int, int]:
        """The offsets that the partition has counted, and whose join this store lacks."""
        with self._state.turn() as turn:
            partition, built = turn.partition(name), turn.join_states(name).progress.position
            horizon = partition.window.horizon if partition.window else partition.position
            return max(built, horizon), partition.position

    def rebuild(self, of: InputPartition, records: Sequence[TopicRecord], position: int) -> None:
        """Join records that are counted already, up to `position`. No value changes."""
        with self._state.turn() as turn:
            window, corpus = window_of(turn, of.name, position), corpus_of(turn)
            offsets = np.array([record.offset for record in records], np.int64)
            is_skipped = np.ravel(window.skipped).searchsorted(offsets, "right") % 2
            records = [each for each, skip in zip(records, is_skipped, strict=True) if not skip]
            traffic = self._ingest.decode([record.value for record in records])
            times = arrivals(np.array([record.timestamp for record in records])).tolist()
            taken = [
                at
                for at, (record, index) in enumerate(
                    zip(traffic.records, traffic.kept, strict=True)
                )
                if _had_room(record, corpus, windows.ceiling_at(window, records[index].offset))
            ]
            ours, _ = _placed(traffic, taken, of)
            new = _arrivals(traffic, ours, records, times)
            stored, commit = turn.join_states(of.name), Commit()
            joined = self._ingest.joiner.join(corpus, stored, window.horizon, new, corpus.n_ids)
            stored.save(joined.encoded(), joined.n_new_ids, of.origin, position, commit)
            turn.write(commit)

    def _try_records(
        self,
        to: InputPartition,
        records: Sequence[TopicRecord],
        position: int,
        traffic: Traffic,
        times: list[float],
        is_first_try: bool,
    ) -> list[Change]:
        """Commits nothing if the corpus lacks documents, and returns those."""
        with self._state.turn() as turn:
            if position < (start := turn.position(to.name)):
                return []
            batch = Batch(to.name, position, to.origin)
            kept, refused = sift(turn, batch, records, start)
            fresh = set(kept)
            ours, others = _placed(
                traffic, [at for at, i in enumerate(traffic.kept) if i in fresh], to
            )
            new, joiner = _arrivals(traffic, ours, records, times), self._ingest.joiner
            corpus, limit = corpus_of(turn), self._ingest.limit
            if is_first_try and (missing := joiner.unseen(corpus, new.records, limit)):
                return missing  # which saves joining twice
            stored, joined = self._ingest.join(turn, to.name, new)
            if missing := joiner.missing_documents(corpus, joined, start):
                return missing
            faults = {ours[at]: fault for at, fault in joined.faults.items()}
            if others:
                away = _arrivals(traffic, others, records, times)
                faults |= {others[at]: f for at, f in to.forward(away.records, away.times).items()}
            rejections = [each for each in traffic.rejections if each.index in fresh]
            rejections += (
                rejection_of(traffic.kept[at], traffic.records[at], faults[at]) for at in faults
            )
            refused += [(records[each.index], each) for each in rejections]
            batch.rejections = report_rejected(to.name, refused, to.on_rejected)
            window = window_of(turn, to.name, start if records else position, to.n_partitions)
            if joined.faults:
                window = windows.with_ceiling(window, start, position, corpus.n_ids)
            if len(fresh) < len(records):
                skipped = (each.offset for at, each in enumerate(records) if at not in fresh)
                window = windows.with_skipped(window, (each for each in skipped if each >= start))
            self._ingest.commit(turn, batch, stored, joined, window)
            return []


def _had_room(record: TrafficRecord, corpus: Corpus, ceiling: int | None) -> bool:
    """A query that a full corpus rejected stays out, though its documents may have come since."""
    if ceiling is None or not isinstance(record, ServedQuery):
        return True
    return all(0 <= corpus.ids.find(each) < ceiling for each in record.ranking)


def _placed(
    traffic: Traffic, which: Sequence[int], here: InputPartition
) -> tuple[list[int], list[int]]:
    """The records that join in this partition, and those that belong in another."""
    ours, others = list[int](), list[int]()
    for at in which:
        key = query_id_of(traffic.records[at])
        is_ours = key is None or partition_of(key, here.n_partitions) == here.number
        (ours if is_ours else others).append(at)
    return ours, others


def _arrivals(
    traffic: Traffic, which: list[int], messages: Sequence[TopicRecord], times: list[float]
) -> Arrivals:
    indices = [traffic.kept[at] for at in which]
    return Arrivals(
        [traffic.records[at] for at in which],
        [messages[index].offset for index in indices],
        [times[index] for index in indices],
    )
