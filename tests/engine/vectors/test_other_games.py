"""Semivalues, and the soft and threshold utilities, in one shot and in stores."""

import json

import numpy as np
import pytest

from stream_valuer import InputError, Valuer, knn_shapley, served_shapley
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.results.statements import make_statement
from stream_valuer.engine.vectors import exact
from stream_valuer.formats.memory import queries_from_arrays
from stream_valuer.model.records import Schema
from stream_valuer.settings import Game, PayoutSettings
from tests.games.enumeration import shapley_by_enumeration
from tests.support.samples import Sample
from tests.support.stores import faults_in, try_pruning
from tests.support.traffic import make_served_store

SEMIVALUES = ["banzhaf", "loo", "beta:16,1", "beta:1,4"]
GAMES = [
    *({"semivalue": name} for name in SEMIVALUES),
    {"utility": "soft"},
    {"utility": "threshold", "radius": 3.0},
]
each_game = pytest.mark.parametrize("game", GAMES, ids=str)


def one_shot(sample, **game):
    return knn_shapley(*vars(sample).values(), **game)


def enumerated(vectors, labels, vector, goal, **game):
    return shapley_by_enumeration(vectors, labels, vector, goal, **vars(Game(**game)))


@each_game
def test_one_shot_values_equal_enumeration(game):
    sample = Sample.make(n_documents=7, n_queries=6, dimension=3)
    labels, goals = sample.labels.tolist(), [*sample.query_labels.tolist()[:5], 9]
    values, _, utilities = zip(
        *(
            enumerated(sample.vectors, labels, vector, goal, k=3, **game)
            for vector, goal in zip(sample.query_vectors, goals, strict=True)
        ),
        strict=True,
    )
    found = knn_shapley(sample.vectors, labels, sample.query_vectors, goals, k=3, **game)
    assert found.totals == pytest.approx(sum(values), abs=1e-12)
    assert found.utility == pytest.approx(np.mean(utilities))


@pytest.mark.parametrize("semivalue", SEMIVALUES)
def test_bins_give_the_semivalues_of_a_full_sort(monkeypatch, semivalue):
    sample = Sample.make(n_documents=20_000, n_queries=8)
    full = one_shot(sample, semivalue=semivalue).values
    monkeypatch.setattr(exact, "_SMALL_CORPUS", 0)
    error = one_shot(sample, semivalue=semivalue).values - full
    assert np.linalg.norm(error) < 1e-4 * np.linalg.norm(full)


@pytest.mark.parametrize("radius", [1, 1 - 1e-9])
def test_float64_decides_who_is_within_the_radius_at_any_rank(radius):
    random = np.random.default_rng(0)
    lengths = np.r_[random.uniform(0.1, 0.9, 1000), 1 + random.integers(-9, 9, 50) * 3e-9]
    vectors = random.normal(size=(len(lengths), 8))
    vectors *= (lengths / np.linalg.norm(vectors, axis=1))[:, None]
    labels = np.arange(len(lengths)) % 2
    found = knn_shapley(vectors, labels, [[0] * 8], [1], utility="threshold", radius=radius)
    assert ((found.values != 0) == (lengths <= radius)).all()


def test_a_radius_that_holds_nobody_is_warned_of(sample):
    with pytest.warns(UserWarning, match="Every value is 0.*radius of 0.001"):
        one_shot(sample, utility="threshold", radius=0.001)


@each_game
def test_a_store_with_owners_is_live_then_settled_and_pays_documents(tmp_path, sample, game):
    truth, owners = one_shot(sample, **game), np.arange(len(sample.labels)) % 7
    with sample.store(tmp_path, epsilon=0.05, owners=owners, **game) as valuer:
        sample.feed(valuer)
        assert not faults_in(tmp_path)
        assert valuer.settle() == 60
        found = valuer.values()
        assert found.totals == pytest.approx(truth.totals, abs=1e-6)
        assert found.utility == pytest.approx(truth.utility)
        assert found.values.sum() != pytest.approx(found.utility, abs=1e-3)
        assert valuer.status()["drift"]["owners_relative_l2"] is None
        assert {row["kind"] for row in valuer.payouts(100)} == {"document"}
        assert "do not add up" in valuer.payouts(100)[0]["note"]
        for ask in (lambda: valuer.values(owners=True), lambda: valuer.payouts(1, by="owner")):
            with pytest.raises(InputError, match=r"no algorithm for .* with owners"):
                ask()
    with Engine(tmp_path) as engine:
        assert engine.write_value_file(1).exists()
        assert engine.verify()["periods add up"] == []
        statement = make_statement(engine.report(), "1", PayoutSettings(), engine.manifest.game)
        assert "values do not add up to the utility" in statement.summary()


@pytest.mark.parametrize("tail", ["far", "head", "paper"])
@pytest.mark.parametrize(
    ("semivalue", "epsilon"),
    [("beta:1,4", 0.05), ("beta:16,1", 0.05), ("loo", 1), ("banzhaf", 0.2)],
)
def test_the_status_claims_a_bound_that_holds(tmp_path, sample, semivalue, epsilon, tail):
    with sample.store(tmp_path, semivalue=semivalue, epsilon=epsilon, tail=tail) as valuer:
        bound, before = valuer.status()["live_error_bound"], 0
        for query in range(6):
            asked = sample.query_vectors[query, None], sample.query_labels[query, None]
            valuer.add_queries(*asked)
            live, before = valuer.values().totals - before, valuer.values().totals
            truth = knn_shapley(sample.vectors, sample.labels, *asked, semivalue=semivalue)
            assert np.abs(live - truth.totals).max() <= bound + 1e-6
    assert (bound > epsilon) == (semivalue == "beta:16,1")


def test_the_far_tail_serves_a_semivalue_that_reaches_far(tmp_path, sample):
    errors = {}
    for tail in ("far", "head"):
        with sample.store(
            tmp_path / tail, semivalue="beta:16,1", epsilon=0.05, tail=tail
        ) as valuer:
            sample.feed(valuer)
            valuer.settle()
            errors[tail] = valuer.status()["drift"]["relative_l2"]
    assert errors["far"] < errors["head"] / 2


@each_game
def test_another_worker_adopts_live_sealed_and_settled_values(tmp_path, sample, game):
    sample.store(tmp_path / "ours", epsilon=0.05, **game).close()
    with sample.store(tmp_path / "theirs", epsilon=0.05, **game) as valuer:
        sample.feed(valuer, slice(20))
        valuer.settle()
    with Valuer(tmp_path / "theirs", journal_limit_mb=0.001) as valuer:
        sample.feed(valuer, slice(20, 40))
    with Valuer(tmp_path / "theirs") as valuer:
        sample.feed(valuer, slice(40, 60))
        status = valuer.status()
    assert min(status[f"{kind}_queries"] for kind in ("live", "sealed", "settled")) > 0
    assert (status["live_error_bound"] is None) == ("utility" in game)
    with Engine(tmp_path / "theirs") as theirs, Engine(tmp_path / "ours") as ours:
        export = theirs.replication.export(theirs.replication.local_partition)
        assert ours.replication.adopt(export.snapshot, export.fetch)
        assert ours.report().documents.totals == pytest.approx(
            theirs.report().documents.totals, abs=1e-6
        )
        assert not any(ours.verify().values())
        sample.store(tmp_path / "plain").close()
        with Engine(tmp_path / "plain") as plain, pytest.raises(InputError, match="another game"):
            plain.replication.adopt(export.snapshot, export.fetch)


def test_a_class_that_comes_later_changes_no_earlier_guess(tmp_path):
    with Valuer.create(tmp_path, [[1], [2]], ["a", "b"], utility="soft", index="flat") as valuer:
        valuer.add_queries([[0], [0], [0]], ["a", "b", "c"])
        live = valuer.values().totals.tolist()
        valuer.put_document("new", vector=[3], label="c")
        valuer.settle()
        assert valuer.values().totals == pytest.approx([*live, 0])


@pytest.mark.parametrize(
    ("game", "utility"),
    [
        ({"semivalue": "banzhaf"}, (3 / 5 + 2 / 5) / 2),
        ({"utility": "soft", "k": 9}, (3 / 5 + 2 / 5) / 2),
        ({"utility": "soft", "k": 3}, (2 / 3 + 2 / 3) / 2),
        ({"utility": "threshold", "radius": 4, "k": 1}, (3 / 4 + 1 / 2) / 2),
    ],
)
def test_held_out_queries_measure_the_stores_own_utility(tmp_path, game, utility):
    vectors, labels = [[1], [2], [3], [4], [5]], ["a", "a", "b", "a", "b"]
    with Valuer.create(tmp_path, vectors, labels, index="flat", **game) as valuer:
        valuer.add_queries([[0.5]], ["a"])
    schema = Schema("euclidean", "classification")
    held_out = queries_from_arrays([[0], [99]], ["a", "b"], schema=schema)
    whole = try_pruning(tmp_path, held_out).curve[0]
    assert (whole.removed, whole.utility) == (0, pytest.approx(utility))


@pytest.mark.parametrize("semivalue", SEMIVALUES)
def test_served_semivalues_are_those_of_the_whole_corpus(tmp_path, semivalue):
    game, ids = {"k": 2, "weights": "dcg", "semivalue": semivalue}, list("abcde")
    truth = enumerated([[x] for x in range(8)], [None] * 8, [0], {1: 1.0, 3: 1.0}, **game)[0]
    assert served_shapley([ids], [["b", "d"]], **game).values == pytest.approx(truth[:5])
    with Engine(make_served_store(tmp_path, Game(**game))) as engine:
        query = {"ranking": ids, "relevant": ["b", "d"]}
        engine.take_local(engine.decode_request([json.dumps(query).encode()]))
        engine.settle()
        table = engine.report().table().to_pydict()
        values = dict(zip(table["id"], table["value"], strict=True))
        assert [values[each] for each in ids] == pytest.approx(truth[:5])
        assert not any(engine.verify().values())


def test_what_has_no_algorithm_is_refused_by_name(tmp_path, sample):
    with pytest.raises(InputError, match='semivalue="beta:16,1" with owners'):
        one_shot(sample, semivalue="beta:16,1", owners=sample.labels)
    with pytest.raises(InputError, match='semivalue="loo" with owners'):
        served_shapley([["a"]], [["a"]], semivalue="loo", owners={"a": "Ann"})
    with pytest.raises(InputError, match='utility="soft" with method="sampled"'):
        sample.store(tmp_path / "sampled", utility="soft", method="sampled")
    with pytest.raises(InputError, match="--utility soft with served rankings"):
        make_served_store(tmp_path / "served", Game(utility="soft"))
    assert not list(tmp_path.iterdir())
