"""Two workers against the naive reference, through random steps."""

import json
import shutil
from itertools import pairwise

import pytest

from stream_valuer import Valuer
from stream_valuer.api.values import values_of
from stream_valuer.engine.state.periods import Span
from stream_valuer.formats.messages.json import decode_changes
from stream_valuer.model.records import Players
from tests.support.model import MONTHS, Model
from tests.support.processes import wait_for

STEPS = {"queries": 8, "change": 6, "settle": 2, "rebuild": 2, "restart": 1, "lost disk": 1}
GAMES = [{}, {"weights": "dcg"}, {"task": "regression"}, {"weights": "distance"}, {"k": 3}]


class Pair:
    def __init__(self, scene, model):
        self._scene, self._model, self._corpus = scene, model, model.corpus()
        self.members = {name: self._start(name) for name in "ab"}

    def _start(self, name):
        if not (folder := self._scene.folder / name).exists():
            ids, vectors, labels, owners = (
                [document[field] for document in self._corpus]
                for field in ("id", "vector", "label", "owner")
            )
            settings = self._model.game | {"index": "flat", "epsilon": 0.3}
            Valuer.create(folder, vectors, labels, ids=ids, owners=owners, **settings).close()
        return self._scene.start(name, publish_every=0.05)

    def take(self, step, name):
        member, model = self.members[name], self._model
        if step == "queries":
            member.link.forward([json.dumps(each).encode() for each in model.next_queries()], None)
        elif step == "change":
            # A query meets the corpus as it is when the query is read, not when it is sent.
            self._wait_for_all("queries")
            record = json.dumps(model.next_change()).encode()
            member.link.change(decode_changes([record], member.engine.schema))
        elif step == "settle":
            member.settle()
        elif step == "rebuild":
            if member.status().documents:
                member.engine.rebuild_index()
        else:
            member.close()
            if step == "lost disk":
                shutil.rmtree(member.directory)
            self.members[name] = self._start(name)

    def check(self):
        self._wait_for_all("settled_queries", lambda member: member.settle())
        for member in self.members.values():
            assert member.status().queries == self._model.queries.total()
            for since, until in [(None, None), *pairwise(MONTHS)]:
                report = member.engine.report(Span.parse(since, until))
                for owners in (False, True):
                    values = values_of(report, Players.chosen(owners=owners))
                    totals = dict(zip(values.ids, values.totals.tolist(), strict=True))
                    self._model.check(totals, owners=owners, since=since or "", until=until or "9")

    def _wait_for_all(self, count, nudge=lambda member: None):
        def is_reached(member):
            nudge(member)
            return getattr(member.status(), count) >= self._model.queries.total()

        wait_for(lambda: all([*map(is_reached, self.members.values())]))


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 10))]
)
def test_two_workers_always_equal_the_reference(scene, seed):
    scene.create_topic(3)
    model = Model(seed, **GAMES[seed % len(GAMES)])
    pair = Pair(scene, model)
    for _ in range(4 if seed else 1):
        steps = [step for step, times in STEPS.items() for _ in range(times)]
        for step in model.random.permutation(steps):
            pair.take(step, model.random.choice(["a", "b"]))
        pair.check()
