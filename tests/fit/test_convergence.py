"""A fit ends at the maximum of its objective, or says that it has not."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize

from benchmarks.experiments.mixed_design import judge
from benchmarks.known_truth.mixed_design import draw_mixed_design
from pfm_lightning import InputError, PanelFlow, PanelWarning
from pfm_lightning.data import detection
from pfm_lightning.estimator import fitted_of
from pfm_lightning.fit.curves import maximum
from pfm_lightning.fit.events import hazards
from pfm_lightning.fit.steps import standard_errors

ALONE = {"flow.max_steps": 0, "data.validation_fraction": 0}
EVENTS = {"event_time": "end", "event": "event"}
COHORTS = {
    "pbcseq": ("day", ["bili", "albumin", "ast", "protime"], ["trt", "age"], [365, 1461, 2922]),
    "paquid": ("age", ["MMSE", "BVRT", "IST", "CESD"], None, [70, 80, 90]),
}


def deaths(seed, subjects=60):
    """`a` raises the hazard and `b` follows it. On `g` and `c` no subject differs from another."""
    rng, ids = np.random.default_rng(seed), np.arange(subjects).repeat(5)
    level, times = rng.normal(size=subjects), np.tile(np.arange(0, 15, 3), subjects)
    ends = rng.exponential(1 / (0.08 * np.exp(0.5 * level)))
    table = pd.DataFrame({"id": ids, "time": times, "a": rng.normal(10 + level[ids], 0.4)})
    table = table.assign(
        b=rng.normal(table.a), g=rng.choice(3, len(ids)), c=rng.normal(size=len(ids))
    )
    return table.assign(end=ends.clip(max=13)[ids], event=1 * (ends < 13)[ids])[times <= ends[ids]]


def step(model, name):
    return next(each for each in model.metrics["fit"]["steps"] if each["step"] == name)


@pytest.mark.parametrize("graded", [False, True])
def test_another_optimiser_finds_nothing_higher(simulate, monkeypatch, graded):
    gains = []

    def go_on(climb, converged):
        objective = climb.work.objective_of(climb.work.subjects)
        objective.refine_sites()
        start, precisions = objective.point(), objective.precisions()
        scale = (precisions + 100).rsqrt()

        def loss(move):
            point = start + scale * torch.tensor(move)
            value, score = objective.evaluate(point)
            gradient = scale * (precisions * point - score)
            return float(point @ (precisions * point) / 2 - value), gradient.numpy()

        zero = np.zeros(len(start))
        found = minimize(loss, zero, jac=True, method="L-BFGS-B", options={"maxiter": 150})
        gains.append(loss(zero)[0] - found.fun)
        return original(climb, converged)

    original, table = maximum._Climb.finish, simulate(60)
    monkeypatch.setattr(maximum._Climb, "finish", go_on)
    table = table.assign(x2=1 * (table.x2 > 0)) if graded else table
    assert PanelFlow(**ALONE).fit(table, "id", "time").metrics["fit"]["converged"]
    # One standard error is a half.
    assert 0 <= gains[0] < 0.1


@pytest.mark.parametrize("name", COHORTS)
@pytest.mark.slow
def test_neither_the_seed_nor_a_tighter_tolerance_moves_a_mean(cohorts, monkeypatch, name):
    time, features, covariates, times = COHORTS[name]
    table = pd.read_csv(cohorts / f"{name}.csv").query("subject % 3 != 0")

    def means(seed, **options):
        model = PanelFlow(seed=seed, **options)
        model.fit(table, "subject", time, features, covariates=covariates)
        assert model.metrics["fit"]["converged"]
        return model.mean(times)

    first, second = means(0), means(1)
    monkeypatch.setattr(
        maximum, "FULL", maximum.FULL._replace(converged=maximum.FULL.converged / 20)
    )
    for other in second, means(0, **ALONE):
        assert ((other.estimate - first.estimate).abs() < first.standard_error / 4).all()


def test_a_fit_that_is_cut_short_says_so_wherever_it_is_used(simulate, tmp_path):
    message = "did not converge before gaussian.max_steps ran out"
    with pytest.warns(PanelWarning, match=message):
        short = {"gaussian.max_steps": 1, "trainer.logger": False}
        PanelFlow(**ALONE | short).fit(simulate(20, 1), "id", "time", out=tmp_path)
    record = json.loads((tmp_path / "metrics.json").read_text())["fit"]
    assert record["converged"] is False
    assert [s["step"] for s in record["steps"] if not s["converged"]] == ["maximum"]
    assert message in (tmp_path / "report.html").read_text()
    with pytest.warns(PanelWarning, match=message):
        PanelFlow.load(tmp_path).mean([0.5])


def test_a_fit_that_converges_says_nothing_and_lists_its_steps(simulate):
    with warnings.catch_warnings():
        warnings.simplefilter("error", PanelWarning)
        model = PanelFlow(**ALONE).fit(simulate(40, 1), "id", "time")
        model.mean([0.5])
        model.complete(simulate(40, 1), [0.5], draws=2)
    found = step(model, "maximum")
    assert (found["converged"], found["subjects"]) == (True, 40)
    assert 0 < found["iterations"] < 200


@pytest.mark.parametrize("seed", range(3))
def test_events_beside_features_of_pure_noise_give_the_plain_means(seed):
    table = deaths(seed)
    model = PanelFlow(**ALONE).fit(table, "id", "time", list("abcg"), **EVENTS)
    found, first = model.mean([0]), table.loc[table.time == 0, list("abcg")]
    assert model.metrics["fit"]["converged"]
    assert (np.abs(found.estimate - first.mean().to_numpy()) < 1.5 * first.sem().to_numpy()).all()
    assert (found.standard_error / first.sem().to_numpy()).between(0.6, 1.3).all()


def test_values_that_defeat_the_algebra_stop_the_fit_with_advice(simulate, monkeypatch):
    monkeypatch.setattr(maximum, "ascend", lambda *_: torch.linalg.cholesky(-torch.eye(1)))
    with pytest.raises(InputError, match=r"singular in the step 'maximum'.*data.missing"):
        PanelFlow(**ALONE).fit(simulate(20, 1), "id", "time")


def test_finely_rounded_values_give_what_their_intervals_give(monkeypatch):
    table = deaths(0, 150).eval("a = 10 * a").round({"a": 0})[["id", "time", "a"]]

    def fitted():
        model = PanelFlow(**ALONE).fit(table, "id", "time")
        return fitted_of(model).schema.domains[0].fine, model

    is_fine, quick = fitted()
    monkeypatch.setattr(detection, "_RARE_TIES", 0)
    is_still_fine, slow = fitted()
    assert is_fine and not is_still_fine
    first, second = (model.mean([0, 6]) for model in (quick, slow))
    assert ((first.estimate - second.estimate).abs() < 0.02 * first.standard_error).all()
    assert np.allclose(quick.log_likelihood(table), slow.log_likelihood(table), atol=0.05)
    assert (quick.sample(20, [0], seed=0).a % 1 == 0).all()


def test_a_small_class_keeps_its_noise():
    """Its factors could pass through its few visits, and its likelihood would have no end."""
    found = judge(draw_mixed_design(10_003), PanelFlow(**ALONE))
    assert (found["converged"], found["absurd"]) == (True, False)


def test_hazards_rest_on_all_subjects_however_little_memory_there_is(monkeypatch):
    monkeypatch.setattr(hazards, "_MOST_NUMBERS", 1000)
    model = PanelFlow(**ALONE).fit(deaths(0, 200), "id", "time", ["a"], **EVENTS)
    assert step(model, "hazards")["subjects"] == 200
    found = model.associations().iloc[0]
    assert found.lower < np.exp(0.5) < found.upper < 2 * found.lower


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("_LARGEST_SIZE", 1, "too many features"),
        ("_root", lambda m: torch.linalg.cholesky(-m), "singular"),
    ],
)
def test_standard_errors_never_vanish_silently(simulate, monkeypatch, name, value, cause):
    monkeypatch.setattr(standard_errors, name, value)
    table = simulate(20, 1)
    with pytest.warns(PanelWarning, match=f"no standard errors, because .*{cause}"):
        model = PanelFlow(**ALONE).fit(table, "id", "time")
    with pytest.raises(InputError, match=cause):
        model.mean([0.5])
    with pytest.warns(PanelWarning, match=f"Rubin's rules give too narrow.*{cause}"):
        model.complete(table, [0.5], draws=2)


def test_the_paper_preset_does_not_promise_rubins_rules(simulate, fit_briefly):
    model = fit_briefly(simulate(10), "paper")
    assert "converged" not in model.metrics["fit"]
    with pytest.warns(PanelWarning, match="Rubin's rules give too narrow.*single visits"):
        model.complete(simulate(10), [0.5], draws=2)
