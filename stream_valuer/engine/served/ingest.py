"""Ingest served queries and feedback: join each batch, and commit it with the join's state."""

import gc
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import cast

from stream_valuer.engine.observer import Observer
from stream_valuer.engine.served import join_state
from stream_valuer.engine.served.join import (
    Arrivals,
    Joined,
    Joiner,
    decode_state,
    encode_state,
    expire,
)
from stream_valuer.engine.served.join_state import JoinStates
from stream_valuer.engine.state.idempotency import IdempotencyKey
from stream_valuer.engine.state.local import is_local
from stream_valuer.engine.state.state import State
from stream_valuer.engine.state.transaction import Batch, Transaction
from stream_valuer.formats.batch import EXCERPT_LENGTH
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.formats.messages import TrafficDecoder
from stream_valuer.formats.messages.native import encode_native
from stream_valuer.model.records import Rejection
from stream_valuer.model.served_corpus import ServedCorpus
from stream_valuer.model.traffic import Traffic, TrafficRecord
from stream_valuer.settings import ServedSettings
from stream_valuer.store.database import Commit
from stream_valuer.store.entries import JoinWindow

_GC_THRESHOLD = 200_000  # more containers than a batch makes and frees


class ServedIngest:
    def __init__(
        self, state: State, settings: ServedSettings, decoder: TrafficDecoder, observer: Observer
    ) -> None:
        self._state, self._decoder, self._observer = state, decoder, observer
        self.joiner, self._retention = (
            Joiner(state.manifest, settings),
            join_state.retention(settings),
        )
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
            name, records, kept = self._state.local_partition, traffic.records, traffic.kept
            start = transaction.position(name)
            batch = Batch(name, start, ignored=traffic.ignored, commit=commit or Commit())
            if key is not None:
                if not (fresh := self._state.uncounted(key, len(records) or 1)):
                    return None
                transaction.mark_key(batch, key, len(records) or 1, start)
                if len(fresh) < len(records):
                    records, kept = [records[at] for at in fresh], [kept[at] for at in fresh]
            batch.position += len(records)
            new = Arrivals(records, range(start, batch.position), [time.time()] * len(records))
            stored, joined = self.join(transaction, name, new)
            faults = [
                rejection_of(kept[at], records[at], each) for at, each in joined.faults.items()
            ]
            placed = (
                replace(
                    each, place=traffic.place(each.index) or f"request, record {each.index + 1}"
                )
                for each in faults
            )
            batch.rejections = [*traffic.rejections, *placed]
            if missing := self.joiner.missing_documents(corpus_of(transaction), joined, start):
                self._state.change(missing)
            self.commit(transaction, batch, stored, joined, window_of(transaction, name, start))
            return batch

    def expire(self, caught_up_at: float, read_here: Sequence[str] = ()) -> None:
        """Expire old join state. Every record that arrived by `caught_up_at` must be ingested."""
        for name in [self._state.local_partition, *read_here]:
            with self._state.transaction() as transaction:
                before = transaction.partition(name)
                after = before.window and join_state.expired(
                    before.window, caught_up_at - self._retention
                )
                if after != before.window:
                    transaction.commit(Batch(name, before.position, before.origin, window=after))
        for name in self._state.replication.partitions():
            is_former = is_local(name) and name != self._state.local_partition
            while not is_former and not self._state.stopping.is_set() and self._sweep(name):
                pass

    def join(self, transaction: Transaction, name: str, new: Arrivals) -> tuple[JoinStates, Joined]:
        stored, watermark = JoinStates(transaction, name), window_of(transaction, name, 0).watermark
        with self._observer.timed("join"):
            return stored, self.joiner.join(
                corpus_of(transaction), stored.load, watermark, new, self.limit
            )

    def commit(
        self,
        transaction: Transaction,
        batch: Batch,
        stored: JoinStates,
        joined: Joined,
        window: JoinWindow,
    ) -> None:
        corpus, join = corpus_of(transaction), joined.join
        window = join_state.with_edit(
            window, transaction.position(batch.partition), corpus.last_edit
        )
        window = join_state.with_mark(window, batch.position, time.time(), self._retention)
        if window.unmatched or join.feedback.keys() - {"matched"}:
            window = join_state.with_unmatched(window, joined.states)
        batch.window, batch.unknown_ids = window, join.n_unranked
        batch.feedback = dict(join.feedback.items())
        with self._observer.timed("value"):
            batch.parts = list(self.joiner.parts(corpus, join, window))
        with self._observer.timed("commit"):
            stored.save(
                joined.encoded(), joined.n_new_ids, batch.origin, batch.position, batch.commit
            )
            transaction.commit(batch)
        self._observer.took(batch.n_queries, batch.rejections)

    def _sweep(self, name: str) -> bool:
        """Delete the oldest expired batch's records from disk. False if no batch has expired."""
        with self._state.transaction() as transaction:
            stored, watermark = (
                JoinStates(transaction, name),
                window_of(transaction, name, 0).watermark,
            )
            if (oldest := stored.oldest_batch(watermark)) is None:
                return False
            states = stored.load(oldest[1])
            left = {key: expire(decode_state(state), watermark) for key, state in states.items()}
            stored.forget_batch(
                oldest[0], {k: encode_state(v) if v else None for k, v in left.items()}
            )
            return True


def corpus_of(transaction: Transaction) -> ServedCorpus:
    return cast("ServedCorpus", transaction.corpus)


def window_of(transaction: Transaction, name: str, first: int, n_partitions: int = 0) -> JoinWindow:
    return transaction.partition(name).window or JoinWindow(first, n_partitions)


def rejection_of(index: int, record: TrafficRecord, fault: RecordError) -> Rejection:
    excerpt = encode_native(record)[:EXCERPT_LENGTH].decode(errors="replace")
    return Rejection(index, fault.reason, str(fault), excerpt=excerpt)


@contextmanager
def collecting_rarely() -> Iterator[None]:
    """Make Python's cycle collector run rarely.

    A batch makes several lists for each record, and walking them would take a third of its time.
    """
    before = gc.get_threshold()
    gc.set_threshold(before[0] and max(before[0], _GC_THRESHOLD))
    try:
        yield
    finally:
        gc.set_threshold(*before)
