"""Connect to a cluster, create its clients, ask for metadata, and translate its errors."""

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
_LEADER_SECONDS = 1.0  # only a partition's leader knows its offsets, and a new leader needs time
_KEPT_REFUSALS = 20
# The remedy for a failed connection, by a word in its error, most specific first. All attempts are
# searched, because the last one often just timed out.
_REMEDIES = {
    "Sasl": "Check --kafka-username, the password and --kafka-mechanism.",
    "SSL": "Check --kafka-security, --kafka-ca-file and the client's certificate.",
    # The broker disconnects on a wrong password, sometimes before the client learns the reason.
    "disconnected": "Check --kafka-username, the password, --kafka-security and --kafka-mechanism.",
    "": "Check that the broker runs, and --kafka and --kafka-security.",
}
_TOKEN_REMEDY = "Check that the broker takes this --kafka-mechanism, and this token or AWS role."

_read_strictly = DefaultRecordBatch._read_msg  # the original, before it is patched


class RecordRefusedError(BrokerError):
    """A topic refuses a record because of its size or its form."""


class UnavailableError(BrokerError):
    """A transient failure: the same call may succeed in a moment."""


@dataclass(frozen=True)
class Topic:
    name: str
    id: str  # changes when the topic is recreated
    n_partitions: int
    max_message_bytes: int

    def partition_name(self, number: int) -> str:
        return f"{self.name}-{number}"


class TopicLostError(BrokerError):
    """A topic was deleted or recreated while in use."""

    def __init__(self, topic: Topic, how: Literal["deleted", "recreated"]) -> None:
        super().__init__(
            f"The topic {topic.name} was {how}. Start the workers again, those that have kept "
            "their stores first: they fill it anew."
        )
        self.topic, self.how = topic, how


class Broker:
    """The connection to a cluster, and the factory of its clients. Thread-safe.

    The constructor waits up to `kafka_wait` seconds for the cluster.
    """

    def __init__(self, settings: KafkaSettings) -> None:
        self.settings = settings
        self.stopping = threading.Event()  # set at shutdown, to shorten every wait
        self._options = client_options(settings)
        if tokens := self._options.get("sasl_oauth_token_provider"):
            tokens.renew()  # fail early, with an error that names the cause
        _accept_any_header_name()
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
                # The clients do not pass these settings on, and would recreate a deleted topic.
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
        """Translate the client's errors into ours.

        `operation` names the permission that is needed.
        """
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
        """Raise `UnavailableError` if `since`, the last progress in monotonic time, is old."""
        patience = _STOPPING_PATIENCE_SECONDS if self.stopping.is_set() else _PATIENCE_SECONDS
        if time.monotonic() - since > patience:
            raise self.unavailable(f"no {awaited} for {patience:.0f} s")

    def persist(self, work: Callable[[], T], seconds: float | None = None) -> T:
        """Retry `work` on `UnavailableError` for up to `seconds`, by default `kafka_wait`."""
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
        """A topic's settings. Empty if the user has no permission to see them."""
        with self.doing("DescribeConfigs", name):
            resource = ConfigResource("topic", name, keys)
            found = self.admin.describe_configs([resource], config_filter="all")
        return {key: entry["value"] for key, entry in found["topic"][name].items()}

    def confirm(self, topic: Topic) -> int:
        """Check that the topic was not deleted or recreated, and return its number of partitions.

        Topic ids are never reused, so this also proves that earlier reads came from this topic.
        """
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


class _ClientLog(logging.Handler):
    """Captures kafka-python's log, which prints passwords at debug level, and masks secrets."""

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__(logging.WARNING)
        self._options = options
        self.refusals: list[str] = []  # why connecting failed; the client only logs this
        self.source = logging.getLogger("kafka")
        self.source.propagate = False
        self.source.setLevel(logging.WARNING)
        self.source.addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        logger.debug("kafka-python: %s", mask(record.getMessage(), self._options))
        if str(record.msg).startswith("Bootstrap connection") and isinstance(record.args, tuple):
            cause = mask(str(record.args[1]), self._options).rstrip(".")
            self.refusals = [*self.refusals[-_KEPT_REFUSALS:], cause]


def _accept_any_header_name() -> None:
    """Patch kafka-python, for the whole process, to read header names that are not UTF-8.

    Brokers accept such records, but kafka-python calls them corrupt, cannot read past them, and has
    no setting for that. With the patch, its parser retries and decodes the name leniently.
    """
    DefaultRecordBatch._read_msg = _read_record


def _read_record(batch: Any) -> Any:
    try:
        return _read_strictly(batch)
    except UnicodeDecodeError:  # only header names are decoded, and the batch has not advanced
        batch._buffer = _LenientBuffer(batch._buffer)
        return _read_strictly(batch)


class _LenientBuffer(bytearray):
    def __getitem__(self, at: Any) -> Any:
        found = super().__getitem__(at)
        return _LenientBuffer(found) if isinstance(at, slice) else found

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)
