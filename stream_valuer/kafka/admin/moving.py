"""Operator commands: move a store to a group, or remove a partition from a group."""

from collections.abc import Mapping
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from stream_valuer.engine import Engine, is_local, relabel
from stream_valuer.errors import BrokerError, ConflictError, InputError
from stream_valuer.kafka.client.broker import Broker
from stream_valuer.kafka.client.topics import find_topic
from stream_valuer.kafka.client.writer import Writer
from stream_valuer.kafka.input.partitions import n_hashed
from stream_valuer.kafka.input.records import forward_records
from stream_valuer.kafka.snapshots.lineage import topic_of
from stream_valuer.kafka.snapshots.replicas import Replicas
from stream_valuer.settings import KafkaSettings
from stream_valuer.store.entries import Lineage, Partition


def move_store(directory: Path, settings: KafkaSettings) -> list[str]:
    """Make a store a member of a group, with all its counts. Returns a report, in sentences."""
    with Engine(directory) as engine, closing(Replicas(engine, settings, join=False)) as replicas:
        guard, replication, persist = replicas.guard, engine.replication, replicas.broker.persist
        for name in replication.local_partitions:
            guard.check_local(name, was_member=replication.lineage() is not None)
        theirs, ours = persist(replicas.group_states), replication.partitions()
        names = {name: _name_in_group(state, theirs, guard.here) for name, state in ours.items()}
        _refuse_harm(engine, replicas, theirs)
        persist(lambda: guard.claim(deliberate=True))
        # Where the store and the group have read the same partition, drop the store's state if it
        # has fewer queries. It may have started later, and would then win on position alone.
        dropped = [
            old
            for old, new in names.items()
            if new in theirs and not is_local(new) and ours[old].queries < theirs[new].queries
        ]
        notes = _left_unread(engine, replicas, theirs) + _carry_join(engine, replicas, theirs)
        engine.settle()  # in the new topic, the stored offsets would point to other queries
        for name, state in ours.items():
            if not is_local(name) and state.origin != guard.here.topic_id:
                replication.seal_missing(name, "only the topic that the store has left has them")
    relabel(directory, guard.here, {old: new for old, new in names.items() if old != new}, dropped)
    with Engine(directory) as engine, closing(Replicas(engine, settings)) as replicas:
        replicas.broker.persist(replicas.publish)
        n_queries = engine.status().queries
    return [
        *(
            f"{old}, with {ours[old].queries:,} queries, is now {new}."
            for old, new in names.items()
            if old != new and old not in dropped
        ),
        *notes,
        f"The store is now in the group {settings.group}, which has {n_queries:,} queries with it. "
        f"Queries that it had counted elsewhere count again if they are also in {settings.topic}.",
    ]


def remove_partition(engine: Engine, settings: KafkaSettings, name: str, *, confirmed: bool) -> str:
    """Remove a partition's queries from the group's totals. A dry run unless `confirmed`."""
    if engine.replication.lineage() is None:  # connecting would make the store join the group
        raise InputError(f"The store in {engine.directory} is in no group. Give a worker's --dir.")
    with closing(Replicas(engine, settings)) as replicas:
        broker, topic = replicas.broker, replicas.topics.input
        present = {
            name: each for name, each in engine.replication.partitions().items() if not each.removed
        }
        if (state := present.get(name)) is None:
            raise InputError(
                f"The group {settings.group} has no partition {name!r}. It has "
                f"{', '.join(sorted(present)) or 'none'}."
            )
        numbers = {topic.partition_name(number): number for number in range(topic.n_partitions)}
        first, origin, then = 0, "", ""
        if name in numbers:
            [first] = broker.persist(lambda: broker.first_offsets(topic, [numbers[name]])).values()
            if first and state.origin == topic.id and state.first_origin in ("", topic.id):
                raise ConflictError(
                    f"{name} has counted this group's own topic, which no longer has its first "
                    f"{first:,} records. To remove it would lose them, so it is left as it is."
                )
            origin, then = topic.id, f" The workers then count {name} anew, from offset {first:,}."
        what = f"{name}, with its {state.queries:,} queries, from the group {settings.group}"
        if not confirmed:
            return f"This would remove {what}.{then} Stop the workers, and add --yes to do it."
        engine.replication.remove(name, position=first, origin=origin)
        broker.persist(replicas.publish)
    return f"Removed {what}.{then}"


def _left_unread(engine: Engine, replicas: Replicas, theirs: Mapping[str, Partition]) -> list[str]:
    """A warning, unless the topic that the store leaves is known to be read to its end."""
    left, broker = engine.replication.lineage(), replicas.broker
    if left is None or left.topic_id in ("", replicas.topics.input.id):
        return []
    states = (*engine.replication.partitions().values(), *theirs.values())
    if not (read := [each for each in states if each.origin == left.topic_id]):
        return []
    n_unread = None
    with suppress(BrokerError):  # the user may have no permission for the old topic
        n_unread = broker.persist(partial(_n_unread, broker, left, read))
    if n_unread is None:
        return [f"The old topic {left.topic} cannot be checked. What is unread in it stays behind."]
    return [
        f"{n_unread:,} messages in {left.topic} stay behind unread, and a forwarded one may hold "
        "many records. Unless a store that is still to be moved has counted them, move this one "
        "back, run its worker until it has no lag, and move it again."
    ] * bool(n_unread)


def _n_unread(broker: Broker, left: Lineage, read: list[Partition]) -> int | None:
    """None if this cluster does not have the topic."""
    if (topic := find_topic(broker, left.topic)) is None or topic.id != left.topic_id:
        return None
    numbers, n_unread = range(topic.n_partitions), 0
    firsts = broker.first_offsets(topic, numbers)
    for number, end in broker.end_offsets(topic, numbers).items():
        name = topic.partition_name(number)
        positions = [each.position for each in read if _source(each)[0] == name]
        n_unread += max(0, end - max([firsts[number], *positions]))
    return n_unread


def _carry_join(engine: Engine, replicas: Replicas, theirs: Mapping[str, Partition]) -> list[str]:
    """Write the records that wait for feedback to the new topic. Returns a report, in sentences."""
    left, topic, n_carried = engine.replication.lineage(), replicas.topics.input, 0
    if left is None or left.topic_id in ("", topic.id):
        return []
    joined = [each for each in engine.replication.partitions().values() if each.window]
    joined = [each for each in joined if not is_local(each.name)]
    last = [each for each in joined if each.origin == left.topic_id]
    if any(each.origin == topic.id for each in joined):
        # That topic's join still has the originals of what was carried away. It would take the
        # copies for repeats, and their worth would be taken off all the same.
        return [
            f"The store has read {topic.name} before, and takes up that join again. Feedback on "
            f"the queries that came to {left.topic} will be unmatched."
        ] * bool(last)
    n_partitions = n_hashed(
        topic, theirs.values(), replicas.broker.persist(replicas.n_claimed_partitions)
    )
    with closing(Writer(replicas.broker, topic)) as writer:
        # If the topic that it leaves was never read, as a misspelt one, the join is where it was.
        for name in (each.name for each in last or joined):
            for records, places in engine.pipeline.held_records(name):
                write = partial(forward_records, writer, records, places, n_partitions)
                for fault in replicas.broker.persist(write).values():
                    raise InputError(f"The join of {name} cannot be moved: {fault}")
                n_carried += len(records)
    return [
        f"The join's {n_carried:,} records now wait for feedback in {topic.name}. "
        "Move the old group's other stores too: each has the join of the partitions it read."
    ] * bool(n_carried)


def _refuse_harm(engine: Engine, replicas: Replicas, theirs: Mapping[str, Partition]) -> None:
    here, counted = replicas.guard.here, [each for each in theirs.values() if each.queries]
    for state in counted:
        if "@" in state.name and state.origin == here.topic_id:
            raise ConflictError(
                f"The group {here.group} holds {state.name}, which was counted from the topic "
                f"{here.topic}. To read that topic here would count it twice. Use another --group."
            )
    ours = engine.replication.partitions()
    if engine.replication.lineage() != here and (both := _read_apart(engine, replicas, theirs)):
        raise ConflictError(
            f"The group {here.group} has read {min(both).partition('@')[0]} apart from this store, "
            "so their counts of that source cannot be combined. Use a new --group, and move every "
            "store before you start its workers."
        )
    replicas.guard.check_claims(deliberate=True)
    # This raises if the store and the group have different corpus changes.
    replicas.broker.persist(replicas.changes.catch_up)
    # Counts that came from this store's own former group stand on the same changes.
    has_other_counts = not set(map(_source, counted)) <= set(map(_source, ours.values()))
    if has_other_counts and engine.corpus.version > replicas.changes.n_entries:
        raise ConflictError(
            f"The corpus in {engine.directory} has changes that the group {here.group} lacks, and "
            "moving it would make them for every worker. Nothing was moved. Use a new --group, or "
            "send its queries to this one instead."
        )


def _read_apart(engine: Engine, replicas: Replicas, theirs: Mapping[str, Partition]) -> set[str]:
    """The source partitions that the store and the group have each forwarded without the other."""
    ours, left = engine.replication.partitions(), engine.replication.lineage() or Lineage()
    apart = {
        name
        for each in theirs.values()
        if each.name not in ours and left.group not in each.former_groups
        for name in each.sources
    }
    # Stores of one group may stop without each other's last snapshots. That does harm only once
    # the new group's workers have started, and read on from the older positions.
    if replicas.broker.persist(replicas.read_source_list):
        apart |= _forwarded_further(ours, theirs) & _forwarded_further(theirs, ours)
    return apart & engine.replication.source_positions().keys()


def _forwarded_further(one: Mapping[str, Partition], other: Mapping[str, Partition]) -> set[str]:
    """The source partitions of which `one` knows some forwarding that `other` does not."""
    return {
        source
        for name, state in one.items()
        for source, position in state.sources.items()
        if position > other.get(name, Partition(name)).sources.get(source, 0)
    }


def _name_in_group(state: Partition, theirs: Mapping[str, Partition], here: Lineage) -> str:
    """The name that a moved partition takes in the group.

    If the group already has a partition of the same records, that name is used. If the name would
    collide with a partition of other records, the id of its original topic is appended.
    """
    base, origin = _source(state)
    for other in theirs.values():
        if _source(other) == (base, origin):
            return other.name
    is_taken = state.origin != here.topic_id and (topic_of(base) == here.topic or base in theirs)
    return f"{base}@{origin}" if is_taken and not is_local(base) else base


def _source(state: Partition) -> tuple[str, str]:
    return state.name.partition("@")[0], state.first_origin or state.origin
