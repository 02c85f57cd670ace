"""Looking into a store's folder, as the commands do. A writer may have it open."""

from stream_valuer.engine import ALL_TIME, Engine
from stream_valuer.engine.state.state import State
from stream_valuer.model.records import no_progress


def report_of(folder, span=ALL_TIME):
    with Engine(folder, read_only=True) as engine:
        return engine.report(span)


def faults_in(folder):
    with Engine(folder, read_only=True) as engine:
        return [fault for found in engine.verify().values() for fault in found]


def entries_in(folder):
    """Of the database: whether each is in the journal, its key and its value."""
    with State(folder, read_only=True) as state:
        return list(state.everything())


def try_pruning(folder, queries):
    with Engine(folder, read_only=True) as engine:
        return engine.pipeline.try_pruning(engine.report(), lambda: queries, no_progress)
