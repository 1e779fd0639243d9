import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError, PanelWarning
from pfm_lightning.config.data import DomainOptions
from pfm_lightning.ingest.limits import check_output_size
from pfm_lightning.ingest.reading import read_points, read_schedule, read_targets, read_visits
from tests.ingest.tables import IDS, assert_same, cohort, dated, read, with_cell

pytestmark = pytest.mark.filterwarnings("error")

SCHEMA, PANEL, _ = read(cohort())


def schedule(times, subjects=None, covariates=None, schema=SCHEMA):
    return read_schedule(times, schema, subjects, covariates, np.random.default_rng(0))


def test_training_rows_read_the_same_later():
    assert_same(read_visits(cohort()[::-1], SCHEMA), PANEL)


def test_labels_and_values_may_be_absent():
    panel = read_visits(cohort().drop(columns="outcome").assign(chol="", bili=None), SCHEMA)
    assert panel.labels.tolist() == [-1] * 6
    assert np.isnan(panel.values).sum(axis=0).tolist() == [18, 0, 18]
    empty = read_visits(cohort().assign(chol=np.nan, bili=np.nan, change=np.nan), SCHEMA)
    assert_same(empty, PANEL, ignore=["values"])


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("day", None, r"1 row with no 'day' \(row 2\)"),
        ("day", 120, r"outside the fitted range \(0 to 95\).*Curves go on"),
        ("bili", 0, r"detected in training: 'bili' \(positive\) in row 2"),
        ("change", 2, "'change' was always 1, but not in row 2"),
    ],
)
def test_surprises_give_one_warning(column, value, message):
    table = cohort().assign(change=1)
    with pytest.warns(PanelWarning, match=message) as caught:
        read_visits(with_cell(table, 2, column, value), read(table)[0])
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (with_cell(cohort(), 2, "bili", 0), "row 2, column 'bili'.*declared domain"),
        (cohort().drop(columns="age"), "no column 'age'"),
        (cohort().assign(age=None), "without this covariate"),
        (cohort().assign(arm="new"), "'new' did not occur in training.*café, placebo"),
        (cohort().assign(outcome="lost"), "alive, died"),
        (cohort().head(0), "no usable row"),
    ],
)
def test_mistakes_are_named(table, message):
    schema, _, _ = read(cohort(), domains={"bili": DomainOptions(positive=True)})
    with pytest.raises(InputError, match=message):
        read_visits(table, schema)


def test_points_keep_the_tables_order_and_index(tmp_path):
    table = cohort()[::-1].drop(columns="id").set_axis(list("aabbccddeeffgghhii"))
    panel, index = read_points(table, SCHEMA)
    assert index.equals(table.index)
    assert_same(panel, PANEL.single_visits().select(np.arange(18)[::-1]), ignore=["ids", "entered"])
    with_cell(cohort().head(3), 1, "day", None).to_csv(tmp_path / "points.csv", index=False)
    with pytest.warns(PanelWarning, match="row 3"):
        assert read_points(tmp_path / "points.csv", SCHEMA)[1].tolist() == [0, 2]


def test_points_on_relative_dates_need_their_subject():
    schema, panel, _ = read(dated(cohort()), relative_time=True)
    assert_same(read_points(dated(cohort()), schema)[0], panel.single_visits())
    with pytest.raises(InputError, match="need the column 'id'"):
        read_points(dated(cohort()).drop(columns="id"), schema)


@pytest.mark.parametrize("at", [[95, 0], (95, 0), np.array([95, 0]), pd.Series([95, 0]), {0, 95}])
def test_targets_for_everyone(at):
    targets = read_targets(at, SCHEMA, PANEL)
    assert (targets.stamps.tolist(), targets.times.tolist()) == ([0, 95] * 6, [0, 1] * 6)
    assert np.isnan(targets.values).all()
    assert_same(targets, PANEL, ignore=["offsets", "times", "stamps", "values"])


def test_a_single_target_time():
    assert read_targets(19, SCHEMA, PANEL).stamps.tolist() == [19] * 6
    schema, panel, _ = read(dated(cohort()))
    for at in ("2023-01-05", pd.Timestamp("2023-01-05"), np.datetime64("2023-01-05")):
        assert read_targets(at, schema, panel).times.tolist() == [0] * 6


def test_a_table_of_targets_matches_ids_by_their_text():
    targets = read_targets(pd.DataFrame({"id": [16, 7, 7], "day": [1, 9, 3]}), SCHEMA, PANEL)
    assert targets.ids.tolist() == IDS
    assert (targets.counts.tolist(), targets.stamps.tolist()) == ([0, 2, 0, 1, 0, 0], [3, 9, 1])
    with pytest.raises(InputError, match="'07' is not among the subjects"):
        read_targets(pd.DataFrame({"id": ["07"], "day": [1]}), SCHEMA, PANEL)


@pytest.mark.parametrize("at", [[], [[1, 2]], [1, np.nan], [np.inf], None, {"id": [1]}, ["soon"]])
def test_faulty_targets(at):
    with pytest.raises(InputError, match="time"):
        read_targets(at, SCHEMA, PANEL)


def test_huge_results_are_refused_before_they_are_built():
    for times in ([0, 1], cohort()):
        with pytest.raises(InputError, match="values in memory"):
            schedule(times, 10**12)
    check_output_size(10**9, 10, streamed=True)
    with pytest.raises(InputError, match="values in a file"):
        check_output_size(np.int64(2**62), 4, streamed=True)


def test_drawn_covariates_follow_the_training_ones():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "id": range(400),
            "day": rng.random(400),
            "bili": rng.random(400),
            "age": rng.gamma(9, 5, 400).round(),
            "dose": np.repeat([0, 100], [300, 100]),
            "arm": np.repeat(["a", "b", "c"], [200, 160, 40]),
        }
    )
    schema, _, _ = read(table, label=None, features=["bili"], covariates=["age", "dose", "arm"])
    panel, drawn = schedule([0.5], 20_000, schema=schema)
    assert drawn["age"].dtype == np.int64
    assert drawn["age"].between(table["age"].min(), table["age"].max()).all()
    levels = [0.1, 0.5, 0.9]
    np.testing.assert_allclose(drawn["age"].quantile(levels), table["age"].quantile(levels), atol=2)
    for name in ("dose", "arm"):
        shares = table[name].value_counts(normalize=True).to_dict()
        assert drawn[name].value_counts(normalize=True).to_dict() == pytest.approx(shares, abs=0.02)
    again = read_visits(drawn.assign(id=panel.ids, day=0.5, bili=0.5), schema)
    np.testing.assert_array_equal(again.covariates, panel.covariates)


def test_a_real_schedule_is_kept_or_recycled():
    panel, covariates = schedule(cohort())
    assert_same(panel, PANEL, ignore=["values", "entered"])
    assert panel.entries.tolist() == PANEL.entries.tolist()
    assert covariates["age"].tolist() == cohort()["age"][::3].tolist()
    panel, _ = schedule(cohort(), 8)
    assert panel.ids.tolist() == list(range(1, 9))
    assert_same(panel, PANEL.select(np.arange(8) % 6), ignore=["ids", "values", "entered"])
    assert panel.entries.tolist() == PANEL.entries[np.arange(8) % 6].tolist()


def test_given_covariates_win():
    _, covariates = schedule(cohort(), covariates={"ARM": "Placebo"})
    assert set(covariates["arm"]) == {"placebo"}
    table = pd.DataFrame({"id": IDS[::-1], "age": [41, 42, 43, 44, 45, None]})
    assert schedule(cohort(), covariates=table)[1]["age"].tolist() == [40.5, 45, 44, 43, 42, 41]
    panel, covariates = schedule([0], covariates=table.head(2))
    assert (panel.ids.tolist(), covariates["age"].tolist()) == (["Zoë", "A12"], [41, 42])
    with pytest.warns(PanelWarning, match=r"age \(40.5 to 45.5, but here 90\)"):
        schedule([0], 1, {"age": 90})


@pytest.mark.parametrize(
    ("subjects", "covariates", "message"),
    [
        (None, None, "number of subjects"),
        (0, None, "at least 1"),
        (2.5, None, "whole number"),
        (3, {"sex": "f"}, "'sex' is not a covariate.*age, arm"),
        (3, {"age": [41, 42]}, "2 values for 3 subjects"),
        (3, pd.DataFrame({"age": [41]}), "1 row for 3 subjects"),
        (None, cohort(), "one row a subject"),
    ],
)
def test_faulty_designs(subjects, covariates, message):
    with pytest.raises(InputError, match=message):
        schedule([0], subjects, covariates)
