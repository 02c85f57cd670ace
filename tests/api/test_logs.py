"""`value_logs`: frames and files through one reader, and the options of `value-served`."""

import csv

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from stream_valuer import InputError, served_shapley, value_logs
from tests.support.commands import run_here, run_main
from tests.support.jobs import assert_same_values, searches_and_clicks, write_log

SEARCHES, CLICKS = searches_and_clicks(300)


@pytest.fixture
def files(tmp_path):
    return [write_log(tmp_path / "s.jsonl", SEARCHES), write_log(tmp_path / "c.parquet", CLICKS)]


def test_it_agrees_with_the_command_and_with_served_shapley(files, tmp_path):
    found = value_logs(files, k=2, weights="dcg")
    clicked = [
        [click["document_id"] for click in CLICKS if click["query_id"] == each["query_id"]]
        for each in SEARCHES
    ]
    rankings = [each["ranking"] for each in SEARCHES]
    assert_same_values(found, served_shapley(rankings, clicked, k=2, weights="dcg"))
    run_here("value-served", *files, "--k", 2, "--weights", "dcg", "--out", tmp_path / "v.csv")
    rows = csv.DictReader((tmp_path / "v.csv").read_text().splitlines())
    assert {row["id"]: float(row["value"]) for row in rows} == {id: found[id] for id in found}


@pytest.mark.parametrize(
    "frame_of",
    [
        pd.DataFrame,
        pl.DataFrame,
        pa.Table.from_pylist,
        lambda records: pd.DataFrame(records).astype({"query_id": "category"}),
        lambda records: pd.DataFrame(records).set_index("query_id"),
        lambda records: pd.DataFrame(records).assign(
            time=lambda frame: pd.to_datetime(frame.time, unit="s"), extra=[{"a": 1}] * len(records)
        ),
        lambda records: pl.DataFrame(records).cast({"query_id": pl.Categorical}),
    ],
)
def test_a_frame_reads_as_a_file_does(files, frame_of):
    expected = value_logs(files)
    assert_same_values(value_logs(frame_of(SEARCHES), frame_of(CLICKS)), expected)
    assert_same_values(value_logs([frame_of(SEARCHES), files[1]]), expected)


def test_pandas_objects_keep_their_meaning():
    frame = pd.DataFrame(
        {
            "query_id": [1, "b"],
            "ranking": [np.array([7, 8]), ("x", 7)],
            "relevant": [{8: np.float32(0.5)}, {"x": 1}],
        }
    )
    expected = served_shapley([[7, 8], ["x", 7]], [{8: 0.5}, {"x": 1}], k=1)
    assert_same_values(value_logs(frame, k=1), expected)
    with pytest.raises(InputError, match=r"logs\[0\], row 1: "):
        value_logs(frame.assign(ranking=[[7, 8], {"x", 7}]))


def test_impressions_with_a_blank_click_earn_nothing():
    rows = {"query_id": ["q"] * 3, "document_id": list("cab"), "rank": [3, 1, 2]}
    expected = served_shapley([["a", "b", "c"]], [["b"]], k=1)
    for clicked in ([np.nan, 0, 1], [None, False, True], [pd.NA, "0", 1]):
        assert_same_values(value_logs(pd.DataFrame(rows | {"clicked": clicked}), k=1), expected)


def test_settings_are_keyword_arguments(files, tmp_path):
    hits = [{"sid": each["query_id"], "hits": each["ranking"]} for each in SEARCHES]
    events = [{"sid": each["query_id"], "document_id": each["document_id"]} for each in CLICKS]
    found = value_logs(
        pd.DataFrame(hits),
        pd.DataFrame(events).assign(event="buy"),
        ranking_field="hits",
        query_id_field=["sid"],
        action={"buy": 1},
    )
    assert_same_values(found, value_logs(files))
    qrels = tmp_path / "qrels.txt"
    qrels.write_text(f"q0 0 {SEARCHES[0]['ranking'][1]} 1\n")
    judged = value_logs(pd.DataFrame(SEARCHES), qrels=qrels)
    assert_same_values(judged, value_logs(files[0], qrels=qrels))
    with pytest.warns(UserWarning, match="every value is 0"):
        value_logs(files[0])


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"kk": 1}, "no setting named 'kk'"),
        ({"grade_field": "nope"}, "`grade_field` nope matches no field"),
        ({"id_column": "query_id"}, "`id_column` does not apply to a log"),
        ({"kafka": "127.0.0.1:9"}, "`kafka` is for a log kafka:TOPIC"),
        ({"owners": True}, "`owners` needs `owner_pattern`"),
        ({"owners": {"a": "b"}}, "`owners` must be True or False"),
        ({"executor": 4}, r"pass client\.get_executor\(\)"),
        ({"scratch": "no/such/folder"}, "Cannot make a folder in .*`scratch`"),
    ],
)
def test_a_useless_argument_is_refused(files, arguments, error):
    with pytest.raises(InputError, match=error):
        value_logs(files, **arguments)


@pytest.mark.parametrize(
    ("logs", "error"),
    [
        ([], "no logs"),
        ([pl.LazyFrame({"a": [1]})], r"logs\[0\] is a LazyFrame"),
        ([pd.DataFrame({"ranking": []})], r"logs\[0\] holds no records"),
        (["kafka:events"], "needs its brokers"),
        (["kafka://127.0.0.1:9/events"], "named as kafka:TOPIC"),
        (["kafka:a", "kafka:a:ubi"], "named twice"),
    ],
)
def test_what_is_no_log_is_refused(logs, error):
    with pytest.raises(InputError, match=error):
        value_logs(logs)


@pytest.mark.parametrize(
    ("command", "error"),
    [
        ("replay kafka:t --dir store", "`replay` needs a file in place of kafka:t."),
        ("value corpus.csv kafka:t --out -", "`value` needs a file in place of kafka:t."),
        ("value-served a.csv --qrels kafka:t --out -", "needs a file in place of kafka:t."),
        ("value-served a.csv --kafka 127.0.0.1:9 --out -", "--kafka is for a log kafka:TOPIC"),
        ("value-served kafka:t --group g --out -", "--group is for workers"),
        ("inspect kafka:t --as queries", "only be read as a log"),
        ("value a.csv b.csv --scratch . --out -", "--scratch is for the workers of a --cluster"),
    ],
)
def test_commands_refuse_what_they_cannot_use(capsys, command, error):
    assert error in run_main(capsys, command.split(), code=1).err
