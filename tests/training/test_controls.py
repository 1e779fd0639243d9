"""Lightning's controls, as a config gives them."""

import errno
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.optim.optimizer import register_optimizer_step_post_hook

from pfm_lightning import InputError, PanelFlow, PanelWarning
from pfm_lightning.cli.main import main
from pfm_lightning.runs import board, runner
from pfm_lightning.runs.trainers import make_trainer

pytestmark = pytest.mark.slow

STAGES = {"default": ["flow"], "paper": ["flow", "kernel"], "forecast": ["flow", "forecast"]}
SGD = {"class_path": "torch.optim.SGD", "init_args": {"lr": 0.01, "momentum": 0.5}}
DECAY = {"class_path": "torch.optim.lr_scheduler.ExponentialLR", "init_args": {"gamma": 0.5}}


@pytest.fixture(params=["paper", "forecast"])
def preset(request):
    """Between them they have every stage, since the forecast preset begins as the default."""
    return request.param


@pytest.fixture
def fit(preset, tmp_path, monkeypatch):
    """It returns the exit code, and each step's optimiser, rate and gradients."""
    monkeypatch.setattr(runner, "_write_report", lambda *_: None)
    monkeypatch.setattr(board.Board, "draw", lambda *_: None)
    monkeypatch.chdir(tmp_path)

    def run(out="run", batch=32, validation=0, **sections):
        brief = {"max_steps": 6, "check_every": 2, "batch_size": batch}
        config = {"preset": preset, "gaussian": {"max_steps": 2}} | dict.fromkeys(
            STAGES[preset], brief
        )
        config["flow"] = brief | {"patience": 0}
        config["data"] = {
            "simulate": {"subjects": 12, "features": 1},
            "validation_fraction": validation,
        }
        Path("c.yaml").write_text(yaml.safe_dump(config | sections))
        steps = []

        def note(optimiser, *_):
            (group,) = optimiser.param_groups
            gradients = [w.grad.clone() for w in group["params"] if w.grad is not None]
            steps.append((type(optimiser), group["lr"], gradients))

        with register_optimizer_step_post_hook(note):
            try:
                return main(["fit", "--config", "c.yaml", "--out", out]), steps
            except SystemExit as stop:
                return stop.code, steps

    return run


def test_an_optimiser_and_a_scheduler_reach_every_stage_and_tensorboard(fit, preset):
    code, steps = fit(
        validation=0.25, optimizer=SGD, lr_scheduler=DECAY, trainer={"log_every_n_steps": 2}
    )
    assert code == 0 and {kind for kind, *_ in steps} == {torch.optim.SGD}
    rates = [0.01, 0.005, 0.0025]
    assert [rate for _, rate, _ in steps] == [*np.repeat(rates, 2)] * len(STAGES[preset])
    curves = EventAccumulator("run/tensorboard").Reload()
    for stage in STAGES[preset]:
        logged = curves.Scalars(f"train/{stage}_learning_rate")
        assert [point.value for point in logged] == pytest.approx(rates)
    for name in curves.Tags()["scalars"]:
        at = [point.step for point in curves.Scalars(name)]
        assert at == sorted(set(at)), name
    assert curves.Scalars("final/log_likelihood") and curves.PluginTagToContent("hparams")
    assert ("val/gaussian_log_likelihood" in curves.Tags()["scalars"]) == (preset != "paper")


@pytest.mark.parametrize(("preset", "algorithm"), [("paper", "norm"), ("forecast", "value")])
def test_gradients_are_clipped(fit, algorithm):
    trainer = {"gradient_clip_val": 1e-4, "gradient_clip_algorithm": algorithm}
    for *_, gradients in fit(trainer=trainer)[1]:
        whole = torch.cat([own.flatten() for own in gradients])
        largest = whole.norm() if algorithm == "norm" else whole.abs().max()
        assert 0 < largest <= 1.0001e-4


def test_accumulated_minibatches_give_the_gradient_of_one_large_batch(fit, preset):
    whole = fit("whole", batch=96, optimizer=SGD)[1]
    parts = fit("parts", batch=48, optimizer=SGD, trainer={"accumulate_grad_batches": 2})[1]
    assert len(whole) == len(parts) == 6 * len(STAGES[preset])
    for (*_, expected), (*_, found) in zip(whole, parts, strict=True):
        assert all(torch.allclose(a, b, atol=1e-4) for a, b in zip(expected, found, strict=True))


@pytest.mark.filterwarnings("always::pfm_lightning.PanelWarning")
def test_fast_dev_run_takes_a_step_of_each_stage_and_writes_nothing(fit, preset, capsys):
    code, steps = fit(trainer={"fast_dev_run": True})
    assert (code, len(steps)) == (0, len(STAGES[preset])) and not Path("run").exists()
    assert "Nothing was checked or saved" in capsys.readouterr().err


def test_max_time_stops_like_sigterm_and_the_run_resumes_to_the_same_bytes(fit, capsys):
    own = {"optimizer": SGD, "lr_scheduler": DECAY}
    codes = [fit(trainer={"max_time": "00:00:00:00"}, **own)[0] for _ in range(2)]
    assert codes == [143, 143] and "max_time has passed" in capsys.readouterr().err
    assert fit(**own)[0] == fit("whole", **own)[0] == 0
    assert (
        len({Path(f"{run}/model/weights.safetensors").read_bytes() for run in ("run", "whole")})
        == 1
    )


@pytest.mark.parametrize("preset", ["default"])
def test_a_progress_bar_of_lightnings_is_shown(fit, capsys):
    assert fit(trainer={"callbacks": [{"class_path": "TQDMProgressBar"}]})[0] == 0
    assert "Epoch" in capsys.readouterr().out


@pytest.mark.parametrize("preset", ["default"])
@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"trainer": {"max_steps": 5}}, "Use flow.max_steps"),
        ({"trainer": {"val_check_interval": 5}}, "Use flow.check_every"),
        ({"trainer": {"max_time": "soon"}}, "DD:HH:MM:SS"),
        ({"kernel": {"learning_rate": 0.1}}, "set kernel.loss to 'moment'"),
        ({"forecast": {"width": 8}}, "use the preset 'forecast'"),
        ({"flow": {"solver_tolerance": 0.5}}, "a flow of single visits"),
        ({"flow": {"width": 8}, "field": "torch.nn.Linear"}, "your own field replaces"),
        ({"kernel_module": "pfm_lightning.KernelFittingModule"}, "would have no effect"),
        ({"flow_module": "builtins.dict"}, "must be a subclass of FlowMatchingModule"),
        ({"trainer": {"accumulate_grad_batches": 0}}, "at least 1"),
        ({"optimizer": "LBFGS"}, "other than LBFGS"),
        ({"lr_scheduler": "StepLR"}, "step_size"),
    ],
)
def test_what_cannot_be_used_is_named(fit, capsys, sections, words):
    assert fit(**sections)[0] == 2 and words in capsys.readouterr().err


def test_a_time_limit_without_a_folder_is_refused(simulate):
    with pytest.raises(InputError, match="takes a run folder"):
        PanelFlow(trainer={"max_time": "00:00:01:00"}).fit(simulate(10), "id", "time")


@pytest.mark.parametrize("limit", [3600, "1:00", {"hour": 1}])
def test_a_time_limit_that_is_no_duration_is_refused(simulate, tmp_path, limit):
    with pytest.raises(InputError, match="DD:HH:MM:SS"):
        PanelFlow(trainer={"max_time": limit}).fit(simulate(10), "id", "time", out=tmp_path)


def test_auto_keeps_a_small_fit_on_the_cpu(monkeypatch):
    asked = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(
        "pfm_lightning.runs.trainers.Trainer", lambda **k: asked.append(k["accelerator"]) or 1 / 0
    )
    for options, cells in (({}, 5000), ({}, 10**6), ({"devices": 2}, 5000)):
        with pytest.raises(ZeroDivisionError):
            make_trainer(options, None, [], cells)
    assert asked == ["cpu", "cuda", "cuda"]


def test_without_flock_a_run_goes_on_and_leaves_no_marker_that_blocks(
    simulate, tmp_path, monkeypatch
):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(runner, "_write_report", lambda *_: None)
    monkeypatch.setattr("fcntl.flock", unsupported)
    (tmp_path / ".data-sha256").write_text("of a run that was killed")
    (tmp_path / ".lock").write_text("4242\nanother-node\n")
    model = PanelFlow(gaussian={"max_steps": 1}, flow={"max_steps": 0}, trainer={"logger": False})
    with pytest.warns(PanelWarning, match="has no locks"):
        model.fit(simulate(10, 1), "id", "time", out=tmp_path)
    assert (tmp_path / "metrics.json").exists()


@pytest.mark.parametrize(
    ("preset", "own"),
    [("forecast", {}), ("paper", {"optimizer": partial(torch.optim.AdamW, fused=True)})],
)
def test_float16_with_a_real_gradient_scaler_clips_unscaled_gradients(simulate, preset, own):
    from lightning.pytorch.callbacks import LambdaCallback
    from lightning.pytorch.plugins import MixedPrecision

    table, scores, largest = simulate(20, 1), [], []
    brief = {f"{stage}.max_steps": 30 for stage in STAGES[preset]}
    brief |= {"gaussian.max_steps": 2, "flow.patience": 0, "data.validation_fraction": 0}
    scaler = torch.amp.GradScaler("cpu", init_scale=256.0)

    def note(trainer, module, optimiser):
        largest.append(max(float(w.grad.abs().max()) for w in optimiser.param_groups[0]["params"]))

    for plugins in ([], [MixedPrecision("16-mixed", "cpu", scaler)]):
        trainer = {"plugins": plugins, "gradient_clip_val": 5.0}
        trainer["callbacks"] = [LambdaCallback(on_before_optimizer_step=note)]
        scores.append(
            PanelFlow(preset, trainer=trainer, **brief, **own)
            .fit(table, "id", "time")
            .log_density(table)
            .mean()
        )
    assert scaler._scale is not None and scores[1] == pytest.approx(scores[0], abs=0.05)
    half = len(largest) // 2
    assert np.median(largest[half:]) == pytest.approx(np.median(largest[:half]), rel=0.3)
