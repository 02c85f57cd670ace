"""The HTTP API of a real worker."""

import csv
import io
import json
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from urllib.parse import quote

import numpy as np
import pyarrow.parquet as pq
import pytest
from prometheus_client.parser import text_string_to_metric_families

from stream_valuer.model.limits import MAX_BODY_BYTES
from stream_valuer.web.schemas import Payouts
from tests.support.commands import run_here
from tests.support.processes import Worker, run_cli

ODD_IDS = ["a/b", "50%", "line\nbreak", "é ?#"]
IDS = [*ODD_IDS, *(f"doc-{row}" for row in range(len(ODD_IDS), 300))]


def start(folder, sample, *arguments):
    owners = [f"owner-{row % 3}" for row in range(300)]
    sample.store(folder, ids=IDS, owners=owners, metric="cosine", analyst=True).close()
    return Worker(folder, "--settle-every", 0, *arguments)


@pytest.fixture(scope="module")
def settled(tmp_path_factory, sample):
    """Tests must leave its values alone."""
    with start(tmp_path_factory.mktemp("store"), sample) as worker:
        worker.post("/v1/queries", sample.queries())
        assert worker.post("/v1/settle")["settled"] == 60
        yield worker


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("store")


@pytest.fixture(scope="module")
def worker(folder, sample):
    with start(folder, sample, "--max-pending-mb", 0.05) as running:
        yield running


def test_pages_run_through_every_value_in_order(settled):
    totals = settled.totals()
    for order, sign in (("top", -1), ("bottom", 1)):
        pages = [
            settled.get("/v1/values", order=order, limit=70, offset=n) for n in range(0, 420, 70)
        ]
        listed = [row["id"] for page in pages for row in page["values"]]
        assert listed == sorted(IDS, key=lambda name: sign * totals[name])
    assert (pages[0]["count"], pages[0]["queries"], pages[0]["settled_share"]) == (300, 60, 1)
    assert sum(totals.values()) / 60 + pages[0]["analyst"] == pytest.approx(pages[0]["utility"])


def test_verdicts_filter_and_are_explained(settled):
    counts = settled.get("/v1/distribution")["verdicts"]
    assert sum(counts.values()) == 300
    for verdict, count in counts.items():
        rows = settled.get("/v1/values", verdict=verdict, limit=300)["values"]
        assert [row["verdict"] for row in rows] == [verdict] * count
    [row] = settled.get("/v1/values", search="a/")["values"]
    why = settled.get("/v1/explain/a/b")
    assert all(why[name] == row[name] for name in ("id", "verdict", "retrieved", "relevant"))
    assert f"retrieved for {row['retrieved']} of 60 queries" in why["summary"]


def test_filters_combine(settled, sample):
    rows = settled.get("/v1/values", label="2", owner="owner-1", prefix="doc-1")["values"]
    wanted = [IDS[row] for row in range(1, 300, 3) if sample.labels[row] == 2]
    assert {row["id"] for row in rows} == {name for name in wanted if name.startswith("doc-1")}
    assert rows
    assert settled.get("/v1/values", label="none such")["count"] == 0


@pytest.mark.parametrize("name", ODD_IDS)
def test_any_id_can_be_looked_up(settled, name):
    totals, document = settled.totals(), settled.get(f"/v1/values/{quote(name, safe='')}")
    assert (document["id"], document["total"]) == (name, totals[name])
    assert document["value"] == totals[name] / 60
    assert document["rank"] == 1 + sum(total > totals[name] for total in totals.values())
    [period] = settled.get(f"/v1/history/{quote(name, safe='')}")["periods"]
    assert (period["total"], period["queries"]) == (totals[name], 60)


def test_harmful_documents_and_the_distribution(settled):
    totals = settled.totals()
    negative = sorted((name for name in IDS if totals[name] < 0), key=totals.get)
    assert [row["id"] for row in settled.get("/v1/harmful", limit=300)["values"]] == negative
    histogram = settled.get("/v1/distribution", bins=12)
    values = np.array(list(totals.values())) / 60
    assert histogram["counts"] == np.histogram(values, histogram["edges"])[0].tolist()
    assert 0 in histogram["edges"]
    assert histogram["negative"] == len(negative) > 0


def test_owners_and_payouts(settled):
    totals, owners = settled.totals(), settled.get("/v1/owners")
    for owner in owners["owners"]:
        theirs = IDS[int(owner["id"][-1]) :: 3]
        assert owner["documents_total"] == pytest.approx(sum(totals[name] for name in theirs))
    shared = sum(owner["value"] for owner in owners["owners"]) + owners["analyst"]
    assert shared == pytest.approx(owners["utility"])
    payouts = settled.get("/v1/payouts", budget="100.01")
    assert sum(Decimal(row["amount"]) for row in payouts["payouts"]) == Decimal("100.01")
    assert sorted(row["kind"] for row in payouts["payouts"]) == ["analyst", *["owner"] * 3]
    assert "60 queries, 100% of them settled" in payouts["statement"]


@pytest.mark.parametrize("limit", [1, 5, 2**31])
def test_streamed_payouts_are_what_their_schema_would_write(settled, limit):
    everybody = settled.get("/v1/payouts", budget="100.01", by="document")["payouts"]
    answer = settled.get("/v1/payouts", budget="100.01", by="document", limit=limit)
    assert answer == Payouts.model_validate(answer).model_dump(mode="json")
    assert (answer["count"], answer["payouts"]) == (len(everybody), everybody[:limit])


def test_exports_agree_to_the_last_digit(settled):
    rows = csv.DictReader(io.StringIO(settled.http.get("/v1/export").text, newline=""))
    assert {row["id"]: float(row["total"]) for row in rows} == settled.totals()
    table = pq.read_table(io.BytesIO(settled.http.get("/v1/export?format=parquet").content))
    assert table["total"].to_pylist() == list(settled.totals().values())


@pytest.mark.parametrize(
    ("path", "code", "message"),
    [
        ("/v1/values/nobody", 404, "'nobody'"),
        ("/v1/values?limit=0", 422, "limit"),
        ("/v1/values?since=soon", 422, "'soon'"),
        ("/v1/payouts?budget=1&from=2026-03", 422, "'from' is no parameter"),
        ("/v1/export?month=2026-03", 422, "'month' is no parameter"),
        ("/v1/payouts?budget=1.005", 422, "budget"),
        ("/v1/payouts?budget=1&until=2001", 422, "no value is positive"),
    ],
)
def test_a_bad_request_names_its_cause(settled, path, code, message):
    response = settled.http.get(path)
    assert response.status_code == code
    assert message in response.json()["detail"]


def test_metrics_equal_the_status(settled):
    families = text_string_to_metric_families(settled.http.get("/metrics").text)
    samples = [sample for family in families for sample in family.samples]
    metrics, status = {each.name: each.value for each in samples}, settled.status()
    assert metrics["stream_valuer_queries_total"] == 60
    assert metrics["stream_valuer_drift_ratio"] == status["drift"]["relative_l2"] > 0
    assert metrics["stream_valuer_utility"] == status["utility"] > 0
    timed = {
        each.labels["stage"] for each in samples if "seconds_count" in each.name and each.value
    }
    assert timed == {"decode", "search", "value", "commit", "settle"}


def test_an_object_an_array_and_json_lines_are_taken(worker, sample):
    before, queries = worker.status()["queries"], sample.queries()[:3]
    lines = "\n".join(map(json.dumps, queries))
    for body, count in (
        (json.dumps(queries[0], indent=2), 1),
        (json.dumps(queries), 3),
        (lines, 3),
    ):
        assert worker.post("/v1/queries", content=body) == {"accepted": count, "duplicate": False}
    assert worker.get("/v1/values")["queries"] == before + 7


@pytest.mark.parametrize(
    ("record", "reason"),
    [
        ("{]", "malformed"),
        ('{"vector": [1, 2], "label": 1}', "wrong_dimension"),
        ('{"vector": [1, 1, 1, 1, 1, 1, 1, 1e39], "label": 1}', "not_finite"),
        ('{"vector": [0, 0, 0, 0, 0, 0, 0, 0], "label": 1}', "zero_vector"),
        ('{"vector": [1, 1, 1, 1, 1, 1, 1, 1]}', "missing_label"),
        ('{"vector": [1, 1, 1, 1, 1, 1, 1, 1], "label": 1, "time": "9999-01-01"}', "bad_time"),
    ],
)
def test_one_bad_record_stops_its_whole_request_and_is_kept(worker, sample, record, reason):
    before, good = worker.status(), json.dumps(sample.queries()[0])
    response = worker.http.post("/v1/queries", content=f"{good}\n{record}\n{good}")
    assert response.status_code == 422
    assert "Record 2 of 3" in response.json()["detail"]
    after = worker.status()
    assert (after["queries"], after["rejected"]) == (before["queries"], before["rejected"] + 1)
    [kept] = worker.get("/v1/rejections", limit=1)["rejections"]
    assert (kept["reason"], kept["place"], kept["excerpt"]) == (reason, "request, record 2", record)


def test_retries_count_once_even_when_they_overlap(worker, sample):
    before, key = worker.status()["queries"], {"Idempotency-Key": "order-17"}
    with ThreadPoolExecutor(4) as pool:
        retries = pool.map(
            lambda _: worker.post("/v1/queries", sample.queries()[:2], headers=key), range(4)
        )
    assert sorted(answer["duplicate"] for answer in retries) == [False, True, True, True]
    assert worker.http.post("/v1/queries", json=sample.queries()[2], headers=key).status_code == 409
    assert worker.status()["queries"] == before + 2


def test_overload_gets_429_and_counts_only_what_was_accepted(worker, sample):
    before, queries = worker.status()["queries"], sample.queries() * 4
    with ThreadPoolExecutor(12) as pool:
        responses = list(
            pool.map(lambda _: worker.http.post("/v1/queries", json=queries), range(36))
        )
    codes = [response.status_code for response in responses]
    assert set(codes) == {200, 429}
    assert responses[codes.index(429)].headers["Retry-After"] == "1"
    assert worker.status()["queries"] == before + 240 * codes.count(200)


def test_a_body_past_the_limit_is_refused(worker):
    assert worker.http.post("/v1/queries", content=b" " * (MAX_BODY_BYTES + 1)).status_code == 413


def test_documents_change_one_by_one_and_in_bulk(worker, tmp_path):
    new = {"vector": [1] * 8, "label": "fresh", "owner": "newcomer"}
    assert worker.http.put("/v1/documents/x/y", json=new).json()["changed"] == 1
    worker.post("/v1/queries", {"vector": [1] * 8, "label": "fresh"})
    assert worker.http.delete("/v1/documents/x/y").status_code == 200
    document = worker.get("/v1/values/x/y")
    assert document["deleted"]
    assert document["total"] > 0
    assert worker.http.delete("/v1/documents/nobody").status_code == 404
    for body in ({"label": 1, "onwer": "x"}, {"label": 1, "id": "doc-12"}):
        assert worker.http.put("/v1/documents/doc-10", json=body).status_code == 422
    changes = tmp_path / "changes.csv"
    changes.write_text("id,label,delete\ndoc-10,other,\ndoc-11,,true\n")
    assert "2 of 2 records" in run_here("update", changes, "--url", worker.url)
    assert worker.get("/v1/values/doc-10")["label"] == "other"
    assert worker.get("/v1/values/doc-11")["deleted"]


def test_commands_read_beside_the_worker_and_do_not_write(worker, folder):
    printed, served = (
        json.loads(run_cli("status", "--dir", folder, "--json").stdout),
        worker.status(),
    )
    assert printed | {"store_bytes": 0} == served | {"store_bytes": 0}
    assert "locked" in run_cli("settle", "--dir", folder, check=False).stderr
