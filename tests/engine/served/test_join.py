"""The join and the valuation together, against the rules written out plainly and enumeration."""

import random
from collections import Counter
from functools import cache

import numpy as np
import pytest

from stream_valuer.engine.served.join import Join, decode_state, encode_state, expire
from stream_valuer.engine.served.values import value_rankings
from stream_valuer.formats.fields.cells import RecordError
from stream_valuer.games.types import RowAttributes
from stream_valuer.model.corpus import Names
from stream_valuer.model.traffic import (
    MAX_RECORDS_PER_ID,
    DocumentNumbers,
    Feedback,
    GradedRankings,
    ServedQuery,
    query_id_of,
)
from stream_valuer.settings import Game
from stream_valuer.settings.served import ServedSettings
from stream_valuer.store.tally import RunningTally
from tests.games.enumeration import shapley_by_enumeration

DOCUMENTS = "abcdef"
OWNERS = dict(zip(DOCUMENTS, [0, 1, 0, 2, 1, 0], strict=True))
WINDOW = 4


def make_log(rng):
    """Pairs of a record and its arrival. Few ids and few times, so that much collides."""
    rankings = [rng.choices(DOCUMENTS, k=rng.randrange(7)) for _ in range(4)]
    log = []
    for _ in range(24):
        name, time = rng.choice("xyz"), rng.choice([None, *map(float, range(0, 12, 2))])
        if rng.random() < 0.35:
            relevant = rng.choice([None, {rng.choice(DOCUMENTS): rng.choice([0.5, 1.0])}])
            record = ServedQuery(rng.choice(rankings), name, time, relevant=relevant)
        else:
            document = rng.choice([*DOCUMENTS, None, "stray"])
            record = Feedback(name, document, rng.choice([0.0, 0.25, 1.0]), time)
        log += [(record, float(rng.randrange(12))) for _ in range(rng.choice([1, 1, 2]))]
    return log


def join_by_the_rules(log, k, bias):
    """Each query's ranking, time and relevances; what became of feedback; the unranked ids."""
    times, grades, clicks = {}, {}, {}
    for record, arrival in log:
        time = arrival if record.time is None else record.time
        if isinstance(record, Feedback):
            key = (record.query_id, record.document_id, record.grade, record.time)
            clicks[key] = min(time, clicks.get(key, time))
        else:
            key = (record.id, tuple(dict.fromkeys(record.ranking)), record.time)
            times[key] = min(time, times.get(key, time))
            grades.setdefault(key, []).extend((record.relevant or {}).items())
    n_unranked = sum(len({each for each, _ in grades[key]} - {*key[1]}) for key in grades)
    matches = Counter()
    for (name, document, grade, _), time in clicks.items():
        named = [key for key in times if key[0] == name]
        ranked = [key for key in named if document is None or document in key[1]]
        near = [key for key in ranked if abs(times[key] - time) <= WINDOW]
        causes = {"matched": near, "outside_window": ranked, "not_ranked": named, "no_query": True}
        matches[next(cause for cause, holds in causes.items() if holds)] += 1
        near.sort(key=lambda key: (document and key[1].index(document), key[1], key[2] is not None))
        if before := [key for key in near if times[key] <= time]:
            grades[max(before, key=times.get)].append((document, grade))
        elif near:
            grades[min(near, key=times.get)].append((document, grade))
    queries = []
    for key, given in grades.items():
        relevances = [
            max(
                [0.0]
                + [grade * min(rank**bias, 3) for name, grade in given if name == document]
                + [grade for name, grade in given if name is None and rank <= k]
            )
            for rank, document in enumerate(key[1], 1)
        ]
        queries.append((key[1], times[key], tuple(relevances)))
    return queries, matches, n_unranked


@cache
def enumerated(ranking, relevances, game, by_owner):
    """On the whole corpus, with the unserved documents below the served ones."""
    order = [*ranking, *(each for each in DOCUMENTS if each not in ranking)]
    values, analyst, utility = shapley_by_enumeration(
        [[order.index(each)] for each in DOCUMENTS],
        None,
        [-1],
        dict(zip(map(DOCUMENTS.index, ranking), relevances, strict=True)),
        k=game.k,
        metric="euclidean",
        task="classification",
        weights=game.weights,
        owners=list(OWNERS.values()) if by_owner else None,
        analyst=game.analyst,
    )
    return np.array([*values, analyst, utility])


@pytest.mark.parametrize("seed", range(30))
def test_any_order_repeats_and_batches_give_the_enumerated_values(seed):
    rng = random.Random(seed)
    weights, analyst = rng.choice(["uniform", "dcg"]), rng.random() < 0.5
    game, bias = Game(k=rng.choice([1, 2, 4]), weights=weights, analyst=analyst), seed % 2
    settings = ServedSettings(None, WINDOW, bias, 3)
    log = make_log(rng)
    queries, matches, n_unranked = join_by_the_rules(log, game.k, bias)
    for _ in range(3):
        left = log + rng.sample(log, 8)
        rng.shuffle(left)
        numbers, states, tally = DocumentNumbers(rng.sample(DOCUMENTS, 6)), {}, RunningTally()
        owners = np.array([OWNERS[each] for each in numbers.ids], np.int32)
        attributes = RowAttributes(np.full(6, -1, np.int32), np.zeros(6), owners, 3)
        counts, times, unranked = Counter(), Counter(), 0
        while left:
            join = Join(settings, numbers)
            for _ in range(min(rng.randint(1, 12), len(left))):
                record, arrival = left.pop()
                state = decode_state(states.get(query_id_of(record), b"\x90"))
                states[query_id_of(record)] = encode_state(join.add(state, record, 0, arrival))
            signs = np.repeat([1.0, -1.0], [len(join.added), len(join.taken_back)])
            changed = GradedRankings.of(join.added + join.taken_back, game.k)
            tally.add(value_rankings(changed, game, settings, attributes, Names()).tally(signs))
            counts.update(join.feedback)
            times.update(query.time for query in join.added)
            times.subtract(query.time for query in join.taken_back)
            unranked += join.n_unranked
        sums = tally.sums
        assert (sums.queries, counts, unranked) == (len(queries), matches, n_unranked)
        assert times == Counter(time for _, time, _ in queries)
        assert "stray" not in numbers
        documents = tally.column("documents", 6)[[numbers[each] for each in DOCUMENTS]]
        for by_owner, found in enumerate(
            [[*documents, sums.analyst], [*tally.column("owners", 3), sums.owners_analyst]]
        ):
            expected = sum(enumerated(ranking, m, game, by_owner) for ranking, _, m in queries)
            assert [*found, sums.utility] == pytest.approx(expected, abs=1e-12)


def added(*records, state=(), numbers=None):
    join = Join(ServedSettings(), DocumentNumbers("abc") if numbers is None else numbers)
    state = list(state)
    for offset, record in enumerate(records):
        state = join.add(state, record, offset, 100.0)
    return state, join


def test_a_later_repeat_leaves_the_very_same_state():
    records = ServedQuery(["a"], "q"), Feedback("q", "a")
    state, _ = added(*records)
    join = Join(ServedSettings(), DocumentNumbers("abc"))
    assert all(join.add(state, record, 9, 200.0) is state for record in records)
    assert (join.added, join.taken_back, join.feedback) == ([], [], {})


def test_queries_without_an_id_always_count():
    state, join = added(ServedQuery(["a"]), ServedQuery(["a"]))
    assert (state, join.n_queries) == ([], 2)


def test_expired_feedback_keeps_its_grade_and_is_not_counted_twice():
    state, _ = added(Feedback("q", "b", time=11.0), ServedQuery(["a", "b"], "q", 10.0))
    state = expire(state, 1)
    assert len(state) == 1
    _, join = added(ServedQuery(["c"], "q", 12.0), Feedback("q", "b", time=13.0), state=state)
    assert ([query.grades for query in join.added], join.taken_back) == ([{}], [])


def test_feedback_on_an_expired_query_does_not_go_to_another():
    state, _ = added(ServedQuery(["a"], "q", 10.0), Feedback("q", "a", time=11.0))
    _, join = added(ServedQuery(["a"], "q", 20.0), state=expire(state, 1))
    assert ([query.grades for query in join.added], join.feedback) == ([{}], {})
    assert expire(state, 2) == []


def test_a_full_id_refuses_new_records_but_not_repeats():
    clicks = [Feedback("q", str(n)) for n in range(MAX_RECORDS_PER_ID)]
    state, _ = added(*clicks, clicks[0])
    numbers = DocumentNumbers()
    with pytest.raises(RecordError, match="already has 1,000 records"):
        added(ServedQuery(["new"], "q"), state=state, numbers=numbers)
    assert not numbers
