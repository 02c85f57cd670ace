"""Check that a store belongs in a group, before any snapshot is published or adopted."""

import re
import shlex
import uuid
from collections.abc import Callable

from stream_valuer.engine import Engine, is_local, share_a_past
from stream_valuer.errors import ConflictError
from stream_valuer.kafka.client.broker import Broker, Topic
from stream_valuer.kafka.snapshots.directory import Claim, Listing
from stream_valuer.kafka.snapshots.topic import SnapshotTopic
from stream_valuer.settings import KafkaSettings
from stream_valuer.store.entries import Lineage, Partition
from stream_valuer.store.snapshot import FORMAT


def lineage_of(broker: Broker, topic: Topic) -> Lineage:
    with broker.doing("Describe", topic.name):
        cluster = broker.admin.describe_cluster().get("cluster_id") or ""
    return Lineage(cluster, broker.settings.group, topic.name, topic.id)


def topic_of(partition: str) -> str | None:
    """The topic in a partition's name. None for a local partition, or one renamed by a move."""
    match = re.fullmatch(r"([\w.-]+)-[0-9]+", partition)
    return match[1] if match else None


def command_for(name: str, engine: Engine, settings: KafkaSettings) -> str:
    """A command that an operator can paste."""
    words = ["stream-valuer", *name.split(), "--dir", str(engine.directory)]
    words += ["--kafka", str(settings.kafka), "--topic", settings.topic, "--group", settings.group]
    return f"`{shlex.join(words)}`"


class LineageGuard:
    """Keeps a store from mixing its counts with those of another cluster, topic or group."""

    def __init__(
        self,
        engine: Engine,
        settings: KafkaSettings,
        here: Lineage,
        n_partitions: int,
        snapshots: SnapshotTopic,
        group_state: Callable[[str], Partition | None],
    ) -> None:
        """`group_state` gives the most advanced state that the group has of a partition."""
        self._engine, self._settings, self.here = engine, settings, here
        self._n_partitions = n_partitions
        self._snapshots, self._group_state = snapshots, group_state

    def admit(self) -> None:
        """Raise if the store belongs elsewhere. Otherwise record its membership, on both sides."""
        listing, ours = self._snapshots.directory.read(), self._engine.replication.lineage()
        if ours and (cause := self._why_foreign(ours, listing)):
            n_queries = self._engine.status().queries
            raise ConflictError(
                f"The store in {self._engine.directory} belongs elsewhere: {cause}. Nothing was "
                "published. Check --dir, --kafka, --topic and --group, or `init` a new store for "
                f"this group. Only if its {n_queries:,} queries are to count in this group too, "
                f"move it with {command_for('move-store', self._engine, self._settings)}."
            )
        for name in self._engine.replication.local_partitions:
            self.check_local(name, was_member=ours is not None)
        self.claim(deliberate=False)
        if ours != self.here:
            self._engine.replication.join(self.here)

    def claim(self, *, deliberate: bool) -> None:
        """Write a claim for this store's input, unless the group has one.

        Claims are checked again afterwards: if workers start at once, the first claim in the log
        wins.
        """
        listing = self.check_claims(deliberate=deliberate)
        if not any(
            claim.lineage == self.here and claim.deliberate >= deliberate and claim.n_partitions
            for claim in listing.claims
        ):
            identity = self._engine.manifest.identity()
            fields = uuid.uuid4().hex, identity, self.here, deliberate, self._n_partitions
            self._snapshots.declare(Claim(*fields, format=FORMAT))
            self.check_claims(deliberate=deliberate)

    def check_source(self, theirs: Lineage, whose: str) -> None:
        """Refuse a claim or snapshot from another group or cluster, as in a mirrored topic."""
        here = self.here
        if theirs.group not in ("", here.group) or _is_another_cluster(theirs, here):
            raise ConflictError(
                f"{whose} was written for the group {theirs.group} on the cluster "
                f"{theirs.cluster}, and this is {here.group} on {here.cluster}. Its offsets mean "
                "nothing here. Use another --group, and bring a store along with `move-store`."
            )

    def check_local(self, name: str, *, was_member: bool = True) -> None:
        """Refuse a copied store whose local partition differs from the group's of the same name."""
        ours = self._engine.replication.partitions().get(name)
        if not (ours and (ours.queries or ours.writers) and (theirs := self._group_state(name))):
            return
        where = f"The store in {self._engine.directory}"
        if theirs.epoch > ours.epoch:
            raise ConflictError(
                f"{where} holds the partition {name}, which an operator has removed from the group "
                f"{self.here.group}. `init` a new store for this worker."
            )
        shared = share_a_past(ours, theirs)
        if shared is False or (shared is None and not was_member):
            raise ConflictError(
                f"{where} is a copy that {'may have' if shared is None else 'has'} diverged: it "
                f"took {ours.queries:,} queries without Kafka, and the group has "
                f"{theirs.queries:,} under the same name, {name}, from another copy. Keep this "
                "folder, `init` a new store for this worker, and send the group only the queries "
                "that this copy took after it was copied."
            )

    def check_claims(self, *, deliberate: bool) -> Listing:
        listing, group = self._snapshots.directory.read(), f"the group {self.here.group}"
        for first in listing.claims[:1]:
            self._engine.manifest.check_identity(first.identity, group)
            self.check_source(first.lineage or Lineage(), f"The claim of {group}")
        binding = [*listing.claims[:1], *(each for each in listing.claims if each.deliberate)]
        topics = {claim.lineage.topic for claim in binding if claim.lineage}
        if self.here.topic not in topics:  # claims of format 1 name no topic; partitions do
            states = (self._group_state(name) for name in listing.generations if topic_of(name))
            topics.update(str(topic_of(each.name)) for each in states if each and not each.removed)
        if topics and self.here.topic not in topics and not deliberate:
            raise ConflictError(
                f"The group {self.here.group} counts the topic {', '.join(sorted(topics))}, not "
                f"{self.here.topic}. Check --topic and --group. To add this topic's queries to the "
                f"group's totals, run {command_for('move-store', self._engine, self._settings)}."
            )
        return listing

    def _why_foreign(self, ours: Lineage, listing: Listing) -> str | None:
        here = self.here
        if ours.group != here.group:
            return f"it has counted for the group {ours.group}, not {here.group}"
        if not ours.topic:
            return self._why_foreign_partitions()
        if ours.topic != here.topic:
            return f"it has counted the topic {ours.topic}, not {here.topic}"
        if _is_another_cluster(ours, here):
            return f"it has counted on the cluster {ours.cluster}, and this is {here.cluster}"
        # A recreated topic counts as a gap, but only if this group had read the old topic.
        known = {here.topic_id, *(each.lineage.topic_id for each in listing.claims if each.lineage)}
        if ours.topic_id not in known:
            return f"it has counted another topic named {ours.topic}, which this group never read"
        return None

    def _why_foreign_partitions(self) -> str | None:
        """Check a store of format 1, which records its origin only in its partitions."""
        for name, ours in self._engine.replication.partitions().items():
            is_here = (topic_of(name), ours.origin) == (self.here.topic, self.here.topic_id)
            if not is_here and not is_local(name):
                theirs = self._group_state(name)
                # A removal, or a gap accepted by release 1.0, does not record the earlier origin.
                is_reset = theirs and theirs.epoch > ours.epoch and not theirs.first_origin
                if not theirs or not (
                    is_reset or ours.origin in (theirs.origin, theirs.first_origin)
                ):
                    return f"it has counted {name} of a topic that this group never read"
        return None


def _is_another_cluster(one: Lineage, other: Lineage) -> bool:
    """Whether two lineages are on different clusters.

    Topic ids are globally unique, so equal topic ids mean one cluster even if its id has changed.
    """
    is_same_topic = one.topic_id == other.topic_id != ""
    return not is_same_topic and "" != one.cluster != other.cluster != ""
