"""The alert rules under `promtool test rules`. A case lists every alert that may fire in it."""

import json

import pytest

from tests.deploy.support import DEPLOY, alerts, run

# One value a minute, in promtool's notation: `5+2x3` is 5 7 9 11, and `_` is a missed scrape.
COMMITS = 'stage_seconds_count{stage="commit"}'
REJECTED = 'rejected_total{reason="malformed"}'
UNMATCHED = 'unmatched_feedback{cause="no_query"}'
HEALTHY = {
    "up": "1x200",
    "ready": "1x200",
    "queries_total": "0+6000x200",
    COMMITS: "0+60x200",
    REJECTED: "0+1x200",
    "lag_records": "40x200",
    "drift_ratio": "0.1x200",
    "drift_queries": "6000x200",
    "recall_ratio": "0.95x200",
    "journal_bytes": "1e6x200",
    "sealed_queries": "0x200",
    "snapshot_age_seconds": "200x200",
    "stale_seconds": "8x200",
    "feedback": "0+100x200",
    UNMATCHED: "0+10x200",
    'unmatched_feedback{cause="not_ranked"}': "0+5x200",
}
IDLE = {"queries_total": "0x200", COMMITS: "0x200", REJECTED: "0x200", "lag_records": "0x200"}
NAN = "NaN " * 200
GONE = dict.fromkeys(HEALTHY, "")
UNMEASURED = dict.fromkeys(["drift_ratio", "drift_queries", "recall_ratio"], NAN)

# What is odd about worker `a`, and the alerts at minute 90, with their summaries.
CASES = {
    "healthy": ({}, {}),
    "idle": (IDLE | UNMEASURED, {}),
    "restarted": (
        {"up": "1x86 0 0 1x9", "ready": "1x86 stale _ 0 1x9", COMMITS: "0+60x86 stale _ 0+60x9"},
        {},
    ),
    "down": (GONE | {"up": "0x200"}, {"WorkerDown": "Prometheus cannot scrape a."}),
    "gone": (GONE | {"up": "1x70 stale"}, {"WorkerMissing": "Prometheus no longer finds a."}),
    "stuck": (
        IDLE | {"lag_records": "40x200"},
        {"ConsumerStalled": "a is not taking queries in."},
    ),
    "without a broker": (
        IDLE | {"ready": "1x70 0x99"},
        {"ConsumerStalled": "a is not taking queries in."},
    ),
    "woken after a lull": (IDLE | {"lag_records": "0x89 40"}, {}),
    "falling behind": (
        {"lag_records": "0+10000x200"},
        {"LagGrowing": "Lag is 900k records, and growing."},
    ),
    "catching up": ({"lag_records": "900000-1000x200"}, {}),
    "drifting": ({"drift_ratio": "0.6x200"}, {"DriftHigh": "Live values on a were 60% off."}),
    "missing neighbours": (
        {"recall_ratio": "0.7x200"},
        {"RecallLow": "The index on a finds 70% of the neighbours."},
    ),
    "measured on few queries": (
        {"drift_ratio": "0.6x200", "recall_ratio": "0.7x200", "drift_queries": "3x200"},
        {},
    ),
    "not settling": (
        {"journal_bytes": f"{3.5 * 2**30}x200"},
        {"JournalFilling": "a holds 3.5GiB of unsettled queries."},
    ),
    "sealing": (
        {"sealed_queries": "100x80 600x99"},
        {"SegmentsSealed": "500 more queries keep their live values for good."},
    ),
    "sealing before its first scrape": (
        {"sealed_queries": "_x80 500x99"},
        {"SegmentsSealed": "500 more queries keep their live values for good."},
    ),
    "sealed long ago": ({"sealed_queries": "0x5 500x200"}, {}),
    "sealed before an outage": ({"sealed_queries": "500x10 _x50 0 500x99"}, {}),
    "rejecting all": (
        {REJECTED: "0+6000x200", "queries_total": "0x200"},
        {"RejectionsHigh": "100% of records are rejected."},
    ),
    "with an old file": (
        {"snapshot_age_seconds": "0+60x200"},
        {"SnapshotFileStale": "a is not writing snapshot files."},
    ),
    "with no file": (
        {"snapshot_age_seconds": NAN},
        {"SnapshotFileStale": "a is not writing snapshot files."},
    ),
    "with an old view": (
        {"stale_seconds": "300x200"},
        {"SnapshotTopicStale": "Answers rest on a snapshot that is 5m 0s old."},
    ),
    "with the wrong ids": (
        {UNMATCHED: "0+75x200"},
        {"FeedbackUnmatched": "80% of recent feedback has found no query."},
    ),
    "with the wrong ids after a good year": (
        {"feedback": "1000000+100x200", UNMATCHED: "0+75x200"},
        {"FeedbackUnmatched": "80% of recent feedback has found no query."},
    ),
    "with ids that were mended": ({"feedback": "90000+100x200", UNMATCHED: "90000x200"}, {}),
    "with a few stray clicks": ({"feedback": "0x60 5x99", UNMATCHED: "0x60 5x99"}, {}),
}
SHARED = ("sealed_queries", "stale_seconds", "feedback", UNMATCHED)
OF_THE_STREAM = {
    "FeedbackUnmatched",
    "LagGrowing",
    "SegmentsSealed",
    "RejectionsHigh",
    "SnapshotTopicStale",
}


def series(instance, oddities):
    for key, values in (HEALTHY | oddities).items():
        name, _, own = key.rstrip("}").partition("{")
        name = name if name == "up" else f"stream_valuer_{name}"
        if values:
            labels = f'job="stream-valuer", instance="{instance}", {own}'
            yield {"series": f"{name}{{{labels}}}", "values": values.strip()}


def scenario(name, workers, firing):
    checks = []
    for rule in alerts():
        short = rule["alert"].removeprefix("StreamValuer")
        labels = {"job": "stream-valuer"} | ({} if short in OF_THE_STREAM else {"instance": "a"})
        alert = {
            "exp_labels": rule["labels"] | (labels if workers else {}),
            "exp_annotations": rule["annotations"] | {"summary": firing.get(short)},
        }
        expected = [alert] if short in firing else []
        checks.append({"eval_time": "90m", "alertname": rule["alert"], "exp_alerts": expected})
    inputs = [each for worker in workers.items() for each in series(*worker)]
    return {"name": name, "interval": "1m", "input_series": inputs, "alert_rule_test": checks}


@pytest.fixture
def check(tmp_path):
    def check(*scenarios):
        path, rules = tmp_path / "scenarios.json", str(DEPLOY / "prometheus/alerts.yml")
        path.write_text(json.dumps({"rule_files": [rules], "tests": scenarios}))
        run("promtool", "test", "rules", path)

    return check


def test_every_alert_has_a_case():
    tested = {f"StreamValuer{name}" for _, firing in CASES.values() for name in firing}
    assert tested == {rule["alert"] for rule in alerts()}


def test_one_worker(check):
    check(*(scenario(name, {"a": odd}, firing) for name, (odd, firing) in CASES.items()))


def test_a_second_worker_hides_nothing_and_doubles_nothing(check):
    def both(odd):
        shared = {key: odd[key] for key in SHARED if odd.get(key)}
        return {"a": odd, "b": IDLE | UNMEASURED | shared}

    check(*(scenario(name, both(odd), firing) for name, (odd, firing) in CASES.items()))


def test_the_stream_is_judged_as_a_whole(check):
    moving = {"a": {"lag_records": "0+1000x200"}, "b": {"lag_records": "900000-2000x200"}}
    few = {"a": {REJECTED: "0+1x200", "queries_total": "0x200"}, "b": {}}
    check(scenario("lag moves", moving, {}), scenario("a quiet worker rejects", few, {}))


def test_no_worker_at_all(check):
    check(scenario("none", {}, {"WorkerMissing": "Prometheus no longer finds any worker."}))
