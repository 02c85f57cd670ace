"""Keep this worker's copy of every partition in step with the group's.

One rule governs both publishing and adopting: of two states of a partition, the more advanced wins.
Every state correctly accounts for the input up to its position, so its writer does not matter.
"""

import threading
import time
from collections.abc import Collection
from contextlib import ExitStack

from msgspec.structs import replace

from stream_valuer.engine import Engine, Fetch
from stream_valuer.errors import BrokerError
from stream_valuer.kafka.client.broker import Broker
from stream_valuer.kafka.client.topics import open_topics
from stream_valuer.kafka.snapshots.changes import ChangeLog
from stream_valuer.kafka.snapshots.directory import Advance, Listing, SourceList
from stream_valuer.kafka.snapshots.lineage import LineageGuard, lineage_of
from stream_valuer.kafka.snapshots.topic import SnapshotTopic
from stream_valuer.settings import KafkaSettings
from stream_valuer.store.entries import Partition
from stream_valuer.store.snapshot import Export, PartitionSnapshot


class Replicas:
    """Publishes this store's snapshots and adopts those of other workers. Thread-safe.

    The constructor connects to Kafka and adopts the group's state.
    """

    def __init__(self, engine: Engine, settings: KafkaSettings, *, join: bool = True) -> None:
        """With `join=False` the store is not checked, and the caller must not publish or adopt."""
        self.engine = engine
        self._adopting = threading.Lock()
        self._reading: frozenset[str] = frozenset()  # claimed, so never replaced by a snapshot
        self.source_lag: dict[str, int] = {}  # by topic, updated by each source's reader
        self.source_list: SourceList | None = None  # as of the last `follow`
        with ExitStack() as stack:
            broker = self.broker = Broker(settings)
            stack.callback(broker.close)
            self.topics = broker.persist(lambda: open_topics(broker))
            self._snapshots = SnapshotTopic(broker, self.topics.snapshots)
            stack.callback(self._snapshots.close)
            self.changes = ChangeLog(engine, broker, self.topics.changes)
            stack.callback(self.changes.close)
            here = broker.persist(lambda: lineage_of(broker, self.topics.input))
            n_partitions = self.topics.input.n_partitions
            self.guard = LineageGuard(
                engine, settings, here, n_partitions, self._snapshots, self.group_state
            )
            if join:
                broker.persist(self._join)
            self._stack = stack.pop_all()

    def close(self) -> None:
        self._stack.close()

    def follow(self) -> None:
        """Apply the group's corpus changes, and adopt other workers' newer snapshots."""
        self.changes.catch_up()
        listing = self._snapshots.directory.read()
        self.source_list = listing.sources
        for name in listing.generations:
            with self._adopting:
                if name in self._reading:
                    self._check_epoch(name, listing)
                elif name in self.engine.replication.local_partitions:
                    self._follow_copy(name, listing)
                elif not self.broker.stopping.is_set():
                    self._adopt(name, listing)
        for heartbeat in listing.heartbeats:
            if self._progress(heartbeat.partition) >= heartbeat.progress:
                self.engine.replication.confirm_current(heartbeat.partition, heartbeat.time)

    def read_source_list(self) -> SourceList | None:
        return self._snapshots.directory.read().sources

    def write_source_list(self, sources: SourceList) -> None:
        self._snapshots.declare(sources)

    def claim(self, names: Collection[str]) -> None:
        """Adopt these partitions' best snapshots, and reserve them for reading until `release`."""
        with self._adopting:
            listing = self._snapshots.directory.read()
            for name in names:
                self._adopt(name, listing)
            self._reading |= set(names)

    def release(self) -> None:
        self._reading = frozenset()

    def known_state(self, number: int) -> Partition | None:
        """The state to resume an input partition from. None if it may start at any offset."""
        name = self.topics.input.partition_name(number)
        if state := self.engine.replication.partitions().get(name):
            return state
        manifests = self._snapshots.directory.read().of_partition(name).manifests
        # Count from offset 0 if all snapshots are damaged, or the partition was added later.
        is_damaged = any(each.state == "damaged" for each in manifests)
        return Partition(name) if is_damaged or number >= self.n_claimed_partitions() else None

    def n_claimed_partitions(self) -> int:
        """How many partitions the input topic had when the group first claimed it."""
        claims = self._snapshots.directory.read().claims
        counts = (each.n_partitions for each in claims if each.lineage == self.guard.here)
        return next(filter(None, counts), self.topics.input.n_partitions)

    def group_states(self) -> dict[str, Partition]:
        names = self._snapshots.directory.read().generations
        return {name: state for name in names if (state := self.group_state(name))}

    def group_state(self, name: str) -> Partition | None:
        """A partition's state in the group's best readable snapshot, regardless of this store's."""
        while complete := self._snapshots.directory.read().of_partition(name).complete:
            if state := self._snapshots.read(complete[0], lambda snapshot, _: snapshot.partition):
                return state
        return None

    def publish(self) -> None:
        """Publish each state that is ahead of the topic's, and heartbeats for idle ones."""
        replication = self.engine.replication
        ours = self._reading | {replication.local_partition}
        for name in ours:
            replication.confirm_current(name, time.time())
        listing, idle, published = self._snapshots.directory.read(), [], set()
        for name, state in replication.partitions().items():
            if state.progress > listing.of_partition(name).progress:
                with self.engine.observer.timed("publish"):
                    export = replication.export(name)
                    if name not in ours:  # another worker reads it, so do not make it look fresher
                        older = replace(export.snapshot.partition, as_of=state.as_of)
                        export = Export(replace(export.snapshot, partition=older), export.parts)
                    self._snapshots.publish(export, listing.of_partition(name))
                published.add(name)
            elif name in ours:
                idle.append(state)
        if idle:
            self._snapshots.beat(idle)
        self._snapshots.retire(ours | published)

    def _join(self) -> None:
        self.guard.admit()
        self.changes.link()
        self.follow()
        # A restored store may adopt a snapshot of its own local partition without having its
        # queries. Those can never be settled, so seal them.
        for name in self.engine.replication.local_partitions:
            self.engine.replication.seal_missing(name, "only the store that was copied had them")

    def _follow_copy(self, name: str, listing: Listing) -> None:
        """Follow this store's local partition, which a copy of the store may also publish."""
        if listing.of_partition(name).progress <= self._progress(name):
            return
        self.guard.check_local(name)
        ours, theirs = self.engine.replication.partitions().get(name), self.group_state(name)
        # The copy may have sealed these queries.
        is_settling = self.engine.replication.can_settle(name)
        if not (ours and theirs and ours.queries >= theirs.queries and is_settling):
            self._adopt(name, listing)

    def _adopt(self, name: str, listing: Listing) -> None:
        while (generations := listing.of_partition(name)).progress > self._progress(name):
            if self._snapshots.read(generations.complete[0], self._take) is not None:
                return
            listing = self._snapshots.directory.read()

    def _take(self, snapshot: PartitionSnapshot, fetch: Fetch) -> bool:
        self.guard.check_source(snapshot.lineage, f"The snapshot of {snapshot.partition.name}")
        if snapshot.corpus_version > self.engine.corpus.version:
            self.changes.catch_up()
        return self.engine.replication.adopt(snapshot, fetch)

    def _check_epoch(self, name: str, listing: Listing) -> None:
        """Raise if an operator has reset a partition being read.

        Further reading would not count.
        """
        if listing.of_partition(name).progress[:1] > (self._progress(name)[:1] or (0,)):
            raise BrokerError(
                f"An operator has reset {name} while this worker was reading it. Start the worker "
                "again: it will follow."
            )

    def _progress(self, name: str) -> Advance:
        state = self.engine.replication.partitions().get(name)
        return state.progress if state else ()
