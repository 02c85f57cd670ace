"""Following the advice does good or nothing, and payouts' ranges cover as they claim."""

import csv
import shlex
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from stream_valuer import Valuer
from stream_valuer.cli.app import make_app
from stream_valuer.engine.results.advice import advise
from stream_valuer.engine.results.one_shot import value_once
from stream_valuer.engine.results.statements import make_statement
from stream_valuer.formats.memory import documents_from_arrays, queries_from_arrays
from stream_valuer.records import Players, Schema
from stream_valuer.settings import Game, PayoutSettings, Sampling
from tests.support.samples import Sample

EXAMPLES = Path(__file__).parents[3] / "examples"
SCHEMA = Schema("euclidean", "classification")


def run(line):
    arguments = shlex.split(line)
    result = CliRunner().invoke(make_app(arguments), arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def test_the_tutorial_prunes_through_to_update(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(f"init {EXAMPLES}/corpus.jsonl --dir store --k 3 --index flat")
    assert run("prune --dir store --changes none.csv").startswith("Remove none: too little")
    run("update none.csv --dir store")
    run(f"replay {EXAMPLES}/queries.jsonl --dir store")
    printed = run(f"prune --dir store --held-out {EXAMPLES}/held-out.jsonl --changes cut.csv")
    assert printed.startswith("Remove 1 document")
    assert "recall at 3" in printed
    assert "Warning" not in printed
    assert "counted at least" in run(f"prune --dir store --held-out {EXAMPLES}/queries.jsonl")
    assert "most often carry 'cat'" in run("explain wrong --dir store")
    with Path("cut.csv").open(encoding="utf-8-sig") as file:
        assert [row["id"] for row in csv.DictReader(file)] == ["wrong"]
    run("update cut.csv --dir store")
    assert run("prune --dir store").startswith("Remove none")


def test_one_query_condemns_nothing(tmp_path):
    with Valuer.create(tmp_path, [[row] for row in range(9)], index="flat", k=2) as valuer:
        valuer.add_queries([[0]], relevant=[["4", "5"]])
        report, summary = valuer._engine.report(), valuer.explain("0")["summary"]
    assert report.negative.sum() == 4
    assert advise(report).text.startswith("Remove none: too little feedback")
    assert "nobody has asked for it yet. One query accounts for all of its value." in summary


def test_a_corrected_document_is_judged_as_it_is_now(tmp_path):
    with Valuer.create(tmp_path, [[0], [1], [2]], list("baa"), index="flat", k=1) as valuer:
        for label, n_advised in (("b", 1), ("a", 0), ("c", 1)):
            valuer.put_document("0", label=label)
            valuer.add_queries([[0]] * (9 if n_advised else 1), ["a"] * (9 if n_advised else 1))
            assert len(advise(valuer._engine.report()).documents) == n_advised
            assert ("keep it" in valuer.explain("0")["summary"]) == (not n_advised)


@pytest.mark.parametrize("game", [{"task": "regression"}, {"weights": "distance"}])
def test_other_games_find_a_wrong_label(tmp_path, game):
    places, asked = np.arange(150.0), np.random.default_rng(0).uniform(60, 90, 500)
    labels, answers = (
        (each + 1000 if "task" in game else (each < 100).astype(int)) for each in (places, asked)
    )
    labels[75] = 1300 if "task" in game else 0
    with Valuer.create(tmp_path, places[:, None], labels, index="flat", k=2, **game) as valuer:
        valuer.add_queries(asked[:400, None], answers[:400])
        valuer.settle()
        engine = valuer._engine
        queries = queries_from_arrays(asked[400:, None], answers[400:], schema=engine.schema)
        tried = engine.try_pruning(engine.report(), queries)
        assert valuer.values().row(75)["verdict"] == "harmful"
        assert valuer.explain("75")["worst_queries"][0]["rank"] <= 2
    assert tried.advice.documents[0] == 75
    assert tried.gains[0].gain > 0


def top_hits(sample, labels, which, removed):
    kept = np.delete(np.arange(len(labels)), removed)
    scores = sample.query_vectors[which] @ sample.vectors[kept].T
    scores -= np.square(sample.vectors[kept]).sum(axis=1) / 2
    return labels[kept][np.argsort(-scores)[:, :5]] == sample.query_labels[which, None]


@pytest.mark.long
def test_the_advice_keeps_most_of_the_gain_and_its_interval_holds_it(tmp_path):
    sample, random = Sample.make(2000, 8000), np.random.default_rng(0)
    labels = np.where(random.random(2000) < 0.1, (sample.labels + 1) % 4, sample.labels)
    with Valuer.create(tmp_path, sample.vectors, labels, index="flat") as valuer:
        sample.feed(valuer, slice(3000))
        valuer.settle()
        report, held_out = valuer._engine.report(), slice(3000, 4000)
        queries = queries_from_arrays(
            sample.query_vectors[held_out], sample.query_labels[held_out], schema=SCHEMA
        )
        trial = valuer._engine.try_pruning(report, queries)
    before, advised, tried, negative = (
        top_hits(sample, labels, slice(4000, None), removed).mean()
        for removed in (
            [],
            advise(report).documents,
            trial.advice.documents,
            np.flatnonzero(report.negative),
        )
    )
    assert min(advised, tried) - before > 0.7 * (negative - before) > 0.05
    assert trial.gains[0].low < tried - before < trial.gains[0].high
    assert not trial.warnings


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "rule", "n_queries"),
    [
        ("alike", "positive", 62),
        ("alike", "affine", 15),
        ("regions", "positive", 62),
        ("one large", "positive", 200),
        ("documents", "positive", 600),
    ],
)
def test_ranges_cover_other_traffic_about_19_times_in_20(kind, rule, n_queries):
    n_draws, rows = 150, np.arange(400)
    sample = Sample.make(400, n_draws * n_queries)
    owners = {
        "regions": sample.vectors[:, 0].round().astype(int).clip(-3, 3),
        "one large": np.where(rows < 380, 0, rows % 2 + 1),
    }.get(kind, rows % 7)
    documents = documents_from_arrays(sample.vectors, sample.labels, owners=owners, schema=SCHEMA)
    queries = queries_from_arrays(sample.query_vectors, sample.query_labels, schema=SCHEMA)
    settings, draws = PayoutSettings("document" if kind == "documents" else "owner", rule), []
    for draw in range(n_draws):
        some = queries[draw * n_queries : (draw + 1) * n_queries]
        games = [Players.chosen(owners=kind != "documents")]
        report, _ = value_once(documents, some, Game(), Sampling(), games=games)
        table = make_statement(report, "100000", settings, Game()).table.sort_by("id")
        draws.append([table[name].to_pylist() for name in ("amount_low", "amount", "amount_high")])
    low, amounts, high = np.array(draws, float).transpose(1, 0, 2)
    others = np.array([np.roll(amounts, shift, axis=0) for shift in range(1, n_draws)])
    covered = np.mean((low <= others) & (others <= high))
    print(kind, covered)
    assert 0.92 < covered < 0.99
