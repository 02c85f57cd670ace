"""The commands on a store of served rankings."""

import json
import re
import time
from pathlib import Path

import pytest

from stream_valuer.engine.engine import Engine
from tests.cli.test_served import CLICK, QUERY, RUN, UBI, lines
from tests.support.commands import in_one_line, run_main
from tests.support.processes import run_cli
from tests.support.traffic import expected, make_served_store, observe, traffic


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives what a command printed. Keywords are files to write first."""
    monkeypatch.chdir(tmp_path)

    def command(line, code=0, **files):
        for name, content in files.items():
            Path(name.replace("_", ".")).write_text(content)
        return in_one_line(run_main(capsys, line.split(), code))

    command("init --served --dir s --k 1")
    return command


def status(run, store="s"):
    return json.JSONDecoder().raw_decode(run(f"status --json --dir {store}"))[0]


def test_late_feedback_joins_in_a_restored_store_and_pays_the_catalogs_owners(run):
    run("backup --dir s --out empty")
    run("init --served c.csv --dir t --k 1", c_csv="id,owner\n07,ann\n")
    run("update u.csv --dir t", u_csv="id,owner,text\nb#,bob,Beta\n")
    assert "Took 1 query" in run("replay q.jsonl --dir t", q_jsonl=lines(QUERY))
    run("backup --dir t --out copy")
    run("restore copy --dir u")
    assert "1 feedback record" in run("replay f.csv --dir u", f_csv="query_id,document_id\nq,b#\n")
    assert "b#,0.5,0.5" in run("export --dir u --out -")
    [paid] = [
        row for row in run("payouts --dir u --budget 10 --out -").split() if row.startswith("bob,")
    ]
    assert "10" in paid.replace(".00", "").split(",")
    run("verify --dir u")


def test_replay_names_the_actions_and_following_its_advice_counts_queries_once(run):
    printed = run("replay log --dir s --action buy=1", log=lines(*UBI))
    assert "Ignored 1 record: 'action click' 1." in printed
    assert "among these: click." in printed
    assert "1 record repeated" in run("replay log --dir s --action click=1")
    assert (status(run)["queries"], status(run)["feedback"]) == (1, 1)
    other = lines(*(each | {"query_id": "r"} for each in UBI))
    assert "among these: click." in run("replay log2 --dir s --action buy=1", log2=other)


@pytest.mark.parametrize(
    ("store", "records", "words"),
    [
        ("s", [QUERY, CLICK | {"document_id": "SKU-1"}], "feedback is on others, such as 'SKU-1'"),
        ("s", [QUERY | {"relevant": ["7"]}], "feedback is on others, such as '7'"),
        ("t", [QUERY, CLICK], "the catalog's are like 'SKU-1'"),
    ],
)
def test_a_log_that_matches_nothing_is_refused_whole(run, store, records, words):
    run("init --served c.csv --dir t", c_csv="id,owner\nSKU-1,ann\n")
    before = status(run, store)["documents"]
    assert words in run(f"replay log --dir {store}", 1, log=lines(*records))
    assert (status(run, store)["queries"], status(run, store)["documents"]) == (0, before)
    assert "Took 1 query" in run(f"replay log --dir {store} --allow-unmatched")


def test_an_edited_log_does_not_count_again_once_the_join_has_let_it_go(run):
    queries = [QUERY | {"id": f"q{number}"} for number in range(300)]
    run("replay log --dir s", log=lines(*queries))
    assert "299 records repeated" in run("replay edit --dir s", edit=lines(*queries[1:]))
    with Engine(Path("s")) as engine:
        engine.pipeline.expire(time.time() + 10**6, ())
    assert "Skipped 300" in run("replay log --dir s")
    assert "too long ago" in run("replay late --dir s", 1, late=lines(*queries[20:]))
    run("replay new --dir s", new=lines(QUERY))
    assert status(run)["queries"] == 301
    assert "Took 280 queries" in run("replay late --dir s --again")


def test_clicks_that_come_after_their_searches_have_expired_are_an_error(run, monkeypatch):
    run("replay log --dir s", log=lines(QUERY))
    now = time.time
    for days in (5, 10):  # however long ago the last run was, it ages the join by one window
        monkeypatch.setattr(time, "time", lambda days=days: now() + days * 86_400)
        run("replay log --dir s")
    assert "together to `value-served`" in run("replay clicks --dir s", 1, clicks=lines(CLICK))
    assert "Most feedback finds no query" in " ".join(status(run)["warnings"])
    early = lines(CLICK | {"query_id": "to come"})
    run("replay early --dir s --allow-unmatched", early=early)


def test_large_batches_give_the_values_of_one_shot(run):
    queries, feedback = traffic(5, 1500, n_documents=3000)
    repeating = b'{"ranking": ["site1/1", "new", "site1/1", "new", "z"], "relevant": ["z"]}'
    parts = [queries[:400] + feedback[::2], [*queries[400:], repeating, *feedback[1::2]]]
    make_served_store(Path("t"))
    for part in parts:
        run("replay log --dir t --allow-unmatched", log=b"\n".join(part).decode())
    with Engine(Path("t")) as engine:
        assert observe(engine.report()) == pytest.approx(expected(parts[0] + parts[1])[0], abs=1e-9)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("replay log --dir s --time-column at", "Use --time-field"),
        ("inspect log --id-column key", "Use --query-id-field or"),
        ("send log --url http://127.0.0.1:1 --owner-column o", "Leave it out"),
        ("value-served log --out - --label-column c", "Use --label-field"),
        ("init --served --dir t --id-column key", "is for a catalog"),
        ("init --served --dir t --index faiss", "--index is for a store with vectors"),
        ("reindex --dir s", "has no index"),
        ("inspect trec", "with --qrels"),
    ],
)
def test_what_cannot_work_is_refused_by_name(run, line, words):
    assert words in run(line, 1, log=lines(QUERY, CLICK), trec=RUN)


def test_a_store_with_vectors_points_a_log_elsewhere(run):
    run("init c.jsonl --dir v --index flat", c_jsonl=lines({"id": "a", "vector": [1], "label": 0}))
    assert "`init --served`" in run("replay q.jsonl --dir v", 1, q_jsonl=lines(QUERY))
    assert "--action is for a store" in run("replay q.jsonl --dir v --action click=1", 1)


def test_inspect_shows_both_kinds_of_record(run):
    printed = run("inspect log", log=lines(CLICK, QUERY | {"time": 1_750_000_000}))
    assert "2025-06-15" in printed
    assert "1 query, 1 feedback, 0 bad" in printed


@pytest.mark.long
def test_the_demo_recovers_the_true_precision_from_simulated_clicks(tmp_path):
    printed = run_cli("demo", "--served", "--dir", tmp_path / "s").stdout
    found, true = map(float, re.search(r"at 3 at (\S+)\. By .* is (\S+)\.\n", printed).groups())
    assert "simulated" in printed
    assert found == pytest.approx(true, abs=0.02)
