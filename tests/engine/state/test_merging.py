"""Final segments that are merged into the totals several at a time."""

import json

import numpy as np
import pytest

from stream_valuer.engine.engine import Engine
from tests.support.traffic import START, make_served_store, observe


def days_of_queries():
    random = np.random.default_rng(0)
    for day in [*range(70), 3, 4, 69]:  # the last come late, two of them for a rolled-up month
        ranking = [f"site{each % 3}/{each}" for each in random.permutation(day + 5)[:4]]
        query = {"ranking": ranking, "relevant": {ranking[1]: random.random()}}
        yield json.dumps(query | {"time": START + 86_400 * day}).encode()


@pytest.mark.parametrize("n_bytes", [5_000, 2**20])
def test_merging_many_days_at_once_equals_merging_each(tmp_path, monkeypatch, n_bytes):
    monkeypatch.setattr("stream_valuer.engine.state.ledger._MERGED_AT_ONCE_BYTES", n_bytes)
    found = []
    for every in (1, 35):
        store = make_served_store(tmp_path / str(every), keep_periods=20)
        with Engine(store) as engine:
            for count, message in enumerate(days_of_queries(), 1):
                engine.take_local(engine.decode_request([message]))
                if count % every == 0:
                    engine.settle()
            engine.settle()
            values = observe(engine.report())
        with Engine(store) as engine:
            assert observe(engine.report()) == values
            assert not any(engine.verify().values())
            history, best = engine.history("site1/1"), engine.explain("site1/1").best_queries
        values |= {(each.period, each.queries): each.total for each in history}
        found.append(values | {each.offset: each.value for each in best})
    assert found[1] == pytest.approx(found[0], abs=1e-12)
