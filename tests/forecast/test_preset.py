import json

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

import pfm_lightning as pfm
from benchmarks.harness.measures import crps
from pfm_lightning.cli.main import main
from pfm_lightning.runs import networks, runner
from pfm_lightning.runs.run import Run

pytestmark = pytest.mark.slow

BRIEF = {"gaussian.max_steps": 8, "flow.max_steps": 0, "forecast.patience": 0}
BRIEF |= {"forecast.max_steps": 30, "forecast.check_every": 10, "forecast.batch_size": 32}


def doses(subjects, seed):
    """A whole-number dose that mostly stays, and is otherwise raised."""
    rng = np.random.default_rng(seed)
    steps = (rng.random((subjects, 8)) < 0.25) * rng.integers(8, 25, (subjects, 8))
    dose = rng.integers(20, 80, (subjects, 1)) + steps.cumsum(1)
    # Without a single fall, it would be monotone under any preset.
    dose[0, -1] = dose[0, -2] - 1
    columns = {"id": np.arange(subjects).repeat(8), "time": np.tile(range(8), subjects)}
    return pd.DataFrame(columns | {"dose": dose.ravel()})


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """The preset as it ships, and its law alone."""
    model, folder = (
        pfm.PanelFlow("forecast").fit(doses(150, 0), "id", "time"),
        tmp_path_factory.mktemp("m"),
    )
    model.save(folder)
    plain = pfm.PanelFlow.load(folder)
    plain._fitted.model.forecast = None
    return pfm.PanelFlow.load(folder), plain


def drawn(model, known, times, draws=200):
    with (
        pytest.warns(pfm.PanelWarning, match="not for multiple imputation")
        if model._fitted.model.forecast
        else torch.no_grad()
    ):
        found = model.complete(known, times, draws=draws, seed=0)
    return found.dose.to_numpy(float).reshape(-1, len(times), draws)


def test_it_learns_that_doses_stay_with_bands_as_good_as_the_laws(models):
    test = doses(300, 1)
    known, truth = test[test.time < 5], test.dose[test.time == 5].to_numpy()
    ours, laws = (drawn(model, known, [5])[:, 0] for model in models)
    errors = [crps(own[..., None], truth[:, None]).mean() for own in (ours, laws)]
    assert errors[0] < 0.95 * errors[1]
    last = known.dose[known.time == 4].to_numpy()[:, None]
    assert (ours < last - 3).mean() < (laws < last - 3).mean() / 2
    bands = models[0].bands(known, [5], seed=0)
    plain = models[1].bands(known, [5], seed=0)
    misses = [abs(((b.lower <= truth) & (truth <= b.upper)).mean() - 0.9) for b in (bands, plain)]
    assert misses[0] < misses[1] + 0.02


def test_draws_stay_joint_and_whole_and_measured_cells_stay(models):
    known = doses(20, 1).query("time < 4")
    ours, laws = (drawn(model, known, [3, 6, 7]) for model in models)
    assert (ours == ours.round()).all() and (known.dose[3::4].to_numpy() == ours[:, 0].T).all()
    together = [
        np.mean([pd.DataFrame(own[1:].T).corr("spearman")[0][1] for own in each])
        for each in (ours, laws)
    ]
    assert together[0] == pytest.approx(together[1], abs=0.08) and together[0] > 0.5
    alone = [drawn(models[0], known[known.id == each], [3, 6, 7])[0] for each in range(20)]
    # The network's float32 sums depend on the batch, which can tip a draw to the next integer.
    assert np.abs(alone - ours).max() <= 1 and (alone != ours).mean() < 0.0005


def test_the_other_tasks_are_the_laws(models):
    table = doses(10, 2)
    assert models[0].log_likelihood(table).equals(models[1].log_likelihood(table))
    assert models[0].sample(5, [2], seed=0).equals(models[1].sample(5, [2], seed=0))


def test_where_the_law_is_right_the_flow_is_left_out():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(400) // 4, "time": rng.random(400)})
    table["y"] = rng.normal(size=100)[table.id] + rng.normal(0, 0.5, 400)
    model = pfm.PanelFlow("forecast").fit(table, "id", "time")
    assert model.metrics["fit"]["forecast_steps"] == 0 and model._fitted.model.forecast is None


class Reader(nn.Sequential):
    def __init__(self, inputs, outputs):
        super().__init__(nn.Linear(inputs, 8), nn.Tanh(), nn.Linear(8, outputs))


def test_an_own_network_is_trained_in_bfloat16_and_needed_again(tmp_path):
    table, options = doses(30, 0), {"trainer.precision": "bf16-mixed", "forecast_network": Reader}
    model = pfm.PanelFlow("forecast", **BRIEF, **options).fit(table, "id", "time")
    assert model._fitted.model.forecast.record.copies[0][2].weight.abs().max() > 0
    model.save(tmp_path)
    with pytest.raises(pfm.InputError, match="its own forecast_network"):
        pfm.PanelFlow.load(tmp_path)
    again = pfm.PanelFlow.load(tmp_path, forecast_network=Reader)
    assert again.bands(table, [2.5], seed=0).equals(model.bands(table, [2.5], seed=0))


def test_a_stopped_stage_resumes_to_the_same_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "_write_report", lambda *_: None)
    monkeypatch.setattr(Run, "seconds_between_saves", 0)
    original = networks.Checkpoints.on_train_batch_end
    decay = {"class_path": "ExponentialLR", "init_args": {"gamma": 0.5}}

    def interrupted(self, trainer, module, *rest):
        original(self, trainer, module, *rest)
        if (module.stage.name, module.stage.step) == ("forecast", 25):
            raise KeyboardInterrupt

    def fit(name):
        model = pfm.PanelFlow("forecast", **BRIEF, lr_scheduler=decay, trainer={"logger": False})
        model.fit(doses(30, 0), "id", "time", out=tmp_path / name)
        return (tmp_path / name / "model/weights.safetensors").read_bytes()

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(networks.Checkpoints, "on_train_batch_end", interrupted)
        fit("stopped")
    assert fit("stopped") == fit("whole")


@pytest.mark.parametrize("own", [{}, {"forecast_network": Reader}])
def test_it_is_a_lightning_module_like_the_others(tmp_path, own):
    table = doses(30, 0)
    data = pfm.PanelDataModule(table, preset="forecast", subject="id", time="time")

    def fitted(module, *callbacks):
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        trainer = lightning.Trainer(
            accelerator="cpu",
            callbacks=list(callbacks),
            enable_checkpointing=bool(callbacks),
            **quiet,
        )
        trainer.fit(module, data)
        return module

    with pytest.raises(pfm.InputError, match="Fit the KernelFittingModule first"):
        fitted(pfm.ForecastModule())
    kernel = fitted(
        pfm.KernelFittingModule(fitted(pfm.FlowMatchingModule("forecast", **BRIEF, **own)))
    )
    fitted(pfm.ForecastModule(kernel), saved := ModelCheckpoint(tmp_path))
    pfm.ForecastModule.load_from_checkpoint(saved.best_model_path, **own).save(tmp_path / "model")
    expected = (
        pfm.PanelFlow("forecast", **BRIEF, **own)
        .fit(table, "id", "time")
        .bands(table, [2.5], seed=0)
    )
    assert (
        pfm.PanelFlow.load(tmp_path / "model", **own).bands(table, [2.5], seed=0).equals(expected)
    )


@pytest.mark.parametrize("features", [2, 20])
def test_the_shipped_config_with_classes_covariates_and_events(
    checkout, simulate, tmp_path, features
):
    table = simulate(40, features, classes=2).assign(age=lambda t: 40 + t.id % 17, end=1.1)
    table.assign(event=table.id % 3 == 0).to_csv(tmp_path / "visits.csv", index=False)
    names = ",".join(f"x{k + 1}" for k in range(features))
    line = f"fit --config {checkout}/configs/forecast.yaml --data.path {tmp_path}/visits.csv"
    line += f" --data.subject id --data.time time --data.features [{names}] --data.label label"
    line += f" --data.covariates [age] --out {tmp_path}/run"
    line += " --data.event_time end --data.event event" * (features == 2)
    assert main([*line.split(), *(f"--{key}={value}" for key, value in BRIEF.items())]) == 0
    record = json.loads((tmp_path / "run/metrics.json").read_text())["fit"]
    assert record["forecast_steps"] == 30 and ("independent_features" in record) == (features == 20)
    assert "flow of forecasts" in (tmp_path / "run/report.html").read_text()
    bands = pfm.PanelFlow.load(tmp_path / "run").bands(
        table[table.id < 3].drop(columns="label"), [0.5]
    )
    assert (bands.lower < bands.upper).all()


def test_the_wide_model_refuses_what_needs_the_features_correlations(checkout):
    folder = checkout / "tests/model/formats/3-wide"
    model, visits = pfm.PanelFlow.load(folder), pd.read_csv(folder / "visits.csv").head(12)
    for task in (
        lambda: model.sample(3, [visits.date[0]]),
        lambda: model.log_density(visits),
        lambda: model.approximate_log_density(visits),
        lambda: model.log_likelihood(visits),
        lambda: model.predict_proba(visits, "synthetic"),
    ):
        with pytest.raises(pfm.InputError, match=r"lacks their correlations.*default preset"):
            task()
    others = model.bands(visits, [visits.date[0]], draws=20).feature.unique()[1:]
    assert np.isfinite(model.log_likelihood(visits.assign(**dict.fromkeys(others, np.nan)))).all()
