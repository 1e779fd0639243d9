"""The pieces of the flow of forecasts, against plain loops and dense algebra."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import ndtri

from pfm_lightning import InputError, PanelFlow
from pfm_lightning.forecast.model.quantiles import KNOTS, quantiles_of, scores_of, values_at
from pfm_lightning.forecast.model.records import CutRecords, mean_at
from pfm_lightning.forecast.model.series import Cuts
from pfm_lightning.ingest.reading import read_visits
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.tasks import density
from pfm_lightning.tasks.batches import merge
from pfm_lightning.tasks.completion import latent_draws
from pfm_lightning.tasks.synthesis import synthesise

FEATURES = [f"x{k:02}" for k in range(20)]


def wide_table(subjects, seed):
    """Even features change within a visit or two, and odd ones slowly. A third is empty."""
    rng, kept = np.random.default_rng(seed), np.resize([0.3, 0.95], 20)
    values = rng.normal(size=(subjects, 12, 20))
    for visit in range(1, 12):
        values[:, visit] = kept * values[:, visit - 1] + np.sqrt(1 - kept**2) * values[:, visit]
    values = np.where(
        rng.random(values.shape) < 0.33, np.nan, values + rng.normal(0, 0.1, values.shape)
    )
    table = pd.DataFrame(values.reshape(-1, 20), columns=FEATURES)
    return table.assign(id=np.arange(subjects).repeat(12), time=np.tile(range(12), subjects))


@pytest.fixture(scope="module")
def wide():
    options = {"forecast.max_steps": 0, "data.validation_fraction": 0}
    model = PanelFlow("forecast", **options).fit(wide_table(150, 0), "id", "time")
    fitted = model._fitted
    panel = read_visits(wide_table(3, 1), fitted.schema)
    return (
        model,
        panel,
        CutRecords(fitted.model, fitted.schema.domains, panel, fitted.context_of(panel)),
    )


def cut_at(panel, visit, stop, resume):
    """Of the second subject, whose visits are at 12 to 23."""
    return Cuts(*(torch.tensor([k]) for k in (12, stop, resume, 24, panel.times[visit])))


def test_each_feature_gets_time_scales_of_its_own(wide):
    fitted = wide[0]._fitted
    visits = read_visits(wide_table(2000, 1).query("time in (5, 6)"), fitted.schema)
    order = [fitted.schema.features.index(name) for name in FEATURES]
    drawn = synthesise(fitted, visits, True, 0)[0][:, order].reshape(-1, 2, 20)
    correlations = np.array([np.corrcoef(drawn[..., a].T)[0, 1] for a in range(20)])
    assert correlations[::2].mean() == pytest.approx(0.3, abs=0.05)
    assert correlations[1::2].mean() == pytest.approx(0.94, abs=0.02)


def test_solving_features_apart_gives_the_dense_likelihood(wide):
    fitted, panel = wide[0]._fitted, wide[1]
    apart, dense = (
        density.class_log_likelihoods(fitted, panel, law, panel.labels)
        for law in (fitted.law, GaussianLaw(fitted.model))
    )
    assert apart == pytest.approx(dense, abs=1e-6)


@pytest.mark.parametrize(("stop", "resume"), [(17, 18), (17, 24), (15, 24), (16, 19), (12, 18)])
def test_the_filters_and_the_past_are_those_of_the_cut_record(wide, stop, resume):
    (model, panel, records), places = wide, np.arange(36)
    fitted, cuts = model._fitted, cut_at(panel, 17, stop, resume)
    known = panel.keep_visits(
        ((places >= 12) & (places < stop)) | ((places >= resume) & (places < 24))
    )
    merged, at = merge(known, panel.keep_visits(places == 17), False)
    drawn = latent_draws(fitted, merged, at, 8000, True, 0)[0][0]
    quantiles = (
        records.filters.quantiles(cuts)[0]
        + mean_at(fitted.model, fitted.context_of(panel))[17, :, None]
    )
    assert quantiles.mean(1).numpy() == pytest.approx(drawn.mean(0), abs=0.05)
    assert (quantiles[:, -1] - quantiles[:, 0]).numpy() / 4 == pytest.approx(drawn.std(0), rel=0.04)

    past = records.series.past(cuts)
    latent = np.where(
        np.isnan(known.values), np.nan, fitted.observation.encode(known.values, 0.5)[0]
    )
    for a, column in enumerate(latent.T):
        early = known.times < panel.times[17]
        before, after = (column[side & ~np.isnan(column)] for side in (early, ~early))
        steps = pd.Series(np.abs([*np.diff(before), *np.diff(after)]), dtype=float)
        expected = (
            [np.nan, *before][-1],
            [*after, np.nan][0],
            pd.Series(column).mean(),
            steps.mean(),
        )
        found = [
            float(each[a, 0]) for each in (past.previous, past.following, past.mean, past.step)
        ]
        assert found == pytest.approx(expected, abs=1e-4, nan_ok=True)


def test_a_wide_model_says_what_it_lacks(wide):
    with pytest.raises(InputError, match="each feature by itself"):
        wide[0].sample(2, [1])
    with pytest.raises(InputError, match=r"[Ff]it with the default preset"):
        wide[0].mean([1])
    table = wide_table(20, 0).astype({"x00": object})
    table.loc[:5, "x00"] = "<-3"
    with pytest.raises(InputError, match=r"default preset with forecast\.max_steps"):
        PanelFlow("forecast").fit(table, "id", "time", FEATURES)


def test_quantiles_of_draws_and_scores_invert_each_other():
    draws = torch.tensor(ndtri((np.arange(256) + 0.625) / 256.25))
    quantiles = quantiles_of(3 + 2 * draws.flip(0))
    assert quantiles.numpy() == pytest.approx(3 + 2 * np.linspace(-2, 2, KNOTS), abs=1e-4)
    bent, scores = quantiles_of(draws.exp()), torch.linspace(-4, 4, 33)
    assert torch.allclose(scores_of(bent, values_at(bent, scores)), scores, atol=1e-4)
