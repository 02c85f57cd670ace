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
from stream_valuer.engine.results.statements import make_statement
from stream_valuer.engine.vectors.one_shot import value_once
from stream_valuer.errors import InputError
from stream_valuer.formats.memory import documents_from_arrays, queries_from_arrays
from stream_valuer.model.records import Players, Schema
from stream_valuer.settings import Game, PayoutSettings, Sampling
from tests.support.samples import Sample
from tests.support.stores import report_of, try_pruning

EXAMPLES = Path(__file__).parents[3] / "examples"
SCHEMA = Schema("euclidean", "classification")


def run(line):
    arguments = shlex.split(line)
    result = CliRunner().invoke(make_app(arguments), arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def test_the_example_prunes_through_to_update(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(f"init {EXAMPLES}/corpus.jsonl --dir store --k 3 --index flat")
    assert run("prune --dir store --changes none.csv").startswith("Remove none: too little")
    run("update none.csv --dir store")
    run(f"replay {EXAMPLES}/queries.jsonl --dir store")
    printed = run(f"prune --dir store --held-out {EXAMPLES}/held-out.jsonl --changes cut.csv")
    assert printed.startswith("Remove 1 document")
    assert "recall at 3" in printed
    assert "Warning" not in printed
    assert "counted about 100%" in run(f"prune --dir store --held-out {EXAMPLES}/queries.jsonl")
    assert "most often carry 'cat'" in run("explain wrong --dir store")
    with Path("cut.csv").open(encoding="utf-8-sig") as file:
        assert [row["id"] for row in csv.DictReader(file)] == ["wrong"]
    run("update cut.csv --dir store")
    assert run("prune --dir store").startswith("Remove none")


def test_a_served_store_refuses_held_out_queries_before_it_reads_them(tmp_path):
    run(f"init --served --dir {tmp_path}")
    with pytest.raises(InputError, match="--held-out needs vectors"):
        run(f"prune --dir {tmp_path} --held-out {EXAMPLES}/held-out.jsonl")


def test_one_query_condemns_nothing(tmp_path):
    with Valuer.create(tmp_path, [[row] for row in range(9)], index="flat", k=2) as valuer:
        valuer.add_queries([[0]], relevant=[["4", "5"]])
        report, summary = report_of(tmp_path), valuer.explain("0")["summary"]
    assert report.negative.sum() == 4
    assert advise(report).text.startswith("Remove none: too little feedback")
    assert "nobody has asked for it yet. One query accounts for all of its value." in summary


def test_a_corrected_document_is_judged_as_it_is_now(tmp_path):
    with Valuer.create(tmp_path, [[0], [1], [2]], list("baa"), index="flat", k=1) as valuer:
        for label, n_advised in (("b", 1), ("a", 0), ("c", 1)):
            valuer.put_document("0", label=label)
            valuer.add_queries([[0]] * (9 if n_advised else 1), ["a"] * (9 if n_advised else 1))
            assert len(advise(report_of(tmp_path)).documents) == n_advised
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
        schema = Schema("euclidean", game.get("task", "classification"))
        queries = queries_from_arrays(asked[400:, None], answers[400:], schema=schema)
        tried = try_pruning(tmp_path, queries)
        assert valuer.values().row(75)["verdict"] == "harmful"
        assert valuer.explain("75")["worst_queries"][0]["rank"] <= 2
    assert tried.advice.documents.tolist() == [75]
    assert tried.gains[0].gain > 0


@pytest.mark.parametrize("share_wrong", [0, 0.1])
def test_regression_keeps_documents_whose_targets_are_merely_small(share_wrong):
    random, schema = np.random.default_rng(0), Schema("euclidean", "regression")
    places, asked = random.normal(size=(2, 1500, 1))
    targets, answers = (2 * x[:, 0] + 5 + random.normal(0, 0.3, 1500) for x in (places, asked))
    targets = np.where(random.random(1500) < share_wrong, random.permutation(targets), targets)
    documents = documents_from_arrays(places[:400], targets[:400], schema=schema)
    queries = queries_from_arrays(asked[:1000], answers[:1000], schema=schema)
    game = Game(task="regression")
    report, _ = value_once(documents, queries, game, Sampling(), games=[Players.DOCUMENTS])

    def error(removed):
        kept = np.delete(np.arange(400), removed)
        nearest = kept[np.abs(asked[1000:] - places[kept, 0]).argsort()[:, :5]]
        return np.square(targets[nearest].mean(axis=1) - answers[1000:]).mean()

    assert "at least 19 times" in make_statement(report, "9", PayoutSettings(), game).summary()
    assert error(np.flatnonzero(report.negative)) > 2 * error([])
    assert error(advise(report).documents) < (0.7 if share_wrong else 1.05) * error([])


def test_a_label_that_nobody_has_asked_for_is_kept_and_a_slip_is_not(tmp_path):
    labels = ["wanted", "unasked"] * 10 + ["wnated"] + ["wanted"] * 9
    with Valuer.create(tmp_path, np.arange(30)[:, None], labels, index="flat") as valuer:
        valuer.add_queries(np.linspace(0, 29, 300)[:, None], ["wanted"] * 300)
        report, summary = report_of(tmp_path), valuer.explain("3")["summary"]
        more = queries_from_arrays(
            np.arange(0.1, 29, 0.2)[:, None], ["wanted"] * 145, schema=SCHEMA
        )
        tried = try_pruning(tmp_path, more)
    assert report.having("harmful").sum() == 11
    assert advise(report).documents.tolist() == tried.advice.documents.tolist() == [20]
    assert "Keep the 10 that may look harmful only" in advise(report).text
    assert summary.count("keep it") == 1


def test_no_verdict_on_a_document_that_no_query_came_near():
    labels = np.arange(300) % 2
    documents = documents_from_arrays(np.arange(300)[:, None], labels, schema=SCHEMA)
    queries = queries_from_arrays(np.zeros((900, 1)), np.zeros(900, int), schema=SCHEMA)
    report, _ = value_once(documents, queries, Game(), Sampling(), games=[Players.DOCUMENTS])
    assert report.negative[101::2].any()
    assert set(report.table()["verdict"].to_pylist()[100:]) == {"uncertain"}


def test_explain_tells_when_one_query_was_repeated(tmp_path):
    with Valuer.create(tmp_path, [[0], [1], [2]], list("baa"), index="flat", k=1) as valuer:
        valuer.add_queries([[0]] * 9, ["a"] * 9)
        assert "asked again and again" in valuer.explain("0")["summary"]
        valuer.add_queries([[0.1]], ["a"])
        assert "asked again and again" not in valuer.explain("0")["summary"]


@pytest.mark.parametrize("n_sampled", [8192, 400])
def test_counted_queries_are_known_again_though_none_is_an_example(
    tmp_path, monkeypatch, n_sampled
):
    for module in ("store.examples", "engine.results.explanations"):
        monkeypatch.setattr(f"stream_valuer.{module}.N_SAMPLED_KEYS", n_sampled)
    asked = np.random.default_rng(0).uniform(0, 5, (2500, 1))
    with Valuer.create(tmp_path, np.arange(6)[:, None], list("ababab"), index="flat") as valuer:
        for some in (asked[:1000], asked[1000:2000]):
            valuer.add_queries(some, ["a"] * 1000)
        for share in (0.5, 1):
            counted, new = (
                try_pruning(tmp_path, queries_from_arrays(x, ["a"] * 500, schema=SCHEMA))
                for x in (asked[:500], asked[2000:])
            )
            assert "counted about 100%" in counted.warnings[0]
            assert (counted.n_choosing, new.n_choosing, new.warnings) == (0, 250, [])
            valuer.settle(share)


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
        report, held_out = report_of(tmp_path), slice(3000, 4000)
        queries = queries_from_arrays(
            sample.query_vectors[held_out], sample.query_labels[held_out], schema=SCHEMA
        )
        trial = try_pruning(tmp_path, queries)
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
