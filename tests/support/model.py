"""A naive reference for a changing corpus, and random steps to compare the product with it."""

from collections import Counter, defaultdict

import numpy as np
import pytest

from tests.games.enumeration import shapley_by_enumeration

DAYS = ["2026-01-30", "2026-01-31", "2026-02-01", "2026-02-02", "2026-03-01"]
MONTHS = ["2026-01", "2026-02", "2026-03", "2026-04"]
_MOST_DOCUMENTS = 7  # every coalition is enumerated


class Model:
    """Values each query at once, by enumeration, against the corpus as it is."""

    def __init__(self, seed, **game):
        self.random = np.random.default_rng(seed)
        self.game = {
            "k": 2,
            "metric": "euclidean",
            "task": "classification",
            "weights": "uniform",
        } | game
        # An id keeps its place in corpus order through changes and deletion.
        self.documents = {f"d/{i}": self._document() for i in range(5)}
        self.queries = Counter()
        self._totals = {False: defaultdict(Counter), True: defaultdict(Counter)}

    def corpus(self):
        """The present documents, as records."""
        return [{"id": name, **each} for name, each in self.documents.items() if each]

    def next_queries(self):
        """A few random queries as records, which the model has now counted."""
        return [self._count(self._query()) for _ in range(self.random.integers(1, 6))]

    def next_change(self):
        """A random change as a record, which the model has now applied."""
        present = [document["id"] for document in self.corpus()]
        kind = self.random.choice(["add", "add", "vector", "label", "owner", "delete", "delete"])
        if not present or (kind == "add" and len(present) < _MOST_DOCUMENTS):
            name = self._pick([f"d/{i}" for i in range(10) if f"d/{i}" not in present])
            self.documents[name] = self._document()
            return {"id": name, **self.documents[name]}
        name = self._pick(present)
        if kind in ("add", "delete"):
            self.documents[name] = None
            return {"id": name, "delete": True}
        change = {str(kind): self._document()[kind]}
        self.documents[name] = self.documents[name] | change
        return {"id": name, **change}

    def check(self, totals, *, owners=False, since="", until="9"):
        """`totals` maps ids to the product's settled totals for the span."""
        expected = Counter()
        for day, of_day in self._totals[owners].items():
            if since <= day < until:
                expected.update(of_day)
        assert expected.keys() <= totals.keys()
        assert totals == pytest.approx({name: expected[name] for name in totals}, abs=1e-9)

    def _pick(self, options):
        return options[self.random.integers(len(options))]

    def _vector(self):
        """From a small grid, so that ties and zero distances are common."""
        return self.random.integers(1, 5, 2).astype(float).tolist()

    def _document(self):
        label = self._pick([1, 2.5, 4] if self.game["task"] == "regression" else "abc")
        return {"vector": self._vector(), "label": label, "owner": self._pick("wxyz")}

    def _query(self):
        query = {"vector": self._vector(), "time": f"{self._pick(DAYS)}T12:00:00Z"}
        if self.game["task"] == "regression":
            return query | {"target": self._pick([0, 2, 3.5])}
        if self.random.random() < 0.3:
            names = self.random.integers(0, 10, 3)
            return query | {"relevant": {f"d/{i}": self._pick([0.5, 1]) for i in names}}
        return query | {"label": self._pick("abcd")}

    def _count(self, query):
        day, corpus = query["time"][:10], self.corpus()
        self.queries[day] += 1
        if not corpus:
            return query
        ids, vectors, labels, owners = (
            [document[name] for document in corpus] for name in ("id", "vector", "label", "owner")
        )
        goal = query.get("label", query.get("target"))
        if "relevant" in query:
            goal = {row: query["relevant"].get(name, 0) for row, name in enumerate(ids)}
        for names, players in ((ids, None), (dict.fromkeys(owners), owners)):
            values, _, _ = shapley_by_enumeration(
                np.array(vectors),
                labels,
                np.array(query["vector"]),
                goal,
                owners=players,
                **self.game,
            )
            self._totals[players is not None][day].update(dict(zip(names, values, strict=True)))
        return query
