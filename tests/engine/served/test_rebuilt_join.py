"""A worker that takes a partition over must go on as the one that had it would."""

import json
import time

from stream_valuer.engine.engine import Engine
from stream_valuer.engine.intake import TopicRecord
from stream_valuer.model.records import Change
from stream_valuer.settings import JournalSettings
from tests.support import topics
from tests.support.traffic import make_served_store


def partition(add_documents):
    return topics.partition("in-0", "o", lambda _: None, add_documents)


def test_a_rejected_query_earns_nothing_though_another_worker_adds_its_documents(tmp_path):
    messages = [
        {"id": "q1", "ranking": ["a"]},
        {"id": "q2", "ranking": ["x", "y", "z"]},
        {"query_id": "q2", "document_id": "x"},
    ]
    log = [TopicRecord(json.dumps(m).encode(), at, time.time()) for at, m in enumerate(messages)]
    settings = JournalSettings(max_served_documents=3)
    with (
        Engine(make_served_store(tmp_path / "first"), settings) as first,
        Engine(make_served_store(tmp_path / "second"), settings) as second,
    ):

        def add_beside_another_worker(changes):
            first.change(changes)
            first.change([Change(each) for each in "xyz"])

        first.pipeline.take_records(partition(add_beside_another_worker), log[:2], 2)
        second.replication.changes.apply([first.replication.changes.entry(v) for v in (1, 2)])
        exported = first.replication.export("in-0")
        assert second.replication.adopt(exported.snapshot, exported.fetch)
        second.pipeline.restore(partition(second.change), topics.History(log))
        for engine in (first, second):
            engine.pipeline.take_records(partition(engine.change), log[2:], 3)
            status = engine.status()
            assert (status.queries, status.rejected, status.utility) == (1, 1, 0)
