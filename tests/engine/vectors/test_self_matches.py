"""Documents as queries against each other."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from stream_valuer import InputError, knn_shapley
from stream_valuer.engine.vectors import exact
from stream_valuer.settings import Game
from tests.games.enumeration import shapley_by_enumeration
from tests.support.commands import in_one_line, run_main
from tests.support.samples import Sample, write_lines

LINE = "id,vector,label\na,[0],dog\nb,[1],cat\nc,[2],cat\nd,[3],cat\n"
LINE += "e,[10],dog\nf,[11],dog\ng,[12],dog\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("corpus.csv").write_text(LINE)

    def command(line, code=0):
        return in_one_line(run_main(capsys, line.split(), code))

    return command


def written():
    return list(csv.DictReader(Path("v.csv").read_text("utf-8-sig").splitlines()))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"k": 9},
        {"semivalue": "banzhaf"},
        {"utility": "soft"},
        {"utility": "threshold", "radius": 1.5},
        {"task": "regression"},
    ],
    ids=str,
)
def test_values_equal_enumeration_without_the_querys_own_document(options):
    vectors = np.random.default_rng(0).integers(0, 3, (8, 2))  # with copies, which do count
    labels, game, totals = (
        np.array([0, 1, 2, 0, 1, 2, 0, 3]),
        Game(**{"k": 2} | options),
        np.zeros(8),
    )
    for own in range(8):
        others = np.arange(8) != own
        totals[others] += shapley_by_enumeration(
            vectors[others], labels[others].tolist(), vectors[own], labels[own], **vars(game)
        )[0]
    assert knn_shapley(vectors, labels, **vars(game)).totals == pytest.approx(totals, abs=1e-12)


def test_bins_give_the_values_and_suggestions_of_a_full_sort(monkeypatch):
    sample = Sample.make(n_documents=1500)
    full = knn_shapley(sample.vectors, sample.labels)
    monkeypatch.setattr(exact, "_SMALL_CORPUS", 0)
    binned = knn_shapley(sample.vectors, sample.labels)
    assert np.linalg.norm(binned.values - full.values) < 1e-4 * np.linalg.norm(full.values)
    assert (binned.suggested_label == full.suggested_label).all()


def test_a_tie_suggests_the_documents_own_label_or_else_the_nearest():
    vectors = [[0], [1], [3]]
    assert knn_shapley(vectors, list("aba"), k=2).suggested_label.tolist() == list("aaa")
    with pytest.warns(UserWarning, match="3 of 3 documents have a label that no other has"):
        assert knn_shapley(vectors, list("abc"), k=2).suggested_label.tolist() == list("bab")
    means = knn_shapley(vectors, [1, 2, 6], k=2, task="regression").suggested_label
    assert means.tolist() == [4, 3.5, 1.5]


@pytest.mark.parametrize(
    "given",
    [
        list,
        np.array,
        lambda labels: np.array(labels, bool),
        lambda labels: np.array(labels, float),
        lambda labels: pd.Series(labels, dtype="category"),
        lambda labels: pd.DataFrame({"label": labels}, dtype=object),
    ],
)
def test_suggestions_compare_with_the_labels_that_were_given(given):
    vectors, labels = [[0], [1], [2], [3], [10], [11], [12]], given([0, 1, 1, 1, 0, 0, 0])
    suggested = knn_shapley(vectors, labels, k=3).suggested_label
    assert np.flatnonzero(suggested != np.ravel(labels)).tolist() == [0]


def test_labels_from_an_iterator_are_suggested_as_text():
    assert knn_shapley([[0], [1]], iter([7, 7])).suggested_label.tolist() == ["7", "7"]


def test_the_command_finds_a_wrong_label(run):
    points = [*range(20), *range(100, 120)]
    labels = ["cat" if x < 100 and x != 7 else "dog" for x in points]
    lines = (f"{x},[{x}],{label}" for x, label in zip(points, labels, strict=True))
    Path("labelled.csv").write_text("\n".join(["id,vector,label", *lines]))
    run("value labelled.csv --self --out v.csv")
    lowest = min(written(), key=lambda row: float(row["value"]))
    assert list(lowest)[-1] == "suggested_label"
    assert (lowest["id"], lowest["label"], lowest["suggested_label"]) == ("7", "dog", "cat")


def test_ignoring_identical_ids_leaves_out_only_a_querys_own_document(run):
    queries = [{"id": name, "vector": [2], "label": "cat"} for name in ("c", "other", "a")]
    write_lines(Path("queries.jsonl"), queries)
    run("value corpus.csv queries.jsonl --ignore-identical-ids --k 2 --out v.csv")
    vectors, totals = np.array([[0], [1], [2], [3], [10], [11], [12]]), np.zeros(7)
    labels = np.array([row["label"] for row in written()])
    for own in (2, None, 0):
        met = np.arange(7) != own
        totals[met] += knn_shapley(vectors[met], labels[met], [[2]], ["cat"], k=2).totals
    assert [float(row["total"]) for row in written()] == pytest.approx(totals)


def test_mistakes_are_named(run):
    for line in ("value corpus.csv", "value corpus.csv corpus.csv --self"):
        assert "either queries or --self" in run(f"{line} --out v.csv", code=2)
    with pytest.raises(InputError, match="these have none"):
        knn_shapley([[1], [2]], None)
    with pytest.raises(InputError, match="at least two"):
        knn_shapley([[1]], ["a"])
    with pytest.raises(InputError, match="need query_vectors"):
        knn_shapley([[1], [2]], ["a", "b"], None, ["a"])


@pytest.mark.parametrize(
    ("flags", "name", "same", "other"),
    [
        ("--semivalue beta:16,1", "SEMIVALUE", "Beta:16.0,1", "loo"),
        ("--utility threshold --radius 2", "RADIUS", "2", "2.5"),
        ("", "SEMIVALUE", "beta:1,1", "banzhaf"),
    ],
)
def test_a_game_in_the_settings_is_compared_by_meaning(run, monkeypatch, flags, name, same, other):
    run(f"init corpus.csv --dir store --index flat {flags}")
    monkeypatch.setenv(f"STREAM_VALUER_{name}", same)
    assert flags in run("status --dir store")
    monkeypatch.setenv(f"STREAM_VALUER_{name}", other)
    assert "A store keeps its game" in run("status --dir store", code=1)
