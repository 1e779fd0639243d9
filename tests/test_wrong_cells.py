"""Typing errors, missing-value codes and copied rows are named, and leave the fit as it was."""

import warnings

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import PanelFlow, PanelWarning
from pfm_lightning.config.data import DataOptions
from pfm_lightning.data.slips import carried_cells
from pfm_lightning.ingest.reading import read_training

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def weights():
    rng = np.random.default_rng(0)
    ids, times = np.arange(80).repeat(5), np.sort(rng.uniform(0, 10, (80, 5))).ravel().round(3)
    values = 70 + 10 * rng.normal(size=80)[ids] + 0.5 * times + rng.normal(size=400)
    return pd.DataFrame({"id": ids, "time": times, "w": values.round(1)})


def fit(table, **data):
    return PanelFlow(data=data).fit(table, "id", "time")


@pytest.fixture(scope="module")
def clean(weights):
    with warnings.catch_warnings():
        warnings.simplefilter("error", PanelWarning)
        return fit(weights)


def width(model, table):
    bands = model.bands(table[table.id > 3], [5], seed=0)
    return (bands.upper - bands.lower).mean()


def with_value(table, row, value):
    return table.assign(w=table.w.mask(table.index == row, value))


@pytest.mark.parametrize("wrong", [lambda w: 100 * w, lambda w: w + 20], ids=["wild", "in range"])
def test_a_typing_error_in_training_is_named_and_widens_nobodys_bands(weights, clean, wrong):
    with pytest.warns(PanelWarning, match=r"'w' is [\d.]+ in row 17 \(id 3\)"):
        model = fit(with_value(weights, 17, wrong(weights.w[17])))
    assert width(model, weights) == pytest.approx(width(clean, weights), rel=0.07)
    assert [cell["row"] for cell in model.metrics["errors"]] == ["17"]
    assert model.metrics["validation"]["bands"] == "calibrated"


@pytest.mark.parametrize("value", [7000, 7.0])
def test_a_typing_error_at_prediction_is_named_and_moves_no_band(weights, clean, value):
    own = weights[weights.id == 0]
    with pytest.warns(PanelWarning, match="row 2 "):
        found = clean.bands(with_value(own, 2, value), [9], seed=0)
    right = clean.bands(own, [9], seed=0)
    assert np.allclose(found[["lower", "upper"]], right[["lower", "upper"]], atol=0.6)


def test_a_step_that_lasts_is_no_error(weights, clean):
    own = weights[weights.id == 0]
    with warnings.catch_warnings():
        warnings.simplefilter("error", PanelWarning)
        band = clean.bands(own.assign(w=own.w + 12 * (own.index > 2)), [9], seed=0)
    assert band["median"][0] > clean.bands(own, [9], seed=0)["median"][0] + 3


@pytest.mark.parametrize("code", [-999, 9999])
def test_a_repeated_wild_value_is_called_a_missing_value_code(weights, clean, code):
    with pytest.warns(PanelWarning, match=rf"{code} in rows 5, 38.*data.missing") as caught:
        model = fit(weights.assign(w=weights.w.mask(weights.index % 33 == 5, code)))
    assert len(caught) == 1
    assert width(model, weights) == pytest.approx(width(clean, weights), rel=0.07)


def test_copied_rows_are_named_and_do_not_flatter_the_validation(weights, clean):
    with pytest.warns(PanelWarning, match="400 visits with the same subject, time and values"):
        model = fit(pd.concat([weights, weights], ignore_index=True))
    found, right = (each.metrics["validation"]["features"]["w"]["crps"] for each in (model, clean))
    assert found == pytest.approx(right, rel=0.05)


def test_without_detection_a_wild_value_is_used_and_still_named(weights, clean):
    with pytest.warns(PanelWarning, match="row 17.*used as they are"):
        model = fit(with_value(weights, 17, 7000), detect_errors=False)
    assert "errors" not in model.metrics
    assert model.sample(4000, [5], seed=0).w.max() > clean.sample(4000, [5], seed=0).w.max()


def test_the_report_names_them(weights, clean, tmp_path):
    from pfm_lightning import plots

    plots.report(clean, tmp_path / "report.html", training=with_value(weights, 17, 7000))
    assert "7000 in row 17" in (tmp_path / "report.html").read_text()


def test_a_run_of_zeros_far_below_all_real_values_is_named(weights, clean):
    with pytest.warns(PanelWarning, match=r"'w' is 0\b"):
        model = fit(weights.assign(w=weights.w.mask(weights.index.isin([16, 17, 18]), 0)))
    assert [cell["row"] for cell in model.metrics["errors"]] == ["16", "17", "18"]
    assert width(model, weights) == pytest.approx(width(clean, weights), rel=0.07)


def carried_forward(weights):
    """Each weight is written down again on the next nine days."""
    copies = weights.loc[weights.index.repeat(10)].reset_index(drop=True)
    return copies.assign(time=copies.time + copies.index % 10 * 1e-5)


def test_values_carried_forward_are_named_and_count_once(weights, clean):
    with pytest.warns(PanelWarning, match=r"'w' repeats .* in 3,6\d\d rows.*carried forward"):
        model = fit(carried_forward(weights))
    assert width(model, weights) == pytest.approx(width(clean, weights), rel=0.07)


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.w.where(t.index % 40 == 0, 0),
        lambda t: t.id % 40 + t.index % 50 // 12,
        lambda t: t.groupby("id").w.transform("first"),
    ],
    ids=["mostly zero", "age in whole years", "constant"],
)
def test_other_repeats_are_not_taken_as_carried_forward(weights, change):
    table = carried_forward(weights).assign(w=change)
    assert not carried_cells(read_training(table, DataOptions(subject="id", time="time"))[1]).any()
