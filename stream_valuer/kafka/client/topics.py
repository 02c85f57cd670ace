"""The input topic and the group's own topics: their names, settings and permissions."""

import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from kafka import errors as kafka_errors

from stream_valuer.errors import BrokerError, InputError
from stream_valuer.kafka.client.broker import Broker, Topic, forbidden

logger = logging.getLogger(__name__)

INPUT_PARTITIONS = 6
_SNAPSHOT_PARTITIONS = 4  # the first holds the directory, the others chunks
_DEFAULT_MESSAGE_BYTES = 1_048_588  # Kafka's own default
_LEGAL_NAME = re.compile(r"(?!\.\.?$)[A-Za-z0-9._-]{1,249}")
_OWN_SUFFIXES = ("snapshots", "changes", "dead-letters")
_OWN_PERMISSIONS = ("Read", "Write", "DescribeConfigs")
_SETTING_REFUSED = (
    kafka_errors.InvalidConfigurationError,
    kafka_errors.InvalidRequestError,
    kafka_errors.PolicyViolationError,
)

_INPUT_PREFERS = {"cleanup.policy": "delete"}  # overrides a cluster default of "compact"
_SNAPSHOTS_NEED = {"cleanup.policy": "compact"}
_SNAPSHOTS_PREFER = {
    # Kafka compacts only closed log segments, so keep those small. Readers get a minute first.
    "segment.bytes": str(64 * 2**20),
    "segment.ms": str(10 * 60_000),
    "min.compaction.lag.ms": str(60_000),
    "min.cleanable.dirty.ratio": "0.3",
    "delete.retention.ms": str(60 * 60_000),
}
_CHANGES_NEED = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}
_DEAD_LETTERS_PREFER = {"cleanup.policy": "delete", "retention.ms": str(30 * 86_400_000)}


@dataclass(frozen=True)
class Topics:
    input: Topic
    snapshots: Topic
    changes: Topic
    dead_letters: Topic


def open_input(broker: Broker, permission: str) -> Topic:
    """The topic with queries, created if it is missing."""
    name = broker.settings.topic
    _check_name(name, "--topic")
    topic = _open(broker, name, INPUT_PARTITIONS, [permission], preferred=_INPUT_PREFERS)
    if not _refuse_compaction(broker, name):
        logger.warning(
            "Cannot tell whether the topic %s is compacted, which would lose queries. Check that "
            "its cleanup.policy is delete, or grant this user DescribeConfigs on it.",
            name,
        )
    return topic


def open_source(broker: Broker, name: str) -> Topic:
    """Open a --source topic. It is never created, since a missing topic may be a misspelt name."""
    _check_name(name, "--source")
    if name in (broker.settings.topic, *(f"{broker.settings.group}.{s}" for s in _OWN_SUFFIXES)):
        raise InputError(f"--source {name} is a topic that workers write to. Use another --topic.")
    if broker.describe(name) is None:
        raise broker.unavailable(f"it has no topic {name}, which --source names")
    _refuse_compaction(broker, name)
    return _open(broker, name, 0, ["Read"])


def find_topic(broker: Broker, name: str) -> Topic | None:
    """A topic as it is now, only to ask for its offsets. None if there is none."""
    found = broker.describe(name)
    return Topic(name, found.get("topic_id") or "", len(found["partitions"]), 0) if found else None


def open_topics(broker: Broker) -> Topics:
    """Open the input topic and the group's own topics. Create missing ones, and check them all."""
    group, topic = broker.settings.group, broker.settings.topic
    names = [f"{group}.{suffix}" for suffix in _OWN_SUFFIXES]
    _check_name(names[-1], "--group")
    if topic in names:
        raise InputError(f"{topic} is one of the group's own topics. Use another --topic.")
    queries = open_input(broker, "Read")
    snapshots = _open(
        broker, names[0], _SNAPSHOT_PARTITIONS, _OWN_PERMISSIONS, _SNAPSHOTS_NEED, _SNAPSHOTS_PREFER
    )
    changes = _open(broker, names[1], 1, _OWN_PERMISSIONS, _CHANGES_NEED)
    dead_letters = _open(broker, names[2], 1, ["Write"], preferred=_DEAD_LETTERS_PREFER)
    if snapshots.n_partitions < 2:
        raise BrokerError(
            f"The topic {snapshots.name} has one partition and needs at least two. Add some with "
            "`kafka-topics.sh --alter`."
        )
    if changes.n_partitions != 1:
        raise BrokerError(
            f"The topic {changes.name} has {changes.n_partitions} partitions and must have one, "
            "to keep changes in order. Delete it, or use another --group."
        )
    return Topics(queries, snapshots, changes, dead_letters)


class CompactionWatch:
    """Checks that a topic is not switched to compaction while it is being read."""

    def __init__(self, broker: Broker, topic: Topic) -> None:
        self._broker, self._topic = broker, topic
        self._has_warned = False

    def check(self) -> None:
        _refuse_compaction(self._broker, self._topic.name)

    def check_skipped(self, partition: str, start: int, end: int) -> None:
        """Check the policy before committing a range in which some offsets have no record.

        Compaction leaves such holes, but so do Kafka's transactions. If the policy is hidden, warn
        once.
        """
        if not _refuse_compaction(self._broker, self._topic.name) and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "%s has no record at some offsets from %d to %d. Unless its producers use "
                "transactions, it is compacted and queries are being lost. Grant DescribeConfigs "
                "on the topic, so that the worker can tell.",
                *(partition, start, end - 1),
            )


def _refuse_compaction(broker: Broker, name: str) -> bool:
    """Raise if a topic is compacted, since Kafka would then delete queries before they are read.

    Returns False if the broker does not show the topic's policy.
    """
    policy = broker.settings_of(name, ["cleanup.policy"]).get("cleanup.policy")
    if policy and "compact" in policy:
        # Under `compact` alone, retention is off. The advised command must not turn it on.
        keep = "" if "delete" in policy else ",retention.ms=-1,retention.bytes=-1"
        raise BrokerError(
            f"The topic {name} has cleanup.policy={policy}, so Kafka deletes queries that share a "
            "key. Some may be gone already, and no setting brings them back. For complete counts, "
            "send the original queries to a new topic with cleanup.policy=delete, and read it "
            "with a new store and --group. Only if you can do without what is gone, and nothing "
            "else relies on the compaction, carry on here after `kafka-configs.sh --alter "
            f"--topic {name} --add-config cleanup.policy=delete{keep}`."
        )
    return policy is not None


def _check_name(name: str, flag: str) -> None:
    if not _LEGAL_NAME.fullmatch(name):
        raise InputError(
            f"{flag} gives the topic name {name!r}, which Kafka does not allow. Use up to 249 "
            "letters, digits, dots, hyphens and underscores."
        )


def _open(
    broker: Broker,
    name: str,
    n_partitions: int,
    permissions: Sequence[str],
    needed: Mapping[str, str] = {},
    preferred: Mapping[str, str] = {},
) -> Topic:
    if (found := broker.describe(name)) is None:
        _create(broker, name, n_partitions, needed, preferred)
        found = broker.describe(name)
    if found is None or any(each["leader_id"] < 0 for each in found["partitions"]):
        raise broker.unavailable(f"the topic {name} has no leader yet")
    # Not every broker reports permissions. If not, the first refusal names the missing one.
    if granted := {each.replace("_", "") for each in found.get("authorized_operations") or ()}:
        missing = [each for each in permissions if each.upper() not in granted]
        if missing:
            raise forbidden(f"{' and '.join(missing)} on the topic {name}")
    settings = broker.settings_of(name, ["max.message.bytes", *needed])
    if not settings and (needed or "DESCRIBECONFIGS" in granted):
        raise broker.unavailable(f"no settings of the topic {name}, which need DescribeConfigs")
    if wrong := [key for key in needed if settings.get(key) != needed[key]]:
        has = ", ".join(f"{key}={settings.get(key)}" for key in wrong)
        needs = ",".join(f"{key}={needed[key]}" for key in wrong)
        raise BrokerError(
            f"The topic {name} has {has}, so Kafka could drop what the workers need. Mend it with "
            f"`kafka-configs.sh --alter --topic {name} --add-config {needs}`."
        )
    limit = int(settings.get("max.message.bytes", _DEFAULT_MESSAGE_BYTES))
    return Topic(name, found.get("topic_id") or "", len(found["partitions"]), limit)


def _create(
    broker: Broker,
    name: str,
    n_partitions: int,
    needed: Mapping[str, str],
    preferred: Mapping[str, str],
) -> None:
    """Create a topic with the `needed` settings, and those `preferred` that the broker allows.

    The number of replicas is the cluster's default.
    """

    def create(settings: Mapping[str, str], *, validate_only: bool = False) -> None:
        wanted = {name: {"num_partitions": n_partitions, "configs": {**settings, **needed}}}
        broker.admin.create_topics(wanted, validate_only=validate_only)

    def is_allowed(settings: Mapping[str, str]) -> bool:
        try:
            create(settings, validate_only=True)
        except _SETTING_REFUSED:
            return False
        return True

    # Another worker may create the topic first.
    with broker.doing("Create", name), suppress(kafka_errors.TopicAlreadyExistsError):
        allowed = preferred
        if not is_allowed(preferred):
            allowed = {key: value for key, value in preferred.items() if is_allowed({key: value})}
        # Some brokers pass a setting in validation and then refuse it, so fall back to none.
        for settings in (allowed, {}):
            try:
                create(settings)
                break
            except _SETTING_REFUSED as error:
                cause = broker.quote(error)
        else:
            needs = "".join(f", {key}={value}" for key, value in needed.items())
            raise BrokerError(
                f"Kafka refuses to create the topic {name} ({cause}). Ask the cluster's operator "
                f"to create it, with {n_partitions} partition(s){needs}."
            )
        logger.info("Created the topic %s.", name)
        if refused := [key for key in preferred if key not in settings]:
            logger.warning(
                "The broker refuses the optional %s for %s, so its own defaults apply. "
                "Counts are not affected.",
                *(", ".join(refused), name),
            )
