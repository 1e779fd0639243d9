import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pfm_lightning import InputError
from pfm_lightning.config.data import DataOptions, DomainOptions
from pfm_lightning.data.schema import Schema
from pfm_lightning.ingest.reading import read_training, read_visits
from tests.ingest.tables import IDS, assert_same, cohort, dated, options, read, with_cell

SCHEMA, PANEL, ACCOUNT = read(cohort())
REPLICATED = cohort().assign(day=lambda t: t["day"] // 60)
LAYOUT = {"name_column": "test", "value_column": "result"}


def measurements(table):
    return table.melt(["id", "day", "arm", "outcome", "age"], var_name="test", value_name="result")


def test_the_panel_holds_the_table():
    table = cohort()
    assert PANEL.ids.tolist() == IDS
    assert SCHEMA.features == ("bili", "change", "chol")
    assert SCHEMA.classes == ("alive", "died")
    assert PANEL.labels.tolist() == [1, 1, 1, 0, 0, 0]
    np.testing.assert_allclose(PANEL.times, table["day"] / 95, atol=1e-9)
    np.testing.assert_allclose(PANEL.covariates.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(PANEL.covariates.std(axis=0), 1)
    result = SCHEMA.frame(PANEL.ids[PANEL.owners], PANEL.stamps, PANEL.values)
    pd.testing.assert_frame_equal(result, table[["id", "day", "chol", "bili", "change"]])


def test_the_account():
    assert "6 subjects and 18 visits" in str(ACCOUNT)
    assert "chol 4 (22.2%)" in str(ACCOUNT)
    assert "bili (positive); chol (whole, at least 1). Override with data.domains" in str(ACCOUNT)


def test_every_unused_row_has_a_reason():
    table = cohort()
    table.loc[0, "id"] = None
    table.loc[3, "day"] = np.nan
    table.loc[6, ["chol", "bili", "change"]] = np.nan
    table.loc[15:, "outcome"] = None
    _, panel, account = read(table)
    assert (len(panel.times), account.set_aside) == (12, 6)
    assert [list(reason.rows) for reason in account.reasons] == [[0], [3], [15, 16, 17], [6]]
    assert "3 rows of subjects with no 'outcome' (rows 15, 16, 17)" in str(account)


@given(st.permutations(range(18)))
def test_row_order_does_not_matter(order):
    schema, panel, _ = read(REPLICATED.iloc[order])
    expected_schema, expected, _ = read(REPLICATED)
    assert schema == expected_schema
    assert_same(panel, expected)


@given(st.permutations(list(cohort())), st.permutations(["age", "arm"]))
def test_column_order_does_not_matter(columns, covariates):
    schema, panel, _ = read(cohort()[columns], features=None, covariates=covariates)
    assert_same(panel, PANEL)
    assert schema.domains == SCHEMA.domains
    assert list(schema.columns) == [name for name in columns if name in SCHEMA.features]


@given(st.floats(1e-6, 1e9), st.integers(-1000, 1000), st.booleans())
def test_time_units_do_not_matter(unit, origin, relative):
    table = cohort().assign(day=lambda t: (t["day"] + origin) * unit)
    expected = read(cohort(), relative_time=relative)[1]
    assert_same(read(table, relative_time=relative)[1], expected, ignore=["stamps"])


def test_ids_sort_alike_as_numbers_and_as_text():
    table = cohort().assign(id=np.repeat([10, 9, 100, -1, 2, 33], 3))
    _, numbers, _ = read(table)
    assert numbers.ids.tolist() == [-1, 2, 9, 10, 33, 100]
    assert_same(read(table.astype({"id": float}))[1], numbers)
    assert_same(read(table.astype({"id": str}))[1], numbers, ignore=["ids"])


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_and_arrow_columns(backend):
    for table in (cohort(), dated(cohort())):
        assert_same(read(table.convert_dtypes(dtype_backend=backend))[1], read(table)[1])


def test_unnamed_features_are_the_numeric_columns():
    table = cohort().assign(**{"notes": "fine", "spare": np.nan, "Unnamed: 0": range(18)})
    schema, _, account = read(table, features=None)
    assert schema.columns == ("chol", "bili", "change")
    assert "notes (not numeric), spare (empty), column 11 (no name)" in str(account)
    account = read(with_cell(table, 0, "bili", "<0.1"), features=None)[2]
    assert "Censored values: bili 1 below a limit" in str(account)


def test_a_constant_comes_back():
    schema, panel, _ = read(cohort().assign(bili=2.5, change=3))
    assert (schema.features, schema.constants) == (("chol",), {"bili": 2.5, "change": 3})
    result = schema.frame([1], [0], [[950.0]])
    assert result.to_csv(index=False).split() == ["id,day,chol,bili,change", "1,0,950,2.5,3"]
    assert not np.isnan(panel.values).any()


def test_declaring_a_feature_replaces_detection():
    schema, _, _ = read(cohort(), domains={"BILI": DomainOptions()})
    assert [d.describe() for d in schema.domains] == [*["any number"] * 2, "whole, at least 1"]
    schema, _, _ = read(cohort(), detect_domains=False)
    assert {d.describe() for d in schema.domains} == {"any number"}


@settings(max_examples=8)
@given(st.permutations(range(54)))
def test_one_row_a_measurement(order):
    schema, panel, account = read(measurements(cohort()).iloc[order], features=None, **LAYOUT)
    assert_same(panel, PANEL)
    assert account.set_aside == 4
    assert_same(read_visits(cohort(), schema), PANEL)
    assert_same(read_visits(measurements(cohort()), schema), PANEL)


def test_repeated_measurements_are_all_kept():
    table = measurements(REPLICATED).dropna()
    _, panel, _ = read(table, **LAYOUT, unpaired=True)
    assert sorted(panel.values[~np.isnan(panel.values)]) == sorted(table["result"])
    assert_same(read(table[::-1], **LAYOUT, unpaired=True)[1], panel)


def test_measurements_of_other_features_are_set_aside():
    _, panel, account = read(measurements(cohort()), features=["bili"], **LAYOUT)
    np.testing.assert_array_equal(panel.values[:, 0], cohort()["bili"])
    assert "36 rows whose 'test' is not one of the features" in str(account)


def test_covariates_may_be_given_once_or_not_at_all():
    table = cohort()
    table.loc[table.index % 3 > 0, ["age", "arm", "outcome"]] = None
    assert_same(read(table)[1], PANEL)
    table.loc[0, "age"] = None
    schema, panel, _ = read(table)
    assert schema.covariate_width == 3
    assert panel.covariates[:2, :2].tolist() == [[0, 1], [pytest.approx(-(2**0.5)), 0]]


def test_numbers_can_be_categories():
    table = cohort().assign(site=np.repeat([3, 1, 2], 6))
    assert read(table, covariates=["site"])[0].covariate_width == 1
    schema, panel, _ = read(table, covariates=["site"], categorical=["site"])
    assert schema.covariates[0].levels == (1, 2, 3)
    assert panel.covariates.argmax(axis=1).tolist() == [2, 2, 0, 0, 1, 1]


def test_levels_that_differ_in_case_have_to_be_declared():
    table = cohort().replace("café", "Placebo")
    with pytest.raises(InputError, match="differs from 'Placebo' only in letter case"):
        read(table)
    schema, _, _ = read(table, categorical=["arm"])
    assert schema.covariates[1].levels == ("Placebo", "placebo")


@pytest.mark.parametrize(
    ("table", "changes", "message"),
    [
        (cohort(), {"time": None}, "Set data.time.*id, day, arm"),
        (cohort().head(12), {}, "Too few subjects"),
        (cohort().assign(day=1), {}, "same time"),
        (cohort().assign(chol=np.nan), {}, "'chol' is empty in every row"),
        (cohort().assign(age=np.nan), {}, "'age' is empty in every row"),
        (cohort().assign(age=pd.Timestamp(0)), {}, "'age' holds dates"),
        (cohort().assign(bili=1), {"features": ["bili"]}, "Every feature is constant"),
        (cohort().assign(outcome="alive"), {}, "single class"),
        (cohort().assign(outcome=[0] * 15 + [1] * 3), {}, "Class '1'.*only 1 subject"),
        (with_cell(cohort(), 1, "outcome", "alive"), {}, "row 1, column 'outcome'.*row 0.*'007'"),
        (with_cell(cohort(), 1, "age", 41), {}, "row 1, column 'age'.*fixed for a subject"),
        (with_cell(cohort(), 1, "age", "old"), {}, "not a number.*data.categorical"),
        (cohort(), {"features": ["bili", "age"]}, "named in data.covariates and again"),
        (cohort(), {"categorical": ["bili"]}, "Add it to data.covariates"),
        (cohort(), {"name_column": "arm"}, "needs both"),
        (cohort(), {"domains": {"ast": DomainOptions()}}, "'ast', which is not a feature"),
        (cohort(), {"domains": {"bili": DomainOptions(3, 2)}}, "no range"),
        (cohort(), {"domains": {"bili": DomainOptions(integer=True)}}, "row 0.*declared domain"),
    ],
)
def test_mistakes_are_named(table, changes, message):
    with pytest.raises(InputError, match=message):
        read(table, **changes)


def test_limits():
    rows = np.arange(20_500)
    table = pd.DataFrame({"id": rows // 20, "day": rows, "x": rows, "site": rows // 100})
    for source, changes, message in [
        (table.assign(id=np.minimum(rows, 5)), {}, "20,495 times; the limit is 20,000"),
        (table, {"label": "site"}, "205 classes; the limit is 50"),
        (table, {"covariates": ["site"], "categorical": ["site"]}, "205 columns.*limit is 200"),
        (table, {"features": [f"x{i}" for i in range(101)]}, "101 features; the limit is 100"),
    ]:
        with pytest.raises(InputError, match=message):
            read_training(source, options(**{"features": ["x"]} | changes))


@pytest.mark.parametrize("classes", [(0, 1), (False, True), ("0", "1"), (0.5, 1.5)])
def test_a_schema_survives_json(classes):
    table = dated(cohort()).assign(outcome=np.repeat(classes, 9), change=1.5)
    schema, _, _ = read(table, missing=[-9])
    loaded = Schema.from_dict(json.loads(json.dumps(schema.to_dict())))
    assert loaded == schema
    assert repr(loaded.classes) == repr(classes)
    assert loaded.class_index(classes[1]) == loaded.class_index(str(classes[1]).lower()) == 1
    with pytest.raises(InputError, match=f"Use one of: {classes[0]}, {classes[1]}"):
        loaded.class_index("other")


@pytest.mark.parametrize(
    "damage",
    [
        {"subject": 3},
        {"features": ["bili"]},
        {"classes": []},
        {"axis": {"start": 1, "stop": 1}},
        {"axis": {"start": 0, "stop": float("nan")}},
        {"covariates": [{"kind": "other"}]},
        {"surplus": 1},
    ],
)
def test_a_damaged_schema_is_refused(damage):
    with pytest.raises(InputError, match="damaged"):
        Schema.from_dict(SCHEMA.to_dict() | damage)


def test_pbcseq_is_used_whole(cohorts):
    features = ["bili", "chol", "albumin", "alk.phos", "ast", "platelet", "protime"]
    chosen = DataOptions(subject="subject", time="day", features=features, covariates=["age"])
    schema, panel, account = read_training(cohorts / "pbcseq.csv", chosen)
    assert (len(panel), len(panel.times), account.set_aside) == (312, 1945, 0)
    assert "chol 821" in str(account)
    ages = pd.read_csv(cohorts / "pbcseq.csv")["age"]
    assert not {*schema.covariates[0].knots[1:-1]} & {*ages}
