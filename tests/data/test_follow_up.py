import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import ks_2samp

from pfm_lightning import PanelFlow

RNG = np.random.default_rng(0)
IDS = np.arange(300).repeat(6)
KEPT = np.tile(np.arange(6), 300) < RNG.integers(2, 9, 300)[IDS]
SCHEDULES = {
    "fixed": np.tile([0, 0.25, 1, 2, 6, 12], 300),
    "windows": np.tile(np.arange(6) * 180, 300) + RNG.integers(0, 30, 1800),
    "ages": (RNG.uniform(60, 85, 300)[IDS] + np.tile(np.arange(6), 300) * 2.5).round(1),
    "anywhere": RNG.random(1800),
}


def study(times):
    table = pd.DataFrame({"id": IDS, "time": times, "y": RNG.normal(size=1800)})[KEPT]
    model = PanelFlow(flow={"max_steps": 0}, data={"validation_fraction": 0})
    return table, model.fit(table, "id", "time"), model.sample(3000, follow_up=True, seed=0)


@pytest.mark.parametrize("name", SCHEDULES)
def test_visits_are_as_many_and_as_spread_as_the_real_ones(name):
    real, _, drawn = study(SCHEDULES[name])
    counts = [table.groupby("id").size() for table in (drawn, real)]
    assert counts[0].mean() == pytest.approx(counts[1].mean(), abs=2 * counts[1].sem())
    assert ks_2samp(drawn.time, real.time).statistic < 0.06
    assert drawn.time.dtype == real.time.dtype
    assert drawn.time.between(real.time.min(), real.time.max()).all()
    assert name != "fixed" or set(drawn.time) == set(real.time)


def test_dates_stay_plain_dates_and_no_record_is_stored(tmp_path):
    days = SCHEDULES["windows"] + RNG.integers(0, 900, 300)[IDS]
    real, model, drawn = study(pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))
    assert (drawn.time == drawn.time.dt.normalize()).all()
    model.save(tmp_path)
    stored = json.loads((tmp_path / "model.json").read_text())["schema"]["follow_up"]
    assert sum(len(each["values"]) for each in (stored["entry"], *stored["gaps"])) < len(real) / 5
    assert PanelFlow.load(tmp_path).sample(3000, follow_up=True, seed=0).equals(drawn)
