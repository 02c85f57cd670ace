"""The commands, with files, as a user runs them."""

import csv
import json
import socket
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest

from tests.support.commands import run_main
from tests.support.processes import Worker
from tests.support.samples import write_lines


@pytest.fixture
def cli(tmp_path, sample, monkeypatch, capsys):
    """Runs a command line in this process, in a folder that has a corpus and queries."""
    monkeypatch.chdir(tmp_path)
    owners = [f"owner-{row % 3}" for row in range(300)]
    np.savez("corpus.npz", vector=sample.vectors, label=sample.labels, owner=owners)
    write_lines(tmp_path / "queries.jsonl", sample.queries())

    def run(line, code=0):
        return "".join(run_main(capsys, line.split(), code))

    return run


def column(path, name):
    with open(path, newline="", encoding="utf-8-sig") as file:  # noqa: PTH123
        return [row[name] for row in csv.DictReader(file)]


def numbers(path, name="total"):
    return [float(cell) for cell in column(path, name)]


def test_from_a_corpus_to_payouts(cli, sample):
    assert "beats a scan" in cli("init corpus.npz --dir store --sample-queries queries.jsonl")
    assert "Took 60 queries" in cli("replay queries.jsonl --dir store")
    assert "Skipped 60 records" in cli("replay queries.jsonl --dir store")
    assert "0% of them settled" in cli("payouts --dir store --budget 5 --out pay.csv")
    assert "not settled. The values' estimated error" in cli("settle --dir store --share 0.5")
    assert "Nothing more falls in that share." in cli("settle --dir store --share 0.5")
    assert "% (relative L2), owners " in cli("status --dir store")
    assert "Settled" in cli("settle --dir store")
    assert "60 (60 settled, 0 live, 0 sealed)" in cli("status --dir store")
    cli("export --dir store --out values.csv")
    assert numbers("values.csv") == pytest.approx(sample.totals(), abs=1e-5)
    cli("payouts --dir store --budget 1000.00 --out pay.csv")
    assert sum(map(Decimal, column("pay.csv", "amount"))) == 1000
    assert column("pay.csv", "queries") == ["60"] * 3
    cli("export --dir store --out owners.csv --owners")
    cli("value corpus.npz queries.jsonl --out once.csv --owners")
    assert numbers("once.csv") == pytest.approx(numbers("owners.csv"))
    assert "Index: faiss" in cli("reindex --dir store --index faiss")
    assert "Index: faiss" in cli("reindex --dir store --recall 0.9")
    cli("backup --dir store --out copy")
    assert "Restored 60 queries" in cli("restore copy --dir restored")
    assert cli("verify --dir restored").count("ok ") == 6


def test_replay_keeps_bad_rows_and_value_stops_at_them(cli, sample, tmp_path):
    write_lines(tmp_path / "bad.jsonl", [*sample.queries()[:2], {"vector": [1], "label": 1}])
    cli("init corpus.npz --dir store --index flat")
    assert "bad.jsonl, line 3" in cli("replay bad.jsonl --dir store")
    [kept] = json.loads(cli("rejections --dir store --json"))
    assert (kept["reason"], kept["place"]) == ("wrong_dimension", "bad.jsonl, line 3")
    assert "wrong_dimension" in cli("rejections --dir store")
    assert "bad.jsonl, line 3" in cli("value corpus.npz bad.jsonl --out values.csv", code=1)


def test_text_is_embedded_by_the_users_function_which_the_store_records(cli, tmp_path):
    (tmp_path / "my_lengths.py").write_text("def embed(texts): return [[len(t)] for t in texts]")
    (tmp_path / "texts.csv").write_text("text,category\nab,short\nabcdefgh,long\n")
    (tmp_path / "asked.csv").write_text("text,category\nabcdefg,long\n")
    (tmp_path / "more.csv").write_text("id,text,category\nnew,abcdefg,long\n")
    cli("init texts.csv --dir store --k 1 --index flat --embedder my_lengths:embed")
    cli("update more.csv --dir store")
    cli("replay asked.csv --dir store")
    cli("export --dir store --out values.csv")
    assert column("values.csv", "text") == ["ab", "abcdefgh", "abcdefg"]
    assert numbers("values.csv") == [0, 0.5, 0.5]
    assert json.loads(cli("status --dir store --json"))["embedder"] == "my_lengths:embed"


def test_send_counts_a_file_once_and_resumes_after_a_bad_record(cli, sample, tmp_path):
    cli("init corpus.npz --dir store --index flat")
    records = sample.queries() * 3
    with Worker(tmp_path / "store", env={"STREAM_VALUER_TOKEN": "t"}) as worker:
        send = f"send log.jsonl --url {worker.url} --token t"
        write_lines(tmp_path / "log.jsonl", [*records[:150], {"label": 1}, *records[151:]])
        assert "401" in cli(f"send log.jsonl --url {worker.url}", code=1)
        assert "from record 129 on" in cli(send, code=1)
        write_lines(tmp_path / "log.jsonl", records)
        assert "128 were already counted" in cli(send)
        write_lines(tmp_path / "log.jsonl", records + records[:5])
        assert "was sent before" in cli(send, code=1)
        cli(f"{send} --again")
        assert "are not settled" in cli(f"settle --url {worker.url} --token t --share 1e-9")
        assert "Settled 365 queries" in cli(f"settle --url {worker.url} --token t")


def test_prune_measures_what_removal_does(cli, sample, tmp_path):
    cli("init corpus.npz --dir store --index flat")
    cli("replay queries.jsonl --dir store")
    cli("settle --dir store")
    printed = cli("prune --dir store --out harmful.csv --held-out queries.jsonl --plot curve.png")
    kept = sample.totals() >= -1e-12
    assert sorted(map(int, column("harmful.csv", "id"))) == np.flatnonzero(~kept).tolist()
    distances = np.linalg.norm(sample.query_vectors[:, None] - sample.vectors[kept], axis=2)
    nearest = sample.labels[kept][np.argsort(distances)[:, :5]]
    [row] = [
        line.split()
        for line in printed.splitlines()
        if line.split()[:1] == [str(sum(~kept))] and "of" not in line
    ]
    assert float(row[2]) == pytest.approx(
        np.mean(nearest == sample.query_labels[:, None]), abs=1e-4
    )
    assert float(row[2]) > float(row[3])
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


def test_a_flag_beats_a_variable_which_beats_the_file(cli, tmp_path, monkeypatch):
    toml = 'k = 2\nmetric = "dot"\nweights = "dcg"\nanalyst = true\nindex = "flat"\ndir = "store"\n'
    (tmp_path / "settings.toml").write_text(toml + "settle-every = 5\n")
    monkeypatch.setenv("STREAM_VALUER_CONFIG", "settings.toml")
    monkeypatch.setenv("STREAM_VALUER_METRIC", "cosine")
    monkeypatch.setenv("STREAM_VALUER_K", "3")
    cli("init corpus.npz --k 4")
    game = {"k": 4, "metric": "cosine", "task": "classification", "weights": "dcg", "analyst": True}
    assert "say k = 3, but the store in store has k = 4" in cli("status", code=1)
    monkeypatch.setenv("STREAM_VALUER_K", "4")
    assert json.loads(cli("status --json"))["game"].items() >= game.items()
    monkeypatch.setenv("STREAM_VALUER_URL", "not-to-be-used:port")
    assert cli("settle --dir store") == "Nothing to settle.\n"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("status --dir nowhere", "There is no store in nowhere"),
        ("init missing.npz --dir store", "missing.npz"),
        ("init corpus.npz --dir store --epsilon 2", "epsilon must be"),
        ("init corpus.npz --dir corpus.npz/store", "Cannot make a store"),
        ("init corpus.npz --dir store --config queries.jsonl", "is not TOML"),
        ("value corpus.npz queries.jsonl --out values.xlsx", ".parquet"),
        ("send queries.jsonl", "--kafka or --url"),
        ("settle", "--dir or --url"),
        ("value corpus.npz queries.jsonl --out queries.jsonl", "overwrite"),
    ],
)
def test_an_error_is_one_line_that_names_its_cause(cli, line, message):
    [printed] = cli(line, code=1).splitlines()
    assert printed.startswith("Error: ")
    assert message in printed


def test_an_unreachable_worker_gets_one_message(cli, monkeypatch):
    monkeypatch.setattr("stream_valuer.web.client._CONNECT_ATTEMPTS", 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        assert "Cannot reach a worker" in cli(f"send queries.jsonl --url {url}", code=1)


def test_the_command_line_starts_without_the_heavy_libraries():
    check = (
        "import sys, stream_valuer.cli; print({'numpy', 'pyarrow', 'fastapi'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "set()\n"
