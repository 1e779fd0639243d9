import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback

import pfm_lightning as pfm
from pfm_lightning.model.network import StackedMLP
from pfm_lightning.model.shape.transport import Transport

pytestmark = pytest.mark.slow

QUIET = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_plain_trainer_gives_the_model_that_fit_gives(simulate, preset, tmp_path):
    table, columns = simulate(30, classes=2), {"subject": "id", "time": "time", "label": "label"}
    options = {"flow": {"max_steps": 40, "check_every": 20, "patience": 0}, "kernel.max_steps": 8}
    data = pfm.PanelDataModule(table, preset=preset, **columns)
    callbacks = [pfm.ISECallback(), pfm.WassersteinCallback(), pfm.AccuracyCallback()]
    flow = pfm.FlowMatchingModule(preset, **options)
    trainer = lightning.Trainer(callbacks=callbacks, **QUIET)
    trainer.fit(flow, data)
    kernel = pfm.KernelFittingModule(flow)
    lightning.Trainer(**QUIET).fit(kernel, data)
    kernel.save(tmp_path)
    assert trainer.global_step == 40
    assert {"val/log_density", "val/wasserstein", "val/accuracy"} < set(trainer.callback_metrics)
    expected = pfm.PanelFlow(preset, **options).fit(table, **columns).log_likelihood(table)
    assert np.allclose(pfm.PanelFlow.load(tmp_path).log_likelihood(table), expected, atol=1e-4)


def test_a_plain_trainer_stops_at_its_own_limit_and_resumes_its_own_checkpoint(simulate, tmp_path):
    data = pfm.PanelDataModule(simulate(12), subject="id", time="time")

    def train(steps, checkpoint=None):
        flow = pfm.FlowMatchingModule(flow={"check_every": 10}, gaussian={"max_steps": 2})
        trainer = lightning.Trainer(max_steps=steps, **QUIET)
        trainer.fit(flow, data, ckpt_path=checkpoint)
        trainer.save_checkpoint(tmp_path / f"{steps}.ckpt")
        assert trainer.global_step == steps
        return flow.stage.network.weights[0]

    train(10)
    assert torch.equal(train(25, tmp_path / "10.ckpt"), train(25))


@pytest.mark.parametrize(
    ("preset", "precision"), [("default", "16-mixed"), ("paper", "bf16-mixed")]
)
def test_mixed_precision_reaches_the_networks_only(
    simulate, fit_briefly, monkeypatch, preset, precision
):
    seen = {"forward": set(), "pull_back": set()}

    def spy(owner, name):
        original = getattr(owner, name)

        def watched(*given):
            result = original(*given)
            seen[name].add(result[0].dtype)
            return result

        monkeypatch.setattr(owner, name, watched)

    spy(StackedMLP, "forward")
    spy(Transport, "pull_back")
    options = {"flow.max_steps": 10, "kernel.max_steps": 5, "data.validation_fraction": 0.2}
    options |= {"kernel.loss": "moment"}
    fit_briefly(
        simulate(15),
        preset,
        trainer={"precision": precision, "callbacks": LambdaCallback()},
        **options,
    )
    assert seen == {"forward": {torch.bfloat16}, "pull_back": {torch.float64}}


def test_a_bfloat16_fit_is_within_the_noise_between_seeds(simulate, fit_briefly):
    train, test = simulate(100, features=1), simulate(300, features=1, seed=1)

    def fit(seed, precision):
        return fit_briefly(train, seed=seed, trainer={"precision": precision})

    full = [fit(seed, 32).log_likelihood(test).mean() for seed in range(4)]
    reduced = fit(0, "bf16-mixed")
    assert abs(reduced.log_likelihood(test).mean() - full[0]) < np.ptp(full)
    points = (
        test.head(1).drop(columns="x1").merge(test.x1.iloc[:0].reindex(range(1001)), how="cross")
    )
    density = np.exp(reduced.log_density(points.assign(x1=np.linspace(-10, 10, 1001))))
    assert density.sum() * 0.02 == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flow.learning_rate": 1e30}, "flow loss became NaN.*flow.learning_rate"),
        ({"kernel.learning_rate": 1e30}, "kernel loss became NaN.*kernel.learning_rate"),
        ({"trainer.devics": 1}, "Did you mean 'trainer.devices'"),
        ({"trainer.max_steps": 1}, "Use flow.max_steps"),
        ({"trainer.precision": "bf16-true"}, "must be 32"),
        ({"trainer.accelerator": "tpu"}, "cannot be used here"),
        ({"trainer.strategy": "ddp_spawn"}, "must be 'auto' or 'ddp'"),
    ],
)
def test_training_mistakes_are_named(simulate, fit_briefly, options, message):
    with pytest.raises(pfm.InputError, match=message):
        fit_briefly(simulate(10), "paper", **{"flow.max_steps": 5, "kernel.max_steps": 5} | options)
