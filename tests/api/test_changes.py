"""Changes to the corpus of a store."""

from datetime import date
from decimal import Decimal

import pytest

from stream_valuer import InputError, Valuer
from stream_valuer.engine.engine import Engine
from stream_valuer.model.records import Change, Players


@pytest.fixture
def valuer(tmp_path):
    columns = {"ids": ["near", "far"], "owners": ["ann", "bo"], "texts": ["one", "two"]}
    with Valuer.create(tmp_path, [[1], [2]], ["a", "b"], k=1, index="flat", **columns) as opened:
        yield opened


def test_earnings_stay_with_the_owner_of_the_time(valuer, tmp_path):
    valuer.add_queries([[0]], ["a"])
    valuer.put_document("near", owner="cy")
    valuer.add_queries([[0]] * 3, ["a"] * 3)
    valuer.delete_document("near")
    valuer.add_queries([[0]], ["a"])
    valuer.settle()
    amounts = {row["id"]: row["amount"] for row in valuer.payouts("100")}
    assert amounts == {"ann": Decimal(25), "bo": 0, "cy": Decimal(75)}
    with Engine(tmp_path, read_only=True) as engine:
        report = engine.report()
    near = {"id": "near", "value": 0.8, "total": 4, "label": "a", "owner": "cy", "text": "one"}
    assert report.table().to_pylist()[0].items() >= (near | {"deleted": True}).items()
    assert report.table(players=Players.OWNERS)["documents_total"].to_pylist() == [1, 0, 3]


def test_a_change_that_alters_nothing_makes_no_version(valuer):
    valuer.put_document("near", [1], label="a", owner="ann", text="one")
    valuer.delete_document("far")
    valuer.delete_document("far")
    assert valuer.status()["corpus_version"] == 1


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"label": "a", "owner": "ann"}, "needs a vector"),
        ({"vector": [3], "owner": "ann"}, "has no label"),
        ({"vector": [3], "label": "a"}, "has no owner"),
        ({"vector": [3, 4], "label": "a", "owner": "ann"}, "dimension"),
    ],
)
def test_a_new_document_must_be_whole(valuer, fields, message):
    with pytest.raises(InputError, match=message):
        valuer.put_document("new", **fields)
    assert valuer.values().ids == ["near", "far"]


def test_one_bad_change_stops_those_beside_it(valuer, tmp_path):
    valuer.close()
    with Engine(tmp_path) as engine:
        with pytest.raises(InputError, match="nobody"):
            engine.change([Change("near", label="b"), Change("nobody", delete=True)])
        assert engine.corpus.version == 0


def test_an_empty_corpus_still_counts_queries(valuer):
    for name in ("near", "far"):
        valuer.delete_document(name)
    valuer.add_queries([[0]], ["a"])
    valuer.put_document("far", [5], label="a", owner="bo")
    valuer.add_queries([[0]], ["a"])
    assert valuer.values().values.tolist() == [0, 0.5]
    assert valuer.settle() == 2
    assert valuer.values().values.tolist() == [0, 0.5]


def test_an_equal_share_goes_only_to_those_who_were_there(valuer):
    valuer.add_queries([[0]], ["a"], times=["2026-03-05"])
    valuer.put_document(7.0, [3], label="a", owner="late")
    valuer.delete_document("far")
    valuer.add_queries([[0]], ["a"], times=["2026-04-05"])
    valuer.delete_document(7.0)
    for _ in ("live", "settled"):
        for span, owners in (({"until": date(2026, 4, 1)}, "bo"), ({"since": "2026-04"}, "late")):
            rows = valuer.payouts(90, rule="affine", base=90, **span)
            assert {row["id"]: row["amount"] for row in rows} == {"ann": 45, owners: 45}
        valuer.settle()


def test_changes_that_end_in_a_deletion_can_be_applied_again(valuer, tmp_path):
    changes = [Change("near", label="b"), Change("near", delete=True)]
    valuer.close()
    with Engine(tmp_path) as engine:
        assert [engine.change(changes) for _ in range(2)] == [2, 0]
