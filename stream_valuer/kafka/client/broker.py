"""The connection to a cluster: its clients, the questions put to it, and its errors as ours."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from kafka import KafkaAdminClient, OffsetSpec, TopicPartition
from kafka import errors as kafka_errors
from kafka.admin import ConfigResource
from kafka.net.compat import KafkaNetClient
from kafka.record.default_records import DefaultRecordBatch

from stream_valuer.errors import BrokerError, InputError
from stream_valuer.kafka.client.options import FIXED, client_options, mask
from stream_valuer.settings import KafkaSettings

T = TypeVar("T")

logger = logging.getLogger(__name__)

_DEFAULTS = {
    "client_id": "stream-valuer",
    "bootstrap_timeout_ms": 3000,
    "request_timeout_ms": 10_000,
    "retry_backoff_ms": 50,
    "reconnect_backoff_max_ms": 1000,
    "metadata_max_age_ms": 5000,  # how soon added partitions are used
    "metrics_enabled": False,
}
_PATIENCE_SECONDS = 15.0
_STOPPING_PATIENCE_SECONDS = 3.0
# A new topic takes a moment to reach every broker, so one answer does not prove it missing.
_METADATA_SECONDS = 3.0
_LEADER_SECONDS = 1.0  # only a partition's leader knows its offsets, and a new one is not ready
_KEPT_REFUSALS = 20
# By what a refusal mentions, the most telling first. The last attempt often just runs out of time.
_REMEDIES = {
    "Sasl": "Check --kafka-username, the password and --kafka-mechanism.",
    "SSL": "Check --kafka-security, --kafka-ca-file and the client's certificate.",
    # The broker hangs up on a wrong password, and the client may see that before it sees why.
    "disconnected": "Check --kafka-username, the password, --kafka-security and --kafka-mechanism.",
    "": "Check that the broker runs, and --kafka and --kafka-security.",
}
_TOKEN_REMEDY = "Check that the broker takes this --kafka-mechanism, and this token or AWS role."


class RecordRefusedError(BrokerError):
    """A topic does not take a record, for its size or its form."""


class UnavailableError(BrokerError):
    """Trouble that passes: the same call may work in a moment."""


@dataclass(frozen=True)
class Topic:
    name: str
    id: str  # a recreated topic has another
    n_partitions: int
    max_message_bytes: int

    def partition_name(self, number: int) -> str:
        return f"{self.name}-{number}"


class TopicLostError(BrokerError):
    """A topic has gone while it was in use."""

    def __init__(self, topic: Topic, how: Literal["deleted", "recreated"]) -> None:
        super().__init__(
            f"The topic {topic.name} was {how}. Start the workers again, those that have kept "
            "their stores first: they fill it anew."
        )
        self.topic, self.how = topic, how


class _ClientLog(logging.Handler):
    """Takes kafka-python's log, which at its debug level prints passwords, out of ours."""

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__(logging.WARNING)
        self._options = options
        self.refusals: list[str] = []  # why connecting failed; the client tells only its log
        self.source = logging.getLogger("kafka")
        self.source.propagate = False
        self.source.setLevel(logging.WARNING)
        self.source.addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        logger.debug("kafka-python: %s", mask(record.getMessage(), self._options))
        if str(record.msg).startswith("Bootstrap connection") and isinstance(record.args, tuple):
            cause = mask(str(record.args[1]), self._options).rstrip(".")
            self.refusals = [*self.refusals[-_KEPT_REFUSALS:], cause]


class Broker:
    """Safe to share between threads. Creating it waits up to `kafka_wait` for the cluster."""

    def __init__(self, settings: KafkaSettings) -> None:
        self.settings = settings
        self.stopping = threading.Event()  # once it is set, every wait is short
        self._options = client_options(settings)
        if tokens := self._options.get("sasl_oauth_token_provider"):
            tokens.renew()  # here its error can name the cause
        accept_any_header_name()
        self._log = _ClientLog(self._options)
        wait = max(settings.kafka_wait, 1)
        try:
            self.admin = self.client(KafkaAdminClient, bootstrap_timeout_ms=1000 * wait)
        except BaseException as error:
            self._log.source.removeHandler(self._log)
            if isinstance(error, kafka_errors.KafkaError):
                raise BrokerError(self._why_not_connected(error, wait)) from None
            raise

    def close(self) -> None:
        self.admin.close()
        self._log.source.removeHandler(self._log)

    def client(self, kind: Any, defaults: dict[str, Any] | None = None, **fixed: Any) -> Any:
        """A new client. The user's options override `defaults`, but not `fixed`."""
        options = {**_DEFAULTS, **(defaults or {}), **self._options, **FIXED, **fixed}
        known = {name: options[name] for name in options.keys() & kind.DEFAULT_CONFIG}
        with ExitStack() as on_failure:

            def connect(**config: Any) -> Any:
                network = KafkaNetClient(**config)
                on_failure.callback(network.close)
                # The clients do not pass these on, and would recreate a deleted topic.
                for name in ("allow_auto_create_topics", "retry_backoff_ms"):
                    network.cluster.config[name] = options[name]
                return network

            try:
                client = kind(**known | {"kafka_client": connect})
            except (kafka_errors.KafkaConfigurationError, ValueError, TypeError) as error:
                raise InputError(f"A --kafka-option is refused: {self.quote(error)}.") from None
            on_failure.pop_all()
        return client

    def quote(self, error: BaseException) -> str:
        return mask(str(error) or type(error).__name__, self._options).rstrip(".")

    @contextmanager
    def doing(self, operation: str, topic: str) -> Iterator[None]:
        """Turn the client's errors into ours. `operation` is the permission that the work needs."""
        try:
            yield
        except kafka_errors.GroupAuthorizationFailedError:
            raise forbidden(f"Read on the group {self.settings.group}") from None
        except kafka_errors.AuthorizationError:
            raise forbidden(f"{operation} on the topic {topic}") from None
        except (kafka_errors.RetriableError, kafka_errors.UnknownBrokerIdError) as error:
            raise self.unavailable(self.quote(error)) from None
        except (kafka_errors.MessageSizeTooLargeError, kafka_errors.InvalidRecordError) as error:
            raise RecordRefusedError(
                f"The topic {topic} refuses a record ({self.quote(error)}). Check its "
                "max.message.bytes, and that a topic of queries is not compacted."
            ) from None
        except kafka_errors.KafkaError as error:
            raise BrokerError(
                f"Kafka at {self.settings.kafka} refuses work on the topic {topic} "
                f"({self.quote(error)}). Check the broker's log and the --kafka settings."
            ) from None

    def unavailable(self, cause: str) -> UnavailableError:
        return UnavailableError(f"Kafka at {self.settings.kafka} is unavailable ({cause}).")

    def check_patience(self, since: float, awaited: str) -> None:
        """Give up a wait in which nothing has happened since that monotonic time."""
        patience = _STOPPING_PATIENCE_SECONDS if self.stopping.is_set() else _PATIENCE_SECONDS
        if time.monotonic() - since > patience:
            raise self.unavailable(f"no {awaited} for {patience:.0f} s")

    def persist(self, work: Callable[[], T], seconds: float | None = None) -> T:
        """Repeat work through passing trouble: by default for `kafka_wait`, as at start-up."""
        deadline = time.monotonic() + (seconds or max(self.settings.kafka_wait, _METADATA_SECONDS))
        while True:
            try:
                return work()
            except UnavailableError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.1)

    def describe(self, name: str) -> dict[str, Any] | None:
        """A topic's metadata, or None if there is no such topic."""
        with self.doing("Describe", name):
            [found] = self.admin.describe_topics([name])
            if found["error_code"] == kafka_errors.UnknownTopicOrPartitionError.errno:
                return None
            if found["error_code"]:
                raise kafka_errors.for_code(found["error_code"])(name)
            return dict(found)

    def settings_of(self, name: str, keys: list[str]) -> dict[str, str]:
        """Of a topic. Empty if the user may not see them."""
        with self.doing("DescribeConfigs", name):
            resource = ConfigResource("topic", name, keys)
            found = self.admin.describe_configs([resource], config_filter="all")
        return {key: entry["value"] for key, entry in found["topic"][name].items()}

    def confirm(self, topic: Topic) -> int:
        """Check that the name still means this topic, and so has so far. Counts its partitions."""
        deadline = time.monotonic() + _METADATA_SECONDS
        while (found := self.describe(topic.name)) is None and time.monotonic() < deadline:
            time.sleep(0.1)
        if found is None or (found.get("topic_id") or "") != topic.id:
            raise TopicLostError(topic, "recreated" if found else "deleted")
        return len(found["partitions"])

    def first_offsets(self, topic: Topic, partitions: Iterable[int]) -> dict[int, int]:
        return self._offsets(topic, partitions, OffsetSpec.EARLIEST, committed=True)

    def end_offsets(
        self, topic: Topic, partitions: Iterable[int], *, committed: bool = True
    ) -> dict[int, int]:
        """With `committed`, a partition ends where its oldest open transaction begins."""
        return self._offsets(topic, partitions, OffsetSpec.LATEST, committed=committed)

    def _offsets(
        self, topic: Topic, partitions: Iterable[int], which: Any, *, committed: bool
    ) -> dict[int, int]:
        wanted = {TopicPartition(topic.name, number): which for number in partitions}

        def ask() -> dict[int, int]:
            with self.doing("Describe", topic.name):
                found = self.admin.list_partition_offsets(
                    wanted, "read_committed" if committed else "read_uncommitted"
                )
            return {place.partition: answer.offset for place, answer in found.items()}

        return self.persist(ask, _LEADER_SECONDS)

    def _why_not_connected(self, error: Exception, wait: float) -> str:
        causes = [*self._log.refusals, self.quote(error)]
        cause, remedy = next(
            (cause, _REMEDIES[word]) for word in _REMEDIES for cause in causes if word in cause
        )
        if "--kafka-username" in remedy and "sasl_oauth_token_provider" in self._options:
            remedy = _TOKEN_REMEDY
        return f"Cannot reach Kafka at {self.settings.kafka} within {wait:g} s ({cause}). {remedy}"


def forbidden(permissions: str) -> BrokerError:
    return BrokerError(
        f"Kafka denies this user the permission {permissions}. Ask the cluster's operator for it."
    )


# Reading records whose header names are not UTF-8.
#
# A broker accepts such a record. kafka-python calls it corrupt, cannot read past it, and has no
# setting for that, so its parser gets a second try in which such a name is decoded leniently.

_read_strictly = DefaultRecordBatch._read_msg


class _LenientBuffer(bytearray):
    def __getitem__(self, at: Any) -> Any:
        found = super().__getitem__(at)
        return _LenientBuffer(found) if isinstance(at, slice) else found

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)


def _read_record(batch: Any) -> Any:
    try:
        return _read_strictly(batch)
    except UnicodeDecodeError:  # the batch has not moved on, and a name is all that it decodes
        batch._buffer = _LenientBuffer(batch._buffer)
        return _read_strictly(batch)


def accept_any_header_name() -> None:
    """For every consumer of this process."""
    DefaultRecordBatch._read_msg = _read_record
