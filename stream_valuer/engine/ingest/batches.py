"""Taking a batch in: the one pipeline that Kafka, HTTP, files and Python all feed."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from stream_valuer.arrays import Floats, Ints
from stream_valuer.engine.ingest.topic_records import (
    OnRejected,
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
from stream_valuer.engine.state.turn import Batch, Turn
from stream_valuer.engine.valuation.evidence import Asked
from stream_valuer.engine.valuation.live import LivePath, LivePaths
from stream_valuer.engine.valuation.unknowns import count_unknown
from stream_valuer.errors import InputError
from stream_valuer.formats.messages import Decoder
from stream_valuer.records import Decoded, Queries, Rejection, Schema
from stream_valuer.store.database import Commit
from stream_valuer.store.entries import JournalQueries, PartOffsets


class Ingest:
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
        self,
        partition: str,
        records: Sequence[TopicRecord],
        position: int,
        origin: str,
        on_rejected: OnRejected,
    ) -> None:
        """Commit a topic's records and the offset after them, which may lie past markers and gaps.

        Records before the stored position are counted already, and are passed over.
        """
        with self._state.turn() as turn:
            if position < (start := turn.position(partition)):
                return
            batch = Batch(partition, position, origin)
            kept, refused = sift(turn, batch, records, start)
            fresh = [records[at] for at in kept]
            decoded = self.decode([record.value for record in fresh])
            refused += [(fresh[rejection.index], rejection) for rejection in decoded.rejections]
            batch.rejections = report_rejected(partition, refused, on_rejected)
            offsets = np.array([record.offset for record in fresh], np.int64)[decoded.kept]
            timestamps = np.array([record.timestamp for record in fresh], np.float64)[decoded.kept]
            self._take(turn, batch, decoded.queries, offsets, timestamps)

    def take_local(
        self,
        queries: Queries | None,
        rejections: Sequence[Rejection] = (),
        *,
        key: IdempotencyKey | None = None,
        commit: Commit | None = None,
    ) -> bool:
        """Append to the store's own partition, along with `commit`. False if `key` was a retry."""
        with self._state.turn() as turn:
            name = self._state.local_partition
            start = turn.position(name)
            batch = Batch(name, start, rejections=rejections, commit=commit or Commit())
            if key is not None:
                n_records = len(queries or ()) or 1
                if not (fresh := self._state.uncounted(key, n_records)):
                    return False
                turn.mark_key(batch, key, n_records, start)
                queries = queries and queries[np.array(fresh)]
            offsets = start + np.arange(len(queries or ()))
            batch.position += len(offsets)
            self._take(turn, batch, queries, offsets, None)
            return True

    def decode_request(self, messages: Sequence[bytes]) -> Queries:
        """All of a request's queries, or an error that names its first bad record."""
        decoded = self.decode(messages)
        if decoded.rejections:
            raise self.refuse_request(decoded.rejections, len(messages))
        return decoded.queries

    def refuse_request(self, rejections: Sequence[Rejection], n_records: int) -> InputError:
        """Count and keep a request's bad records. Returns the error that names the first."""
        placed = [replace(each, place=f"request, record {each.index + 1}") for each in rejections]
        self.take_local(None, placed)
        first, others = rejections[0], len(rejections) - 1
        return InputError(
            f"Record {first.index + 1} of {n_records} (index {first.index}): "
            f"{first.detail.rstrip('.')}. "
            + (f"{others} more are bad too. " if others else "")
            + "Nothing in the request was applied."
        )

    def note_unused(
        self, rejections: Sequence[Rejection], ignored: Mapping[str, int], sources: dict[str, int]
    ) -> None:
        """Count records that reach no partition, and record how far their sources are read."""
        with self._state.turn() as turn:
            local = self._state.local_partition
            batch = Batch(local, turn.position(local), rejections=rejections, ignored=ignored)
            batch.sources = sources
            turn.commit(batch)
        self._observer.took(0, rejections)

    def _take(
        self,
        turn: Turn,
        batch: Batch,
        queries: Queries | None,
        offsets: Ints,
        timestamps: Floats | None,
    ) -> None:
        if queries:
            self._value(self._live_paths.of(turn), batch, queries, offsets, timestamps)
        with self._observer.timed("commit"):
            turn.commit(batch)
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
