"""A store of served rankings, without Kafka."""

import json
import time
from decimal import Decimal
from itertools import pairwise

import numpy as np
import pytest

from stream_valuer import InputError, Valuer
from stream_valuer.engine.admin.backup import copy_store
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.state.idempotency import IdempotencyKey
from stream_valuer.formats.traffic.messages import decode_native
from stream_valuer.model.records import Change
from stream_valuer.settings import Game, JournalSettings, ServedSettings
from tests.support.stores import entries_in
from tests.support.traffic import START, expected, feedback_of, make_served_store, observe, traffic


def take(engine, *records, key=None):
    messages = [each if isinstance(each, bytes) else json.dumps(each).encode() for each in records]
    key = key and IdempotencyKey.of(key, messages)
    return engine.take_local(engine.decode_request(messages), key)


def totals(engine, prefix="documents "):
    found = observe(engine.report()).items()
    return {name.removeprefix(prefix): total for name, total in found if name.startswith(prefix)}


def click(query_id, document_id, **more):
    return {"query_id": query_id, "document_id": document_id, **more}


@pytest.fixture
def engine(tmp_path):
    with Engine(make_served_store(tmp_path / "store", Game(k=1))) as opened:
        yield opened


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.long) for n in range(2, 60))]
)
def test_order_repeats_batches_restarts_and_copies_change_nothing(tmp_path, seed):
    random, store = np.random.default_rng(seed), make_served_store(tmp_path / "0")
    queries, feedback = traffic(seed, 120)
    messages = queries + feedback
    arriving = [messages[at] for at in random.permutation([*range(len(messages))] * 2)]
    cuts = sorted({0, len(arriving), *random.integers(len(arriving), size=8).tolist()})
    for step, (start, end) in enumerate(pairwise(cuts), 1):
        with Engine(store) as engine:
            take(engine, *arriving[start:end])
            if random.random() < 0.3:
                engine.settle()
        if step % 3 == 0:
            copy_store(store, store := tmp_path / str(step))
    values, matches = expected(messages)
    with Engine(store) as engine:
        assert observe(engine.report()) == pytest.approx(values, abs=1e-12)
        status = engine.status()
        assert feedback_of(status) == matches
        assert status.queries == status.settled_queries == 120
        assert not any(engine.verify().values())


def test_a_late_click_counts_in_the_period_of_its_query(engine):
    take(engine, {"id": "q", "ranking": ["a/1", "b/2"], "time": "2026-03-31T23:00:00Z"})
    take(engine, click("q", "b/2", time="2026-04-01T01:00:00Z"))
    with Valuer(engine.directory, read_only=True) as valuer:
        march = valuer.values(until="2026-04")
        assert (march.ids, march.values.tolist(), march.exact) == (
            ["a/1", "b/2"],
            [-0.5, 0.5],
            True,
        )
        assert valuer.values(since="2026-04").n_queries == 0


def test_late_feedback_pays_the_owner_of_the_querys_time(engine):
    take(engine, {"id": "early", "ranking": ["a/1"]})
    engine.change([Change("a/1", owner="buyer", text="sold")])
    take(engine, {"id": "late", "ranking": ["a/1"]})
    engine.change([Change("a/1", delete=True)])
    take(engine, click("early", "a/1", grade=0.25), click("late", "a/1"))
    assert totals(engine, "owners ") == {"a": 0.25, "buyer": 1}
    assert engine.status().documents == 0
    take(engine, {"ranking": ["a/1"], "relevant": ["a/1"]})  # the retriever still serves it
    [row] = engine.report().table().to_pylist()
    assert (row["total"], row["owner"], row["text"], row["deleted"]) == (
        2.25,
        "buyer",
        "sold",
        False,
    )


def test_owners_and_labels_may_come_after_the_first_queries(tmp_path):
    with Engine(make_served_store(tmp_path, Game(k=1), ServedSettings())) as engine:
        assert engine.report().table().num_rows == engine.status().owners == 0
        take(engine, {"ranking": ["x"], "relevant": ["x"]})
        assert "owner" not in engine.report().table().column_names
        engine.change([Change("y", owner="ann", label="cat")])
        take(engine, {"ranking": ["y", "x"], "label": "cat"})
        assert "not exact" in engine.status().warnings[0]
        assert not any(engine.verify().values())
    with Valuer(tmp_path) as valuer:
        amounts = {row["id"]: row["amount"] for row in valuer.payouts(10)}
        assert amounts == {"(no owner)": Decimal(5), "ann": Decimal(5)}
        assert not valuer.values().exact


def test_unmatched_feedback_is_counted_by_cause_and_shown_until_it_matches(engine):
    take(engine, {"id": "q", "ranking": ["a/1"], "time": START})
    take(engine, click("q", "a/2", time=START), click("q", "a/1", time=START + 50_000))
    take(engine, click("early", "a/1"))
    status = engine.status()
    assert status.unmatched_by_cause == {"no_query": 1, "not_ranked": 1, "outside_window": 1}
    assert "Most feedback is unmatched" in status.warnings[0]
    assert "early" in [each.query_id for each in status.unmatched_examples]
    take(engine, {"id": "early", "ranking": ["a/1"]})
    assert [each.query_id for each in engine.status().unmatched_examples] == ["q", "q"]


def test_the_joins_state_expires_by_the_stores_clock_and_no_value_changes(engine):
    take(engine, {"id": "old", "ranking": ["a/1"], "time": START}, click("old", "a/1", time=START))
    take(engine, {"id": "wrong date", "ranking": ["a/1"], "time": time.time() + 3e7})
    engine.pipeline.expire(time.time() + 79_000, ())
    assert engine.status().join_ids == 2
    engine.pipeline.expire(time.time() + 81_000, ())
    assert engine.status().join_ids == 0
    assert not [key for _, key, _ in entries_in(engine.directory) if key.startswith(b"join/")]
    take(engine, click("old", "a/1", time=START + 1))
    assert (totals(engine), engine.status().unmatched_feedback) == ({"a/1": 1}, 1)


@pytest.mark.parametrize("errors", [(-3, 0), (0, 3), (0, -3, 0)])
def test_one_start_with_a_wrong_clock_expires_nothing(tmp_path, monkeypatch, errors):
    store, now = make_served_store(tmp_path), time.time
    for run, days in enumerate(errors):
        monkeypatch.setattr(time, "time", lambda days=days: now() + days * 86_400)
        with Engine(store) as engine:
            engine.pipeline.replay_batches([])
            take(engine, {"id": f"q{run}", "ranking": ["a/1"]})
            engine.pipeline.expire(time.time(), ())
            assert engine.status().join_ids == run + 1


def test_a_stream_may_add_only_so_many_documents(tmp_path):
    store = make_served_store(tmp_path)
    with Engine(store, JournalSettings(max_served_documents=3)) as engine:
        take(engine, *({"ranking": list(ranking)} for ranking in ("ab", "acd", "ba", "c")))
        assert (engine.status().queries, engine.corpus.ids.texts) == (3, ["a", "b", "c"])
        [rejection] = engine.latest_rejections(5)
        assert rejection.place == "request, record 2"
        assert "--max-served-documents" in rejection.detail


def test_queries_without_ids_count_once_by_a_key_or_by_their_file(engine):
    bare = [json.dumps({"ranking": [f"a/{n}"], "relevant": [f"a/{n}"]}).encode() for n in range(40)]
    assert [take(engine, bare[0], key="k") for _ in range(2)] == [True, False]
    for lines, n_new in ((bare[1:20], 19), (bare[1:20], 0), (bare[1:], 20)):
        assert engine.pipeline.replay_batches([decode_native(lines)], name="log").queries == n_new
    with pytest.raises(InputError, match="repeats queries that were replayed from log"):
        engine.pipeline.replay_batches([decode_native(bare[5:])], name="other")
    assert set(totals(engine).values()) == {1}


def test_a_bad_request_touches_no_value(engine):
    with pytest.raises(InputError, match=r"Record 2 of 2.*neither a ranking nor a query_id"):
        take(engine, {"ranking": ["a/1"], "relevant": ["a/1"]}, {"vector": [1], "label": 1})
    assert (engine.status().queries, engine.status().rejected, engine.corpus.n_ids) == (0, 1, 0)


def test_what_needs_vectors_is_refused_by_name(tmp_path):
    for game, word in (
        (Game(task="regression"), "Regression"),
        (Game(weights="distance"), "Distance"),
    ):
        with pytest.raises(InputError, match=word):
            make_served_store(tmp_path, game)
    with Valuer(make_served_store(tmp_path)) as valuer:
        for action, cause in (
            (valuer.reindex, "has no index"),
            (lambda: valuer.add_queries([[1]], ["a"]), "values served rankings"),
            (lambda: valuer.put_document("a", [1]), "cannot have a vector"),
        ):
            with pytest.raises(InputError, match=cause):
                action()
