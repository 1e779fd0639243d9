"""What a researcher builds on the modules: own weights, hooks, losses and logs."""

import json
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import EMAWeightAveraging, LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import pfm_lightning as pfm
from docs.examples.optimal_transport import OptimalTransportFlow
from pfm_lightning.cli.main import main

pytestmark = pytest.mark.slow

COLUMNS = {"subject": "id", "time": "time"}
SCORE = "val/log_likelihood"
BRIEF = {
    "gaussian": {"max_steps": 4},
    "flow": {"max_steps": 20, "check_every": 10, "patience": 0, "learning_rate": 0.01},
    "kernel": {"max_steps": 20, "check_every": 10, "learning_rate": 0.01},
    "forecast": {"max_steps": 20, "check_every": 10, "patience": 0, "batch_size": 16},
}
KINDS = {
    "flow": pfm.FlowMatchingModule,
    "kernel": pfm.KernelFittingModule,
    "forecast": pfm.ForecastModule,
}


# For what the modules share.
of_any_stage = pytest.mark.parametrize("stage", ["flow"])


def trainer(*callbacks, **options):
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    quiet |= {"accelerator": "cpu", "enable_checkpointing": saves}
    return lightning.Trainer(callbacks=[*callbacks], **quiet | options)


@pytest.fixture(scope="module")
def table(simulate):
    return simulate(24, classes=2)


@pytest.fixture(scope="module")
def data(table):
    return pfm.PanelDataModule(table, preset="paper", label="label", **COLUMNS)


@pytest.fixture(scope="module")
def earlier(data):
    flow = pfm.FlowMatchingModule("paper", **BRIEF)
    trainer().fit(flow, data)
    kernel = pfm.KernelFittingModule(flow)
    trainer().fit(kernel, data)
    return {"kernel": flow, "forecast": kernel}


@pytest.fixture(params=KINDS)
def stage(request):
    return request.param


@pytest.fixture
def make(stage, earlier):
    """The stage's module, with the methods of a mixin."""

    def module(mixin=None, **options):
        kind = type("Mine", (mixin, KINDS[stage]), {}) if mixin else KINDS[stage]
        return (
            kind("paper", **BRIEF | options) if stage == "flow" else kind(earlier[stage], **options)
        )

    return module


def fitted(module, data, *callbacks, **options):
    trainer(*callbacks, **options).fit(module, data)
    return module


def answer(module, data):
    """A number that depends on the weights that the module's model would be saved with."""
    (found,) = trainer().validate(module, data, verbose=False)
    if isinstance(module, pfm.ForecastModule):
        forecast = module.stage.final_model().model.forecast
        return sum(float(own.sum()) for own in forecast.parameters()) if forecast else 0.0
    return found[SCORE]


def weights(module):
    return torch.cat([own.detach().flatten() for own in module.stage.network.parameters()])


class Pulled:
    """Its own parameter is drawn towards 1."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.extra, self.seen = nn.Parameter(torch.zeros(())), []

    def loss(self, batch):
        self.seen.append((torch.ones(1, 1) @ torch.ones(1, 1)).dtype)
        self.log("mine", float(len(self.seen)))
        return super().loss(batch) + (self.extra - 1) ** 2


def test_a_subclasss_parameter_trains_and_its_log_has_every_nth_step(make, data, stage, tmp_path):
    logger, returned = TensorBoardLogger(tmp_path), []
    note = LambdaCallback(
        on_train_batch_end=lambda t, m, output, *_: returned.append(output["loss"])
    )
    module = fitted(make(Pulled), data, note, logger=logger, log_every_n_steps=5)
    assert module.automatic_optimization and module.extra > 0.05 and len(module.seen) == 20
    curves = EventAccumulator(logger.log_dir).Reload()
    assert [point.value for point in curves.Scalars("mine")] == [5, 10, 15, 20]
    logged = [point.value for point in curves.Scalars(f"train/{stage}_loss")]
    assert logged == pytest.approx(torch.stack(returned).view(4, 5).mean(1).tolist())


def test_an_own_loss_runs_in_bfloat16_and_under_fast_dev_run(make, data):
    module = fitted(make(Pulled), data, precision="bf16-mixed", fast_dev_run=True)
    assert module.seen == [torch.bfloat16]


def test_what_is_scored_is_in_the_state_dict(make, data):
    trained, other = fitted(make(), data), fitted(make(), data, max_steps=2)
    expected = answer(trained, data)
    assert answer(other, data) != pytest.approx(expected, rel=1e-4)
    for module in (other, make()):
        assert module.load_state_dict(trained.state_dict()) == ([], [])
        assert answer(module, data) == expected
    names = {name for name, _ in trained.named_parameters()}
    other.load_state_dict({k: v / 2 if k in names else v for k, v in trained.state_dict().items()})
    assert answer(other, data) != pytest.approx(expected, rel=1e-4)
    with pytest.raises(RuntimeError, match="Missing key"):
        other.load_state_dict({name: trained.state_dict()[name] for name in names})


def test_the_default_presets_choice_of_flow_is_in_the_state_dict_too(simulate):
    data = pfm.PanelDataModule(simulate(150, 1, "bimodal"), **COLUMNS)
    trained, other = fitted(pfm.FlowMatchingModule(), data), pfm.FlowMatchingModule(data=data)
    before = answer(other, data)
    other.load_state_dict(trained.state_dict())
    assert before != answer(other, data) == answer(trained, data)


def test_weight_averaging_reaches_the_model_and_its_checkpoint(make, data, tmp_path):
    history, saved = [], ModelCheckpoint(tmp_path, monitor="step", mode="max")
    note = LambdaCallback(on_train_batch_end=lambda t, m, *_: history.append(weights(m)))
    plain, averaged = (
        fitted(make(), data),
        fitted(make(), data, EMAWeightAveraging(decay=0.9), note, saved),
    )
    expected = history[0]
    for each in history[1:]:
        expected = torch.lerp(expected, each, 0.1)
    assert torch.allclose(weights(averaged), expected, atol=1e-6)
    assert answer(averaged, data) != pytest.approx(answer(plain, data), rel=1e-4)
    loaded = type(plain).load_from_checkpoint(saved.best_model_path, weights_only=True)
    assert answer(loaded, data) == pytest.approx(answer(averaged, data))


def test_weight_averaging_is_refused_where_held_out_subjects_choose_the_weights(table):
    with pytest.raises(pfm.InputError, match="patience to 0"):
        fitted(
            pfm.FlowMatchingModule(),
            pfm.PanelDataModule(table, label="label", **COLUMNS),
            EMAWeightAveraging(),
        )


def test_seed_everything_is_the_seed_unless_one_is_given(data, monkeypatch):
    def first_weights(everything, **own):
        monkeypatch.setenv("PL_GLOBAL_SEED", "0")
        lightning.seed_everything(everything)
        return weights(fitted(pfm.FlowMatchingModule("paper", **BRIEF, **own), data, max_steps=2))

    assert not torch.equal(first_weights(1), first_weights(2))
    assert torch.equal(first_weights(1), first_weights(2, seed=1))


class Watching:
    def configure_optimizers(self):
        optimiser = torch.optim.SGD(self.stage.network.parameters(), 0.01)
        plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimiser, patience=0)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": plateau, "monitor": SCORE}}


@of_any_stage
def test_a_scheduler_watches_its_monitor(make, data):
    scores = []
    note = LambdaCallback(on_train_epoch_end=lambda t, _: scores.append(t.callback_metrics[SCORE]))
    (config,) = fitted(make(Watching), data, note).trainer.lr_scheduler_configs
    assert config.scheduler.best == pytest.approx(float(min(scores)))


def test_a_configs_scheduler_watches_its_monitor(table):
    plateau = {"class_path": "ReduceLROnPlateau", "init_args": {"monitor": SCORE, "mode": "max"}}
    found = []
    note = LambdaCallback(on_fit_end=lambda t, _: found.append(t.lr_scheduler_configs[0]))
    options = {"lr_scheduler": plateau, "trainer.callbacks": [note], "flow": BRIEF["flow"]}
    model = pfm.PanelFlow(gaussian=BRIEF["gaussian"], **options).fit(
        table, label="label", **COLUMNS
    )
    assert found[0].scheduler.best == pytest.approx(
        model.metrics["validation"]["log_likelihood"], abs=0.5
    )


@of_any_stage
def test_checkpoints_follow_the_clock(make, data, tmp_path):
    saver = ModelCheckpoint(tmp_path, train_time_interval=timedelta(microseconds=1), save_top_k=-1)
    fitted(make(), data, saver, max_steps=5)
    assert len(list(tmp_path.glob("*.ckpt"))) >= 3


def test_a_compiled_module_trains_to_the_same_weights(make, data):
    graphs, module = [], make()

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    fitted(torch.compile(module, backend=backend), data)
    assert graphs and torch.allclose(weights(module), weights(fitted(make(), data)), atol=1e-5)


def test_test_and_predict_agree_with_the_saved_model(make, data, table, stage, tmp_path):
    module = fitted(make(), data)
    (tested,), (predicted,) = (
        trainer().test(module, data, verbose=False),
        trainer().predict(module, data),
    )
    assert (
        tested["test/log_likelihood"] == trainer().validate(module, data, verbose=False)[0][SCORE]
    )
    assert predicted.shape == (24,)
    if stage != "flow":
        module.save(tmp_path)
        assert np.allclose(predicted, pfm.PanelFlow.load(tmp_path).log_likelihood(table))


@of_any_stage
def test_manual_optimisation_is_refused(make, data):
    module = make()
    module.automatic_optimization = False
    with pytest.raises(pfm.InputError, match="need automatic optimisation"):
        fitted(module, data)


@of_any_stage
def test_double_precision_is_refused(make, data):
    with pytest.raises(pfm.InputError, match="precision must be 32"):
        fitted(make(), data, precision=64)


def test_spawned_processes_hand_the_trained_module_back(table, data, earlier, tmp_path):
    script, path = Path(__file__).parent / "scripts/spawned.py", tmp_path / "visits.csv"
    table.to_csv(path, index=False)
    command = [sys.executable, script, path, json.dumps(BRIEF), tmp_path / "model"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    earlier["forecast"].save(tmp_path / "alone")
    found, alone = (
        pfm.PanelFlow.load(tmp_path / k).log_likelihood(table) for k in ("model", "alone")
    )
    assert np.allclose(found, alone, atol=0.01)


def test_the_loss_is_the_papers_on_any_batch(table):
    data = pfm.PanelDataModule(
        table, preset="paper", validation_fraction=0, features=["x1", "x2"], **COLUMNS
    )
    flow = pfm.FlowMatchingModule("paper", data=data)
    batch = next(iter(data.train_dataloader()))
    batch = batch._replace(values=batch.values + 1)
    point = (1 - batch.u) * batch.noise + batch.u * batch.values
    misses = flow.model.velocity(point, batch.u, batch.time) - (batch.values - batch.noise)
    assert flow.loss(batch).item() == pytest.approx(misses.square().sum(1).mean().item(), rel=1e-5)
    kernel = pfm.KernelFittingModule(flow, kernel={"rank": 4})
    pairs = kernel.stage.laid_out(next(iter(data.pair_dataloader())))
    products = pairs.first.values[:, :, None] * pairs.second.values[:, None]
    misses = kernel.model.covariance(pairs.first.time, pairs.second.time) - products
    assert kernel.loss(pairs).item() == pytest.approx(
        misses.square().sum((1, 2)).mean().item(), rel=1e-4
    )


def test_a_loss_written_with_the_model_trains_every_network_as_ours_does(data, earlier):
    class Flow(pfm.FlowMatchingModule):
        def loss(self, batch):
            point, target = self.interpolate(batch.noise, batch.values, batch.u)
            field = self.model.velocity(point, batch.u, batch.time, label=batch.label)
            return (field - target).square().sum(1).mean() * batch.runs

    class Kernel(pfm.KernelFittingModule):
        def loss(self, batch):
            first, second = batch
            found = self.model.covariance(first.time, second.time, label=first.label)
            misses = found - first.values[:, :, None] * second.values[:, None]
            return misses.square().sum((1, 2)).mean() * first.runs

    flow, kernel = fitted(Flow("paper", **BRIEF), data), fitted(Kernel(earlier["kernel"]), data)
    assert torch.allclose(weights(flow), weights(earlier["kernel"]), atol=1e-3)
    assert torch.allclose(weights(kernel), weights(earlier["forecast"]), atol=1e-3)


def test_values_that_a_coupling_moves_take_their_times_along(data, earlier):
    class Reversed(pfm.FlowMatchingModule):
        def couple(self, noise, values):
            return noise, values.flip(0)

        def forward(self, points, u, conditions):
            self.told = conditions
            return super().forward(points, u, conditions)

    flow = Reversed("paper", data=data)
    batch = flow.stage.laid_out(next(iter(data.train_dataloader())))
    flow.loss(batch)
    assert torch.equal(flow.told, torch.cat([run.flip(0) for run in batch.conditions.chunk(4)]))


def test_an_own_path_is_the_one_that_is_learned(data):
    class Shifted(pfm.FlowMatchingModule):
        def interpolate(self, noise, values, u):
            return noise + 3 * u, torch.full_like(noise, 3.0)

    flow = fitted(Shifted("paper", flow={"max_steps": 200, "learning_rate": 0.01}), data)
    found = flow.model.velocity(torch.ones(1, 2), 0.3, 0.5, label=1)
    assert found.detach() == pytest.approx(3, abs=0.1)


def test_the_example_of_optimal_transport_straightens_the_paths_and_keeps_the_law(simulate):
    table = simulate(200, 1).assign(x1=lambda t: t.x1 + 6 * t.time)
    data = pfm.PanelDataModule(table, preset="paper", validation_fraction=0, **COLUMNS)
    z, bends, scores = torch.linspace(-1.5, 1.5, 50)[:, None], [], []
    for kind in (pfm.FlowMatchingModule, OptimalTransportFlow):
        model = fitted(kind("paper", flow={"max_steps": 800, "learning_rate": 0.005}), data).model
        with torch.no_grad():
            start = model.velocity(z, 0.0, 0.5)
            bends.append((model.velocity(z + start / 2, 0.5, 0.5) - start).abs().mean())
            scores.append(model.log_prob(table[["x1"]].to_numpy(), table.time.to_numpy()).mean())
    assert bends[1] < bends[0] / 2 and scores[1] > scores[0] - 0.05


def test_another_kernel_on_a_trained_flow(data, earlier, tmp_path):
    flow, before = earlier["kernel"], weights(earlier["kernel"])
    for options, rank in ({"rank": 1}, 1), ({"loss": "likelihood"}, 2):
        kernel = fitted(pfm.KernelFittingModule(flow, kernel=options), data)
        found = kernel.model.covariance([0.2], [0.6], label=0)[0]
        assert torch.linalg.matrix_rank(found, rtol=1e-5) == rank
        kernel.save(tmp_path)
        x, saved = torch.ones(1, 2).double(), pfm.PanelFlow.load(tmp_path).model
        assert torch.equal(saved.pull_back(x, 0.5, label=1), flow.model.pull_back(x, 0.5, label=1))
    assert torch.equal(weights(flow), before)
    with pytest.raises(pfm.InputError, match="belongs to an earlier stage"):
        pfm.KernelFittingModule(flow, gaussian={"start": True})
    with pytest.raises(pfm.InputError, match="change the Gaussian process"):
        pfm.KernelFittingModule(flow, kernel={"loss": "likelihood", "rank": 3})


def test_a_fits_model_has_gradients_and_its_tasks_go_on_working(table, fit_briefly):
    fit = fit_briefly(table, "paper", label="label")
    before, model = fit.log_density(table), fit.model
    found = model.log_prob(table[list(model.features)].to_numpy(), table.time, label=table.label)
    found.sum().backward()
    assert np.allclose(found.detach(), before) and any(
        w.grad is not None for w in model.parameters()
    )
    assert fit.log_density(table).equals(before)
    answers = fit.sample(2, [0.5]), fit.bands(table, [0.5]), fit.predict_proba(table, "synthetic")
    assert all(np.isfinite(each.select_dtypes("number")).all(axis=None) for each in answers)
    assert np.isfinite(fit.evaluate(table)["log_likelihood"])
    with pytest.raises(pfm.InputError, match="preset 'paper'"):
        _ = fit_briefly(table, label="label").model


def test_subclasses_run_from_a_config_with_the_report(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(
        "import pfm_lightning as pfm\nCALLS = {}\n"
        + "".join(
            f"class {name}(pfm.{kind.__name__}):\n"
            "    def __init__(self, *earlier, tag, **options):\n"
            "        super().__init__(*earlier, **options)\n"
            "        self.tag = tag\n"
            "    def loss(self, batch):\n"
            "        CALLS[self.tag] = CALLS.get(self.tag, 0) + 1\n"
            "        return super().loss(batch)\n"
            for name, kind in KINDS.items()
        )
    )
    config = {f"{k}_module": {"class_path": f"mine.{k}", "init_args": {"tag": k}} for k in KINDS}
    config |= BRIEF | {"preset": "paper", "data": {"simulate": {"subjects": 15, "features": 1}}}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(config))
    monkeypatch.syspath_prepend(tmp_path)
    assert main(["fit", "--config", f"{tmp_path}/c.yaml", "--out", f"{tmp_path}/run"]) == 0
    assert dict.fromkeys(KINDS, 20) == sys.modules.pop("mine").CALLS
    assert (tmp_path / "run/report.html").exists()
    assert "mine.flow" in (tmp_path / "run/config.yaml").read_text()
    assert len(pfm.PanelFlow.load(tmp_path / "run").sample(3, [0.5])) == 3
