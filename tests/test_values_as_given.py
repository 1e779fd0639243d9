"""Values count as given. An isolated extreme one is only kept from steering the spread."""

import warnings

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError, PanelFlow, PanelWarning
from tests.inference import trials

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


@pytest.mark.parametrize("factor", [10, 0.1, 100])
@pytest.mark.parametrize("skewed", [False, True])
def test_one_misplaced_decimal_mark_widens_other_subjects_bands_by_under_15_percent(factor, skewed):
    table = trials.trial(lambda t, z: np.exp(3 + 0.4 * z) if skewed else 70 + 10 * z, 40).round(1)
    typed = table.assign(y=table.y.mask(table.index == 5, factor * table.y))
    others = table[(table.id > 1) & (table.week < 12)]
    bands = [trials.fit(own).bands(others, [12], seed=0) for own in (table, typed)]
    right, found = ((own.upper - own.lower).mean() for own in bands)
    assert found < 1.15 * right


def test_a_prediction_uses_the_whole_record(weights, clean):
    own = weights[weights.id == 0]
    with warnings.catch_warnings():
        warnings.simplefilter("error", PanelWarning)
        bands = [clean.bands(with_value(own, 4, own.w[4] + k), [9.9], seed=0) for k in (0, 20, 60)]
    assert (np.diff([own["median"][0] for own in bands]) > 2).all()


@pytest.mark.slow
def test_a_jump_at_the_last_visit_raises_the_risk_where_such_jumps_have_lasted():
    """A tenth of the subjects double their value for good, and the hazard is 0.05·value²."""
    rng, ids, times = np.random.default_rng(1), np.arange(400).repeat(6), np.arange(6.0)
    onset = np.where(rng.random(400) < 0.1, rng.integers(1, 6, 400), 99)
    logs = rng.normal(0, 0.3, (400, 1)) + np.log(2) * (times >= onset[:, None])
    hazard = np.cumsum(0.05 * np.exp(2 * logs.repeat(100, 1)) / 100, 1)
    ends = (hazard < rng.exponential(size=(400, 1))).sum(1) / 100 + 0.001
    table = pd.DataFrame({"id": ids, "t": np.tile(times, 400), "end": ends.clip(max=6)[ids]})
    table = table.assign(y=np.exp(rng.normal(logs.ravel(), 0.05)), dead=1 * (ends < 6)[ids])
    model = PanelFlow(flow={"max_steps": 0}, data={"validation_fraction": 0})
    model.fit(table[table.t < table.end], "id", "t", ["y"], event_time="end", event="dead")
    new = pd.concat(pd.DataFrame({"id": y, "t": times[:4], "y": [1, 1, 1, y]}) for y in (1, 2, 5))
    steady, doubled, fivefold = model.risk(new, 3, [5]).risk
    # The truth is 0.10, 0.33 and 0.92. No training subject jumped as far as the last.
    assert steady == pytest.approx(0.1, abs=0.03)
    assert doubled == pytest.approx(0.33, abs=0.12)
    assert fivefold > 0.35


def test_a_step_that_lasts_is_no_error(weights, clean):
    own = weights[weights.id == 0]
    with warnings.catch_warnings():
        warnings.simplefilter("error", PanelWarning)
        band = clean.bands(own.assign(w=own.w + 12 * (own.index > 2)), [9], seed=0)
    assert band["median"][0] > clean.bands(own, [9], seed=0)["median"][0] + 3


def spiking(**data):
    table = trials.trial(lambda t, z: np.exp(3.2 + 0.33 * z).round(), 80)
    spikes = table.id.isin([1, 3]) & (table.week == 12)
    table.loc[spikes, "y"] = [640, 910]
    asked = (table.arm == 1) & (table.week == 12)
    means = table.y[asked].mean(), table.y[asked & ~spikes].mean()
    return table, *trials.said(lambda: trials.fit(table, **data)), means


@pytest.mark.parametrize("detect_errors", [None, True])
def test_isolated_extremes_count_unless_asked_and_are_listed_both_ways(detect_errors, tmp_path):
    table, model, text, means = spiking(detect_errors=detect_errors)
    found, caveat = trials.said(lambda: model.mean([12], {"arm": 1}).estimate[0])
    assert found == pytest.approx(means[bool(detect_errors)], rel=0.02)
    listed = model.metrics["errors"][0]["means"][-1]
    assert listed["group"] == {"arm": 1}
    assert (listed["with"], listed["without"]) == pytest.approx(means, rel=0.02)
    assert "640 in row 7 (id 1)" in text and f"{listed['without']:.4g}" in text
    assert f"{listed['with']:.4g} with" in caveat and f"{listed['without']:.4g} without" in caveat
    assert not trials.said(lambda: model.mean([0], {"arm": 1}))[1]

    effect = trials.said(lambda: model.contrast("arm", 1, 0, [12]).estimate[0])[0]
    imputed = model.sensitivity(table, "arm", 1, 0, [12], "mar", seed=0).estimate[0]
    assert imputed == pytest.approx(effect, abs=0.3)

    model.save(tmp_path)
    again, caveat = trials.said(lambda: PanelFlow.load(tmp_path).mean([12], {"arm": 1}))
    assert again.estimate[0] == found and "metrics list them" in caveat
    assert b"otherwise" not in (tmp_path / "weights.safetensors").read_bytes()


def test_the_paper_preset_and_detect_errors_false_have_no_rule(weights, clean, fit_briefly):
    typed = with_value(weights, 17, 7000)
    model = fit(typed, detect_errors=False)
    assert "errors" not in model.metrics and "errors" not in fit_briefly(typed, "paper").metrics
    assert model.sample(4000, [5], seed=0).w.max() > clean.sample(4000, [5], seed=0).w.max()


def test_the_report_names_them(tmp_path):
    from pfm_lightning import plots

    table, model, *_ = spiking()
    plots.report(model, tmp_path / "report.html", training=table)
    assert "640 in row 7" in (tmp_path / "report.html").read_text()


def with_far_value(value, share):
    table = trials.trial(lambda t, z: (40 + 2 * z).round(1), 80)
    return table.assign(y=table.y.mask(np.random.default_rng(1).random(320) < share, value))


@pytest.mark.parametrize(
    ("value", "share"), [(180, 0.02), (180, 0.6), (0, 0.01), (0, 0.2), (-999, 0.1), (99, 0.01)]
)
@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_far_value_that_repeats_stops_the_fit(value, share, preset):
    table = with_far_value(value, share)
    options = rf"'y' is {value} in rows(.|\n)*data.missing .{{y: \[{value}\]}}.*\n.*data.domains"
    model = PanelFlow(preset, flow={"max_steps": 1})
    for call in (model.fit, model.crossval):
        with pytest.raises(InputError, match=options):
            call(table, "id", "week", ["y"])


@pytest.mark.parametrize("detect_errors", [None, True])
def test_a_declared_ceiling_is_real_and_a_declared_code_is_missing(detect_errors):
    table = with_far_value(180, 0.1)
    real = trials.fit(table, (), domains={"y": {"upper": 180}}, detect_errors=detect_errors)
    assert real.mean([8]).estimate[0] == pytest.approx(table.y[table.week == 8].mean(), abs=0.2)
    assert "errors" not in real.metrics
    coded = trials.said(lambda: trials.fit(table, (), missing={"y": [180]}))[0]
    assert coded.mean([8]).estimate[0] == pytest.approx(40, abs=0.5)


def test_a_baseline_that_everyone_shares_is_no_code():
    table = trials.trial(lambda t, z: np.where(t.week == 0, 100, 10 + z), 40)
    plain = table.groupby("week").y.mean().tolist()
    assert trials.fit(table).mean(trials.WEEKS).estimate.tolist() == pytest.approx(plain, abs=0.02)


def test_no_public_cohort_is_stopped(cohorts):
    from benchmarks.harness.cohorts import COHORTS, load_cohort
    from benchmarks.harness.mixed_cohorts import SOURCES, load_mixed
    from pfm_lightning.data.extremes import repeated_far_values

    for load, names in ((load_cohort, COHORTS), (load_mixed, SOURCES)):
        for name in names:
            for _, cells in load(name, cohorts).drop(columns=["id", "time"]).items():
                assert not len(repeated_far_values(cells.dropna().to_numpy(float))), name


def test_a_dose_that_stays_the_same_keeps_its_repeats():
    table = trials.trial(lambda t, z: (100 + 15 * t.age).round(1), 120)
    table["y"] *= 0.75 ** (table.week > 2 * (table.id % 24))
    plain = table.y[(table.week == 12) & (table.arm == 1)].mean()
    assert trials.fit(table).mean([12], {"arm": 1}).estimate[0] == pytest.approx(plain, abs=0.1)


def test_two_eyes_may_agree(weights, clean):
    twice = pd.concat([own := weights[weights.id == 0], own], ignore_index=True)
    once, both = (clean.bands(table, [5], seed=0, noise=False) for table in (own, twice))
    assert (both.upper - both.lower)[0] < 0.95 * (once.upper - once.lower)[0]
