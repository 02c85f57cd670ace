"""Faults that no interface can cause. Only this module reaches into private attributes."""

from contextlib import ExitStack
from unittest.mock import patch


def transactions_held_up(engine):
    """A context in which the engine's next batch waits, as behind a very slow one."""
    return engine._state.transaction()


def open_view(engine):
    """What a reader holds while it reads: a snapshot of the writer's own database."""
    return engine._state.view()


def seal_meanwhile(backlog, segment):
    """As a full journal would, while the segment is being settled."""
    backlog._ledger.seal(segment, "the journal is full")


def replicas_of(link):
    """To publish snapshots at chosen moments, or never."""
    return link._replicas


def expire_join(link):
    """One round of the job that expires the join, at a chosen moment."""
    link._expire_join()


def fail_after_writes(database, n_writes):
    writers = [database._write] * n_writes
    database._write = lambda writes: writers.pop()(writes)


def stall_next_write(database):
    """As RocksDB does when its flushes fall behind."""
    family = database._families[0]

    class Stalling:
        def write(self, batch, options):
            assert options.no_slowdown
            database._families[0] = family
            raise Exception("Result incomplete: Write stall")

    database._families[0] = Stalling()


def tiny_tasks():
    """A context in which small inputs make many parts, spills, shares and slices of queries."""
    stack = ExitStack()
    for name, value in {
        "formats.traffic.files._PART_BYTES": 20_000,
        "engine.served.scratch.READ_RECORDS": 100,
        "engine.served.scratch._SPILL_WEIGHT": 1_000,
        "engine.served.batch._SHARE_WEIGHT": 6_000,
        "engine.vectors.one_shot._QUICK_TASK": 17,
        "engine.vectors.one_shot._SLOW_TASK": 7,
    }.items():
        stack.enter_context(patch(f"stream_valuer.{name}", value))
    return stack


def forget_forwarding(engine):
    """Sources are read from their start again, as by a worker that was frozen long ago."""
    known = engine.replication.source_positions
    engine.replication.source_positions = lambda: dict.fromkeys(known(), 0)
    return lambda: delattr(engine.replication, "source_positions")


def ids_stored_as_given():
    """A context in which a served store keeps an id such as `7.0`, as release 1.1 did."""
    return patch("stream_valuer.model.served_corpus.normal_ids", lambda ids, urls: ids)
