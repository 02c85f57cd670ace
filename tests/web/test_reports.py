"""How fresh the routes' reports are, and how seldom they are made."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from stream_valuer.engine import Engine
from stream_valuer.engine.state.periods import ALL_TIME
from stream_valuer.model.records import Change
from stream_valuer.web import reports as module
from stream_valuer.web.reports import Reports


def feed(engine, sample):
    messages = [json.dumps(query).encode() for query in sample.queries()]
    engine.take_local(engine.decode_request(messages))


@pytest.fixture
def engine(tmp_path, sample):
    sample.store(tmp_path, epsilon=0.1).close()
    with Engine(tmp_path) as opened:
        feed(opened, sample)
        yield opened


@pytest.fixture
def trailing(engine, monkeypatch):
    """As on a large corpus, with a clock that stands still."""
    monkeypatch.setattr(module, "_ALWAYS_FRESH_ROWS", 0)
    monkeypatch.setattr(module, "_REFRESH_SECONDS", 1e9)
    monkeypatch.setattr(module, "_STALEST_SECONDS", 1e9)
    return Reports(engine)


def test_a_report_may_trail_queries_but_no_change_or_settling(engine, trailing, sample):
    for step in (trailing.expire, lambda: engine.change([Change("0", label="9")])):
        before = trailing.get(ALL_TIME)
        feed(engine, sample)
        assert trailing.get(ALL_TIME) is before
        step()
        assert trailing.get(ALL_TIME).coverage.queries == before.coverage.queries + 60


def test_a_trailing_report_does_not_make_the_status_exact(engine, trailing, sample):
    engine.settle()
    assert trailing.get(ALL_TIME).coverage.estimated_error == 0
    feed(engine, sample)
    engine.settle(share=0.3)
    assert trailing.status().estimated_error > 0


def test_readers_who_come_together_share_a_report(engine, monkeypatch):
    reports, report, together = Reports(engine), engine.report, threading.Barrier(3)

    def slow_report(span):
        with suppress(threading.BrokenBarrierError):
            together.wait(0.5)  # for readers who would each make their own
        return report(span)

    monkeypatch.setattr(engine, "report", slow_report)
    with ThreadPoolExecutor(3) as readers:
        assert len(set(readers.map(reports.get, [ALL_TIME] * 3))) == 1
