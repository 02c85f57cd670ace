"""Totals by period."""

from datetime import UTC, datetime

import numpy as np
import pytest

from stream_valuer import InputError, Valuer
from stream_valuer.engine.engine import Engine
from stream_valuer.engine.intake import TopicRecord
from stream_valuer.engine.state.periods import month_to_roll_up
from tests.support import topics

DAYS = np.datetime64("2026-01-10") + np.arange(60)  # up to 2026-03-10


def test_a_span_runs_up_to_the_start_of_until(tmp_path, sample):
    with sample.store(tmp_path) as valuer:
        sample.feed(valuer, times=[f"{day}T23:59:59Z" for day in DAYS])
        valuer.settle()
        for since, until, which in [
            ("2026-02", "2026-03", slice(22, 50)),
            ("2026-01-11", "2026-01-12T01:00+01:00", slice(1, 2)),
            (None, "2026-02-01", slice(22)),
            ("2027", None, slice(0)),
        ]:
            values = valuer.values(since=since, until=until)
            assert values.n_queries == len(DAYS[which])
            assert values.totals == pytest.approx(sample.totals(which), abs=1e-5)


def test_old_days_roll_up_and_all_time_totals_stay(tmp_path, sample):
    with sample.store(tmp_path, keep_periods=20) as valuer:
        sample.feed(valuer, times=DAYS.astype(str))
        valuer.settle()
        sample.feed(valuer, [0], times=["2026-01-15"])  # late, for a month that is rolled up
        valuer.settle()
        assert valuer.status()["periods"] == ["2026-01", "2026-02", *DAYS[50:].astype(str)]
        assert valuer.values(until="2026-02").n_queries == 23
        assert valuer.values().totals == pytest.approx(sample.totals([0, *range(60)]), abs=1e-5)
        with pytest.raises(InputError, match=r"inside 2026-01.*Use 2026-01 or 2026-02"):
            valuer.values(since="2026-01-20")
    with Engine(tmp_path) as engine:
        history, total = engine.history("3"), engine.report().documents.totals[3]
    assert [(each.period, each.queries) for each in history[:3]] == [
        ("2026-01", 23),
        ("2026-02", 28),
        ("2026-03-01", 1),
    ]
    assert sum(each.total for each in history) == pytest.approx(total)


def test_a_query_is_dated_by_its_time_else_its_record_else_its_arrival(tmp_path):
    Valuer.create(tmp_path, [[1]], ["a"], index="flat", period="hour").close()
    bare, timed = b'{"vector":[1],"label":"a"}', b'{"vector":[1],"label":"a","time":1600000000}'
    records = [
        TopicRecord(timed, 0, 1.7e9),
        TopicRecord(bare, 1, 1.7e9),
        TopicRecord(bare, 2, -0.001),
    ]
    with Engine(tmp_path) as engine:
        before = np.datetime64("now", "h")
        engine.pipeline.take_records(topics.partition("t-0", "id"), records, 3)
        *dated, arrived = engine.status().periods
    assert dated == ["2020-09-13T12", "2023-11-14T22"]
    assert before <= np.datetime64(arrived) <= np.datetime64("now", "h")


@pytest.mark.parametrize(
    ("span", "message"),
    [
        ({"since": "March"}, "since must be"),
        ({"since": ""}, "since must be"),
        ({"until": "2026-13"}, "until must be"),
        ({"since": "2026-03", "until": "2026-03"}, "must be later"),
    ],
)
def test_a_bad_span_names_its_cause(tmp_path, sample, span, message):
    with sample.store(tmp_path) as valuer, pytest.raises(InputError, match=message):
        valuer.values(**span)


def test_a_query_that_is_dated_ahead_merges_no_hours_of_the_present_month():
    hours = [f"2026-03-01T{hour:02d}" for hour in range(10)]
    now = datetime(2026, 3, 1, 12, tzinfo=UTC).timestamp()
    assert month_to_roll_up([*hours, "2026-04-30T12"], 5, now) is None
    assert month_to_roll_up(["2026-02-28T23", *hours, "2026-04-30T12"], 5, now) == "2026-02"
    assert month_to_roll_up([*hours, "2026-04-30T12"], 5, now + 61 * 86_400) == "2026-03"


def test_a_store_rolls_up_by_its_own_clock(tmp_path, sample):
    month = np.datetime64("now", "M")
    times = [f"{month}-01T00:00", f"{month + 2}-01T00:00", f"{month + 2}-01T01:00"]
    with sample.store(tmp_path, period="hour", keep_periods=1) as valuer:
        sample.feed(valuer, slice(3), times=times)
        valuer.settle()
        assert valuer.status()["periods"] == [each[:13] for each in times]
