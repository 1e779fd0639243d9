import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError, PanelWarning
from pfm_lightning.ingest.reading import parse_times, read_targets, read_visits
from tests.ingest.tables import assert_same, cohort, dated, read, with_cell

DATED = dated(cohort())
SCHEMA, PANEL, _ = read(DATED)


def written(form, table=DATED):
    return table.assign(day=table["day"].dt.strftime(form))


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d 00:00",
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%y",
        "%d%b%Y:00:00:00",
        "%A, %B %d, %Y",
    ],
)
def test_written_dates(form):
    assert_same(read(written(form))[1], PANEL)


def test_date_objects_mixed_with_text():
    table = with_cell(DATED.assign(day=DATED["day"].dt.date), 3, "day", "12 Jan 2023")
    assert_same(read(table)[1], PANEL)


def test_day_and_month_are_never_guessed():
    early = DATED.assign(day=DATED["day"].map(lambda date: date.replace(day=3)))
    with pytest.raises(InputError, match=r"row 0, column 'day': '03/01/2023'.*data.date_format"):
        read(written("%d/%m/%Y", early))
    assert_same(read(written("%d/%m/%Y", early), date_format="%d/%m/%Y")[1], read(early)[1])
    assert_same(read(written("%d.%m.%Y", early), date_format="%d/%m/%Y")[1], read(early)[1])


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
def test_later_tables_keep_the_order_of_day_and_month(form):
    schema, _, _ = read(written(form))
    assert read_visits(written(form).head(1), schema).stamps[0] == np.datetime64("2023-01-05")


def test_a_format_reads_digits_as_dates_and_spares_later_tables():
    schema, panel, _ = read(written("%Y%m%d").astype({"day": int}), date_format="%Y%m%d")
    assert_same(panel, PANEL)
    assert_same(read_visits(written("%Y-%m-%d"), schema), PANEL)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("01/31/2023", "month first, but"),
        ("31/02/2023", "neither a number nor a date"),
        ("today", "neither a number nor a date"),
        ("13-01-23", "start or end with its year"),
        ("2023-01-05T10:00Z", "no time zone"),
    ],
)
def test_doubtful_dates_are_refused(cell, message):
    with pytest.raises(InputError, match=message):
        read(with_cell(written("%d/%m/%Y"), 0, "day", cell))


def test_time_zones_survive_a_change_of_clocks():
    zoned = DATED.assign(day=DATED["day"].dt.tz_localize("Europe/Paris"))
    schema, panel, _ = read(zoned)
    assert list(panel.stamps) == list(zoned["day"])
    assert list(schema.axis.from_model([0, 1])) == [zoned["day"].min(), zoned["day"].max()]
    assert_same(read_visits(DATED, schema), panel, ignore=["stamps"])
    assert_same(read(zoned.astype({"day": str}))[1], panel)
    with pytest.raises(InputError, match="has a time zone"):
        read_visits(zoned, SCHEMA)


def test_large_times_keep_every_digit():
    table = cohort().assign(day=lambda t: 1_700_000_000_000_000_001 + t["day"] * 10**9)
    assert read(table)[1].stamps.tolist() == table["day"].tolist()


def test_durations_count_as_days():
    table = cohort().assign(day=lambda t: pd.to_timedelta(t["day"], unit="D"))
    assert_same(read(table)[1], read(cohort())[1])


@pytest.mark.parametrize("table", [cohort(), DATED], ids=["numbers", "dates"])
def test_relative_time_starts_at_each_first_visit(table):
    schema, panel, _ = read(table, relative_time=True)
    assert panel.times.tolist() == [0, 0.5, 1] * 6
    assert schema.axis.from_model([0.5]).tolist() == [30]
    assert read_targets([15], schema, panel).times.tolist() == [0.25] * 6
    later = table.iloc[2::3]
    assert read_targets(later, schema, panel).times.tolist() == [1] * 6
    assert read_targets(later, schema, panel.keep_visits(panel.times > 0)).times.tolist() == [1] * 6


def test_an_unmeasured_first_visit_is_still_the_origin():
    table = cohort()
    table.loc[0, ["chol", "bili", "change"]] = np.nan
    assert read(table, relative_time=True)[1].times[:2].tolist() == [0.5, 1]


def test_numbers_are_elapsed_days_where_relative_dates_were_fitted():
    schema, _, _ = read(DATED, relative_time=True)
    assert read_visits(cohort().iloc[1:3], schema).times.tolist() == [0.5, 1]


def test_numbers_and_dates_do_not_mix():
    with pytest.raises(InputError, match="is a number, but the model's times are dates"):
        read_visits(cohort(), SCHEMA)
    with pytest.raises(InputError, match="is a date, but the model's times are numbers"):
        read_visits(DATED, read(cohort())[0])


@pytest.mark.parametrize(
    ("text", "times"),
    [("-10:10:3", [-10, 0, 10]), ("0:1:3", [0, 0.5, 1]), ("[3, 1.5]", [3, 1.5]), ("7", [7])],
)
def test_numbers_on_the_command_line(text, times):
    assert parse_times(text, read(cohort())[0]) == times


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("2023-01-01:2023-01-05:3", ["2023-01-01", "2023-01-03", "2023-01-05"]),
        ("2023-01-01T08:00:2023-01-01T09:30:2", ["2023-01-01 08:00", "2023-01-01 09:30"]),
        ("2023-01-01 08:00:30", ["2023-01-01 08:00:30"]),
        ("['2023-01-01', '2023-02-01']", ["2023-01-01", "2023-02-01"]),
    ],
)
def test_dates_on_the_command_line(text, times):
    assert parse_times(text, SCHEMA) == [pd.Timestamp(time) for time in times]


@pytest.mark.parametrize("text", ["", "0:10", "0:10:0", "0:10:2.5", "a:b:3", "0:1:99999999", "inf"])
def test_faulty_times_on_the_command_line(text):
    with pytest.raises(InputError, match="times"):
        parse_times(text, read(cohort())[0])


@pytest.mark.parametrize("partial", ["2023-03", "2023", "Mar 2023", "2023-03-UN", "2023---07"])
def test_a_partial_date_among_full_ones_is_refused_until_it_is_set_aside(partial):
    table = dated(cohort()).astype({"day": str})
    with pytest.raises(InputError, match=f"row 4.*'{partial}' is a partial.*--data.missing"):
        read(with_cell(table, 4, "day", partial))
    found = read(with_cell(table, 4, "day", partial), missing={"day": [partial]})[1]
    assert_same(found, read(table.drop(index=4))[1])


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("years", [9, -9])
def test_a_likelier_mistyped_year_gets_a_warning(relative, years):
    table = dated(cohort())
    table.loc[5, "day"] += pd.DateOffset(years=years)
    with pytest.warns(PanelWarning, match=f"row 5.*'{2023 + years}-.*mistyped year"):
        read(table, relative_time=relative)
