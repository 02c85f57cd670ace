"""Taking in a batch of queries with vectors, whether from Kafka, HTTP, a file or Python."""

import time
from collections.abc import Sequence
from itertools import compress

import numpy as np

from stream_valuer.engine.intake import (
    History,
    InputPartition,
    TopicRecord,
    arrivals,
    report_rejected,
    sift,
)
from stream_valuer.engine.observer import Observer
from stream_valuer.engine.state.idempotency import IdempotencyKey
from stream_valuer.engine.state.journal import Part, seeds_of
from stream_valuer.engine.state.periods import group_by_period
from stream_valuer.engine.state.state import State
from stream_valuer.engine.state.transaction import Batch, Transaction
from stream_valuer.engine.valuation.corpus_version import count_unknown
from stream_valuer.engine.valuation.evidence import Asked
from stream_valuer.engine.vectors.live import LivePath, LivePaths
from stream_valuer.formats.messages import Decoder
from stream_valuer.model.arrays import Floats, Ints
from stream_valuer.model.records import Decoded, Queries, Rejection, Schema
from stream_valuer.store.database import Commit
from stream_valuer.store.entries import JournalQueries, PartOffsets

# Queries restored in one pass over the topic. Segments of different periods interleave, so one pass
# serves several.
_RESTORE_QUERIES = 16_384


class VectorIngest:
    def __init__(
        self,
        state: State,
        live_paths: LivePaths,
        schema: Schema,
        decoder: Decoder,
        observer: Observer,
    ) -> None:
        self._state, self._live_paths, self._observer = state, live_paths, observer
        self._schema, self._decoder = schema, decoder

    def decode(self, messages: Sequence[bytes | None]) -> Decoded:
        with self._observer.timed("decode"):
            return self._decoder(messages, self._schema)

    def take_records(
        self, to: InputPartition, records: Sequence[TopicRecord], position: int
    ) -> None:
        """Commit a topic's records together with `position`, the next offset to read.

        `position` may lie past Kafka's transaction markers and gaps. Records before the stored
        position are counted already, and are skipped.
        """
        with self._state.transaction() as transaction:
            if position < (start := transaction.position(to.name)):
                return
            batch = Batch(to.name, position, to.origin)
            sifted = sift(transaction, batch, records, start)
            fresh, refused = list(compress(records, sifted.is_fresh.tolist())), sifted.refused
            decoded = self.decode([record.value for record in fresh])
            refused += [(fresh[rejection.index], rejection) for rejection in decoded.rejections]
            batch.rejections = report_rejected(to.name, refused, to.on_rejected)
            offsets = np.array([record.offset for record in fresh], np.int64)[decoded.kept]
            timestamps = np.array([record.timestamp for record in fresh], np.float64)[decoded.kept]
            self._take(transaction, batch, decoded.queries, offsets, timestamps)

    def take_local(
        self,
        queries: Queries | None,
        rejections: Sequence[Rejection] = (),
        *,
        key: IdempotencyKey | None = None,
        commit: Commit | None = None,
    ) -> bool:
        """Append to the store's own partition, along with `commit`. False if `key` was a retry."""
        with self._state.transaction() as transaction:
            name = self._state.local_partition
            start = transaction.position(name)
            batch = Batch(name, start, rejections=rejections, commit=commit or Commit())
            if key is not None:
                n_records = len(queries or ()) or 1
                if not (fresh := self._state.uncounted(key, n_records)):
                    return False
                transaction.mark_key(batch, key, n_records, start)
                queries = queries and queries[np.array(fresh)]
            offsets = start + np.arange(len(queries or ()))
            batch.position += len(offsets)
            self._take(transaction, batch, queries, offsets, None)
            return True

    def restore(self, name: str, history: History) -> bool:
        """Fetch the unsettled queries that a snapshot names only by their offsets.

        A segment whose queries the topic no longer has is sealed. Returns whether more are left.
        """
        replication = self._state.replication
        if not (missing := replication.missing_queries(name)):
            return False
        step, n_queries = [], 0
        for segment in sorted(missing, key=lambda segment: int(missing[segment][0])):
            if n_queries < _RESTORE_QUERIES:
                step.append(segment)
                n_queries += len(missing[segment])
        first = history.first_offset()
        messages: dict[int, bytes | None] = {}
        if intact := [missing[segment] for segment in step if missing[segment][0] >= first]:
            wanted = set(np.concatenate(intact).tolist())
            for records in history.read(min(wanted), max(wanted) + 1):
                messages.update(
                    (each.offset, each.value) for each in records if each.offset in wanted
                )
        history.confirm()
        for segment in step:
            replication.refill(segment, messages, self.decode)
        return len(step) < len(missing)

    def _take(
        self,
        transaction: Transaction,
        batch: Batch,
        queries: Queries | None,
        offsets: Ints,
        timestamps: Floats | None,
    ) -> None:
        if queries:
            self._value(self._live_paths.of(transaction), batch, queries, offsets, timestamps)
        with self._observer.timed("commit"):
            transaction.commit(batch)
        self._observer.took(batch.n_queries, batch.rejections)

    def _value(
        self,
        path: LivePath,
        batch: Batch,
        all_queries: Queries,
        all_offsets: Ints,
        timestamps: Floats | None,
    ) -> None:
        """Give the batch a part for each period."""
        with self._observer.timed("search"):
            rankings = path.search(all_queries.vectors)
        with self._observer.timed("value"):
            times = _times(all_queries.times, timestamps)
            keep_text = self._state.manifest.settings.keep_query_text
            for period, which in group_by_period(times, self._state.manifest.settings.period):
                queries, ranking, offsets = all_queries[which], rankings[which], all_offsets[which]
                judgments = path.version.judgments(queries, seeds_of(batch.partition, offsets))
                n_ids, n_labels = count_unknown(queries, judgments)
                batch.unknown_ids += n_ids
                batch.unknown_labels += n_labels
                asked = Asked.of(queries, offsets, times[which], keep_text=keep_text)
                part = Part(
                    period,
                    PartOffsets(
                        path.version.number,
                        offsets.astype("<i8").tobytes(),
                        times[which].astype("<f8").tobytes(),
                    ),
                    JournalQueries.of(queries, ranking.rows, keep_text=keep_text),
                    path.value(queries.vectors, ranking, judgments, asked),
                )
                batch.parts.append(part)


def _times(given: Floats, timestamps: Floats | None) -> Floats:
    """The query's own time, else when it arrived."""
    return np.where(
        np.isnan(given), time.time() if timestamps is None else arrivals(timestamps), given
    )
