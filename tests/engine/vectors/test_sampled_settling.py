"""Settling a random share, whose drift corrects the other queries."""

import shutil
import tarfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

from stream_valuer import InputError, Valuer
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.state.backlog import Backlog
from stream_valuer.engine.state.state import State
from stream_valuer.engine.valuation.corrections import move_correction, take_correction
from stream_valuer.engine.vectors.settling import Pace
from stream_valuer.store.entries import Segment
from stream_valuer.store.tally import RunningTally
from tests.support import seams
from tests.support.samples import Sample
from tests.support.stores import faults_in, report_of

N_QUERIES = 3600


@pytest.fixture(scope="module")
def traffic():
    """Six times as many queries as documents, sorted by label."""
    sample = Sample.make(600, N_QUERIES)
    order = np.argsort(sample.query_labels, kind="stable")
    sample.query_vectors, sample.query_labels = (
        sample.query_vectors[order],
        sample.query_labels[order],
    )
    return sample


@pytest.fixture(scope="module")
def fed(traffic, tmp_path_factory):
    """A store with live values over two months, and its exact totals by `totals`."""
    folder = tmp_path_factory.mktemp("fed") / "store"
    settings = {"epsilon": 0.05, "tail": "head", "owners": np.arange(600) % 40}
    with traffic.store(folder, segment_queries=900, **settings) as valuer:
        for start in range(0, N_QUERIES, 300):
            month = "2026-01-05" if start < N_QUERIES / 2 else "2026-02-05"
            traffic.feed(valuer, slice(start, start + 300), times=[month] * 300)
    with Valuer(shutil.copytree(folder, folder.with_name("exact"))) as valuer:
        valuer.settle()
        return folder, totals(valuer), valuer.values()


@pytest.fixture
def store(fed, tmp_path):
    return shutil.copytree(fed[0], tmp_path / "store")


@pytest.fixture
def valuer(store):
    with Valuer(store) as opened:
        yield opened


def totals(valuer):
    spans = {"all": {}, "january": {"until": "2026-02"}}
    return {
        (name, owners): valuer.values(owners=owners, **span).totals
        for name, span in spans.items()
        for owners in (False, True)
    }


def errors(valuer, exact):
    found = totals(valuer)
    return {key: distance(found[key], exact[key]) for key in exact}


def test_a_twentieth_lowers_every_error_and_knows_what_is_left(valuer, store, fed):
    before = errors(valuer, fed[1])
    assert valuer.status()["estimated_error"] is None
    n_settled = valuer.settle(0.05)
    after, status = errors(valuer, fed[1]), valuer.status()
    assert status["settled_queries"] == n_settled == pytest.approx(0.05 * N_QUERIES, rel=0.25)
    assert after["all", False] < 0.7 * before["all", False]
    assert all(after[key] < before[key] for key in before)
    assert 0.5 < status["estimated_error"] / after["all", False] < 2
    assert 0.5 < status["owners_estimated_error"] / after["all", True] < 2
    for owners in (False, True):
        values = valuer.values(owners=owners, since="2026-02")
        assert not values.exact
        assert values.values.sum() == pytest.approx(values.utility, abs=1e-12)
    [row, *_] = valuer.payouts(100)
    assert row["estimated_error"] == status["owners_estimated_error"]
    assert not faults_in(store)


def test_shares_grow_and_a_later_settling_ends_exact(valuer, fed):
    assert valuer.settle(0.05) and not valuer.settle(0.05)
    first = errors(valuer, fed[1])["all", False]
    valuer.settle(0.5)
    second = errors(valuer, fed[1])["all", False]
    assert second < first / 2
    assert 0.5 < valuer.status()["estimated_error"] / second < 2
    valuer.settle()
    assert max(errors(valuer, fed[1]).values()) < 1e-12
    assert (valuer.values().exact, valuer.status()["estimated_error"]) == (True, 0)
    assert np.array_equal(valuer.values().retrieved, fed[2].retrieved)
    with pytest.raises(InputError, match="share must be above 0"):
        valuer.settle(0)


@pytest.mark.parametrize("share", [0.0005, 0.003, 0.02, 0.9])
def test_no_share_is_worse_than_without_its_correction(valuer, store, fed, share):
    valuer.settle(share)
    with State(store, read_only=True) as state:
        _, plain = state.all_time()
    take_correction(plain)
    exact = fed[1]["all", False]
    assert errors(valuer, fed[1])["all", False] <= distance(plain.columns["documents"], exact)


def test_sealing_and_reopening_keep_the_correction(valuer, store, traffic):
    valuer.settle(0.05)
    corrected = valuer.values(until="2026-03").totals
    valuer.close()
    with Valuer(store, journal_limit_mb=1e-6) as reopened:
        traffic.feed(reopened, slice(1), times=["2026-03-01"])
        status = reopened.status()
        assert (status["live_queries"], reopened.settle()) == (0, 0)
        assert reopened.values(until="2026-03").totals == pytest.approx(corrected, abs=1e-9)
        assert f"{status['estimated_error']:.2%}" in " ".join(status["warnings"])


def test_another_worker_gets_the_correction(store, traffic, tmp_path):
    traffic.store(tmp_path / "other", owners=np.arange(600) % 40).close()
    with Engine(store) as ours, Engine(tmp_path / "other") as other:
        for share in (0.05, 0.2):
            ours.settle(share=share)
            export = ours.replication.export(ours.replication.local_partitions[0])
            assert other.replication.adopt(export.snapshot, export.fetch)
            assert other.report().documents.totals == pytest.approx(
                ours.report().documents.totals, abs=1e-9
            )
            assert other.status().estimated_error == pytest.approx(ours.status().estimated_error)
            with State(other.directory, read_only=True) as state:
                assert {each.share for each in state.summary().segments} == {share}


def sampled_and_exact(valuer, folder, share, **which):
    valuer.settle(share)
    assert not faults_in(folder)
    sampled = valuer.values(**which)
    valuer.settle()
    exact = valuer.values(**which)
    return sampled, exact, distance(sampled.totals, exact.totals)


def distance(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("owners", [False, True])
def test_the_analyst_pays_for_the_correction(tmp_path, traffic, owners):
    settings = {"epsilon": 0.05, "tail": "head", "owners": np.arange(600) % 40}
    with traffic.store(tmp_path, analyst=True, **settings) as valuer:
        traffic.feed(valuer)
        live = valuer.values(owners=owners)
        sampled, exact, error = sampled_and_exact(valuer, tmp_path, 0.05, owners=owners)
    assert error < distance(live.totals, exact.totals) / 2
    assert 0.5 < sampled.estimated_error / error < 2
    assert abs(sampled.analyst - exact.analyst) < abs(live.analyst - exact.analyst) / 2
    assert sampled.values.sum() + sampled.analyst == pytest.approx(sampled.utility, abs=1e-12)


def test_a_sample_after_reindexing_corrects_the_values_that_the_rest_has(tmp_path, traffic):
    """A new index has other cells, so its far tail errs in another way."""
    with traffic.store(tmp_path, epsilon=0.05) as valuer:
        traffic.feed(valuer)
        valuer.settle(0.05)
        for row in range(40):
            valuer.put_document(f"late-{row}", 5 * traffic.query_vectors[90 * row], label=0)
        valuer.reindex()
        sampled, exact, error = sampled_and_exact(valuer, tmp_path, 0.9)
    assert 0.5 < sampled.estimated_error / error < 2
    assert np.array_equal(sampled.retrieved, exact.retrieved)


def test_a_correction_outlasts_the_values_that_it_was_made_for():
    old, new = RunningTally(), RunningTally()
    old.columns = {"documents": np.array([1.0, 2]), "document_corrections": np.array([0.5])}
    old.sums.corrected_queries, new.columns["documents"] = 7, np.array([2.0, 0, 1])
    move_correction(old, new)
    assert (new.columns["documents"] + new.columns["document_corrections"]).tolist() == [1.5, 2, 0]
    assert new.sums.corrected_queries == 7


def test_queries_that_release_1_took_are_sampled_too(tmp_path):
    with tarfile.open(Path(__file__).parents[2] / "compatibility/format-1.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    with Valuer(shutil.copytree(tmp_path / "annoy", tmp_path / "whole")) as whole:
        n_live, exact = whole.settle(), whole.values()
    with Valuer(tmp_path / "annoy") as valuer:
        assert 0 < valuer.settle(0.5) < n_live
        assert not faults_in(tmp_path / "annoy")
        valuer.settle()
        assert valuer.values().totals == pytest.approx(exact.totals, abs=1e-6)


def test_owners_without_a_game_have_no_error(tmp_path, sample):
    with sample.store(tmp_path, semivalue="banzhaf", owners=["ann", "bo"] * 150) as valuer:
        sample.feed(valuer)
        valuer.settle(0.3)
        assert report_of(tmp_path).coverage.owners_estimated_error is None


@pytest.mark.parametrize(
    ("settings", "tail"),
    [
        ({}, "far"),
        ({"tail": "paper"}, "paper"),
        ({"semivalue": "banzhaf"}, "head"),
        ({"task": "regression", "tail": "paper"}, "head"),
    ],
)
def test_the_status_names_the_tail_in_use(tmp_path, sample, settings, tail):
    with sample.store(tmp_path, **settings) as valuer:
        assert valuer.status()["tail"] == tail


@pytest.mark.parametrize("settings", [{}, {"weights": "distance", "sample_epsilon": 0.5}])
def test_a_sample_meets_the_corpus_of_its_time(tmp_path, sample, settings):
    with sample.store(tmp_path, epsilon=0.05, **settings) as valuer:
        sample.feed(valuer)
        valuer.delete_document("0")
        valuer.put_document("late", sample.query_vectors[0], label=0)
        sample.feed(valuer, times=["2026-01-01"] * 60)
        valuer.settle(0.3)
        assert valuer.values(since="2026-02")["late"] == valuer.values(until="2026-02")["0"] == 0
        assert valuer.values().retrieved.sum() == 5 * 120
        assert not faults_in(tmp_path)


def test_the_papers_tail_stays_as_printed(tmp_path, sample):
    with sample.store(tmp_path, tail="paper", epsilon=0.05) as valuer:
        sample.feed(valuer)
        valuer.settle(0.4)
        with State(tmp_path, read_only=True) as state:
            view = state.view()
            [segment] = view.summary.segments
            [rest] = (part.offset_array() for part in view.part_offsets(segment))
        expected = sample.totals(rest, n_neighbors=20) + sample.totals(
            np.delete(np.arange(60), rest)
        )
        assert valuer.values().totals == pytest.approx(expected, abs=1e-5)
        assert valuer.status()["estimated_error"] > 0


def test_a_worker_that_falls_behind_samples_every_segment_before_it_finishes_any():
    pace = Pace()
    pace.measure(1000, 10)
    fresh = [Segment(number, "t-0", "2026-01", 5000) for number in range(4)]
    assert [share for _, share in pace.choose(fresh, 10)] == [0.05] * 4
    assert [share for _, share in pace.choose(fresh, 200)] == [1.0] * 4
    sampled = [Segment(number, "t-0", "2026-01", 4750, share=0.05) for number in range(4, 8)]
    assert pace.choose([*sampled, fresh[0]], 60) == [(fresh[0], 1.0), (sampled[0], 1.0)]


def test_a_round_that_the_journal_outruns_is_followed_by_a_shorter_one(store, monkeypatch):
    close = Backlog.close

    def sealed_meanwhile(backlog, number):
        closed = close(backlog, number)
        seams.seal_meanwhile(backlog, closed.segment)
        return closed

    monkeypatch.setattr(Backlog, "close", sealed_meanwhile)
    spy = patch.object(Pace, "measure", autospec=True, side_effect=Pace.measure)
    with Engine(store) as engine, spy as measure:
        assert engine.pipeline.keep_up(60) == (None, True)
        assert engine.status().sealed_queries == N_QUERIES
    pace, n_ranked, seconds = measure.call_args.args
    endless = [Segment(n, "t-0", "2026-01", 10**6) for n in (0, 1)]
    [(first, share), _] = pace.choose(endless, 60)
    assert first is endless[-1]
    assert share * 2 * 10**6 == pytest.approx(n_ranked / seconds * 30)
