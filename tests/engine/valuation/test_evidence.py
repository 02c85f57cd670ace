"""Evidence and explanations against single queries' values, by every way that they can take."""

import json

import numpy as np
import pytest

from stream_valuer import knn_shapley
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.intake import TopicRecord
from stream_valuer.engine.results.advice import advise
from stream_valuer.engine.state.periods import Span
from stream_valuer.engine.valuation import evidence
from stream_valuer.formats.memory import queries_from_arrays
from stream_valuer.model.records import Players, Schema
from stream_valuer.settings import JournalSettings
from stream_valuer.store.examples import ENTRY, LABEL_COUNT, QUERY, Examples, merge, records
from tests.support import topics
from tests.support.samples import Sample
from tests.support.stores import entries_in, report_of, try_pruning

SMALL = Sample.make(n_documents=80, n_queries=90)  # the head is the whole corpus
OWNERS = np.arange(80) % 7
DAYS = ["2024-03-01"] * 50 + ["2024-03-02"] * 40


@pytest.fixture(scope="module")
def single():
    """Each query's values, and each document's rank from 0."""
    values = np.array([SMALL.totals(slice(q, q + 1)) for q in range(90)])
    distances = np.linalg.norm(SMALL.query_vectors[:, None] - SMALL.vectors, axis=2)
    return values, distances.argsort(axis=1).argsort(axis=1)


def check_columns(table, values, ranks, labels):
    totals = values.sum(axis=0)
    gains = np.append(values[values > 0], 0.2)
    clear = np.abs(totals) > np.linalg.norm(values, axis=0) + gains @ gains / gains.sum()
    verdicts = np.where(clear, np.where(totals < 0, "harmful", "helpful"), "uncertain")
    assert table["retrieved"].to_pylist() == (ranks < 5).sum(axis=0).tolist()
    assert table["relevant"].to_pylist() == (labels[:, None] == SMALL.labels).sum(axis=0).tolist()
    assert np.allclose(table["traffic_stderr"], values.std(axis=0) / len(values) ** 0.5)
    assert table["verdict"].to_pylist() == verdicts.tolist()


def check_examples(engine, values, ranks):
    for document in range(0, 80, 9):
        found, own = engine.explain(str(document)), values[:, document]
        for queries, sign in ((found.best_queries, 1), (found.worst_queries, -1)):
            most = np.sort(sign * own[sign * own > 1e-12])[::-1][:3]
            assert [sign * each.value for each in queries] == pytest.approx(most, rel=1e-5)
            for each in queries:
                q = each.offset
                assert each.value == pytest.approx(own[q], rel=1e-5)
                assert (each.id, each.rank) == (f"q{q}", ranks[q, document] + 1)
                assert each.time == f"{DAYS[q]}T00:00:00Z"
        counts = np.bincount(SMALL.query_labels[ranks[:, document] < 5], minlength=4)
        assert (found.query_label_count or 0) == counts.max()
        assert not counts.any() or counts[int(found.query_label)] == counts.max()


def topic_records():
    messages = [
        json.dumps(query | {"id": f"q{q}", "text": f"secret {q}", "time": DAYS[q]}).encode()
        for q, query in enumerate(SMALL.queries())
    ]
    return [TopicRecord(value, at, 0.0) for at, value in enumerate(messages)]


def take(engine, start, stop):
    engine.pipeline.take_records(topics.partition("t:0"), topic_records()[start:stop], stop)


def adopt(engine, source):
    export, asked = source.replication.export("t:0"), set()
    assert engine.replication.adopt(
        export.snapshot, lambda names: asked.update(names) or export.fetch(names)
    )
    return asked & set(export.snapshot.examples)


def has_text(engine):
    return any(b"secret" in value for _, _, value in entries_in(engine.directory))


def test_evidence_is_the_same_live_settled_by_period_and_on_another_worker(
    tmp_path, single, monkeypatch
):
    monkeypatch.setattr(evidence, "_CHUNK", 7)
    monkeypatch.setattr("stream_valuer.store.runs._SMALL_BYTES", 0)
    values, ranks = single
    SMALL.store(tmp_path / "a", owners=OWNERS, keep_query_text=True).close()
    SMALL.store(tmp_path / "b", owners=OWNERS).close()
    with Engine(tmp_path / "a") as first, Engine(tmp_path / "b") as second:
        for start, stop, settles in ((0, 70, 1), (70, 72, 1), (72, 80, 0), (80, 90, 0)):
            take(first, start, stop)
            if settles:
                first.settle()
            assert len(adopt(second, first)) == settles  # a run travels once
        for step in ("live", "settled"):
            for engine in (first, second):
                check_columns(engine.report().table(), values, ranks, SMALL.query_labels)
                later = engine.report(Span.parse(DAYS[-1], None)).table()
                check_columns(later, values[50:], ranks[50:], SMALL.query_labels[50:])
                check_examples(engine, values, ranks)
                assert not any(engine.verify().values())
            assert (has_text(first), has_text(second)) == (True, False)
            if step == "live":
                first.settle()
                assert not second.pipeline.restore(
                    topics.partition("t:0"), topics.History(topic_records())
                )
                assert not has_text(second)
                second.settle()
        [query, *_] = first.explain("0").best_queries
        assert query.text == f"secret {query.offset}"


def test_sealed_queries_keep_their_evidence(tmp_path, single):
    SMALL.store(tmp_path).close()
    with Engine(tmp_path, JournalSettings(journal_limit_mb=1e-6)) as engine:
        take(engine, 0, 90)
        assert engine.status().sealed_queries == 90
        check_columns(engine.report().table(), *single, SMALL.query_labels)
        check_examples(engine, *single)
        assert not has_text(engine)


@pytest.mark.parametrize("game", [{}, {"weights": "dcg", "analyst": True}])
def test_owners_spread_is_that_of_their_whole_values(tmp_path, sample, game):
    owners = sample.vectors[:, 0].round().astype(int)  # each has a region, so some lie far away
    corpus, queries = (sample.vectors, sample.labels), (sample.query_vectors, sample.query_labels)
    values = np.array(
        [
            knn_shapley(*corpus, [vector], [label], owners=owners, **game).values
            for vector, label in zip(queries[0][:20], queries[1], strict=False)
        ]
    )
    with sample.store(tmp_path, owners=owners, **game) as valuer:
        sample.feed(valuer, slice(20))
        valuer.settle()
        report = report_of(tmp_path)
    table = report.table(players=Players.OWNERS)
    assert np.allclose(table["traffic_stderr"], values.std(axis=0) / 20**0.5)
    assert np.allclose(report.evidence(Players.OWNERS).products, values.sum(axis=1) @ values)
    assert np.sum(table["retrieved"]) == 20 * 5


@pytest.mark.long
def test_a_large_corpus_has_the_same_evidence_by_its_short_cuts():
    large, owners = Sample.make(9000, 12), np.arange(9000) % 5
    given = large.vectors, large.labels
    # Beyond the head, one query gives a document at most 1/100.
    for options, error in (({}, 0.01), ({"owners": owners}, 1e-9)):
        queries = zip(large.query_vectors, large.query_labels, strict=True)
        values = np.array([knn_shapley(*given, [v], [y], **options).values for v, y in queries])
        found = knn_shapley(*given, large.query_vectors, large.query_labels, **options)
        assert np.allclose(found.traffic_stderr, values.std(axis=0) / 12**0.5, atol=error / 12**0.5)
        assert found.retrieved.sum() == 12 * 5


def test_merged_examples_are_the_extremes_of_all_and_stay_bounded():
    random, merged, seen = np.random.default_rng(0), Examples(), []
    for part in range(40):
        values = random.normal(size=(10, 6)).astype("f4")
        queries, rows = np.indices(values.shape).reshape(2, -1)
        offsets = 10 * part + np.arange(10)
        more = Examples.of(
            records(ENTRY, rows, queries, values.ravel(), rows),
            records(QUERY, offsets, offsets, offsets),
            list(map(str, offsets)),
            [],
            records(LABEL_COUNT, rows, random.integers(50, size=60) * (queries % 2), np.ones(60)),
            np.zeros(0, "u8"),
            offsets,
        )
        merged, seen = merge([merged, more]), [*seen, values]
    values, entries, labels = np.vstack(seen), merged.entry_array(), merged.label_array()
    for row in range(6):
        kept = [int(merged.ids[at]) for at in entries["query"][entries["row"] == row]]
        assert sorted(kept) == sorted(values[:, row].argsort()[[0, 1, 2, -3, -2, -1]])
        own = labels[labels["row"] == row]
        assert len(own) <= 4
        assert own["label"][own["count"].argmax()] == 0
    assert len(merged.ids) <= 36


def test_queries_of_release_1_0_have_no_evidence_and_nothing_is_guessed(tmp_path, monkeypatch):
    with SMALL.store(tmp_path) as valuer:
        with monkeypatch.context() as patch:
            patch.setattr(evidence.HeadCollector, "add_to", lambda *_: None)
            SMALL.feed(valuer, slice(50), times=DAYS[:50])
            valuer.settle()
        SMALL.feed(valuer, slice(50, None), times=DAYS[50:])
        report = report_of(tmp_path)
        assert set(report.table()["verdict"].to_pylist()) == {None}
        assert {row["amount_low"] for row in valuer.payouts(10)} == {None}
        for text in (advise(report).text, valuer.explain("0")["summary"]):
            assert "50 of the 90 queries were stored by release 1.0" in text
        assert not len(advise(report).documents)
        schema = Schema("euclidean", "classification")
        old = queries_from_arrays(SMALL.query_vectors[:50], SMALL.query_labels[:50], schema=schema)
        tried = try_pruning(tmp_path, old)
        assert (tried.n_choosing, len(tried.advice.documents)) == (0, 0)
        assert "cannot be known again" in tried.warnings[0]
        later = report_of(tmp_path, Span.parse(DAYS[-1], None))
        assert "helpful" in later.table()["verdict"].to_pylist()
