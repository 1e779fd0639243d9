import copy

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import PanelFlow, PanelWarning
from pfm_lightning.checks.curves import far_draws
from pfm_lightning.checks.summary import band_warnings
from pfm_lightning.checks.support import surprise
from pfm_lightning.ingest.reading import read_visits
from tests.test_ordinary_studies import study


@pytest.fixture(scope="module")
def sound():
    table = study([0, 1, 2, 4, 7, 10], lambda time: 20 + np.sqrt(time), subjects=160, noise=0.3)
    training, test = table[table.id < 80], table[table.id >= 80]
    return PanelFlow().fit(training, "id", "time"), training, test


def judged(model, training, test):
    figures = model.evaluate(test, training=training)
    return figures["bands"], " ".join(band_warnings(figures))


def test_a_sound_model_passes(sound):
    assert judged(*sound) == ("calibrated", "")


def test_a_curve_that_swings_between_the_visits_fails(sound):
    model, training, test = copy.deepcopy(sound)
    # Steeper at one knot, with every value at the visits as it was.
    model._fitted.model.process.kernel.basis.ends[1, 4, 1] += 100
    assert np.allclose(model.log_density(test), sound[0].log_density(test))
    verdict, message = judged(model, training, test)
    assert verdict == "swings between visits"
    assert "The curve of 'y' swings between the visits" in message


def test_draws_far_beyond_the_data_fail(sound):
    model, training, test = copy.deepcopy(sound)
    model._fitted.model.error.spread[34:39] = 30
    verdict, message = judged(model, training, test)
    assert verdict == "wild draws"
    assert "Draws of 'y' lie far beyond the data" in message


def test_a_true_tail_behind_a_detection_limit_is_not_too_far():
    real, draws = np.random.default_rng(0).lognormal(0, 1.5, (2, 20_000))
    limit = np.quantile(real, 0.9)
    sides, real = (real > limit).astype(np.int8), real.clip(max=limit)
    assert not far_draws(draws, real, sides)
    assert far_draws(draws, real, 0 * sides)
    assert far_draws(draws, real, -sides)
    assert far_draws(5 * draws, real, sides)
    assert far_draws(np.where(np.arange(len(draws)) % 200, draws, np.inf), real, sides)


def test_forecasts_fail_for_subjects_who_drift_as_none_did(sound):
    model, training, test = sound
    drift = np.random.default_rng(0).normal(0, 0.1, 160)[test.id] * test.time
    figures = model.evaluate(test.assign(y=test.y + drift), training=training)
    assert figures["forecasts"]["bands"] == "too narrow"
    assert figures["forecasts"]["coverage"]["90"] < figures["coverage"]["90"]
    assert figures["bands"] != "calibrated"


def test_bands_that_fail_at_one_time_only_are_named_with_it(sound):
    model, training, test = sound
    expected = model.bands(test[test.time < 4], [4], seed=0)["median"].repeat(6).to_numpy()
    # No noise at one time, and a little more at the others, so that the bands hold overall.
    noisier = test.y + np.random.default_rng(1).normal(0, 0.15, len(test))
    verdict, message = judged(
        model, training, test.assign(y=noisier.where(test.time != 4, expected))
    )
    assert "From time 4 to 4 the bands are too wide for 'y'" in message
    assert verdict == "too wide at some times"


@pytest.mark.parametrize("row", [17, 50, 333])
def test_a_fit_wrecked_by_one_typing_error_is_not_called_calibrated(row):
    rng, ids = np.random.default_rng(0), np.arange(80).repeat(5)
    table = pd.DataFrame({"id": ids, "time": rng.uniform(0, 10, 400)})
    table["weight"] = 70 + 10 * rng.normal(size=80)[ids] + rng.normal(size=400)
    table.loc[row, "weight"] *= 100
    with pytest.warns(PanelWarning, match="'weight'"):
        model = PanelFlow(data={"detect_errors": False}).fit(table, "id", "time")
    assert model.metrics["validation"]["bands"] != "calibrated"


def test_skewed_subjects_with_uneven_noise_are_not_unusual_but_a_typing_error_is(simulate):
    table = simulate(200)
    fitted = PanelFlow(flow={"max_steps": 0}).fit(table, "id", "time")._fitted
    assert len(surprise(fitted, read_visits(table, fitted.schema)).unusual) <= 1
    table.loc[table.index[table.id == 7][2], "x1"] += 3
    assert surprise(fitted, read_visits(table, fitted.schema)).unusual[0] == 7
