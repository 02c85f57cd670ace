"""The join and the valuation together, against the rules written out plainly and enumeration."""

import json
import random
import time
import tracemalloc
from collections import Counter
from functools import cache
from itertools import permutations

import numpy as np
import pytest

from stream_valuer.engine import Engine, TopicRecord
from stream_valuer.model.records import Change
from stream_valuer.model.traffic import MAX_RECORDS_PER_ID
from stream_valuer.settings import Game, ServedSettings
from tests.engine.served.oracle import Query, join_by_the_rules
from tests.games.enumeration import shapley_by_enumeration
from tests.support import topics
from tests.support.traffic import START, feedback_of, make_served_store, observe, one_shot

DOCUMENTS = "abcdef"
OWNERS = dict(zip(DOCUMENTS, "xyxzyx", strict=True))
CATALOG = [Change(name, owner=owner) for name, owner in OWNERS.items()]
HOUR = 3600
WINDOW = 4 * HOUR
SECOND_WINS = {"a": -0.5, "b": 0.5}


def make_log(rng, *, is_timed=False):
    """Pairs of a record and its arrival. Few ids and few times, so that much collides."""
    rankings = [rng.choices(DOCUMENTS, k=rng.randrange(7)) for _ in range(4)]
    hours = [START + HOUR * each for each in range(12)]
    log = []
    for _ in range(24):
        when = rng.choice([*hours[::2], *([] if is_timed else [None])])
        name, draw = rng.choice("xyzp"), rng.random()
        if draw < 0.35 and name != "p":
            record = {"id": name, "ranking": rng.choice(rankings)}
            if rng.random() < 0.5:
                record["relevant"] = {rng.choice(DOCUMENTS): rng.choice([0.5, 1.0])}
        elif draw < 0.5:
            record = {"query_id": name, "vote": rng.choice([-1, -0.5, 0, 1])}
        else:
            document = rng.choice([*DOCUMENTS, None, "stray"])
            record = {"query_id": name, "document_id": document, "grade": rng.choice([0, 0.25, 1])}
        record |= {"time": when} if when else {}
        log += [(record, rng.choice(hours)) for _ in range(rng.choice([1, 1, 2]))]
    # Pages of one search, some of which are lost.
    results = rng.sample(DOCUMENTS, 6)
    for offset in rng.sample([0, 2, 4], rng.choice([2, 3])):
        page = {"id": "p", "offset": offset, "ranking": results[offset : offset + 2]}
        log.append((page | {"time": rng.choice(hours)}, hours[0]))
    return log


@cache
def enumerated(ranking, relevances, game, by_owner):
    """On the whole corpus, with the unserved documents below the served ones.

    Each place that no page fills is played by one more document, which has an owner of its own.
    """
    unknown = [f"unknown {rank}" for rank, each in enumerate(ranking) if each is None]
    ranking = [each or f"unknown {rank}" for rank, each in enumerate(ranking)]
    documents = [*DOCUMENTS, *unknown]
    order = [*ranking, *(each for each in documents if each not in ranking)]
    owners = list(dict.fromkeys(OWNERS.get(each, each) for each in documents))
    values, analyst, utility = shapley_by_enumeration(
        [[order.index(each)] for each in documents],
        None,
        [-1],
        dict(zip(map(documents.index, ranking), relevances, strict=True)),
        k=game.k,
        metric="euclidean",
        task="classification",
        weights=game.weights,
        owners=[owners.index(OWNERS.get(each, each)) for each in documents] if by_owner else None,
        analyst=game.analyst,
    )
    players = "owners" if by_owner else "documents"
    found = {
        f"{players} {name}": value
        for name, value in zip(owners if by_owner else documents, values, strict=True)
        if name not in unknown
    }
    return found | {f"{players}' analyst": analyst} | ({} if by_owner else {"utility": utility})


def expected(queries, game, bias):
    total = Counter(queries=len(queries))
    for query in queries:
        for by_owner in (False, True):
            relevances = tuple(query.relevances(game.k, bias, 3))
            total.update(enumerated(tuple(query.ranking), relevances, game, by_owner))
    return dict(total) | {"utility": total["utility"] / len(queries)}


def setup(seed):
    rng = random.Random(seed)
    weights, analyst = rng.choice(["uniform", "dcg"]), rng.random() < 0.5
    game = Game(k=rng.choice([1, 2, 4]), weights=weights, analyst=analyst)
    return rng, game, ServedSettings(None, WINDOW, seed % 2, 3)


def feed(engine, log):
    """As a topic would, whose messages have the arrivals as their timestamps."""
    start = next((each.offset for each in engine.status().partitions), 0)
    messages = [
        TopicRecord(json.dumps(record).encode(), start + at, arrival)
        for at, (record, arrival) in enumerate(log)
    ]
    partition = topics.partition("in-0", "o", lambda _: None, engine.change)
    engine.pipeline.take_records(partition, messages, start + len(log))


SEEDS = [*range(16), *(pytest.param(n, marks=pytest.mark.long) for n in range(16, 400))]


@pytest.mark.parametrize("seed", SEEDS)
def test_any_order_repeats_and_batches_give_the_enumerated_values(tmp_path, seed):
    rng, game, settings = setup(seed)
    log = make_log(rng)
    queries, matches = join_by_the_rules(log, WINDOW)
    left = log + rng.sample(log, 8)
    rng.shuffle(left)
    catalog = rng.sample(CATALOG, 6)
    with Engine(make_served_store(tmp_path, game, settings, catalog, period="hour")) as engine:
        while left:
            size = rng.randint(1, 12)
            feed(engine, left[:size])
            del left[:size]
        found, status = observe(engine.report()), engine.status()
        assert found == pytest.approx(expected(queries, game, seed % 2), abs=1e-12)
        assert feedback_of(status) == matches
        assert not any(engine.verify().values())
        by_period = {each.period: each.queries for each in engine.history("a") if each.queries}
    hours = (time.strftime("%Y-%m-%dT%H", time.gmtime(each.time)) for each in queries)
    assert by_period == Counter(hours)
    unranked = ({name for name, _ in q.grades} - {None, *q.ranking} for q in queries)
    assert status.unknown_ids == sum(map(len, unranked))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_batch_job_gives_the_enumerated_values(seed):
    rng, game, settings = setup(seed)
    log = make_log(rng, is_timed=True)
    queries, _ = join_by_the_rules(log, WINDOW)
    messages = [json.dumps(record).encode() for record, _ in rng.sample(log, len(log))]
    found = observe(one_shot(messages, game, settings, CATALOG).report)
    assert found == pytest.approx(expected(queries, game, seed % 2), abs=1e-12)


@pytest.fixture
def engine(tmp_path):
    with Engine(make_served_store(tmp_path, Game(k=1), ServedSettings())) as opened:
        yield opened


def take(engine, *records):
    feed(engine, [(record, time.time()) for record in records])
    totals = observe_documents(engine)
    return engine.status().queries, {name: total for name, total in totals.items() if total}


def observe_documents(engine):
    table = engine.report().table().to_pydict()
    return dict(zip(table["id"], table["total"], strict=True))


def shown_as(style, results, rng):
    """The records of one search in some style of logging, and its ranking as they describe it."""
    first, ranking = rng.choice([0, 1]), list(results)
    if style == "pages":
        return [query(results[2 * n : 2 * n + 2], page=first + n) for n in range(3)], ranking
    if style == "spans":
        return [span(results, 1, 1, 0), span("", 7, 2, 1), span(results[::-1], 1, 3, 2)], ranking
    if style == "scores":
        scores = {each: rng.randrange(3) for each in results}
        ranking.sort(key=lambda each: (scores[each], each), reverse=True)
        return [
            query(each, _piece={"kind": 6, "place": -scores[each]}) for each in results
        ], ranking
    lost = rng.randrange(1, 4)
    ranking[lost : lost + 2] = None, None
    kind = {"rows": 4, "events": 5}[style]
    places = {each: first + rank for rank, each in enumerate(ranking) if each}
    return [query(each, _piece={"kind": kind, "place": at}) for each, at in places.items()], ranking


@pytest.mark.parametrize("seed", [*range(4), *SEEDS[16:100]])
def test_searches_in_pieces_give_the_enumerated_values(tmp_path, seed):
    rng, game, settings = setup(seed)
    records, queries = [], []
    for style in ("pages", "spans", "scores", "rows", "events"):
        pieces, ranking = shown_as(style, rng.sample(DOCUMENTS, 6), rng)
        clicked, vote = rng.sample(DOCUMENTS, rng.randrange(3)), rng.choice([-1, 0, 0.5])
        feedback = [*map(click, clicked), {"vote": vote, "time": START}]
        records += [each | {"id": style} for each in pieces]
        records += [each | {"query_id": style} for each in feedback]
        grades = [(each, 1) for each in clicked]
        queries.append(Query(style, START, True, {}, grades, [(START, vote)], ranking))
    values = pytest.approx(expected(queries, game, seed % 2), abs=1e-12)
    left = rng.sample(records * 2, 2 * len(records))
    messages = [json.dumps(each).encode() for each in left]
    assert observe(one_shot(messages, game, settings, CATALOG).report) == values
    with Engine(make_served_store(tmp_path, game, settings, CATALOG)) as engine:
        for start in range(0, len(left), 5):
            take(engine, *left[start : start + 5])
        assert observe(engine.report()) == values
        engine.settle()
        assert not any(engine.verify().values())


def expire(engine):
    """Everything so far, as if its time had passed."""
    engine.pipeline.expire(time.time() + 10**6, ["in-0"])


def query(ranking, seconds=0, **more):
    return {"id": "q", "ranking": list(ranking), "time": START + seconds, **more}


def click(document, seconds=0):
    return {"query_id": "q", "document_id": document, "time": START + seconds}


def shown(document, rank, seconds=0):
    return click(document, seconds) | {"action": "impression", "rank": rank}


def test_queries_without_an_id_always_count(engine):
    assert take(engine, *[{"ranking": ["a"], "relevant": ["a"]}] * 2) == (2, {"a": 2})
    assert engine.status().join_ids == 0


def test_impressions_come_one_by_one_and_give_way_to_a_whole_ranking(engine):
    assert take(engine, shown("b", 2), click("b", 5)) == (1, {"b": 0.5})
    assert take(engine, shown("a", 1), shown("a", 1, 9)) == (1, {"a": -0.5, "b": 0.5})
    assert take(engine, query("ba")) == (1, {"b": 1})
    assert not any(engine.verify().values())


def test_a_page_belongs_to_the_last_search_before_it(engine):
    records = query("a"), query("b", 60), query("c", 70, offset=1), click("c", 80)
    assert take(engine, *reversed(records)) == (2, {"b": -0.5, "c": 0.5})


@pytest.mark.parametrize("first", [0, 1])
def test_pages_may_be_numbered_from_0_or_from_1(engine, first):
    pages = query("ab", page=first), query("c", 9, page=first + 1), click("c", 10)
    assert take(engine, *pages)[1] == pytest.approx({"a": -1 / 6, "b": -1 / 6, "c": 1 / 3})


def test_each_search_has_a_page_size_of_its_own(engine):
    first, second = query("xyz", page=1), query("a", 60, page=1)
    assert take(engine, first, second, query("b", 70, page=2), click("b", 80)) == (2, SECOND_WINS)


def test_a_page_that_repeats_a_document_is_no_repeat_of_a_shorter_one(engine):
    pages = query("a", offset=0), query("aa", offset=0), query("b", offset=2)
    assert take(engine, *pages, click("b")) == (1, SECOND_WINS)


@pytest.mark.parametrize("offset", [0, 1])
@pytest.mark.parametrize("step", [1, -1])
def test_the_order_of_arrival_does_not_choose_a_querys_clock(engine, offset, step):
    pages = query("a", offset=offset), {"id": "q", "ranking": ["a"], "offset": offset}
    feed(engine, [(page, START) for page in pages[::step]] + [(click("a", 10**6), START)])
    assert feedback_of(engine.status()) == {"outside_window": 1}


def test_deep_pages_are_valued_in_bounded_memory(engine):
    engine.change([Change("a", owner="x"), Change("b", owner="y")])
    take(engine, query("a", id="compiles the kernels", offset=3, relevant=["a"], vote=0))
    pages = [query("b", id=str(n), offset=9_999, relevant=["b"]) for n in range(300)]
    tracemalloc.start()
    try:
        _, totals = take(engine, *pages)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 120e6  # a third of what the 3 million places need at once
    assert totals["b"] == pytest.approx(0.03) == observe(engine.report())["owners y"]
    assert not any(engine.verify().values())


def test_an_unfilled_place_has_no_label(engine):
    assert take(engine, query("", offset=1, label="cat", id="nothing")) == (1, {})
    engine.change([Change("a", label="dog"), Change("z", label="cat")])
    pages = query("a", offset=0, label="cat", vote=-1), query("b", offset=2)
    assert take(engine, *pages)[1] == pytest.approx({"a": -1})


def test_examples_follow_a_query_into_another_period(tmp_path):
    with Engine(make_served_store(tmp_path, Game(k=1), period="hour")) as engine:
        take(engine, query("c", id="other"), query("b", HOUR, offset=1), click("b", HOUR))
        take(engine, query("a", offset=0))
        [example] = engine.explain("b").best_queries
    assert (example.time, example.rank, example.value) == ("2025-06-15T15:06:40Z", 2, 0.5)


def test_a_click_keeps_its_document_when_its_spelling_becomes_another(tmp_path):
    plain, given = "https://a.org", "http://www.a.org/"
    settings = ServedSettings(normalize_urls=True)
    with Engine(make_served_store(tmp_path, Game(k=1), settings)) as engine:
        take(engine, query([given]), click(given))
        engine.change([Change(given, owner="x")])
        assert take(engine, click(plain, 1)) == (1, {plain: 1})
        assert feedback_of(engine.status()) == {"matched": 2}


def span(ranking, kind, number, parent):
    return query(ranking, _piece={"kind": kind, "span": number, "parent": parent})


@pytest.mark.parametrize("order", [*permutations(range(3))])
def test_nested_spans_may_come_in_any_order_and_twice(engine, order):
    spans = span("abc", 1, 3, 2), span("", 7, 2, 1), span("cb", 1, 1, 0)
    for at in order:
        take(engine, spans[at], spans[at])
    assert take(engine, *spans, click("c")) == (1, {"c": 1})


def test_an_inner_span_is_taken_back_when_its_outer_one_comes(engine):
    assert take(engine, span("abc", 1, 3, 2), click("c"))[0] == 1
    assert take(engine, span("", 7, 2, 1), span("cb", 1, 1, 0)) == (1, {"c": 1})
    assert take(engine, span("d", 1, 4, 0)) == (2, {"c": 1})


def with_expiring_start(engine, monkeypatch, early, late):
    """The early records expire, and the late ones do not."""
    monkeypatch.setattr("stream_valuer.engine.served.join_state._N_MARKS", 1e12)
    take(engine, *early)
    between = time.time()
    take(engine, *late)
    engine.pipeline.expire(between + 2 * ServedSettings.feedback_window, ["in-0"])


def test_expired_feedback_keeps_its_grade_and_is_not_counted_twice(engine, monkeypatch):
    with_expiring_start(engine, monkeypatch, [click("b", 11)], [query("ab", 10)])
    assert take(engine, query("c", 12), click("b", 13)) == (2, {"a": -0.5, "b": 0.5})


def test_feedback_on_an_expired_query_does_not_go_to_another(engine, monkeypatch):
    with_expiring_start(engine, monkeypatch, [query("a", 10)], [click("a", 11)])
    assert take(engine, query("a", 20), click("a", 11)) == (2, {"a": 1})
    assert feedback_of(engine.status()) == {"matched": 1}
    expire(engine)
    assert engine.status().join_ids == 0


def test_impressions_do_not_start_to_count_when_their_ranking_expires(engine, monkeypatch):
    with_expiring_start(engine, monkeypatch, [query("a")], [shown("a", 1)])
    assert take(engine, query("b", 5), click("a", 6)) == (2, {})


def test_a_page_is_known_again_after_its_query_has_expired(engine, monkeypatch):
    with_expiring_start(engine, monkeypatch, [query("a")], [query("b", offset=1)])
    assert take(engine, query("b", offset=1)) == (1, {})
    expire(engine)
    assert engine.status().join_ids == 0


def test_searches_that_expiry_would_merge_are_never_valued_as_one(engine, monkeypatch):
    def scored(document, seconds):
        return query(document, seconds, _piece={"kind": 6, "place": -seconds})

    with_expiring_start(engine, monkeypatch, [scored("a", 1)], [scored("a", 2), scored("b", 3)])
    assert take(engine, click("a", 4)) == (3, {})
    assert feedback_of(engine.status()) == {"no_query": 1}


def test_a_full_id_refuses_new_records_but_not_repeats(engine):
    clicks = [click(str(n)) for n in range(MAX_RECORDS_PER_ID)]
    assert take(engine, *clicks, clicks[0], query(["new"])) == (0, {})
    [rejection] = engine.latest_rejections(5)
    assert "already has 1,000 records" in rejection.detail
    assert rejection.place == "in-0, offset 1001"


def test_many_records_of_one_id_each_find_their_query():
    searches = [query([f"d{n}", "e"], 60 * n) for n in range(500)]
    clicks = [click("e", 60 * n + 1) for n in range(0, 500, 2)]
    messages = [json.dumps(each).encode() for each in clicks + searches]
    totals = one_shot(messages, Game(k=1), ServedSettings()).report.table().to_pydict()
    found = dict(zip(totals["id"], totals["total"], strict=True))
    assert found == {"e": 125} | {f"d{n}": np.where(n % 2, 0, -0.5) for n in range(500)}
