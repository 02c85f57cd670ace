"""Looking into a store."""

from stream_valuer.model.records import no_progress


def try_pruning(engine, queries):
    return engine.pipeline.try_pruning(engine.report(), lambda: queries, no_progress)
