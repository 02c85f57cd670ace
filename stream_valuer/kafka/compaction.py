"""Refusing an input topic that is compacted, since Kafka then deletes queries unread."""

import logging

from stream_valuer.errors import BrokerError
from stream_valuer.kafka.broker import Broker, Topic

logger = logging.getLogger(__name__)


def refuse_compaction(broker: Broker, name: str) -> bool:
    """Returns whether the broker has shown the topic's policy."""
    policy = broker.settings_of(name, ["cleanup.policy"]).get("cleanup.policy")
    if policy and "compact" in policy:
        # Under `compact` alone retention is off. The remedy must not turn it on.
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


class CompactionWatch:
    """For a topic that is being read, whose policy may be altered at any time."""

    def __init__(self, broker: Broker, topic: Topic) -> None:
        self._broker, self._topic = broker, topic
        self._has_warned = False

    def check(self) -> None:
        refuse_compaction(self._broker, self._topic.name)

    def check_skipped(self, partition: str, start: int, end: int) -> None:
        """Before committing a range with offsets that have no record: transactions do that too."""
        if not refuse_compaction(self._broker, self._topic.name) and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "%s has no record at some offsets from %d to %d. Unless its producers use "
                "transactions, it is compacted and queries are being lost. Grant DescribeConfigs "
                "on the topic, so that the worker can tell.",
                *(partition, start, end - 1),
            )
