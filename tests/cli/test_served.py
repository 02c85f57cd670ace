"""`value-served`, on the same traffic in every kind of log."""

import csv
import gzip
import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support.commands import in_one_line, run_main

QUERY, CLICK = {"id": "q", "ranking": ["07", "b#", "c"]}, {"query_id": "q", "document_id": "b#"}
UBI = [
    {"query_id": "q", "user_query": "why", "query_response_hit_ids": QUERY["ranking"]},
    {"query_id": "q", "action_name": "click", "event_attributes": {"object": {"object_id": "b#"}}},
]
SPAN = {
    "traceId": "q",
    "attributes": [
        {"key": "openinference.span.kind", "value": {"stringValue": "RETRIEVER"}},
        {"key": "output.value", "value": {"stringValue": '[{"id":"07"},{"id":"b#"},{"id":"c"}]'}},
    ],
}
# The ranks mislead, a tie goes to the later id, and one query has no judgments.
RUN = "# a run\nq Q0 c 1 0.5 x\nr Q0 z 1 1 x\nq Q0 07 3 10 x\nq Q0 b# 2 9 x\nq Q0 a 2 9 x\n"


def lines(*records, prefix=""):
    return "".join(f"{prefix}{json.dumps(each)}\n" for each in records)


def parquet(*rows):
    sink = pa.BufferOutputStream()
    pq.write_table(pa.Table.from_pylist(list(rows)), sink)
    return sink.getvalue().to_pybytes()


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives the values that are not 0, and what was printed."""
    monkeypatch.chdir(tmp_path)

    def value(logs, options="", code=0):
        for number, log in enumerate(logs):
            Path(f"log{number}").write_bytes(log.encode() if isinstance(log, str) else log)
        names = [f"log{number}" for number in range(len(logs))]
        line = ["value-served", *names, "--k", "1", "--out", "v.csv", *options.split()]
        printed = in_one_line(run_main(capsys, line, code))
        rows = [] if code else csv.DictReader(Path("v.csv").read_text("utf-8-sig").splitlines())
        return {row["id"]: float(row["value"]) for row in rows if float(row["value"])}, printed

    return value


LOGS = {
    "lines": [lines(CLICK, QUERY, CLICK)],
    "array": [json.dumps([QUERY, CLICK], indent=2).encode("utf-16")],
    "gzip": [gzip.compress(lines(QUERY, CLICK).encode())],
    "csv": ['ID,Ranking\nq,"07,b#,c"\n', "Query ID;Document ID;Grade;Page\nq;b#;1;1\n"],
    "one table": ['query_id,ranking,document_id\nq,"[""07"", ""b#""]",\nq,,b#\n'],
    "decimal comma": [lines(QUERY), "query_id;document_id;grade\nq;b#;1,0\n"],
    "title": [lines(QUERY), "Clicks of March 2025\nquery_id,document_id\nq,b#\n"],
    "parquet": [parquet(QUERY), parquet(CLICK)],
    "ubi bulk": [lines({"index": {"_index": "ubi"}}, UBI[0], {"index": {}}, UBI[1])],
    "ubi search": [json.dumps({"hits": {"hits": [{"_source": each} for each in UBI]}}, indent=1)],
    "ubi tabs": [lines(*UBI, prefix="ubi_events\t")],
    "ubi parquet": [parquet(UBI[0]), parquet(UBI[1])],
    "otlp": [lines({"resourceSpans": [{"scopeSpans": [{"spans": [SPAN]}]}]}), lines(CLICK)],
    "trec": ["q 0 b# 2\nq 0 c -1\nq 0 07 0\n", RUN],
}


@pytest.mark.parametrize("kind", LOGS)
def test_every_kind_of_log_gives_the_same_values(run, kind):
    assert run(LOGS[kind])[0] == {"07": -0.5, "b#": 0.5}


def test_a_row_without_a_document_is_no_click(run):
    values, printed = run([lines(QUERY), "query_id,document_id\nq,\nq,b#\n"])
    assert values == {"07": -0.5, "b#": 0.5}
    assert "Clicks that name no document count for nothing: 1." in printed


def test_graded_qrels(run):
    assert run([RUN, "q 0 07 1\nother 0 x 4\n"], "--graded")[0] == {"07": 0.25}


def test_it_says_what_was_ignored_and_unmatched(run):
    assert "among these: click" in run([lines(*UBI)], "--action buy=1")[1]
    _, printed = run([lines(QUERY, CLICK | {"query_id": "r"}, CLICK | {"document_id": "z"})])
    assert "1 with no such query, 1 on a document that its query did not rank" in printed
    assert "Most feedback is unmatched" in printed


def test_a_catalog_gives_labels_and_owners_before_the_pattern(run):
    Path("catalog.csv").write_text("id,label,owner\nunserved,x,\nb#,x,Bea\n07,,\n")
    log = lines(QUERY | {"label": "x"})
    values, printed = run([log], r"--catalog catalog.csv --owners --owner-pattern \d")
    assert values == {"0": -0.5, "Bea": 0.5}
    assert "not exact" in printed


@pytest.mark.parametrize(
    ("logs", "options", "words"),
    [
        ([lines(QUERY, {"ranking": 3})], "", "log0, line 2: the ranking must be a list"),
        (["query_id,asin\nq,a\n"], "", "--document-id-field"),
        (["query_id,document_id,rank\nq,a,1\n"], "", "no served queries"),
        ([RUN], "", "Give its qrels"),
        ([RUN + "q Q0 d\n"], "", "log0, line 7"),
        ([lines(QUERY), ""], "", "log1 holds no records"),
        ([lines(QUERY)], "--task regression", "Regression cannot"),
        ([lines(QUERY)], "--owners", "--owner-pattern"),
        ([lines(QUERY)], "--action click", "NAME=GRADE"),
        ([lines(QUERY | {"label": "x"})], "", "catalog with labels"),
    ],
)
def test_bad_input(run, logs, options, words):
    assert words in run(logs, options, code=1)[1]
