"""With the remedy that a message proposes, an export reads as its clean table does."""

import re
import shlex
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError, PanelWarning
from pfm_lightning.cli.main import parse
from pfm_lightning.config.data import DataOptions
from pfm_lightning.config.settings import build
from pfm_lightning.data.schema import Schema
from pfm_lightning.ingest.populations import read_subjects
from pfm_lightning.ingest.reading import read_points, read_training, read_visits
from pfm_lightning.ingest.training_table import training_source
from tests.ingest.tables import assert_same

pytestmark = pytest.mark.filterwarnings("error::pfm_lightning.PanelWarning")

IDS = np.arange(12).repeat(3)
CLEAN = pd.DataFrame({"id": IDS, "t": np.tile([0, 4, 8], 12), "y": 90.5 + np.arange(36) % 17})
ENDS = CLEAN.assign(end=9.0 + IDS, dead=IDS % 2)
LONG = {"name_column": "test", "features": ["y"]}
EVENTS = {"event_time": "end", "event": "dead"}


def read(source, **changes):
    given = DataOptions(**{"subject": "id", "time": "t", "features": ["y"]} | changes)
    return read_training(*training_source(source, given)[:2])


def remedied(source, match, **changes):
    """What is read with the last option that the refusal proposes, as a shell would pass it on."""
    with pytest.raises(InputError, match=match) as refusal:
        read(source, **changes)
    flag, value = shlex.split(re.findall(r"--data\.\w+ [\"'].*", str(refusal.value))[-1])
    key = flag.removeprefix("--data.")
    return read(source, **changes | {key: parse("fit", [flag, value])[1].data[key]})


def with_rows(value, plain, further, table=CLEAN):
    """The `table` with `plain` columns, and a row a subject with `further` cells."""
    extra = table[table.t == 4].assign(**plain).assign(**further)
    return pd.concat([table.assign(**plain), extra], ignore_index=True).rename(columns={"y": value})


NOT_PLAIN = {
    "carried": ("AVAL", {"DTYPE": ""}, {"DTYPE": "LOCF", "t": 12}, "DTYPE"),
    "a sponsor's derivation": ("AVAL", {"dtype": None}, {"dtype": "OURS"}, "dtype"),
    "flagged": ("VSSTRESN", {"VSDRVFL": "N"}, {"VSDRVFL": "Y"}, "VSDRVFL"),
    "doses, by amount": ("DV", {"Amt": "."}, {"Amt": 100, "y": 0}, "Amt"),
    "a metabolite": ("DV", {"CMT": 2}, {"CMT": 3}, "CMT"),
    "parameters": ("AVAL", {"PARAMCD": "A"}, {"PARAMCD": "B"}, "PARAMCD"),
    "units": ("LBORRES", {"LBORRESU": "m"}, {"LBORRESU": "yd"}, "LBORRESU"),
    "units of a feature": ("glu", {"glu_unit": "mg/dL"}, {"glu_unit": "mmol/L", "y": 5}, "unit"),
}


@pytest.mark.parametrize(("value", "plain", "further", "name"), NOT_PLAIN.values(), ids=NOT_PLAIN)
def test_rows_that_are_no_measurements_stop_a_fit_until_they_are_chosen(
    value, plain, further, name
):
    table = with_rows(value, plain, further)
    schema, panel, account = remedied(table, name, features=[value])
    assert_same(panel, read(CLEAN)[1])
    assert account.set_aside == 12
    with pytest.warns(PanelWarning, match=f"12 rows whose '.*{name}'"):
        assert_same(read_visits(table, Schema.from_dict(schema.to_dict())), panel)
    assert_same(read_visits(CLEAN.rename(columns={"y": value}), schema), panel)
    with pytest.raises(InputError, match=f"{name}.*Remove or convert"):
        read_visits(table, read(table[:36], features=[value])[0])
    every = {column: [plain[column], further[column]] for column in plain}
    assert len(read(table, features=[value], where=every)[1].times) == 48


@pytest.mark.parametrize(
    ("value", "plain", "further"),
    [
        ("DV", {"EVID": 0, "MDV": 0}, {"EVID": 1, "MDV": 1}),
        ("DV", {"EVID": 0, "MDV": 0}, {"EVID": 2}),
        ("DV", {"MDV": "."}, {"MDV": 1}),
        ("conc", {"evid": 0, "cmt": 2}, {"evid": 10101, "cmt": 1}),
        ("DV", {"EVID": 0}, {"EVID": -1}),
    ],
)
def test_a_row_with_an_evid_or_mdv_is_no_measurement(value, plain, further):
    table = with_rows(value, plain, further | {"y": 0})
    schema, panel, account = read(table, features=[value])
    assert_same(panel, read(CLEAN)[1])
    assert account.set_aside == 12
    assert np.nanmin(read_visits(table, schema).values) == CLEAN.y.min()


ORDINARY = {
    "a donor's type": ("y", {"dtype": "living"}, {"dtype": "cadaver"}),
    "a type of data": ("AVAL", {"dtype": "float"}, {}),
    "doses without a value": ("DV", {"EVID": 0}, {"EVID": 1, "y": np.nan}),
    "an infusion": ("conc", {"amt": 0}, {"amt": 5.5}),
    "wards": ("y", {"unit": "ICU"}, {"unit": "ward", "y": 5}),
    "standard units": ("LBSTRESN", {"LBORRESU": "g"}, {"LBORRESU": "kg"}),
    "one unit, spelt twice": ("AVAL", {"AVALU": "mg/dL"}, {"AVALU": "MG / DL"}),
    "one concept": (
        "value_as_number",
        {"unit_concept_id": 8840, "unit_source_value": "mg/dL"},
        {"unit_source_value": "mg%"},
    ),
}


@pytest.mark.parametrize(("value", "plain", "further"), ORDINARY.values(), ids=ORDINARY)
def test_ordinary_tables_pass(value, plain, further):
    assert len(read(with_rows(value, plain, further), features=[value])[1]) == 12


def test_units_are_judged_feature_by_feature():
    plain = {"test": "y", "unit_source_value": "mg/dL"}
    roles = {"name_column": "test", "value_column": "value_as_number", "features": ["y", "z"]}
    both = with_rows("value_as_number", plain, {"test": "z", "unit_source_value": "kg"})
    stray = both[:2].assign(unit_source_value="mmol/L")
    assert_same(remedied(pd.concat([both, stray]), "mmol/L", **roles)[1], read(both, **roles)[1])
    with pytest.raises(InputError, match="You can convert each feature"):
        read(pd.concat([both, stray.assign(unit_source_value="kg")]), **roles)


@pytest.mark.parametrize(
    ("cells", "wanted"),
    [
        (("Y", "N"), "y"),
        ((1.0, 2.0), 1),
        (("01", "02"), 1),
        ((True, False), True),
        (("NA", 0), None),
    ],
)
@pytest.mark.parametrize("as_file", [False, True])
def test_a_choice_goes_by_value_and_comes_before_any_other_cell_is_read(
    cells, wanted, as_file, tmp_path
):
    table = with_rows("y", {"Flag": cells[0]}, {"Flag": cells[1], "t": "End", "y": "n.d."})
    table.to_csv(tmp_path / "t.csv", index=False)
    source = tmp_path / "t.csv" if as_file else table
    schema, panel, _ = read(source, where={"flag": wanted}, features=None)
    assert_same(panel, read(CLEAN)[1])
    with pytest.warns(PanelWarning, match="12 rows"):
        assert read_points(table[::-1], schema)[1].tolist() == list(range(36))[::-1]
    with pytest.warns(PanelWarning, match="12 rows"):
        assert len(read_subjects(table.assign(id=range(48)), schema)[1]) == 36


@pytest.mark.parametrize(
    ("where", "message"), [({"flag": "Z"}, "has the values N, Y"), ({"flog": "Y"}, "mean 'flag'")]
)
def test_a_mistaken_choice_is_named(where, message):
    with pytest.raises(InputError, match=message):
        read(with_rows("y", {"flag": "Y"}, {"flag": "N"}), where=where)


def test_each_parameter_has_its_own_baseline_and_all_share_the_arm():
    own = CLEAN.assign(test="y", base=np.where(IDS, IDS, np.nan), arm=None)
    other = CLEAN.assign(test="z", base=-1.0, arm=IDS % 2)
    roles = LONG | {"value_column": "value", "covariates": ["base", "arm"]}
    table = pd.concat([other, own], ignore_index=True).rename(columns={"y": "value"})
    schema, panel, _ = read(table, **roles)
    assert_same(panel, read(own.assign(arm=IDS % 2), covariates=["base", "arm"])[1])
    with pytest.warns(PanelWarning, match="not one of the features"):
        assert_same(read_visits(table, schema), panel)
    with pytest.raises(InputError, match="rows are of two features"):
        read(table, **roles | {"features": ["y", "z"]})


@pytest.mark.parametrize("name", ["CNSR", "os_cnsr"])
def test_adams_censoring_flag(name):
    table = ENDS.assign(**{name: (1 - ENDS.dead) * (1 + IDS % 3)})
    roles = {"event_time": "end", "event": name}
    schema, panel, _ = remedied(table, "0 in '.*' is the event", **roles)
    assert_same(panel, read(ENDS, **EVENTS)[1])
    assert_same(read_visits(table, Schema.from_dict(schema.to_dict()), outcomes=True), panel)
    assert_same(remedied(table, "is the event", **roles, censoring_codes=[1])[1], panel)
    assert_same(read(ENDS.assign(**{name: ENDS.dead}), **roles, censoring_codes=[0])[1], panel)


def test_an_events_table_may_share_the_visits_names_and_rule_subjects_out():
    visits = CLEAN.rename(columns={"y": "AVAL"}).assign(PARAMCD="y")
    first = ENDS.groupby("id", as_index=False).first()[["id", "end", "dead"]]
    first = first.rename(columns={"end": "AVAL"}).assign(SAFFL=["N"] + ["Y"] * 11)
    ends = pd.concat([first.assign(PARAMCD="OS"), first.assign(PARAMCD="PFS", AVAL=8)])
    roles = {"name_column": "PARAMCD", "value_column": "AVAL", "where": {"SAFFL": "Y"}}
    roles |= {"event_time": "AVAL", "event": "dead"}
    schema, panel, account = remedied((visits, ends), "OS, PFS", **roles)
    assert_same(panel, read(ENDS[3:], **EVENTS)[1])
    assert "3 rows whose 'SAFFL' is not Y" in str(account)
    with pytest.warns(PanelWarning, match="SAFFL"):
        assert_same(read_visits((visits, ends), schema, outcomes=True), panel)
    with pytest.raises(InputError, match="applies to both tables"):
        read((visits, ends), **roles | {"where": {"PARAMCD": "y"}})


def start_stop():
    last = ENDS.t == 8
    return ENDS.assign(end=ENDS.end.where(last, ENDS.t + 4), dead=ENDS.dead * last)


@pytest.mark.parametrize("dates", [False, True])
def test_start_stop_rows_end_with_the_last(dates):
    def dated(table):
        days = {c: pd.Timestamp("2020") + pd.to_timedelta(table[c], "D") for c in ("t", "end")}
        return table.assign(**days) if dates else table

    schema, panel, _ = read(dated(start_stop()).sample(frac=1, random_state=0), **EVENTS)
    assert_same(panel, read(dated(ENDS), **EVENTS)[1])
    later = read_visits(dated(start_stop()), replace(schema), outcomes=True)
    assert_same(later, panel)


@pytest.mark.parametrize(
    ("column", "cell", "message"), [("end", 3, "must adjoin"), ("dead", 1, "Only a first event")]
)
def test_gaps_and_recurrent_events_are_refused(column, cell, message):
    table = start_stop()
    table.loc[3, column] = cell
    with pytest.raises(InputError, match=f"row 3.*{message}"):
        read(table, **EVENTS)


LAST_ROW_ONLY = ENDS.assign(end=ENDS.end.where(ENDS.t == 8), dead=ENDS.dead.where(ENDS.t == 8))


@pytest.mark.parametrize("table", [start_stop(), LAST_ROW_ONLY], ids=["start-stop", "last row"])
def test_a_row_that_is_set_aside_keeps_its_event(table):
    carried = ((table.t == 8) & (IDS < 6)) | ((table.t == 4) & (IDS > 9))
    with pytest.warns(PanelWarning, match="For 6 subjects, follow-up ends in a row"):
        found = remedied(table.assign(DTYPE=np.where(carried, "LOCF", "")), "DTYPE", **EVENTS)[1]
    assert_same(found, read(ENDS[~carried], **EVENTS)[1])


def test_rows_of_another_endpoint_lend_nothing():
    table = pd.concat([ENDS.assign(of="OS"), ENDS.assign(of="PFS", end=8.5, dead=1)])
    assert_same(read(table, **EVENTS, where={"of": "OS"})[1], read(ENDS, **EVENTS)[1])


def test_a_subject_table_may_only_choose_and_a_value_that_nobody_has_is_named():
    flags = pd.DataFrame({"id": range(12), "SAFFL": ["N"] + ["Y"] * 11})
    with pytest.warns(PanelWarning, match="names Yes, which no row has"):
        found = read((CLEAN, flags), where={"SAFFL": ["Y", "Yes"]})[1]
    assert_same(found, read(CLEAN[3:])[1])


def test_choices_may_be_numpys_and_come_in_one_flag():
    options = build(DataOptions, {"where": {"MDV": np.int64(0), "ok": np.True_}}, "data")
    assert options.choices == {"MDV": ("0",), "ok": ("True",)}
    with pytest.raises(InputError, match="once"):
        parse("fit", ["--data.where", "{a: 1}", "--data.where={b: 2}"])
