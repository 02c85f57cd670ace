"""Served records from the input topic: each joins in the partition of its query id."""

import logging
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stream_valuer.engine.intake import (
    History,
    InputPartition,
    TopicRecord,
    arrivals,
    report_rejected,
    sift,
)
from stream_valuer.engine.served import join_state
from stream_valuer.engine.served.ingest import ServedIngest, corpus_of, rejection_of, window_of
from stream_valuer.engine.served.join import Arrivals, FullIdError, Joined
from stream_valuer.engine.served.join_state import JoinStates
from stream_valuer.engine.state.state import State
from stream_valuer.engine.state.transaction import Batch
from stream_valuer.model.records import Change
from stream_valuer.model.traffic import Traffic, query_id_of
from stream_valuer.store.database import Commit

logger = logging.getLogger(__name__)

_RESTORE_RECORDS = 65_536


def partition_of(query_id: str, n_partitions: int) -> int:
    """The partition in which a query and its feedback are joined."""
    return zlib.crc32(query_id.encode()) % n_partitions


@dataclass(frozen=True)
class _Attempt:
    """A joined batch that waits for its documents, kept so that a retry can reuse the join."""

    missing: list[Change]
    basis: object  # everything that the join depends on, except the corpus
    ours: list[int]
    others: list[int]
    joined: Joined


class ServedTopic:
    def __init__(self, state: State, ingest: ServedIngest) -> None:
        self._state, self._ingest = state, ingest

    def take_records(
        self, to: InputPartition, records: Sequence[TopicRecord], position: int
    ) -> None:
        """Commit a topic's records and the offset after them."""
        traffic = self._ingest.decode([record.value for record in records])
        times = arrivals(np.array([record.timestamp for record in records])).tolist()
        attempt = None
        while attempt := self._try_records(to, records, position, traffic, times, attempt):
            to.add_documents(attempt.missing)  # the group's log numbers them, alike for all workers

    def restore(self, partition: InputPartition, history: History) -> bool:
        """Rebuild some of the join's state, which snapshots leave out, from the topic.

        Returns whether more is left.
        """
        self._state.replication.seal_missing(partition.name, "")  # adds them to the totals
        start, end = self._offsets_to_rebuild(partition.name)
        if start >= end:
            return False
        if start < (first := min(end, history.first_offset())):
            logger.warning(
                "Retention has deleted offsets %d to %d of %s, so feedback for those queries will "
                "be unmatched. Keep the topic for more than twice --feedback-window.",
                *(start, first - 1, partition.name),
            )
        records, reached = [], end
        for some in history.read(max(start, first), end):
            records += some
            if len(records) >= _RESTORE_RECORDS:
                reached = records[-1].offset + 1
                break
        history.confirm()
        self._rebuild(partition, records, reached)
        return reached < end

    def _offsets_to_rebuild(self, name: str) -> tuple[int, int]:
        """The offsets that the partition has counted, and whose join state this store lacks."""
        with self._state.transaction() as transaction:
            partition, built = (
                transaction.partition(name),
                JoinStates(transaction, name).progress.position,
            )
            watermark = partition.window.watermark if partition.window else partition.position
            return max(built, watermark), partition.position

    def _rebuild(self, of: InputPartition, records: Sequence[TopicRecord], position: int) -> None:
        """Join records that are counted already, up to `position`. No value changes."""
        with self._state.transaction() as transaction:
            window, corpus = window_of(transaction, of.name, position), corpus_of(transaction)
            offsets = np.array([record.offset for record in records], np.int64)
            is_skipped = np.ravel(window.skipped).searchsorted(offsets, "right") % 2
            records = [each for each, skip in zip(records, is_skipped, strict=True) if not skip]
            traffic = self._ingest.decode([record.value for record in records])
            times = arrivals(np.array([record.timestamp for record in records])).tolist()
            taken = [
                at
                for at, index in enumerate(traffic.kept)
                if join_state.had_room(window, corpus, traffic.records[at], records[index].offset)
            ]
            ours, _ = _placed(traffic, taken, of)
            full = join_state.met_full_ids(window, records, traffic, ours)
            new = replace(_arrivals(traffic, ours, records, times), full=full)
            stored, commit = JoinStates(transaction, of.name), Commit()
            joined = self._ingest.joiner.join(
                corpus, stored.load, window.watermark, new, corpus.n_ids
            )
            stored.save(joined.encoded(), joined.n_new_ids, of.origin, position, commit)
            transaction.database.commit(commit)

    def _try_records(
        self,
        to: InputPartition,
        records: Sequence[TopicRecord],
        position: int,
        traffic: Traffic,
        times: list[float],
        last: _Attempt | None,
    ) -> _Attempt | None:
        """Join and commit the records, and return None.

        If the corpus lacks some of their documents, commit nothing and return the work done so far.
        """
        with self._state.transaction() as transaction:
            if position < (start := transaction.position(to.name)):
                return None
            batch, corpus = Batch(to.name, position, to.origin), corpus_of(transaction)
            kept, refused = sift(transaction, batch, records, start)
            window = window_of(
                transaction, to.name, start if records else position, to.n_partitions
            )
            stored, fresh = JoinStates(transaction, to.name), set(kept)
            basis = start, kept, window.watermark, stored.progress
            if last and last.basis == basis and last.joined.fits(corpus):
                ours, others, joined = last.ours, last.others, last.joined
            else:
                which = [at for at, index in enumerate(traffic.kept) if index in fresh]
                ours, others = _placed(traffic, which, to)
                new = _arrivals(traffic, ours, records, times)
                stored, joined = self._ingest.join(transaction, to.name, new)
            if missing := self._ingest.joiner.missing_documents(corpus, joined, start):
                return _Attempt(missing, basis, ours, others, joined)
            faults = {ours[at]: fault for at, fault in joined.faults.items()}
            if not all(isinstance(each, FullIdError) for each in faults.values()):
                window = join_state.with_ceiling(window, start, position, joined.n_ids)
            window = join_state.with_full_ids(window, records, traffic, faults, position)
            if others:
                away = _arrivals(traffic, others, records, times)
                faults |= {others[at]: f for at, f in to.forward(away.records, away.times).items()}
            rejections = [each for each in traffic.rejections if each.index in fresh]
            rejections += (
                rejection_of(traffic.kept[at], traffic.records[at], faults[at]) for at in faults
            )
            refused += [(records[each.index], each) for each in rejections]
            batch.rejections = report_rejected(to.name, refused, to.on_rejected)
            if len(fresh) < len(records):
                skipped = (each.offset for at, each in enumerate(records) if at not in fresh)
                window = join_state.with_skipped(
                    window, (each for each in skipped if each >= start)
                )
            self._ingest.commit(transaction, batch, stored, joined, window)
            return None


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
