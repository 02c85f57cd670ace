"""A real worker on a store of served rankings, without Kafka."""

import gzip
import json

import pytest

from tests.cli.test_served import CLICK, QUERY, RUN, SPAN, UBI, lines
from tests.support.processes import Worker, run_cli
from tests.support.traffic import make_served_store


@pytest.fixture(scope="module")
def worker(tmp_path_factory):
    with Worker(make_served_store(tmp_path_factory.mktemp("served") / "store")) as started:
        for path in ("status", "values", "harmful", "distribution", "export"):
            assert started.http.get(f"/v1/{path}").status_code == 200  # though it is empty
        yield started


def counts(worker):
    status = worker.status()
    return status["queries"], status["feedback"], status["unmatched_feedback"]


def test_early_feedback_waits_for_its_query_and_repeats_change_nothing(worker):
    queries, feedback, unmatched = counts(worker)
    worker.post("/v1/feedback", {"query_id": "early", "document_id": "ann/1"})
    assert counts(worker) == (queries, feedback + 1, unmatched + 1)
    metrics = worker.http.get("/metrics").text
    assert f'unmatched_feedback{{cause="no_query"}} {unmatched + 1}.0' in metrics
    for _ in range(2):
        worker.post("/v1/queries", {"id": "early", "ranking": ["ann/1"]})
        assert counts(worker) == (queries + 1, feedback + 1, unmatched)
    assert worker.totals()["ann/1"] == worker.totals(owners=True)["ann"] > 0


def test_a_bad_record_refuses_its_request(worker):
    before = counts(worker)
    answer = worker.http.post("/v1/feedback", json=[CLICK, CLICK | {"grade": 5}])
    assert (answer.status_code, counts(worker)) == (422, before)
    assert "from 0 to 1" in answer.json()["detail"]


def test_spans_arrive_gzipped_and_others_are_ignored(worker):
    queries, headers = counts(worker)[0], {"content-type": "application/json"}
    spans = [SPAN | {"traceId": "ab" * 16}, {"traceId": "cd" * 16, "name": "llm"}]
    body = json.dumps({"resourceSpans": [{"scopeSpans": [{"spans": spans}]}]}).encode()
    answer = worker.http.post(
        "/v1/traces", content=gzip.compress(body), headers=headers | {"content-encoding": "gzip"}
    )
    assert (answer.json(), counts(worker)[0]) == ({}, queries + 1)
    assert sum(worker.status()["ignored"].values()) == 1
    assert worker.http.post("/v1/traces", content=b"\xff" * 9).status_code == 400


@pytest.mark.long
def test_send_and_update_reach_the_worker(worker, tmp_path):
    files = {
        "ubi.ndjson": lines(*UBI, UBI[1] | {"action_name": "view"}),
        "native.jsonl": lines({"ranking": QUERY["ranking"]}),
        "table.csv": 'id,ranking\nt,"c,b#"\n',
        "run": RUN,
        "qrels": "q 0 b# 1\n",
        "changes.csv": "id,owner,text\nb#,bob,Beta\nunserved,una,Other\n",
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)

    def command(line):
        return run_cli(*line.split(), "--url", worker.url, cwd=tmp_path).stdout

    queries = counts(worker)[0]
    assert "'action view' 1" in command("send ubi.ndjson")
    for line in ("native.jsonl", "native.jsonl", "table.csv", "run --qrels qrels"):
        assert "Sent 1 record " in command(f"send {line}")
    assert counts(worker)[0] == queries + 4
    assert "2 of 2" in command("update changes.csv")
    assert worker.get("/v1/values/b%23")["owner"] == "bob"
