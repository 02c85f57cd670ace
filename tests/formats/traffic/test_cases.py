"""Small logs in the shapes that search and RAG systems write, each with its right values.

A refusal is followed by the command that it advises, which must give the right values.
"""

import csv
import shlex
from pathlib import Path

import pytest

from tests.support.commands import in_one_line, run_main

CASES = Path(__file__).with_name("cases")

# At K = 1. One query ranks a, b, c with a click on b, and another c, a, d with clicks on c and d.
CLICKS = {"a": -1 / 3, "b": 1 / 4, "c": 5 / 12, "d": 1 / 6}
# The first query's answer is liked, and the second's disliked.
LIKED = {"a": 0.5, "b": 0, "c": 0, "d": 0}
VOTED = LIKED | {"c": -0.5}
PAGES = {"a": -1 / 6, "b": -1 / 6, "c": 1 / 3, "d": 0}
QUEPID = {"a": -5 / 18, "b": 1 / 4, "c": 17 / 36, "d": 1 / 18}


def named(*ids):
    return dict(zip(ids, CLICKS.values(), strict=True))


ADDRESSES = named(*(f"https://example.org/{each}" for each in "abcd"))
NEWS = named("N11", "N12", "N13", "N14")
ALGOLIA = "s.jsonl e.json --ranking-field hits.objectID --query-id-field queryID"
QUEPID_FIELDS = (
    "s.jsonl r.csv --query-id-field query --document-id-field docid --grade-field rating"
)
THUMBS = "s.jsonl f.jsonl --query-id-field message_id"
DIFY = "--ranking-field retriever_resources.segment_id"

# A folder, the arguments, and the values. Then any words that must be printed.
RIGHT = [
    ("01/impression-rows", "imp.csv", CLICKS, "rank from 'position'"),
    ("01/impression-rows", "imp.csv --ranking-field document_id --query-id-field query_id", CLICKS),
    ("01/impression-rows", "imp.csv --grade-field clicked", CLICKS),
    ("01/impression-clicks-file", "imp.csv c.csv", CLICKS),
    ("01/impression-clicks-file", "c.csv imp.csv --ranking-field doc_id", CLICKS),
    ("01/impression-clicks-file", "imp.csv c.csv --rank-field rank", CLICKS),
    ("01/ubi-impressions", "e.jsonl", CLICKS),
    ("02/impression-beside", "s.jsonl imp.csv", CLICKS),
    ("02/impression-beside", "s.jsonl imp.csv --grade-field clicked", CLICKS),
    ("02/events-unnamed", "s.jsonl e.csv", CLICKS, "'action impression' 3"),
    ("02/events-unnamed", "s.jsonl e.csv --action click=1", CLICKS),
    ("02/events-unnamed", "s.jsonl u.csv --action click=1", CLICKS),
    ("02/events-unnamed", "s.jsonl e.csv --action-field event", CLICKS),
    ("02/typo-grade", "s.jsonl e.csv --grade-field clicked", CLICKS),
    ("03", QUEPID_FIELDS, CLICKS, "'not judged' 1"),
    ("03", "s.jsonl r.csv", CLICKS),
    ("04", "s.jsonl f.jsonl", VOTED),
    ("04", "s.jsonl f.jsonl --grade-field rating", LIKED),
    ("04", "s.jsonl f.jsonl --action-field rating --action like=1 --action dislike=0", LIKED),
    ("05", "q.jsonl e.jsonl", CLICKS),
    ("06", "s.jsonl", PAGES),
    ("07/position-order", "s.jsonl c.csv --ranking-field hits.id", CLICKS),
    ("07/position-order", "s.jsonl c.csv", CLICKS, "rank from 'hits.rank'"),
    (
        "07/ties",
        "run.txt --qrels qrels.txt",
        {"a": -1 / 12, "b": 1 / 4, "c": -1 / 12, "d": 5 / 12},
        "pass --rank-field rank",
    ),
    ("07/ties", "run.txt --qrels qrels.txt --rank-field rank", CLICKS),
    ("08", "s.jsonl f.jsonl", LIKED | {"c": 0.5}, "read them with --vote-field"),
    ("08", "s.jsonl f.jsonl --vote-field grade", LIKED),
    ("09/pipes-comma", "e.csv", named("Terms, 2025.pdf", "Fees.pdf", "Returns.pdf", "Help.pdf")),
    ("09/spaces", "e.csv", NEWS),
    ("09/newlines", "e.csv", NEWS),
    ("09/objects-in-cell", "e.csv", CLICKS),
    ("09/objects-in-cell", "e.csv --ranking-field ranking.id", CLICKS),
    ("09/pipes", "e.csv", CLICKS),
    ("09/pipes", "e.jsonl", CLICKS),
    ("09/pipes", "f.jsonl --ranking-field ctx --relevant-field gold", CLICKS),
    (
        "10/posthog-json",
        "s.jsonl e.csv --action-field event --query-id-field properties.search_id "
        "--document-id-field properties.doc",
        CLICKS,
    ),
    ("10/posthog-json", "s.jsonl e.csv", CLICKS),
    *(
        ("10/json-string", f"{log} c.csv --ranking-field output.documents.id {more}", CLICKS)
        for log in ("o.jsonl", "o.csv")
        for more in ("", "--query-id-field traceId")
    ),
    (
        "11/nested-citations",
        "r.jsonl --ranking-field retrievalResults.location.s3Location.uri "
        "--relevant-field citations.retrievedReferences.location.s3Location.uri",
        CLICKS,
    ),
    (
        "11/algolia-envelope",
        f"{ALGOLIA} --document-id-field objectIDs --action-field eventType",
        CLICKS,
    ),
    (
        "11/algolia-envelope",
        f"{ALGOLIA} --query-id-field events.queryID --document-id-field events.objectIDs",
        CLICKS,
    ),
    ("11/algolia-envelope", "s.jsonl e.json", CLICKS),
    (
        "11/dify-envelope",
        "m.json --ranking-field data.retriever_resources.segment_id --query-id-field data.id",
        VOTED,
    ),
    ("11/dify-envelope", "m.json --grade-field data.feedback.rating", LIKED),
    (
        "12/metarank",
        "e.jsonl --ranking-field items.id --query-id-field ranking --query-id-field id "
        "--document-id-field item --action-field type --time-field timestamp",
        CLICKS,
    ),
    (
        "12/ga4",
        "e.jsonl --ranking-field items.item_id --document-id-field items.item_id --query-id-field "
        "search_id --action-field event_name --action select_item=1 --time-field event_timestamp",
        CLICKS,
    ),
    (
        "12/dify-same-record",
        f"m.jsonl {DIFY} --action-field feedback.rating --action like=1 --action dislike=0",
        LIKED,
    ),
    ("12/dify-same-record", "n.csv", LIKED),
    ("13/thumbs-minus", f"{THUMBS} --grade-field annotation.rating --grade-scale=-1:1", LIKED),
    ("13/thumbs-minus", f"{THUMBS} --vote-field annotation.rating", VOTED),
    ("13/rating-5", "s.jsonl f.csv --grade-scale 1:5", CLICKS),
    ("13/quepid", "s.jsonl --qrels r.csv --graded", QUEPID),
    ("13/quepid", f"{QUEPID_FIELDS} --grade-scale 0:3", QUEPID),
    (
        "13/float-qrels",
        "run.txt --qrels qrels.txt --graded",
        {"a": -7 / 48, "b": 1 / 8, "c": 23 / 48, "d": 1 / 24},
    ),
    ("14/beir-qrels", "run.txt --qrels test.tsv", CLICKS),
    ("14/beir-qrels", "s.jsonl --qrels qrels.txt", CLICKS),
    ("14/beir-qrels", "s.jsonl --qrels test.tsv", CLICKS),
    ("14/beir-qrels", "s.jsonl test.tsv", CLICKS),
    ("14/msmarco-run", "run.tsv --qrels qrels.txt", CLICKS),
    ("15", "run.txt --qrels qrels.txt", named("Annual report.pdf", "b", "c", "d")),
    (
        "16/url-tracking",
        "s.jsonl c.csv",
        None,
        "served id 'https://example.org/b'",
        "--normalize-urls",
    ),
    ("16/url-tracking", "s.jsonl c.csv --normalize-urls", ADDRESSES),
    ("16/url-variants", "s.jsonl", None, "count as two documents", "--normalize-urls"),
    ("16/url-variants", "s.jsonl --normalize-urls", ADDRESSES),
    ("16/zeros", "s.jsonl c.csv", None, "served id '0102': leading zeros were lost"),
    ("16/zeros", "s.jsonl d.csv", named("0101", "0102", "1103", "1104")),
    ("16/sci-ids", "s.jsonl c.csv", None, "a spreadsheet has rounded it"),
    ("17/timestamp-key", "s.jsonl c.csv", CLICKS, "time from 'timestamp'"),
    ("17/us-dates", "s.jsonl c.csv", CLICKS),
    ("18/usual-names", "s.jsonl c.csv", CLICKS),
    ("18/usual-names", "s.jsonl d.csv", CLICKS),
    ("18/no-ranking-id", "s.jsonl c.csv", CLICKS),
    ("18/no-ranking-id", "s.jsonl d.csv --skip-bad", CLICKS, "Skipped d.csv, line 5"),
    ("19", "log.parquet", CLICKS, "ignored: 'bm25_scores', 'rerank_scores'"),
    ("20", "s.jsonl c.csv", CLICKS),
    ("21", "spans.jsonl", {"c": 1, "b": 0}, "over 1 query"),
    ("22", "ubi-page2.jsonl", PAGES, "over 1 query"),
    ("22", "ubi-data-prepper.jsonl", {"a": -0.5, "b": 0.5}),
    ("22", "ubi-search-reply-first-page.json", {"a": -0.5, "b": 0.5}, "holds 2 of 5,000 hits"),
]

REFUSED = [
    (
        "01/impression-rows",
        "imp.csv --ranking-field document_id --relevant-field clicked",
        "--relevant-field would do nothing",
    ),
    ("02/typo-grade", "s.jsonl e.csv --grade-field klicked", "klicked matches no field"),
    ("13/thumbs-minus", f"{THUMBS} --grade-field annotation.rating", "--grade-scale"),
    (
        "13/thumbs-minus",
        f"{THUMBS} --grade-field annotation.rating",
        "--vote-field annotation.rating",
    ),
    ("13/rating-5", "s.jsonl f.csv", "--grade-scale"),
    ("13/rating-5", "s.jsonl f.csv --graded", "--grade-scale"),
    ("13/quepid", f"{QUEPID_FIELDS} --graded", "--grade-scale"),
    (
        "14/trec-no-overlap",
        "run.txt --qrels qrels.txt",
        "such as 'q1.1', and the logs such as 'q1'",
    ),
    ("18/no-ranking-id", "s.jsonl d.csv", "--skip-bad"),
    ("18/usual-names", "s.jsonl c.csv --action click=1", "--action would do nothing"),
    ("18/usual-names", "s.jsonl c.csv --grade-scale 1:5", "--grade-scale would do nothing"),
    ("18/usual-names", "s.jsonl c.csv --evaluation helpful", "Check --evaluation"),
]


@pytest.fixture
def run(monkeypatch, capsys):
    def command(case, line, code=0):
        number, _, inner = case.partition("/")
        monkeypatch.chdir(next(CASES.glob(f"{number}-*")) / inner)
        return run_main(capsys, shlex.split(line), code)

    return command


def values_in(output):
    return {row["id"]: float(row["value"]) for row in csv.DictReader(output.out.splitlines(True))}


@pytest.mark.parametrize("case", RIGHT, ids=lambda case: f"{case[0]} {case[1]}")
def test_the_right_values(run, case):
    folder, arguments, values, *words = case
    output = run(folder, f"value-served {arguments} --k 1 --out -")
    assert values is None or values_in(output) == pytest.approx(values)
    assert [each for each in words if each not in in_one_line(output)] == [], output.err
    assert words or "Warning" not in output.err


@pytest.mark.parametrize(("case", "arguments", "words"), REFUSED)
def test_a_refusal_names_its_remedy(run, case, arguments, words):
    assert words in in_one_line(run(case, f"value-served {arguments} --k 1 --out -", 1))


@pytest.mark.parametrize(
    ("case", "logs", "values"),
    [
        ("01/impression-clicks-file", ["imp.csv", "c.csv"], CLICKS),
        ("01/impression-rows", ["imp.csv"], CLICKS),
        ("01/ubi-impressions", ["e.jsonl"], CLICKS),
        ("02/impression-beside", ["imp.csv", "s.jsonl"], CLICKS),
        ("04", ["f.jsonl", "s.jsonl"], VOTED),
        ("06", ["s.jsonl"], PAGES),
        ("13/quepid", ["s.jsonl --qrels r.csv --graded"], QUEPID),
        ("17/timestamp-key", ["s.jsonl", "c.csv"], CLICKS),
        ("20", ["s.jsonl", "c.csv"], CLICKS),
        ("22", ["ubi-page2.jsonl"], PAGES),
    ],
)
def test_a_store_gives_the_same_values_and_counts_each_log_once(run, tmp_path, case, logs, values):
    run(case, f"init --served --k 1 --dir {tmp_path}")
    for log in logs * 2:
        run(case, f"replay {log} --dir {tmp_path}")
    assert values_in(run(case, f"export --dir {tmp_path} --out -")) == pytest.approx(values)
    run(case, f"verify --dir {tmp_path}")


def test_searches_with_a_timestamp_are_paid_in_their_own_month(run, tmp_path):
    run("17/timestamp-key", f"init --served --k 1 --dir {tmp_path}")
    for log in ("s.jsonl", "c.csv"):
        run("17/timestamp-key", f"replay {log} --dir {tmp_path}")
    span = "--since 2026-03 --until 2026-04 --budget 100 --out -"
    rows = csv.DictReader(run("17", f"payouts --dir {tmp_path} {span}").out.splitlines())
    assert {row["id"]: float(row["amount"]) for row in rows} == {"a": 0, "b": 30, "c": 50, "d": 20}
