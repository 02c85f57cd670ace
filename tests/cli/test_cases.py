"""Ordinary files that are easy to misread, each with its right result."""

import csv
import gzip
import io
import json
import shutil
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stream_valuer import Valuer
from tests.support.commands import run_main

CASES = Path(__file__).parents[1] / "formats" / "cases"


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in a copy of the cases, and returns what it printed on each stream."""
    monkeypatch.chdir(shutil.copytree(CASES, tmp_path / "cases"))

    def run(line, code=0):
        return run_main(capsys, line.split(), code)

    return run


def values(output):
    return {row["id"]: float(row["value"]) for row in csv.DictReader(io.StringIO(output.out))}


@pytest.mark.parametrize(
    ("files", "expected", "said"),
    [
        ("01-extra-feature.csv 01-queries.csv --vector-column age,s1,s2", {"0": 1, "1": 0}, ""),
        ("01-extra-feature.csv 01-queries.csv", {"0": 0.5, "1": -0.5}, "in 'age'. To choose"),
        ("02-text-embedding.jsonl 02-queries.jsonl", {"a": 1, "b": 0}, "from 'text_embedding'"),
        ("03-id-index.parquet q-rel1.jsonl", {"1": 1, "2": 0, "3": 0}, "id from 'id'"),
        ("03-chunk-id.csv q-rel1.jsonl", {"1": 1, "2": 0, "3": 0}, "id from 'chunk_id'"),
        ("04-raw-quotes.tsv q-cat.jsonl", {"a": 0, "b": 1, "c": 0}, "ignored: none"),
        ("09-polars-categorical.arrow q-cat.jsonl", {"0": 1, "1": 0, "2": 0}, ""),
        ("10-nested-payload.jsonl q-cat.jsonl", {"0": 1, "1": 0, "2": 0}, "'payload.label'"),
        ("11-int-labels.csv 11-queries.csv", {"0": 1, "1": 0}, "'1.0' is read as the corpus's '1'"),
        ("11-bool-labels.csv 11-bool-queries.jsonl", {"0": 1, "1": 0}, "'true' is read as"),
        ("12-ids.jsonl 12-spaces.csv", {"Red fox": 1, "doc:7": 0, '"Big"_cat': 0}, ""),
        ("12-ids.jsonl 12-colon.csv", {"Red fox": 0, "doc:7": 1, '"Big"_cat': 0}, ""),
        ("plain.jsonl 13-no-click.csv", {"a": 0.5, "b": 0, "c": 0}, "over 2 queries"),
        ("14-parts.parquet q-cat.jsonl", {"0": 1, "1": 0}, "from 14-parts.parquet: vector"),
    ],
)
def test_values(cli, files, expected, said):
    output = cli(f"value {files} --k 1 --out -")
    assert values(output) == pytest.approx(expected)
    assert said in output.err
    assert output.err.count("Reading ") == 2


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ("08-map-vector.parquet q-cat.jsonl", "row 0: the vector must be a list of numbers"),
        ("17-multilabel.csv 17-queries.csv", "line 2: the label must be one string"),
    ],
)
def test_errors(cli, files, words):
    assert words in cli(f"value {files} --out -", code=1).err


def test_a_query_that_is_a_document_too(cli):
    line = "value 07-self-match 07-self-match --k 1 --out -"
    assert "pass --ignore-identical-ids" in cli(line).err
    output = cli(f"{line} --ignore-identical-ids")
    assert values(output) == {"a": 0, "b": 1, "c": 0}
    assert "Mean utility: 1." in output.err
    cli("init 07-self-match --dir store --index flat")
    assert "retrieve themselves" in cli("replay 07-self-match --dir store").err


def test_control_characters_reach_a_pipe_but_not_a_terminal(cli, monkeypatch):
    line = "value 15-control.jsonl q-cat.jsonl --out -"
    assert "\x1b[31mstays red" in cli(line).out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert "\\x1b[31mstays red" in cli(line).out


def test_replay_finds_times_and_labels_and_stops_at_the_wrong_file(cli):
    cli("init plain.jsonl --dir store --index flat --k 1")
    cli("replay 16-event-time.csv --dir store")
    assert "over 1 query" in cli("export --dir store --since 2026-03 --until 2026-04 --out -").err
    for wrong in ("11-queries.csv", "12-colon.csv"):
        assert "--allow-unmatched" in cli(f"replay {wrong} --dir store", code=1).err
    Path("loud.csv").write_text("vector,label\n0 0, C A T\n")
    assert "store has 2" in cli("replay loud.csv --dir store").out
    assert values(cli("export --dir store --out -"))["a"] == 1
    cli("settle --dir store")
    assert values(cli("export --dir store --out -"))["a"] == 1
    assert "store has 3" in cli("replay 11-queries.csv --dir store --allow-unmatched").out
    cli("init 03-chunk-id.csv --dir bare --index flat")
    assert "the corpus has no labels" in cli("replay q-cat.jsonl --dir bare", code=1).err


def test_a_file_that_was_read_less_fully_before_does_not_count_twice(cli):
    cli("init plain.jsonl --dir store --index flat")
    cli("replay 16-event-time.csv --dir store --time-column=")
    output = cli("replay 16-event-time.csv --dir store")
    assert "store has 1" in output.out
    assert "ignored again" in output.err
    Path("rejected.jsonl").write_text('{"vector": [0, 0], "relevant": ["a"]}\n{"vector": [1, 0]}')
    cli("replay rejected.jsonl --dir store")
    assert "replayed before" in cli("replay 13-no-click.csv --dir store", code=1).err


def test_a_label_matches_by_the_corpus_version_that_the_query_met(tmp_path):
    with Valuer.create(tmp_path, [[0], [1]], ["cat", "dog"], k=1, index="flat") as valuer:
        with pytest.warns(UserWarning, match="'CAT' is read as"):
            valuer.add_queries([[0]], ["CAT"])
        valuer.put_document("1", label="CAT")
        valuer.add_queries([[0]], ["Cat"])  # now two labels are like it
        live = valuer.values().totals.tolist()
        valuer.settle()
        assert live == valuer.values().totals.tolist() == [1, 0]


def test_bad_records_are_skipped_on_request(cli):
    Path("c.csv").write_text("vector,label\n,cat\n0 0,cat\n1 0,\n1 0,dog\n")
    Path("q.csv").write_text("vector,label\n1,cat\n0 0,cat\n")
    assert "pass --skip-bad" in cli("init c.csv --dir store", code=1).err
    assert "pass --skip-bad" in cli("value plain.jsonl q.csv --out -", code=1).err
    output = cli("value c.csv q.csv --k 1 --out - --skip-bad")
    assert values(output) == {"1": 1, "3": 0}
    for place in ("c.csv, line 2", "c.csv, line 4", "q.csv, line 2"):
        assert f"Skipped {place}" in output.err
    assert "2 documents" in cli("init c.csv --dir store --index flat --skip-bad").out


def test_an_export_changes_nothing_when_it_is_read_again(cli):
    names = ["-a", "@b", "=c", "'-a", "'plain", "-5", "+x"]
    rows = [{"id": n, "vector": [1, 2], "label": n, "owner": n, "text": n} for n in names]
    Path("c.json").write_text(json.dumps(rows))
    cli("init c.json --dir store --index flat")
    for name in ("v.csv", "v.tsv"):
        cli(f"export --dir store --out {name}")
        assert "0 of 7 records" in cli(f"update {name} --dir store").out
    Path("v.csv").write_text(Path("v.csv").read_text().replace("false", "true"))
    assert "7 of 7 records" in cli("update v.csv --dir store").out


def test_class_codes_compare_by_name_and_with_bare_codes(cli):
    def save(name, names, codes):
        features = {"label": {"names": names, "_type": "ClassLabel"}}
        metadata = {"huggingface": json.dumps({"info": {"features": features}})}
        columns = {"vector": [[float(i), 0] for i in range(len(codes))], "label": codes}
        pq.write_table(pa.table(columns, metadata=metadata), name)

    save("c.parquet", ["dog", "cat"], [1, 0])
    save("other.parquet", ["cat", "dog"], [0])
    save("same.parquet", ["dog", "cat"], [1])
    for files in (
        *(f"c.parquet {name}" for name in ("other.parquet", "q-cat.jsonl")),
        "11-int-labels.csv same.parquet",
    ):
        assert values(cli(f"value {files} --k 1 --out -")) == {"0": 1, "1": 0}
    Path("codes.csv").write_text("vector,label\n0 0,1\n")
    assert values(cli("value c.parquet codes.csv --k 1 --out -")) == {"0": 1, "1": 0}


def test_inspect(cli):
    shown = cli("inspect 16-event-time.csv").out
    assert "Reading queries" in shown
    assert "time from 'event_time'" in shown
    assert "2026-03-05T10:00:00Z" in shown
    assert "Reading documents" in cli("inspect 10-nested-payload.jsonl").out
    assert "{'Red fox': 1.0}" in cli("inspect 12-spaces.csv").out
    assert "line 2: the label must be" in cli("inspect 17-multilabel.csv").err
    Path("d.csv.gz").write_bytes(gzip.compress(b"id,delete\na,yes\n"))
    assert "Reading changes" in cli("inspect d.csv.gz").out
    assert "does not exist" in cli("inspect nothing.csv", code=1).err
