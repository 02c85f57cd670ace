"""Build a game's inputs from plain lists, and play it."""

from dataclasses import dataclass

import numpy as np

from stream_valuer.games.plan import choose_plan
from stream_valuer.games.play import play
from stream_valuer.games.types import Judgments, RowAttributes, Shares
from stream_valuer.model.records import Ranking
from stream_valuer.settings import Sampling
from tests.games.enumeration import measure, shapley_by_enumeration

EXACT = Sampling(method="exact")


def make_attributes(labels, owners=None):
    """Labels serve both as class codes and as numbers. Owners are coded as they first appear."""
    numbers = np.array(labels, float)
    if owners is None:
        classes = np.unique(numbers[numbers >= 0]).astype(np.int32)
        return RowAttributes(numbers.astype(np.int32), numbers, None, 0, classes)
    codes = {owner: code for code, owner in enumerate(dict.fromkeys(owners))}
    coded = np.array([codes[owner] for owner in owners], np.int32)
    return RowAttributes(numbers.astype(np.int32), numbers, coded, len(codes))


def make_judgments(judgments):
    """Each goal is a number, which serves as a label and as a target, or a dict of grades."""
    graded = [goal if isinstance(goal, dict) else {} for goal in judgments]
    numbers = np.array([-1 if isinstance(goal, dict) else goal for goal in judgments], float)
    return Judgments(
        numbers.astype(np.int32),
        numbers,
        np.cumsum([0, *map(len, graded)]),
        np.array([row for grades in graded for row in grades], np.int32),
        np.array([grade for grades in graded for grade in grades.values()], float),
        np.arange(len(judgments)),
    )


def rank(vectors, query_vectors, metric="euclidean"):
    distances = np.array([measure(vectors, query, metric) for query in query_vectors])
    rows = np.argsort(distances, axis=1, kind="stable")
    ordered = np.take_along_axis(distances, rows, axis=1)
    with np.errstate(divide="ignore"):
        return Ranking(rows.astype(np.int32), ordered if metric == "dot" else np.log(ordered))


def in_order(n_documents, n_queries=1):
    """Row i lies at distance i + 1 from every query."""
    rows = np.tile(np.arange(n_documents, dtype=np.int32), (n_queries, 1))
    return Ranking(rows, np.log(rows + 1.0))


def plan_for(game, ranking, judgments, attributes, sampling=EXACT):
    return choose_plan(
        game,
        sampling,
        n_documents=ranking.rows.shape[1],
        n_owners=None if attributes.owners is None else attributes.n_owners,
        n_queries=len(judgments),
        label_range=(attributes.numbers.min(), attributes.numbers.max()),
        target_range=(judgments.targets.min(), judgments.targets.max()),
    )


def play_by(plan, ranking, judgments, attributes, **options):
    n_players = attributes.n_owners if plan.rules.by_owner else len(attributes.labels)
    shares = Shares.zeros(n_players, not plan.exact)
    play(plan, ranking, judgments, attributes, shares, **options)
    return shares


def shares_of(game, ranking, judgments, attributes, sampling=EXACT, **options):
    plan = plan_for(game, ranking, judgments, attributes, sampling)
    return play_by(plan, ranking, judgments, attributes, **options)


@dataclass
class Case:
    vectors: np.ndarray
    labels: list
    owners: list | None
    query_vectors: np.ndarray
    judgments: list

    def inputs(self, game):
        ranking = rank(self.vectors, self.query_vectors, game.metric)
        return ranking, make_judgments(self.judgments), make_attributes(self.labels, self.owners)


def random_case(random, game, *, by_owner, n_queries=3, n_documents=None):
    """Points on a small grid, so that ties and zero distances are common."""
    n = n_documents or int(random.integers(1, 15 if by_owner else 8))
    vectors, query_vectors = (random.choice([-1.0, 1.0, 2.0], (m, 2)) for m in (n, n_queries))
    owners = random.integers(0, random.integers(1, 7), n).tolist() if by_owner else None
    if game.task == "regression":
        labels, judgments = (random.normal(1, 2, m).tolist() for m in (n, n_queries))
        return Case(vectors, labels, owners, query_vectors, judgments)

    def graded():
        rows = np.flatnonzero(random.random(n) < 0.4).tolist()
        return {row: float(random.choice([0.1, 0.7, 1.0])) for row in rows}

    judgments = [
        graded() if random.random() < 0.4 else int(random.integers(2)) for _ in query_vectors
    ]
    return Case(vectors, random.integers(-1, 2, n).tolist(), owners, query_vectors, judgments)


def reference(game, case):
    """The players' totals, the analyst's and the utility, by enumeration."""
    results = [
        shapley_by_enumeration(
            case.vectors, case.labels, query_vector, goal, owners=case.owners, **vars(game)
        )
        for query_vector, goal in zip(case.query_vectors, case.judgments, strict=True)
    ]
    return [sum(part) for part in zip(*results, strict=True)]
