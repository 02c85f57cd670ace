"""Ingest served queries and feedback: join each batch, and commit it with the join's state."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from stream_valuer.engine.intake import Places
from stream_valuer.engine.observer import Observer
from stream_valuer.engine.served import join_state
from stream_valuer.engine.served.carrying import held_records
from stream_valuer.engine.served.join import full_id_error
from stream_valuer.engine.served.join_state import JoinStates
from stream_valuer.engine.served.rankings import Grouped
from stream_valuer.engine.served.stored import decode_states, encode_states
from stream_valuer.engine.served.unmatched import unmatched_examples
from stream_valuer.engine.served.updates import Numbering, Update, plan_update, unexpired
from stream_valuer.engine.state.idempotency import IdempotencyKey
from stream_valuer.engine.state.local import is_local
from stream_valuer.engine.state.state import State
from stream_valuer.engine.state.transaction import Batch, Transaction
from stream_valuer.formats.batch import EXCERPT_LENGTH
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.messages import TrafficDecoder
from stream_valuer.formats.traffic.native import encode_records
from stream_valuer.model.arrays import Flags
from stream_valuer.model.ids import IdTable
from stream_valuer.model.records import Rejection
from stream_valuer.model.served_corpus import ServedCorpus
from stream_valuer.model.traffic import Records, Traffic
from stream_valuer.settings.served import ServedSettings
from stream_valuer.store.database import Commit
from stream_valuer.store.entries import JoinWindow


class ServedIngest:
    def __init__(
        self, state: State, settings: ServedSettings, decoder: TrafficDecoder, observer: Observer
    ) -> None:
        self._state, self.settings = state, settings
        self._decoder, self._observer = decoder, observer
        self._retention, self._documents = join_state.retention(settings), IdTable()
        self._clock = join_state.JoinClock()
        self.limit = state.journal_settings.max_served_documents

    def decode(self, messages: Sequence[bytes | None]) -> Traffic:
        with self._observer.timed("decode"):
            return self._decoder(messages)

    def take_local(
        self, traffic: Traffic, *, key: IdempotencyKey | None = None, commit: Commit | None = None
    ) -> Batch | None:
        """Append to the store's own partition. None if `key` was a retry.

        A record that breaks a limit of the join is rejected alone, as it would be on a topic.
        """
        with self._state.transaction() as transaction:
            name, records = self._state.local_partition, traffic.records
            start = transaction.position(name)
            batch = Batch(name, start, ignored=traffic.ignored, commit=commit or Commit())
            if key is not None:
                if not (fresh := self._state.uncounted(key, traffic.n_messages or 1)):
                    return None
                transaction.mark_key(batch, key, traffic.n_messages or 1, start)
                records = records.take(np.isin(records.numbers("message"), fresh))
            batch.position += len(records)
            offsets = np.arange(start, batch.position)
            new = records.timed(time.time(), traffic.timing).replace(offset=offsets)
            numbering = self.numbering(transaction)
            update = self.plan(
                transaction, name, new.numbered("ranking", numbering.number), numbering
            )
            batch.rejections = traffic.rejections + [
                replace(
                    each, place=traffic.place(each.index) or f"request, record {each.index + 1}"
                )
                for each in self.rejections(update, new)
            ]
            if missing := update.missing_documents(corpus_of(transaction)):
                self._state.change(missing)
            self.commit(transaction, batch, update, window_of(transaction, name, start))
            return batch

    def numbering(self, transaction: Transaction) -> Numbering:
        return Numbering(self._documents, corpus_of(transaction), self.settings)

    def plan(
        self,
        transaction: Transaction,
        name: str,
        new: Records,
        numbering: Numbering,
        is_full: Flags | None = None,
    ) -> Update:
        """Join a partition's new records, which have times, offsets and numbered rankings."""
        if not self._state.manifest.settings.keep_query_text:
            new = new.replace(text=None)
        with self._observer.timed("join"):
            return plan_update(
                numbering,
                JoinStates(transaction, name),
                new,
                self.settings,
                watermark=window_of(transaction, name, 0).watermark,
                limit=self.limit,
                is_full=is_full,
            )

    def rejections(self, update: Update, new: Records) -> list[Rejection]:
        """For the records that broke a limit of the join. `new` has ids in its rankings."""
        ids = new.column("id")
        faults = {row: full_id_error(ids[row].as_py()) for row in update.too_many.tolist()}
        faults |= dict.fromkeys(
            update.too_large.tolist(),
            RecordError(
                "too_large",
                f"the ranking would bring the corpus beyond {self.limit:,} documents. Check that "
                "it lists lasting ids, or raise --max-served-documents.",
            ),
        )
        return rejections_of(new, faults)

    def commit(
        self,
        transaction: Transaction,
        batch: Batch,
        update: Update,
        window: JoinWindow,
        *others: Update,
    ) -> None:
        """The `others` change only values and counts, and not the join's state."""
        corpus, name = corpus_of(transaction), batch.partition
        states, manifest = update.states(corpus), self._state.manifest
        window = join_state.with_edit(window, transaction.position(name), corpus.last_edit)
        window = join_state.with_mark(
            self._clock.advanced(name, window), batch.position, self._retention
        )
        batch.window = join_state.with_unmatched(
            window, states, partial(unmatched_examples, update.after)
        )
        feedback, updates = Counter[str](), (update, *others)
        for each in updates:
            feedback.update(each.feedback())
        batch.unknown_ids, batch.feedback = sum(each.n_unranked() for each in updates), feedback
        batch.n_known_records = update.n_repeats
        with self._observer.timed("value"):
            batch.parts = [
                part for each in updates for part in each.parts(corpus, manifest, window)
            ]
        with self._observer.timed("commit"):
            stored = JoinStates(transaction, name)
            stored.save(states, update.n_new_ids, batch.origin, batch.position, batch.commit)
            transaction.commit(batch)
        self._observer.took(batch.n_queries, batch.rejections)

    def count_downtime(self) -> None:
        """Age the local join by the time since the store was last open, as replays are brief.

        At most half of a record's time passes in this way, since the wall clock may be wrong.
        """
        with self._state.transaction() as transaction:
            if window := transaction.partition(name := self._state.local_partition).window:
                self._clock.count_downtime(name, window, self._retention / 2)

    def held_records(self, name: str) -> Iterator[tuple[Records, Places]]:
        with self._state.transaction() as transaction:
            yield from held_records(transaction, name, self.numbering(transaction), self.settings)

    def expire(self, caught_up_at: float, read_here: Sequence[str] = ()) -> None:
        """Expire old join state. Every record that arrived by `caught_up_at` must be ingested."""
        seconds = self._retention + time.time() - caught_up_at
        for name in [self._state.local_partition, *read_here]:
            with self._state.transaction() as transaction:
                if (old := transaction.partition(name)).window and old.window.marks:
                    window = self._clock.advanced(name, old.window)
                    window = join_state.expired(window, window.clock - seconds)
                    transaction.commit(Batch(name, old.position, old.origin, window=window))
        for name in self._state.replication.partitions():
            is_former = is_local(name) and name != self._state.local_partition
            while not is_former and not self._state.stopping.is_set() and self._sweep(name):
                pass

    def _sweep(self, name: str) -> bool:
        """Take the oldest batch's expired records off the disk. False if there is none."""
        with self._state.transaction() as transaction:
            stored, numbering = JoinStates(transaction, name), self.numbering(transaction)
            watermark = window_of(transaction, name, 0).watermark
            if (oldest := stored.oldest_batch(watermark)) is None:
                return False
            end, ids = oldest
            records = decode_states(found := stored.load(ids), numbering.name)
            left = unexpired(records, numbering, self.settings, watermark)
            states = encode_states(left, Grouped(left, numbering.name), np.ones(len(left), bool))
            stored.forget_batch(end, {query_id: states.get(query_id) for query_id in found})
            return True


def corpus_of(transaction: Transaction) -> ServedCorpus:
    return cast("ServedCorpus", transaction.corpus)


def window_of(transaction: Transaction, name: str, first: int, n_partitions: int = 0) -> JoinWindow:
    return transaction.partition(name).window or JoinWindow(first, n_partitions)


def rejections_of(records: Records, faults: Mapping[int, RecordError]) -> list[Rejection]:
    """For faults by row. Each rejection has the index of its record's message."""
    if not faults:
        return []
    bad = records.take(np.array(rows := sorted(faults), np.int64))
    return [
        Rejection(
            message,
            faults[row].reason,
            str(faults[row]),
            excerpt=line[:EXCERPT_LENGTH].decode(errors="replace"),
        )
        for row, message, line in zip(
            rows,
            bad.numbers("message").tolist(),
            encode_records(bad.replace(text=None)),
            strict=True,
        )
    ]
