"""Keeping this worker's copy of every partition in step with the group's.

One rule moves state in both directions: of two states of a partition, the more advanced wins.
Every state is a true account of the input up to its position, so it never matters who wrote it.
"""

import threading
import time
from collections.abc import Collection
from contextlib import ExitStack

from msgspec.structs import replace

from stream_valuer.engine.engine import Engine
from stream_valuer.kafka.broker import Broker
from stream_valuer.kafka.catalog import Advance, Listing
from stream_valuer.kafka.changes import ChangeLog
from stream_valuer.kafka.snapshot_topic import SnapshotTopic
from stream_valuer.kafka.topics import open_topics
from stream_valuer.settings import KafkaSettings
from stream_valuer.store.entries import Partition


class Replicas:
    """Creating it connects, and takes what the group has. Safe to share between threads."""

    def __init__(self, engine: Engine, settings: KafkaSettings) -> None:
        self.engine = engine
        self._adopting = threading.Lock()
        self._reading: frozenset[str] = frozenset()  # nothing replaces these under their reader
        with ExitStack() as stack:
            broker = self.broker = Broker(settings)
            stack.callback(broker.close)
            self.topics = broker.persist(lambda: open_topics(broker))
            self._snapshots = SnapshotTopic(broker, self.topics.snapshots)
            stack.callback(self._snapshots.close)
            self.changes = ChangeLog(engine, broker, self.topics.changes)
            stack.callback(self.changes.close)
            broker.persist(self._join)
            self._stack = stack.pop_all()

    def close(self) -> None:
        self._stack.close()

    def follow(self) -> None:
        """Take the group's changes, and its news of the partitions that others read."""
        self.changes.catch_up()
        listing = self._snapshots.catalog.read()
        for name in listing.generations.keys() - {self.engine.replication.local_partition}:
            with self._adopting:
                if name not in self._reading and not self.broker.stopping.is_set():
                    self._adopt(name, listing)
        for heartbeat in listing.heartbeats:
            if self._progress(heartbeat.partition) >= heartbeat.progress:
                self.engine.replication.vouch(heartbeat.partition, heartbeat.time)

    def claim(self, names: Collection[str]) -> None:
        """Bring partitions to their most advanced state, and keep them so until `release`."""
        with self._adopting:
            listing = self._snapshots.catalog.read()
            for name in names:
                self._adopt(name, listing)
            self._reading |= set(names)

    def release(self) -> None:
        self._reading = frozenset()

    def known_state(self, name: str) -> Partition | None:
        """None if no worker has ever read the partition."""
        if state := self.engine.replication.partitions().get(name):
            return state
        manifests = self._snapshots.catalog.read().of_partition(name).manifests
        # With every snapshot damaged, only the whole input can stand in for them.
        return Partition(name) if any(each.state == "damaged" for each in manifests) else None

    def publish(self) -> None:
        """Publish every state that is ahead of the topic's, and vouch for our idle partitions."""
        ours = self._reading | {self.engine.replication.local_partition}
        for name in ours:
            self.engine.replication.vouch(name, time.time())
        listing, idle = self._snapshots.catalog.read(), []
        for name, state in self.engine.replication.partitions().items():
            if state.progress > listing.of_partition(name).progress:
                with self.engine.observer.timed("publish"):
                    snapshot = self.engine.replication.export(name)
                    if name not in ours:  # its reader may know more by now
                        older = replace(snapshot.partition, as_of=state.as_of)
                        snapshot = replace(snapshot, partition=older)
                    self._snapshots.publish(snapshot)
            elif name in ours:
                idle.append(state)
        if idle:
            self._snapshots.beat(idle)
        listing, now = self._snapshots.catalog.read(), time.time()
        if obsolete := [old for name in ours for old in listing.of_partition(name).obsolete(now)]:
            self._snapshots.retire(obsolete)

    def _join(self) -> None:
        identity = self._snapshots.agree_on_identity(self.engine.manifest.identity())
        self.engine.replication.check_identity(identity, f"the group {self.broker.settings.group}")
        self.changes.link()
        # A store from a backup may be behind its own partition's snapshot, whose queries it lacks.
        local = self.engine.replication.local_partition
        self._adopt(local, self._snapshots.catalog.read())
        for number in self.engine.replication.missing_queries(local):
            self.engine.refill(number, {})
        self.follow()

    def _adopt(self, name: str, listing: Listing) -> None:
        while (generations := listing.of_partition(name)).progress > self._progress(name):
            if snapshot := self._snapshots.fetch(generations.complete[0]):
                if snapshot.corpus_version > self.engine.corpus.version:
                    self.changes.catch_up()
                self.engine.replication.adopt(snapshot)
                return
            listing = self._snapshots.catalog.read()

    def _progress(self, name: str) -> Advance:
        state = self.engine.replication.partitions().get(name)
        return state.progress if state else ()
