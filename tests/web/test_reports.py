"""How fresh the routes' reports are, and how seldom they are made."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from stream_valuer.engine.state.periods import ALL_TIME
from stream_valuer.web import reports as module
from stream_valuer.web.reports import Reports


@pytest.fixture
def valuer(tmp_path, sample):
    with sample.store(tmp_path, epsilon=0.1) as opened:
        sample.feed(opened)
        yield opened


@pytest.fixture
def trailing(valuer, monkeypatch):
    """As on a large corpus, with a clock that stands still."""
    monkeypatch.setattr(module, "_ALWAYS_FRESH_ROWS", 0)
    monkeypatch.setattr(module, "_REFRESH_SECONDS", 1e9)
    monkeypatch.setattr(module, "_STALEST_SECONDS", 1e9)
    return Reports(valuer._engine)


def test_a_report_may_trail_queries_but_no_change_or_settling(valuer, trailing, sample):
    for step in (trailing.expire, lambda: valuer.put_document("0", label=9)):
        before = trailing.get(ALL_TIME)
        sample.feed(valuer)
        assert trailing.get(ALL_TIME) is before
        step()
        assert trailing.get(ALL_TIME).coverage.queries == before.coverage.queries + 60


def test_a_trailing_report_does_not_make_the_status_exact(valuer, trailing, sample):
    valuer.settle()
    assert trailing.get(ALL_TIME).coverage.estimated_error == 0
    sample.feed(valuer)
    valuer.settle(0.3)
    assert trailing.status().estimated_error > 0


def test_readers_who_come_together_share_a_report(valuer, monkeypatch):
    reports, together = Reports(valuer._engine), threading.Barrier(3)
    make = reports._make
    monkeypatch.setattr(reports, "_make", lambda *what: (together.wait(60), make(*what))[1])
    with ThreadPoolExecutor(3) as readers:
        assert len(set(readers.map(reports.get, [ALL_TIME] * 3))) == 1
