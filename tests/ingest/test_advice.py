import shlex

import pandas as pd
import pytest
import yaml

from pfm_lightning.config.settings import resolve
from pfm_lightning.ingest.account import advice
from pfm_lightning.ingest.reading import parse_times, read_training


def read(table, **options):
    data = resolve("default", 0, {"data": {"subject": "id", "time": "time"} | options}).data
    return read_training(table, data)[:2]


@pytest.fixture
def dated(simulate):
    table = simulate()
    days = pd.to_timedelta((300 * table.time).round() + 20 * table.id, "D")
    return table.assign(time=pd.Timestamp("2020-01-01") + days)


def test_an_ordinary_table_needs_no_advice(simulate):
    assert advice(*read(simulate().assign(x1=lambda t: (50 * t.x1).round()))) == []


def test_a_pile_at_the_top_comes_with_the_option_that_declares_it(simulate):
    table = simulate().assign(x1=lambda t: (27 + 2 * t.x1).round().clip(upper=30))
    (message,) = advice(*read(table))
    domains = yaml.safe_load(shlex.split(message.split("--data.domains")[1])[0])
    assert domains == {"x1": {"lower": 0, "upper": 30, "integer": True}}
    assert advice(*read(table, domains=domains)) == []


def test_staggered_dates_suggest_relative_time(dated):
    assert ["relative_time" in message for message in advice(*read(dated))] == [True]
    assert advice(*read(dated, relative_time=True)) == []


def test_a_range_between_plain_dates_has_plain_dates_while_they_stay_apart(dated):
    schema = read(dated)[0]
    assert [t.day for t in parse_times("2020-03-01:2020-03-11:4", schema) if t.hour == 0] == [
        1,
        4,
        7,
        11,
    ]
    assert parse_times("2020-03-01:2020-03-02:3", schema)[1].hour == 12


@pytest.mark.parametrize("whole", [lambda t: t.x1 + 2 * t.x2, lambda t: t.x1 / t.x2**2])
def test_a_feature_that_others_determine_is_named(simulate, whole):
    table = simulate().assign(x1=lambda t: 70 + t.x1, x2=lambda t: 17 + t.x2).assign(total=whole)
    (message,) = advice(*read(table))
    assert "'total' follows exactly from 'x1'" in message
