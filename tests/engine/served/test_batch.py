"""A log in many parts, spills and shares gives what it gives in one."""

import csv
import gc
import os
import re

import pandas as pd
import pytest

from stream_valuer import InputError, value_logs
from stream_valuer.formats.traffic.raw import Cells, RawLog
from stream_valuer.model.traffic import Records
from tests.support.commands import run_here
from tests.support.jobs import START, Watched, assert_same_values, searches_and_clicks, write_log
from tests.support.seams import tiny_tasks

SEARCHES, CLICKS = searches_and_clicks(1200)


def logs_in(folder, form, searches=SEARCHES, clicks=CLICKS):
    return [write_log(folder / f"s.{form}", searches), write_log(folder / f"c.{form}", clicks)]


@pytest.mark.parametrize(("form", "owners"), [("jsonl", False), ("parquet", True)])
def test_many_parts_give_the_values_of_one(tmp_path, form, owners):
    logs, scratch = logs_in(tmp_path, form, SEARCHES + SEARCHES[:50]), tmp_path / "scratch"
    scratch.mkdir()
    options = {"k": 2, "owners": owners, "owner_pattern": "^(.*)/", "scratch": scratch}
    whole, seen = value_logs(logs, **options), set()
    assert whole.n_queries == len(SEARCHES)

    def look():
        seen.update(path.name for path in scratch.glob("*/*.spill"))

    with tiny_tasks(), Watched(look, twice=True) as executor:
        assert_same_values(value_logs(logs, executor=executor, **options), whole)
    n_parts = len({name.partition("-")[0] for name in seen})
    assert len(seen) > n_parts > 4
    assert executor.n_tasks - n_parts > 4  # the shares
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(("form", "place"), [("jsonl", "line 1101"), ("parquet", "row 1100")])
def test_a_bad_record_in_a_later_part_has_its_place(tmp_path, caplog, form, place):
    searches = [*SEARCHES[:1100], SEARCHES[0] | {"ranking": ["x" * 3000]}, *SEARCHES[1100:]]
    expected = value_logs(logs_in(tmp_path, form))
    logs = logs_in(tmp_path, form, searches)
    with tiny_tasks():
        with pytest.raises(InputError, match=rf"s\.{form}, {place}: .*`skip_bad`"):
            value_logs(logs)
        assert_same_values(value_logs(logs, skip_bad=True), expected)
    assert re.findall(r"Skipped .*?, (\w+ \d+):", caplog.text) == [place]


@pytest.mark.parametrize("form", ["jsonl", "parquet"])
def test_an_id_with_too_many_records(tmp_path, form):
    crowd = [
        {"query_id": "null", "ranking": [f"s0/{at % 7}", "s1/1"], "time": START + at}
        for at in range(1300)
    ]
    searches = [*crowd[:600], *SEARCHES, *crowd[:20], *crowd[600:]]

    def value(searches, *flags):
        out = tmp_path / "values.csv"
        said = run_here("value-served", *logs_in(tmp_path, form, searches), "--out", out, *flags)
        rows = csv.DictReader(out.read_text().splitlines())
        return said, {row["id"]: (float(row["total"]), row["retrieved"]) for row in rows}

    def check():
        with pytest.raises(InputError, match=r"'null' already has 1,000 records.*--skip-bad"):
            value(searches)
        said, found = value(searches, "--skip-bad")
        assert "queries: 2,200;" in said
        assert "repeats: 20; skipped: 300." in said
        assert found == {name: (pytest.approx(total), n) for name, (total, n) in expected.items()}

    _, expected = value(crowd[:1000] + SEARCHES)
    check()  # here the spill is thinned
    with tiny_tasks():
        check()  # and here only the share sees all records of the id


def test_a_worker_must_see_the_same_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = write_log(tmp_path / "s.jsonl", SEARCHES)
    worker = rf"The worker on \S+ \(process {os.getpid()}\)"

    def swap():  # the same size and time
        status = path.stat()
        path.write_text(path.read_text().replace("q1", "q2"))
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))

    def hide_scratch():
        for folder in tmp_path.glob("stream-valuer-*"):
            folder.rename(tmp_path / "elsewhere")

    for change, error in [
        (swap, f"sees a different file at {path}: it has other content"),
        (lambda: os.utime(path, (5, 5)), f"sees a different file at {path}: it has another time"),
        (hide_scratch, f"does not see the scratch folder {tmp_path}/stream-valuer-"),
        (path.unlink, f"does not see {path}: No such file"),
    ]:
        with Watched(change) as executor, pytest.raises(InputError, match=f"{worker} {error}"):
            value_logs("s.jsonl", executor=executor, scratch=".")
        assert not list(tmp_path.glob("stream-valuer-*"))


def test_a_row_for_every_shown_result_is_not_taken_for_clicks_in_silence(tmp_path):
    searches = [{"id": f"q{n}", "ranking": ["a", "b", "c"]} for n in range(30)]
    shown = [{"query_id": each["id"], "document_id": d} for each in searches for d in "abc"]
    with pytest.warns(UserWarning, match="Nearly every result is clicked"):
        value_logs(logs_in(tmp_path, "jsonl", searches, shown))


@pytest.mark.parametrize("form", ["jsonl", "parquet", "csv"])
def test_a_batch_is_freed_without_the_garbage_collector(tmp_path, form):
    """Arrays do not set the collector off, so a cycle would keep the whole log in memory."""
    logs = logs_in(tmp_path, "parquet" if form == "parquet" else "jsonl")
    if form == "csv":
        logs[0] = tmp_path / "s.csv"
        pd.DataFrame(SEARCHES).to_csv(logs[0], index=False)

    def n_held():
        return sum(type(each) in (RawLog, Cells, Records) for each in gc.get_objects())

    value_logs(logs)  # compiling a kernel leaves cycles of its own
    gc.collect()
    gc.disable()
    try:
        n_before = n_held()
        value_logs(logs)
        assert n_held() == n_before
    finally:
        gc.enable()
