"""Served records from the input topic. Each joins in the partition of its query id."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stream_valuer.engine.intake import (
    History,
    InputPartition,
    Places,
    TopicRecord,
    arrivals,
    report_rejected,
    sift,
)
from stream_valuer.engine.served import join_state
from stream_valuer.engine.served.carrying import counted_before
from stream_valuer.engine.served.ingest import ServedIngest, corpus_of, rejections_of, window_of
from stream_valuer.engine.served.join_state import JoinStates
from stream_valuer.engine.served.updates import Update
from stream_valuer.engine.state.state import State
from stream_valuer.engine.state.transaction import Batch
from stream_valuer.model.arrays import Flags, Ints
from stream_valuer.model.ids import checksums
from stream_valuer.model.records import Change
from stream_valuer.model.traffic import Records, Timing, Traffic
from stream_valuer.store.database import Commit

logger = logging.getLogger(__name__)

_RESTORE_RECORDS = 65_536


def partitions_of(records: Records, n_partitions: int) -> Ints:
    """For each record, the partition in which a query and its feedback meet."""
    return checksums(records.column("id")) % n_partitions


@dataclass(frozen=True)
class _Attempt:
    """A joined batch that waits for the group to add its documents."""

    missing: list[Change]
    basis: object  # what the join read. While that stays the same, the batch is not joined again.
    update: Update


class ServedTopic:
    def __init__(self, state: State, ingest: ServedIngest) -> None:
        self._state, self._ingest = state, ingest

    def take_records(
        self, to: InputPartition, messages: Sequence[TopicRecord], position: int
    ) -> None:
        """Commit a topic's records and the offset after them."""
        traffic, attempt = self._decode(messages), None
        while attempt := self._try_commit(to, messages, position, traffic, attempt):
            # Outside the transaction, since the group's log of changes numbers the documents.
            to.add_documents(attempt.missing)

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

    def _rebuild(self, of: InputPartition, messages: Sequence[TopicRecord], position: int) -> None:
        """Join records that are counted already, up to `position`. No value changes."""
        with self._state.transaction() as transaction:
            window = window_of(transaction, of.name, position)
            records = self._decode(messages).records
            is_fresh = join_state.were_fresh(window, messages)[records.numbers("message")]
            new = records.take(is_fresh & _joins_here(records, of))
            numbering = self._ingest.numbering(transaction)
            new = new.numbered("ranking", numbering.number)
            new = new.take(join_state.had_room(window, new, numbering.n_known))
            is_full = join_state.met_full_ids(window, messages, new)
            update = self._ingest.plan(transaction, of.name, new, numbering, is_full)
            states, commit = update.states(corpus_of(transaction)), Commit()
            stored = JoinStates(transaction, of.name)
            stored.save(states, update.n_new_ids, of.origin, position, commit)
            transaction.database.commit(commit)

    def _try_commit(
        self,
        to: InputPartition,
        messages: Sequence[TopicRecord],
        position: int,
        traffic: Traffic,
        last: _Attempt | None,
    ) -> _Attempt | None:
        """Commit the batch. If the corpus lacks documents, commit nothing and return them."""
        with self._state.transaction() as transaction:
            if position < (start := transaction.position(to.name)):
                return None
            # 1. Leave out what is counted already, and set aside what joins in other partitions.
            batch, corpus = Batch(to.name, position, to.origin), corpus_of(transaction)
            sifted, records = sift(transaction, batch, messages, start), traffic.records
            is_fresh = sifted.is_fresh[records.numbers("message")]
            is_here = _joins_here(records, to)
            ours, is_stray = records.take(is_fresh & is_here), is_fresh & ~is_here

            # 2. Join.
            first = start if messages else position
            window = window_of(transaction, to.name, first, to.n_partitions)
            progress = JoinStates(transaction, to.name).progress
            basis = start, sifted.is_fresh.tobytes(), window.watermark, progress
            if last and last.basis == basis and last.update.holds_for(corpus):
                update = last.update
            else:
                numbering = self._ingest.numbering(transaction)
                numbered = ours.numbered("ranking", numbering.number)
                update = self._ingest.plan(transaction, to.name, numbered, numbering)
            if missing := update.missing_documents(corpus):
                return _Attempt(missing, basis, update)

            # 3. Forward the strays, and write dead letters. A crash may repeat both.
            rejections = [each for each in traffic.rejections if sifted.is_fresh[each.index]]
            rejections += self._ingest.rejections(update, ours)
            if is_stray.any():
                source = f"{to.name}@{to.origin}#{transaction.partition(to.name).rewinds}"
                places = Places.of(source, records.numbers("offset")).take(is_stray)
                strays = records.take(is_stray)
                rejections += rejections_of(strays, to.forward(strays, places))
            refused = sifted.refused + [(messages[each.index], each) for each in rejections]
            batch.rejections = report_rejected(to.name, refused, to.on_rejected)
            # These counts are of the whole batch. Forwarded records add nothing to them.
            is_whole = not sifted.skipped and not (messages and messages[0].offset < start)
            batch.ignored = traffic.ignored if is_whole else {}

            # 4. Note what a rebuilt join must leave out too, and commit.
            if len(update.too_large):
                window = join_state.with_ceiling(window, start, position, update.n_ids)
            window = join_state.with_full_ids(
                window, messages, ours.take(update.too_many), position
            )
            window = join_state.with_skipped(window, sifted.skipped)
            window = join_state.with_repeats(window, sifted.repeats)
            window = join_state.with_carried(window, sifted.carried)
            settings = self._ingest.settings
            less = counted_before(transaction, to.name, ours, update.numbering, settings, window)
            self._ingest.commit(transaction, batch, update, window, *filter(None, [less]))
            return None

    def _decode(self, messages: Sequence[TopicRecord]) -> Traffic:
        """Each record gets its message's offset and, if it has no time, its message's."""
        traffic = self._ingest.decode([each.value for each in messages])
        at = traffic.records.numbers("message")
        offsets = np.array([each.offset for each in messages], np.int64)[at]
        traffic.records = arrived(traffic.records, messages).replace(offset=offsets)
        return traffic


def arrived(records: Records, messages: Sequence[TopicRecord]) -> Records:
    """The records of some messages, with the message's time for each that has none of its own."""
    times = arrivals(np.array([each.timestamp for each in messages], np.float64))
    return records.timed(times[records.numbers("message")], Timing.ARRIVAL)


def _joins_here(records: Records, here: InputPartition) -> Flags:
    """A query without an id meets no feedback, and so counts in any partition."""
    is_here = partitions_of(records, here.n_partitions) == here.number
    return np.asarray(is_here | np.asarray(records.column("id").is_null()))
