"""Values straight from their definition. Shares no code with the package."""

import math

import numpy as np


def shapley_by_enumeration(
    vectors,
    labels,
    query_vector,
    goal,
    *,
    k,
    metric,
    task,
    weights,
    owners=None,
    analyst=False,
    semivalue="shapley",
    utility="precision",
    radius=None,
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

    classes = set(() if labels is None else labels) - {None, -1}
    guess = 1 / len(classes) if not isinstance(goal, dict) and goal in classes else 0.0

    def utility_of(coalition):
        members = [row for row in nearest_first if coalition & bits[row]]
        top = members[:k] if radius is None else [r for r in members if distances[r] <= radius]
        if utility != "precision":
            return math.fsum(answers[row] for row in top) / len(top) if top else guess
        if not top or (analyst and not coalition >> len(names)):
            return 0.0
        shares = _weigh([distances[row] for row in top], k, metric, weights)
        answer = sum(share * answers[row] for share, row in zip(shares, top, strict=True))
        return -((answer - goal) ** 2) if task == "regression" else answer

    worth = [utility_of(coalition) for coalition in range(1 << n_players)]
    values = [
        math.fsum(
            (worth[coalition | 1 << player] - worth[coalition])
            * _chance(semivalue, coalition.bit_count(), n_players - 1)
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


def _chance(semivalue, size, n_others):
    """That a player joins one given coalition of this size."""
    if semivalue == "shapley":
        return 1 / ((n_others + 1) * math.comb(n_others, size))
    if semivalue == "banzhaf":
        return 0.5**n_others
    if semivalue == "loo":
        return float(size == n_others)

    def beta(x, y):
        return math.gamma(x) * math.gamma(y) / math.gamma(x + y)

    a, b = map(float, semivalue.removeprefix("beta:").split(","))
    return beta(size + b, n_others - size + a) / beta(a, b)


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
