"""The plain Cox model beside statsmodels', and the interval of a risk's AUC."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg

from pfm_lightning.checks.incidence import incidence, risk_scores
from pfm_lightning.checks.plain import plain_risks
from pfm_lightning.config.data import DataOptions
from pfm_lightning.ingest.reading import read_training


def followed(subjects, kinds):
    rng = np.random.default_rng(0)
    value = rng.normal(size=subjects)
    waits = rng.exponential(1 / np.array([0.15 + 0 * value, 0.2 * np.exp(value), 0.1 + 0 * value]))
    people = pd.DataFrame(
        {"end": 1 + waits[: kinds + 1].min(0), "event": waits[: kinds + 1].argmin(0)}
    )
    people = people.assign(id=people.index, y=value)
    table = pd.concat(
        [people.assign(time=0.0, y=rng.normal(size=subjects)), people.assign(time=1.0)]
    )
    table = pd.concat([table, people.assign(time=(1 + people.end) / 2, y=people.event * 3.0)])
    options = DataOptions(
        subject="id", time="time", features=["y"], event_time="end", event="event"
    )
    schema, panel, _ = read_training(table, options)
    window = schema.axis.to_model(np.array([1.0, 4.0]))
    return people, panel.outcomes, window, plain_risks(schema, panel, panel, [window])[:, 0]


def test_the_landmark_model_is_a_cox_model_of_the_last_values():
    people, _, _, found = followed(1500, 1)
    scores = stats.norm.ppf((people.y.rank() - 0.5) / 1500).clip(-2.7, 2.7)[:, None]
    cox = PHReg(people.end.clip(upper=4), scores, people.event * (people.end <= 4)).fit()
    right = -np.expm1(-cox.baseline_cumulative_hazard[0][1][-1] * np.exp(scores @ cox.params))
    assert found[:, 0] == pytest.approx(right, abs=0.01)


def test_competing_kinds_share_out_the_events():
    _, outcomes, window, found = followed(1500, 2)
    assert found.mean(0) == pytest.approx(incidence(outcomes, 2, window[1:])[0], abs=0.01)


def test_the_interval_of_a_risks_auc_covers_under_censoring():
    rng = np.random.default_rng(0)

    def scored(count, censoring):
        value = rng.normal(size=count)
        waits = rng.exponential([np.full(count, censoring), 3 * np.exp(-value)])
        outcomes = np.column_stack([0 * value, waits.min(0), waits.argmin(0)])
        return risk_scores(stats.norm.cdf(value), outcomes, 1, 1.0)

    truth, ends = scored(200_000, 1e9)["auc"], (scored(120, 2)["auc_interval"] for _ in range(600))
    assert np.mean([low < truth < high for low, high in ends]) == pytest.approx(0.95, abs=0.025)
