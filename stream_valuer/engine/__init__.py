"""The engine's front door: the packages above it import these names, and nothing deeper."""

from stream_valuer.engine.admin.backup import copy_store
from stream_valuer.engine.admin.creation import StoreSpec, create_served_store, create_store
from stream_valuer.engine.admin.moving import relabel
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.intake import (
    InputPartition,
    OnRejected,
    Places,
    TopicRecord,
    report_rejected,
)
from stream_valuer.engine.observer import Observer, Stage
from stream_valuer.engine.pipeline import Pipeline
from stream_valuer.engine.replay.resuming import ReplayFile
from stream_valuer.engine.replay.sending import KeyedBatches, Read, keyed_batches
from stream_valuer.engine.results.advice import PruningPoint, TriedAdvice, advise, worst_first
from stream_valuer.engine.results.estimates import error_in_words
from stream_valuer.engine.results.explanations import Explanation
from stream_valuer.engine.results.feedback import (
    UNMATCHED_CAUSES,
    example_in_words,
    feedback_warnings,
    ignored_in_words,
    unmatched_in_words,
)
from stream_valuer.engine.results.reading import PeriodValue
from stream_valuer.engine.results.report import Report
from stream_valuer.engine.results.statements import make_statement
from stream_valuer.engine.results.status import Status
from stream_valuer.engine.results.verdicts import VERDICTS, Verdict
from stream_valuer.engine.served.batch import LogJob, LogValues, value_logs
from stream_valuer.engine.served.ingest import rejections_of
from stream_valuer.engine.served.one_shot import value_records
from stream_valuer.engine.served.topic import arrived, partitions_of
from stream_valuer.engine.served.values import check_served_game
from stream_valuer.engine.state.idempotency import (
    MAX_RECORDS_PER_KEY,
    REUSED_KEY,
    IdempotencyKey,
    digest,
    digests_of,
)
from stream_valuer.engine.state.local import is_local, share_a_past
from stream_valuer.engine.state.periods import ALL_TIME, Span
from stream_valuer.engine.state.snapshot_parts import Fetch
from stream_valuer.engine.tasks import Workers
from stream_valuer.engine.vectors.one_shot import value_by_each_other, value_once

__all__ = [
    "ALL_TIME",
    "MAX_RECORDS_PER_KEY",
    "REUSED_KEY",
    "UNMATCHED_CAUSES",
    "VERDICTS",
    "Engine",
    "Explanation",
    "Fetch",
    "IdempotencyKey",
    "InputPartition",
    "KeyedBatches",
    "LogJob",
    "LogValues",
    "Observer",
    "OnRejected",
    "PeriodValue",
    "Pipeline",
    "Places",
    "PruningPoint",
    "Read",
    "ReplayFile",
    "Report",
    "Span",
    "Stage",
    "Status",
    "StoreSpec",
    "TopicRecord",
    "TriedAdvice",
    "Verdict",
    "Workers",
    "advise",
    "arrived",
    "check_served_game",
    "copy_store",
    "create_served_store",
    "create_store",
    "digest",
    "digests_of",
    "error_in_words",
    "example_in_words",
    "feedback_warnings",
    "ignored_in_words",
    "is_local",
    "keyed_batches",
    "make_statement",
    "partitions_of",
    "rejections_of",
    "relabel",
    "report_rejected",
    "share_a_past",
    "unmatched_in_words",
    "value_by_each_other",
    "value_logs",
    "value_once",
    "value_records",
    "worst_first",
]
