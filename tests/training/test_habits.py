"""What a Lightning user expects of any module."""

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import pfm_lightning as pfm

pytestmark = pytest.mark.slow

COLUMNS = {"subject": "id", "time": "time"}
SCORE = "val/log_likelihood"
BRIEF = {
    "gaussian": {"max_steps": 16},
    "flow": {"max_steps": 60, "check_every": 20, "patience": 0},
    "kernel": {"max_steps": 20, "check_every": 10},
}


def trainer(*callbacks, **options):
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return lightning.Trainer(callbacks=[*callbacks], enable_checkpointing=saves, **quiet | options)


@pytest.fixture(scope="module")
def table(simulate):
    return simulate(30)


@pytest.fixture(scope="module", params=["default", "paper"])
def run(request, table, tmp_path_factory):
    """Both stages, each with all its checkpoints, and the answers of the finished model."""
    folder, preset = tmp_path_factory.mktemp("habits"), request.param
    data = pfm.PanelDataModule(table, preset=preset, **COLUMNS)
    flow = pfm.FlowMatchingModule(preset, 1, **BRIEF)
    saved = {
        name: ModelCheckpoint(folder / name, "{epoch}", SCORE, mode="max", save_top_k=-1)
        for name in ("flow", "kernel")
    }
    trainer(saved["flow"]).fit(flow, data)
    kernel = pfm.KernelFittingModule(flow)
    trainer(saved["kernel"]).fit(kernel, data)
    return preset, data, flow, kernel, saved, answers(kernel, table, folder)


def answers(kernel, table, folder):
    kernel.save(folder / "model")
    return pfm.PanelFlow.load(folder / "model").log_likelihood(table)


def test_hparams_rebuild_the_module(run):
    preset, _, flow, kernel, *_ = run
    assert (flow.hparams.preset, flow.hparams.seed) == (preset, 1)
    assert flow.hparams.flow["max_steps"] == 60
    assert pfm.FlowMatchingModule(**flow.hparams).hparams == flow.hparams == kernel.hparams


def test_a_checkpoint_scores_what_it_was_chosen_for(run):
    _, data, flow, kernel, saved, _ = run
    assert len(saved["flow"].best_k_models) == 3
    for module, callback in zip((flow, kernel), saved.values(), strict=True):
        for path, score in callback.best_k_models.items():
            loaded = type(module).load_from_checkpoint(path, weights_only=True)
            (found,) = trainer().validate(loaded, data, verbose=False)
            assert found[SCORE] == pytest.approx(float(score), rel=1e-5)


def test_either_stages_last_checkpoint_leads_to_the_same_model(run, table, tmp_path):
    _, data, _, _, saved, expected = run
    flow, kernel = (max(callback.best_k_models) for callback in saved.values())
    alone = pfm.KernelFittingModule.load_from_checkpoint(kernel)
    assert answers(alone, table, tmp_path).equals(expected)
    again = pfm.KernelFittingModule(pfm.FlowMatchingModule.load_from_checkpoint(flow))
    trainer().fit(again, data)
    assert answers(again, table, tmp_path).equals(expected)


def test_ckpt_path_resumes_both_stages(run, table, tmp_path):
    preset, data, _, _, saved, expected = run
    flow = pfm.FlowMatchingModule(preset, 1, **BRIEF)
    trainer().fit(flow, data, ckpt_path=min(saved["flow"].best_k_models))
    kernel = pfm.KernelFittingModule(flow)
    trainer().fit(kernel, data, ckpt_path=min(saved["kernel"].best_k_models))
    assert answers(kernel, table, tmp_path).equals(expected)


def test_ckpt_path_resumes_in_the_middle_of_an_epoch(run, table, tmp_path):
    preset, data, *_, expected = run
    early = ModelCheckpoint(tmp_path, every_n_train_steps=7)
    trainer(early, max_steps=7).fit(pfm.FlowMatchingModule(preset, 1, **BRIEF), data)
    flow = pfm.FlowMatchingModule(preset, 1, **BRIEF)
    trainer().fit(flow, data, ckpt_path=early.best_model_path)
    kernel = pfm.KernelFittingModule(flow)
    trainer().fit(kernel, data)
    assert answers(kernel, table, tmp_path).equals(expected)


def test_other_data_are_refused(run, simulate, table):
    preset, _, flow, _, saved, _ = run
    for other in (
        pfm.PanelDataModule(simulate(30, seed=1), preset=preset, **COLUMNS),
        pfm.PanelDataModule(table, preset=preset, seed=5, **COLUMNS),
    ):
        for module in (flow, pfm.KernelFittingModule(flow)):
            with pytest.raises(pfm.InputError, match="another table"):
                trainer().fit(module, other)
        with pytest.raises(pfm.InputError, match="another table"):
            fresh = pfm.FlowMatchingModule(preset, 1, **BRIEF)
            trainer().fit(fresh, other, ckpt_path=saved["flow"].best_model_path)


@pytest.mark.parametrize("monitor", ["val/flow_gain", "train/flow_loss", "val/wasserstein"])
def test_early_stopping_ends_a_stage(table, monitor):
    flow = pfm.FlowMatchingModule(gaussian={"max_steps": 2}, flow={"check_every": 10})
    never_enough = EarlyStopping(monitor, min_delta=1e6, patience=2, mode="max")
    data = pfm.PanelDataModule(table, **COLUMNS)
    trainer(pfm.WassersteinCallback(), never_enough).fit(flow, data)
    assert flow.stage.step == 30


def test_a_fit_without_a_flow_is_checkpointed_too(table, tmp_path):
    data = pfm.PanelDataModule(table, **COLUMNS)
    flow = pfm.FlowMatchingModule(gaussian={"max_steps": 8}, flow={"max_steps": 0})
    (before,) = trainer().validate(flow, data, verbose=False)
    saved = ModelCheckpoint(tmp_path, monitor=SCORE, mode="max")
    trainer(saved).fit(flow, data)
    assert float(saved.best_model_score) == pytest.approx(before[SCORE])


def test_stages_out_of_order_are_refused(table):
    with pytest.raises(pfm.InputError, match="Fit the FlowMatchingModule first"):
        pfm.KernelFittingModule(pfm.FlowMatchingModule())
    with pytest.raises(pfm.InputError, match="Fit the FlowMatchingModule first"):
        trainer().fit(pfm.KernelFittingModule(), pfm.PanelDataModule(table, **COLUMNS))


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_check_every_changes_nothing(table, preset):
    def weights(every):
        flow = {"max_steps": 130, "patience": 50, "check_every": every}
        kernel = {"max_steps": 25, "check_every": every}
        watched = {"callbacks": [LambdaCallback()]}
        model = pfm.PanelFlow(
            preset, flow=flow, kernel=kernel, trainer=watched, gaussian=BRIEF["gaussian"]
        )
        state = model.fit(table, **COLUMNS)._fitted.model.state_dict()
        return torch.cat([tensor.flatten().double() for tensor in state.values()])

    assert torch.equal(weights(7), weights(1000))


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_tensorboard_has_every_part_and_ends_with_the_finished_models_score(
    table, preset, tmp_path, monkeypatch
):
    monkeypatch.setattr("pfm_lightning.runs.runner._write_report", lambda *_: None)
    monkeypatch.setattr("pfm_lightning.runs.board.Board.draw", lambda *_: None)
    model = pfm.PanelFlow(preset, **BRIEF, trainer={"log_every_n_steps": 5})
    model.fit(table, **COLUMNS, out=tmp_path)
    curves = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    finished = model.metrics["validation"]["log_likelihood"]
    assert curves.Scalars(SCORE)[-1].value == pytest.approx(finished, rel=1e-5)
    gaussian = curves.Scalars("train/gaussian_loss")
    assert len(gaussian) > 1 and set(np.diff([0, *(p.step for p in gaussian)])) <= {*range(1, 9)}
    assert np.isfinite([point.value for point in gaussian]).all()
    assert [point.step for point in curves.Scalars("train/flow_loss")] == [*range(5, 61, 5)]
    assert [point.step for point in curves.Scalars("val/wasserstein")][:4] == [0, 20, 40, 60]
    if preset == "paper":
        assert [point.step for point in curves.Scalars("train/kernel_loss")] == [65, 70, 75, 80]


def test_objects_in_a_config_reach_both_stages_and_the_config_stays_as_it_was(table):
    stop = {
        "class_path": "lightning.pytorch.callbacks.EarlyStopping",
        "init_args": {"monitor": SCORE, "mode": "max"},
    }
    plugin = {"class_path": "lightning.pytorch.plugins.environments.LightningEnvironment"}
    stages = []
    own = LambdaCallback(
        on_fit_end=lambda trainer, _: stages.append(trainer.early_stopping_callback)
    )
    options = {"callbacks": [stop, own], "plugins": [plugin]}
    pfm.PanelFlow("paper", trainer=options, **BRIEF).fit(table, **COLUMNS)
    assert [each.monitor for each in stages] == [SCORE, SCORE]
    assert stages[0] is not stages[1]
    assert options == {"callbacks": [stop, own], "plugins": [plugin]}
