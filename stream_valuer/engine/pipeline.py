"""The interface that hides the differences between vector stores and served stores.

`vectors/pipeline.py` and `served/pipeline.py` implement it, and `Engine` chooses one of them when
it opens a store.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

from stream_valuer.engine.intake import History, InputPartition, Places, TopicRecord
from stream_valuer.engine.replay.resuming import Replayed, ReplayFile
from stream_valuer.engine.results.advice import TriedAdvice
from stream_valuer.engine.results.report import Report
from stream_valuer.engine.results.status import Status
from stream_valuer.engine.state.idempotency import IdempotencyKey
from stream_valuer.model.arrays import Vectors
from stream_valuer.model.records import Progress, Queries
from stream_valuer.model.traffic import Records, Traffic
from stream_valuer.search.indexes.manifest import IndexReport
from stream_valuer.store.entries import Drift


class Pipeline(Protocol):
    """Ingests and values records. A method that the store does not support raises `InputError`."""

    # How many times a record may pass through the input topic before it is counted.
    input_passes: int
    # How often a worker calls `expire`, in seconds; 0 if nothing ever expires.
    expire_every: float

    def streaming(self) -> AbstractContextManager[object]:
        """Get ready for a stream of records, so that the first one need not wait."""

    def decode_request(self, messages: Sequence[bytes]) -> Queries | Traffic:
        """Decode a request. If any record is bad, raise an error that names the first."""

    def take_local(self, records: Queries | Traffic, key: IdempotencyKey | None) -> bool:
        """Commit records that come without Kafka. False if `key` shows them to be a retry."""

    def take_records(
        self, partition: InputPartition, records: Sequence[TopicRecord], position: int
    ) -> None:
        """Commit a topic's records, together with the offset that follows them."""

    def restore(self, partition: InputPartition, history: History) -> bool:
        """Read from the topic some of what snapshots leave out. Returns whether more is left."""

    def held_records(self, partition: str) -> Iterator[tuple[Records, Places]]:
        """The counted records of a partition that later ones may still join, oldest first."""

    def replay(self, file: ReplayFile, progress: Progress) -> Replayed:
        """Count a file's records, except those that an earlier replay has counted."""

    def takes_traffic(self, wanted_for: str | None = None) -> bool:
        """Whether the store takes rankings and feedback.

        If it does not, and `wanted_for` names a feature that needs them, raise `InputError`.
        """

    def expire(self, caught_up_at: float, read_here: Sequence[str]) -> None:
        """Expire old join state. Every record that arrived by `caught_up_at` must be ingested."""

    def settle(self, progress: Progress, share: float) -> Drift | None:
        """Settle `share` of the queries that have arrived. None if there was nothing to do."""

    def keep_up(self, seconds: float) -> tuple[Drift | None, bool]:
        """Settle for about `seconds`. Returns the drift, and whether work is left."""

    def changed_share(self) -> float:
        """The share of the corpus that has changed since the index was built."""

    def rebuild_index(
        self, other_settings: Mapping[str, Any], sample_queries: Vectors | None, progress: Progress
    ) -> IndexReport: ...

    def try_pruning(
        self, report: Report, read_queries: Callable[[], Queries], progress: Progress
    ) -> TriedAdvice:
        """Advice that is measured on held-out queries."""

    def annotate(self, status: Status) -> Status:
        """The status with the error bound and the warnings that apply to this kind of store."""
