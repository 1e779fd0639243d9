"""Tables that are not simply one row a visit."""

import re
import shlex

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow
import pytest
import yaml

from pfm_lightning import InputError, PanelWarning
from pfm_lightning.data.schema import Schema
from pfm_lightning.ingest.reading import read_points, read_training, read_visits
from pfm_lightning.io.visit_names import proposed_times
from tests.ingest.tables import assert_same, cohort, options, read, with_cell

LONG = cohort().assign(day=np.tile([0, 4, 12], 6))
EXPECTED, STATIC = read(LONG)[1], ["arm", "outcome", "age"]
SUBJECTS, BARE = LONG[["id", *STATIC]].drop_duplicates(), LONG.drop(columns=STATIC)
NAMES = {0: "Baseline", 4: "Week 4", 12: "Week 12"}


def advised(source, **given):
    """The options that the refusal proposes."""
    with pytest.raises(InputError) as refusal:
        read(source, **given)
    words = shlex.split(re.search("--data.*", str(refusal.value))[0])
    return {
        key[7:]: yaml.safe_load(value) for key, value in zip(words[::2], words[1::2], strict=True)
    }


def wide(form):
    table = LONG.pivot(index=["id", *STATIC], columns="day")
    table.columns = [form.format(name, day, NAMES[day]) for name, day in table.columns]
    return table.reset_index()


def saved_again(schema):
    return Schema.from_dict(schema.to_dict())


@pytest.mark.parametrize("form", ["{0}_{1}", "{0}{1}", "{0}.week{1}", "{0}.{1}weeks"])
def test_a_wide_table_is_read_as_its_refusal_proposes(form, tmp_path):
    wide(form).to_csv(path := tmp_path / "wide.csv", index=False)
    given = advised(path, features=None)
    assert given == {"wide": ["chol", "bili", "change"], "time": "day"}
    given |= advised(path, features=None, **given) if "week" in form else {}
    schema, panel, account = read(path, features=None, **given)
    assert_same(panel, EXPECTED)
    assert "One column a visit" in str(account)
    for later in (wide(form), LONG):
        assert_same(read_visits(later, saved_again(schema)), EXPECTED)
        assert len(read_points(later, schema)[1]) == 18


def test_a_wide_table_may_have_times_of_its_own_or_only_one_feature():
    table = cohort().assign(k=np.tile([1, 2, 3], 6)).pivot(index=["id", *STATIC], columns="k")
    table.columns = [f"{k} {name}" for name, k in table.columns]
    found = read(table.reset_index(), wide=["day", "chol", "bili", "change"])[1]
    assert_same(found, read(cohort())[1])
    one = LONG.pivot(index=["id", *STATIC], columns="day", values="bili").reset_index()
    found = read(one, features=None, **advised(one, features=None))[1]
    assert_same(found, read(LONG, features=["bili"])[1])


def test_visit_names_are_read_as_their_refusal_proposes():
    named = LONG.assign(day=LONG.day.map(NAMES))
    given = advised(named)
    assert given == {"visit_times": {"Baseline": 0, "Week 4": 4, "Week 12": 12}}
    schema, panel, _ = read(named, **given)
    assert_same(panel, EXPECTED)
    for later in (named.assign(day=named.day.str.upper()), LONG):
        assert_same(read_visits(later, saved_again(schema)), EXPECTED)
    extra = with_cell(named, 2, "day", "Unscheduled")
    with pytest.raises(InputError, match="Unscheduled: null"):
        read(extra, **given)
    assert read(extra, visit_times=given["visit_times"] | {"Unscheduled": None})[2].set_aside == 1
    with pytest.raises(InputError, match="number 4 as a name"):
        read(LONG, visit_times={4: 28})


@pytest.mark.parametrize(
    "times",
    [
        {"Screening": None, "Baseline": 0, "Day 3": 3, "2 weeks": 14},
        {"baseline_arm_1": 0, "month_6_arm_1": 6},
        {"V1": 1, "V2": 2},
    ],
)
def test_proposed_times(times):
    assert proposed_times(list(times)) == times


def test_an_undated_enrolment_row_gives_covariates_label_and_outcome():
    ends = {"end": 20, "died": [1, 1, 1, 1, 1, 0]}
    export = pd.concat([SUBJECTS.assign(**ends), BARE], ignore_index=True)
    schema, panel, account = read(export, event_time="end", event="died")
    assert_same(panel, EXPECTED, ignore=["outcomes"])
    assert panel.outcomes[:, 2].tolist() == ends["died"]
    assert "6 rows with no 'day', read only for arm, age, outcome, end, died" in str(account)
    assert_same(read_visits(export, schema), EXPECTED)
    with pytest.raises(InputError, match=r"row 1, column 'age'.*differs from .* in row 0"):
        read(pd.concat([SUBJECTS.head(1).assign(age=3), export], ignore_index=True))


def test_a_second_table_gives_them_too(tmp_path):
    others = pd.concat([SUBJECTS[::-1], SUBJECTS.head(1).assign(id="never seen")])
    others.to_csv(path := tmp_path / "subjects.csv", index=False, sep=";", decimal=",")
    schema, panel, account = read((BARE, path))
    assert_same(panel, EXPECTED)
    assert "arm, age, outcome. 1 row of it had no visit" in str(account)
    assert_same(read_visits((LONG, SUBJECTS), schema), EXPECTED)
    with pytest.warns(PanelWarning, match="no row in the subject table for 1 subject: 007"):
        read((BARE, SUBJECTS[1:]))
    for pair, message in [
        ((BARE, LONG), "is there twice"),
        ((LONG, SUBJECTS.assign(age=1)), "differs from the subject table"),
        ((BARE, SUBJECTS.assign(id=SUBJECTS.id + "x")), "No id is in both"),
        ((BARE, with_cell(SUBJECTS, 3, "age", "old")), "subject table, subject 7, column 'age'"),
    ]:
        with pytest.raises(InputError, match=message):
            read(pair)


@pytest.mark.parametrize(
    "convert", [polars.from_pandas, lambda t: polars.from_pandas(t).lazy(), pyarrow.table]
)
def test_polars_and_arrow(convert):
    assert_same(read(convert(LONG.infer_objects()))[1], EXPECTED)


def test_merged_id_cells_are_read_in_a_workbook_and_named_in_its_csv(tmp_path):
    path, merged = tmp_path / "book.xlsx", LONG.set_index(["id", *STATIC, "day"])
    merged.to_excel(path, startrow=2, startcol=1, merge_cells=True)
    assert openpyxl.load_workbook(path).active.merged_cells.ranges
    assert_same(read(path)[1], EXPECTED)
    with pytest.raises(InputError, match="id cells are merged"):
        read(LONG.assign(id=LONG.id.mask(LONG.id.duplicated())))


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"])
def test_a_formula_error_is_an_empty_cell_in_any_format(tmp_path, error):
    table = with_cell(LONG, 1, "bili", error)
    table.to_csv(tmp_path / "book.csv", index=False)
    table.to_excel(tmp_path / "book.xlsx", index=False)
    for name in ("book.csv", "book.xlsx"):
        assert_same(read(tmp_path / name)[1], read(with_cell(LONG, 1, "bili", np.nan))[1])


CODED = pd.DataFrame(
    {
        "id": np.repeat(np.arange(95, 101), 3),
        "day": np.tile([0, 50, 99], 6),
        "weight": np.arange(85.0, 103),
        "score": np.tile([1, 99, 3, 4, 5, 2], 3),
    }
)


def test_a_numeric_code_leaves_ids_and_times_alone():
    with pytest.warns(PanelWarning, match="'weight' is 99 in row 14.*by column") as caught:
        panel = read_training(CODED, options(features=None, missing=[99]))[1]
    assert (len(caught), len(panel), len(panel.times)) == (1, 6, 18)
    with pytest.raises(InputError, match=r"'day' is -999 in row 3.*\{day: \[-999\]\}"):
        read_training(with_cell(CODED, 3, "day", -999), options(features=None, missing=[-999]))


@pytest.mark.filterwarnings("error")
def test_codes_by_column():
    stacked = {"name_column": "variable", "value_column": "value"}
    for table, layout in (CODED, {}), (CODED.melt(["id", "day"]).dropna(), stacked):
        given = options(features=None, missing={"Score": [99]}, **layout)
        schema = saved_again(read_training(table, given)[0])
        assert np.isnan(read_visits(table, schema).values).sum(0).tolist() == [3, 0]
    assert read_training(CODED, options(features=None, missing={"day": 99}))[2].set_aside == 6
    with pytest.raises(InputError, match="'scor', which is no column"):
        read_training(CODED, options(features=None, missing={"scor": [99]}))
