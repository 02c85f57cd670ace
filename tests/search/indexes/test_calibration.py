"""Measuring recall, tuning to a target, and `auto`."""

from typing import get_args

import numpy as np
import pytest

from stream_valuer.search.distances import CorpusVectors
from stream_valuer.search.indexes import annoy, building
from stream_valuer.search.indexes.calibration import CalibrationSample, least_effort
from stream_valuer.search.indexes.index import build_index, open_index
from stream_valuer.search.indexes.registry import BACKENDS
from stream_valuer.settings import IndexKind, IndexSettings
from tests.search.reference import clustered, every_row, recall_of, true_order
from tests.support.indexes import candidates

NOISE = np.random.default_rng(0).normal(size=(1400, 40)).astype(np.float32)


def build(folder, vectors, sample_queries=None, **settings):
    rows, settings = every_row(vectors), IndexSettings(**settings)
    return build_index(
        folder, vectors, rows, "euclidean", 10, settings, sample_queries=sample_queries
    )


def sample_of(vectors, n, queries=None):
    return CalibrationSample.draw(
        CorpusVectors(vectors, every_row(vectors), "euclidean"), n, queries
    )


def test_every_kind_in_the_settings_has_a_back_end():
    assert {*BACKENDS, "auto", "default"} == set(get_args(IndexKind))


def test_a_document_gets_no_credit_for_finding_itself():
    vectors = clustered(200)
    sample = sample_of(vectors, 4)
    order = true_order(vectors, every_row(vectors), sample.queries, "euclidean")
    assert (sample.neighbors == order[:, 1:5]).all()

    def find_the_nearest_three(shortlist):
        shortlist.offer(true_order(vectors, range(200), shortlist.queries, "euclidean")[:, :3])

    assert (sample.recalls(find_the_nearest_three) == 2 / 4).all()
    tuning, held_out = sample.halves()
    assert not set(tuning.own_rows) & set(held_out.own_rows)


def test_any_of_several_tied_documents_counts():
    sample = sample_of(np.ones((50, 2), np.float32), 4, clustered(100, dimension=2))
    recalls = sample.recalls(lambda s: s.offer(np.tile([49, 48, 47], (len(s.queries), 1))))
    assert (recalls == 3 / 4).all()


def test_only_stand_ins_take_a_margin():
    vectors = clustered(200)
    assert sample_of(vectors, 4, clustered(100, seed=1)).aim(0.9) == pytest.approx(0.9)
    assert sample_of(vectors, 4, clustered(3, seed=1)).aim(0.9) > 0.94


def test_least_effort():
    assert 700 <= least_effort(lambda effort: effort / 1000, 0.7, 1, 5000) < 800
    assert least_effort(lambda effort: 1.0, 0.7, 3, 5000) == 3
    # Out of reach: no more effort than what still helps.
    assert 498 <= least_effort(lambda effort: min(effort / 1000, 0.5), 0.7, 1, 5000) < 570


@pytest.mark.parametrize(("kind", "effort"), [("annoy", "search_k"), ("faiss", "probes")])
def test_effort_follows_the_target(kind, effort, tmp_path):
    vectors, samples, queries = NOISE[:1000], NOISE[1000:1300], NOISE[1300:]
    efforts = []
    for target in (0.6, 0.97):
        report = build(tmp_path / str(target), vectors, samples, index=kind, recall=target)
        index = open_index(tmp_path / str(target), vectors)
        found = candidates(index, vectors, "euclidean", queries, 10)
        recall = recall_of(found, vectors, every_row(vectors), queries, "euclidean")
        assert target - 0.02 <= recall <= target + 0.15
        assert report.recall == pytest.approx(recall, abs=0.05)
        efforts.append(report.parameters[effort])
    assert efforts[0] < efforts[1]


def test_a_missed_target_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(annoy, "_MAX_SEARCH_K", 50)
    report = build(tmp_path / "index", NOISE, index="annoy")
    assert report.recall < 0.95
    assert "short of the target of 0.95" in report.notes[0]


def test_faiss_refines_its_codes_for_tight_clusters(tmp_path):
    vectors = 100 * NOISE[np.arange(1400) % 4] + NOISE
    report = build(tmp_path / "index", vectors, index="faiss")
    assert report.parameters["encoding"] == "residual"
    assert report.recall >= 0.95


def test_auto_takes_the_fastest_that_meets_the_target(tmp_path, monkeypatch):
    # Rates that do not depend on the machine: annoy is fastest, but held to a low recall.
    rates = {"FlatBackend": 1.0, "FaissBackend": 3.0, "AnnoyBackend": 4.0, "LshBackend": 2.0}
    monkeypatch.setattr(
        CalibrationSample, "rate", lambda _, fill: rates[type(fill.__self__).__name__]
    )
    monkeypatch.setattr(annoy, "_MAX_SEARCH_K", 0)
    vectors = clustered(800)
    report = build(tmp_path / "index", vectors, index="auto")
    assert report.kind == "faiss"
    assert [(trial.kind, trial.note) for trial in report.trials] == [
        ("flat", ""),
        ("faiss", ""),
        ("annoy", "short of the recall target"),
        ("lsh", ""),
    ]
    files = {path.name for path in (tmp_path / "index").iterdir()}
    assert files == {"manifest.json", "rows.npy", "space.npz", "lists.faiss"}
    index = open_index(tmp_path / "index", vectors)
    assert candidates(index, vectors, "euclidean", vectors[7:8], 1) == 7


def test_auto_gives_up_on_a_slow_build_that_loses_on_a_part(tmp_path, monkeypatch):
    monkeypatch.setattr(building, "_FIRST_PILOT", 100)
    monkeypatch.setattr(building, "_PILOT_LEAD", 1e9)
    report = build(tmp_path / "index", clustered(400), index="auto")
    assert report.kind in {"flat", "faiss"}
    assert all(trial.queries_per_second > 0 for trial in report.trials)
    assert all("on 100 documents only" in trial.note for trial in report.trials[2:])


@pytest.mark.parametrize(
    ("annoy_rate", "kind", "tried"),
    [(2.0, "annoy", ["flat", "annoy"]), (0.5, "faiss", ["flat", "annoy", "faiss", "lsh"])],
)
def test_the_default_is_annoy_only_where_it_beats_a_scan(
    annoy_rate, kind, tried, tmp_path, monkeypatch
):
    rates = {"FlatBackend": 1.0, "FaissBackend": 3.0, "AnnoyBackend": annoy_rate, "LshBackend": 2.0}
    monkeypatch.setattr(
        CalibrationSample, "rate", lambda _, fill: rates[type(fill.__self__).__name__]
    )
    vectors = clustered(1001)
    report = build(tmp_path / "index", vectors)
    assert (report.kind, [trial.kind for trial in report.trials]) == (kind, tried)
    assert ("does not beat a scan" in report.choice) == (kind == "faiss")
    assert open_index(tmp_path / "index", vectors).report == report


def test_a_tiny_corpus_gets_annoy_only_by_name(tmp_path):
    report = build(tmp_path / "default", clustered(50))
    assert report.kind == "flat"
    assert "no index beats a scan" in report.choice
    assert build(tmp_path / "named", clustered(50), index="annoy").kind == "annoy"
