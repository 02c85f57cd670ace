"""Late feedback replaces a query's evidence as well as its values."""

import json

import numpy as np

from stream_valuer.engine import Engine
from stream_valuer.model.records import Change, Players
from stream_valuer.settings import Game
from tests.support.traffic import make_served_store


def test_a_later_contribution_replaces_the_earlier_one(tmp_path):
    catalog = [Change(name, owner=owner) for name, owner in zip("abc", "xxy", strict=True)]
    batches = [
        [{"id": "q", "ranking": [*"abc"], "text": "why"}, {"id": "r", "ranking": [*"cba"]}],
        [{"query_id": "q", "document_id": "b"}],  # a gets -1/2, and b 1/2
        [{"query_id": "q", "document_id": "a"}],  # both get 1/2
    ]
    with Engine(
        make_served_store(tmp_path, Game(k=1), catalog=catalog, keep_query_text=True)
    ) as engine:
        for batch in batches:
            engine.take_local(engine.decode_request([json.dumps(each).encode() for each in batch]))
        table = engine.report().table().to_pydict()
        owners = engine.report().table(players=Players.OWNERS).to_pydict()
        explained = [engine.explain(name) for name in "ab"]
    assert (table["retrieved"], table["relevant"]) == ([1, 0, 1], [1, 1, 0])
    assert np.allclose(table["traffic_stderr"], np.array([0.25, 0.25, 0]) / 2**0.5)
    assert np.allclose(owners["traffic_stderr"], np.array([0.5, 0]) / 2**0.5)
    for rank, each in enumerate(explained, 1):
        assert [(e.id, e.text, e.value, e.rank) for e in each.best_queries] == [
            ("q", "why", 0.5, rank)
        ]
        assert each.worst_queries == []
