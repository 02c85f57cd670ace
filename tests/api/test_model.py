"""Queries, changes, settling, rebuilds and restarts in random order equal a naive reference."""

from itertools import pairwise

import pytest

from stream_valuer import Valuer
from stream_valuer.engine.engine import Engine
from tests.support.model import MONTHS, Model

GAMES = [
    {},
    {"weights": "dcg", "analyst": True, "k": 3},
    {"metric": "dot", "k": 1},
    {"task": "regression"},
    {"weights": "distance", "analyst": True},
]


def column(records, name):
    return [record.get(name) for record in records]


def totals(valuer, **options):
    values = valuer.values(**options)
    return dict(zip(values.ids, values.totals.tolist(), strict=True))


def add_queries(valuer, queries):
    labels = [query.get("label", query.get("target")) for query in queries]
    vectors, relevant, times = (column(queries, name) for name in ("vector", "relevant", "time"))
    valuer.add_queries(vectors, labels, relevant=relevant if any(relevant) else None, times=times)


def apply_change(valuer, change):
    if change.pop("delete", False):
        valuer.delete_document(change["id"])
    else:
        valuer.put_document(change.pop("id"), **change)


def check_settled(valuer, model):
    valuer.settle()
    for owners in (False, True):
        model.check(totals(valuer, owners=owners), owners=owners)
        for since, until in pairwise(MONTHS):
            span = {"since": since, "until": until, "owners": owners}
            model.check(totals(valuer, **span), **span)


def check_live(valuer, model):
    """Whatever is unsettled, everything is counted and adds up."""
    for owners in (False, True):
        values = valuer.values(owners=owners)
        assert values.n_queries == model.queries.total()
        assert values.values.sum() + values.analyst == pytest.approx(values.utility, abs=1e-9)
    months = [valuer.values(since=since, until=until) for since, until in pairwise(MONTHS)]
    summed = sum(month.totals for month in months)
    assert summed == pytest.approx(valuer.values().totals, abs=1e-9)


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(n, marks=pytest.mark.long) for n in range(10, 150))]
)
def test_random_steps_equal_the_reference(tmp_path, seed):
    model = Model(seed, **GAMES[seed % len(GAMES)])
    corpus = model.corpus()
    valuer = Valuer.create(
        tmp_path,
        *(column(corpus, name) for name in ("vector", "label")),
        ids=column(corpus, "id"),
        owners=column(corpus, "owner"),
        index="flat",
        epsilon=0.34,  # K* = 3, so live values really are truncated
        keep_periods=2,
        segment_queries=6,
        **model.game,
    )
    steps = ["queries"] * 5 + ["change"] * 4 + ["settle", "rebuild", "restart"]
    for step in model.random.choice(steps, 50):
        if step == "queries":
            add_queries(valuer, model.next_queries())
        elif step == "change":
            apply_change(valuer, model.next_change())
        elif step == "settle":
            check_settled(valuer, model)
        else:
            before = totals(valuer)
            if step == "restart":
                valuer.close()
                valuer = Valuer(tmp_path, segment_queries=6)
            elif model.corpus():
                valuer.reindex(index=str(model.random.choice(["flat", "annoy", "faiss"])))
            assert totals(valuer) == pytest.approx(before, abs=1e-12)
        if model.random.random() < 0.5:  # reading spreads far shares, so it must not always happen
            check_live(valuer, model)
    with Engine(tmp_path, read_only=True) as engine:
        assert not any(engine.verify().values())
    check_settled(valuer, model)
    valuer.close()
