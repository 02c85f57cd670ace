"""Shapley values straight from their definition. Shares no code with the package."""

import math

import numpy as np


def shapley_by_enumeration(
    vectors, labels, query_vector, goal, *, k, metric, task, weights, owners=None, analyst=False
):
    """One query's (values, analyst's value, utility), from every coalition.

    `goal` is a label, a target, or a dict from row to grade. With `owners`, the values are the
    owners', in order of first appearance.
    """
    distances = measure(vectors, query_vector, metric)
    nearest_first = sorted(range(len(distances)), key=distances.__getitem__)
    if task == "regression":
        answers = [float(label) for label in labels]
    elif isinstance(goal, dict):
        answers = [goal.get(row, 0.0) for row in range(len(distances))]
    else:
        answers = [float(label is not None and label == goal) for label in labels]

    holders = list(range(len(distances)) if owners is None else owners)
    names = list(dict.fromkeys(holders))
    bits = [1 << names.index(holder) for holder in holders]
    n_players = len(names) + analyst

    def utility(coalition):
        top = [row for row in nearest_first if coalition & bits[row]][:k]
        if not top or (analyst and not coalition >> len(names)):
            return 0.0
        shares = _weigh([distances[row] for row in top], k, metric, weights)
        answer = sum(share * answers[row] for share, row in zip(shares, top, strict=True))
        return -((answer - goal) ** 2) if task == "regression" else answer

    worth = [utility(coalition) for coalition in range(1 << n_players)]
    values = [
        math.fsum(
            (worth[coalition | 1 << player] - worth[coalition])
            / (n_players * math.comb(n_players - 1, coalition.bit_count()))
            for coalition in range(1 << n_players)
            if not coalition >> player & 1
        )
        for player in range(n_players)
    ]
    return np.array(values[: len(names)]), values[-1] if analyst else 0.0, worth[-1]


def measure(vectors, query_vector, metric):
    """Each document's distance; under `dot` its logarithm, which is minus the product."""
    query = [float(x) for x in query_vector]

    def product(a, b):
        return math.fsum(x * y for x, y in zip(a, b, strict=True))

    def distance(vector):
        if metric == "euclidean":
            return math.sqrt(math.fsum((x - y) ** 2 for x, y in zip(vector, query, strict=True)))
        if metric == "dot":
            return -product(vector, query)
        lengths = math.sqrt(product(vector, vector) * product(query, query))
        return max(0.0, 1 - product(vector, query) / lengths)

    return [distance([float(x) for x in vector]) for vector in vectors]


def _weigh(distances, k, metric, weights):
    if weights == "uniform":
        return [1 / k] * len(distances)
    if weights == "dcg":
        discounts = [1 / math.log2(place + 1) for place in range(1, k + 1)]
        return [discount / sum(discounts) for discount in discounts[: len(distances)]]
    if metric == "dot":
        pulls = [math.exp(distances[0] - distance) for distance in distances]
    elif distances[0] == 0:
        pulls = [float(distance == 0) for distance in distances]
    else:
        pulls = [1 / distance for distance in distances]
    return [pull / sum(pulls) for pull in pulls]
