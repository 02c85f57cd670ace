"""Readers get the latest commit, whatever a writer is doing."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from stream_valuer.store.database import Database


@pytest.mark.parametrize("step", ["feed", "settle"])
def test_readers_are_answered_while_a_commit_is_under_way(tmp_path, sample, monkeypatch, step):
    def read():
        status, values = valuer.status(), valuer.values()
        return status["queries"], status["settled_queries"], values.totals.tolist()

    def stalling(*both):
        commit(*both)
        written.set()
        go_on.wait()

    commit, written, go_on = Database.commit, threading.Event(), threading.Event()
    with sample.store(tmp_path, segment_queries=30) as valuer, ThreadPoolExecutor() as threads:
        sample.feed(valuer)
        before = read()
        monkeypatch.setattr(Database, "commit", stalling)
        writing = threads.submit(valuer.settle if step == "settle" else lambda: sample.feed(valuer))
        try:
            assert written.wait(60)
            assert threads.submit(read).result(60) == before
        finally:
            go_on.set()
        writing.result()
        assert read()[:2] == ((60, 60) if step == "settle" else (120, 0))
