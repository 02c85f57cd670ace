"""The pipeline of a store that values served rankings by their feedback."""

import dataclasses
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from stream_valuer.compute import read_ahead
from stream_valuer.engine.intake import History, InputPartition, Places, TopicRecord, check_request
from stream_valuer.engine.observer import Observer
from stream_valuer.engine.pipeline import Pipeline
from stream_valuer.engine.replay.logs import read_checked_log, replay_log
from stream_valuer.engine.replay.resuming import Replayed, ReplayFile
from stream_valuer.engine.results.advice import TriedAdvice
from stream_valuer.engine.results.feedback import feedback_warnings
from stream_valuer.engine.results.report import Report
from stream_valuer.engine.results.status import Status
from stream_valuer.engine.served.ingest import ServedIngest
from stream_valuer.engine.served.topic import ServedTopic
from stream_valuer.engine.state.idempotency import IdempotencyKey
from stream_valuer.engine.state.state import State
from stream_valuer.errors import InputError
from stream_valuer.formats.messages import TrafficDecoder
from stream_valuer.model.arrays import Vectors
from stream_valuer.model.records import Progress, Queries, no_progress
from stream_valuer.model.traffic import Records, Traffic
from stream_valuer.search.indexes.manifest import IndexReport
from stream_valuer.settings.served import ServedSettings

_EXPIRED_REMEDY = (
    "The store holds a query for twice --feedback-window, and has let older ones go. To count "
    "feedback on those, give the queries and the feedback together to `value-served`, or replay "
    "both into a new store with a longer --feedback-window."
)


class ServedPipeline(Pipeline):
    input_passes = 2  # a record that its producer put in the wrong partition is forwarded once
    expire_every = 60.0

    def __init__(
        self, state: State, settings: ServedSettings, decoder: TrafficDecoder, observer: Observer
    ) -> None:
        self._state, self._observer = state, observer
        self._ingest = ServedIngest(state, settings, decoder, observer)
        self._topic = ServedTopic(state, self._ingest)

    def streaming(self) -> AbstractContextManager[None]:
        return nullcontext()

    def decode_request(self, messages: Sequence[bytes]) -> Traffic:
        traffic = self._ingest.decode(messages)
        check_request(self._state, self._observer, traffic.rejections, len(messages))
        return traffic

    def take_local(self, records: Queries | Traffic, key: IdempotencyKey | None) -> bool:
        if not isinstance(records, Traffic):
            raise self._refusal("A query without a ranking")
        return self._ingest.take_local(records, key=key) is not None

    def take_records(
        self, partition: InputPartition, records: Sequence[TopicRecord], position: int
    ) -> None:
        self._topic.take_records(partition, records, position)

    def restore(self, partition: InputPartition, history: History) -> bool:
        return self._topic.restore(partition, history)

    def held_records(self, partition: str) -> Iterator[tuple[Records, Places]]:
        return self._ingest.held_records(partition)

    def replay(self, file: ReplayFile, progress: Progress) -> Replayed:
        batches = read_checked_log(self._state, file)
        if file.path.is_file():  # a thread that waits on a pipe could not be stopped
            batches = read_ahead(batches)
        n_before, has_expired = self._n_without_query(), self._has_expired()
        result = self.replay_batches(batches, file.path.name, file.again, progress)
        is_all_lost = 0 < result.feedback == self._n_without_query() - n_before
        if is_all_lost and has_expired and not (result.queries or file.allow_unmatched):
            raise InputError(
                f"None of the {result.feedback:,} feedback records in {file.path.name} has found "
                f"its query. {_EXPIRED_REMEDY} If their queries are still to come, replay those "
                "next: the feedback is kept, and --allow-unmatched leaves out this error."
            )
        return result

    def replay_batches(
        self,
        batches: Iterable[Traffic],
        name: str = "",
        again: bool = False,
        progress: Progress = no_progress,
    ) -> Replayed:
        """`replay` for records that are decoded already."""
        self._ingest.count_downtime()
        started, take = time.time(), self._ingest.take_local
        result = replay_log(self._state, take, batches, name, again, progress)
        self.expire(started, ())
        return result

    def takes_traffic(self, wanted_for: str | None = None) -> bool:
        return True

    def expire(self, caught_up_at: float, read_here: Sequence[str]) -> None:
        self._ingest.expire(caught_up_at, read_here)

    def settle(self, progress: Progress, share: float) -> None:
        """The values are exact already, so this only adds the segments to the totals."""
        self._state.merge_final_segments()

    def keep_up(self, seconds: float) -> tuple[None, bool]:
        self._state.merge_final_segments()
        return None, False

    def changed_share(self) -> float:
        return 0.0

    def rebuild_index(
        self, other_settings: Mapping[str, Any], sample_queries: Vectors | None, progress: Progress
    ) -> IndexReport:
        raise InputError("A store of served rankings has no index, so there is none to build.")

    def try_pruning(
        self, report: Report, read_queries: Callable[[], Queries], progress: Progress
    ) -> TriedAdvice:
        raise self._refusal("--held-out", " Without it, the advice follows the verdicts.")

    def annotate(self, status: Status) -> Status:
        warnings = _warnings(status)
        if (
            2 * status.unmatched_by_cause.get("no_query", 0) > status.feedback
            and self._has_expired()
        ):
            warnings.append(f"Most feedback finds no query. {_EXPIRED_REMEDY}")
        return dataclasses.replace(status, warnings=warnings + status.warnings)

    def _n_without_query(self) -> int:
        partitions = self._state.replication.partitions().values()
        return sum(each.feedback.get("no_query", 0) for each in partitions)

    def _has_expired(self) -> bool:
        partitions = self._state.replication.partitions().values()
        return any(each.window and each.window.watermark > each.first_offset for each in partitions)

    def _refusal(self, what: str, remedy: str = "") -> InputError:
        return InputError(
            f"{what} needs vectors, and the store in {self._state.layout.root} values served "
            f"rankings.{remedy}"
        )


def _warnings(status: Status) -> list[str]:
    warnings = feedback_warnings(
        status.feedback,
        status.unmatched_feedback,
        Counter(status.ignored),
        status.unmatched_examples,
    )
    if status.unknown_ids:
        warnings.append(f"{status.unknown_ids:,} relevant ids were not ranked, and earn nothing.")
    if status.sealed_queries:
        warnings.append(
            f"{status.sealed_queries:,} queries have a label in place of feedback. Unserved "
            "documents may have it too, so their values are not exact, and count as sealed."
        )
    return warnings
