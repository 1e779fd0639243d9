import sys
from functools import partial

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from torch import nn

import pfm_lightning as pfm
from pfm_lightning.cli.main import main

COLUMNS = {"subject": "id", "time": "time"}
BRIEF = {"flow.max_steps": 20, "kernel.max_steps": 20, "gaussian.max_steps": 2, "flow.patience": 0}


class Gated(nn.Module):
    """Nothing like the perceptron: fixed random features, a gate, a norm, dropout and a skip."""

    def __init__(self, inputs, outputs, gain=1.0):
        super().__init__()
        self.gain = gain
        self.register_buffer("waves", torch.randn(inputs, 8))
        self.gate = nn.Sequential(nn.Linear(8, 32), nn.LayerNorm(32), nn.GLU(), nn.Dropout(0.05))
        self.out = nn.Linear(16 + inputs, outputs)

    def forward(self, x):
        hidden = self.gate(torch.sin(x @ self.waves))
        return self.gain * self.out(torch.cat([hidden.tanh(), x], -1))


@pytest.fixture(scope="module", params=["default", "paper"])
def own(request, simulate):
    networks = {"field": Gated} | ({"kernel_network": Gated} if request.param == "paper" else {})
    options = BRIEF | {"flow.max_steps": 150, "flow.learning_rate": 0.02, "gaussian.max_steps": 16}
    model = pfm.PanelFlow(request.param, **networks, **options)
    return model.fit(simulate(), **COLUMNS), networks


def test_its_density_integrates_to_one_and_its_draws_follow_it(own):
    axis = np.linspace(-6, 9, 76)
    points = pd.DataFrame({"x1": axis.repeat(76), "x2": np.tile(axis, 76), "time": 0.4})
    mass = np.exp(own[0].log_density(points)) * (axis[1] - axis[0]) ** 2
    assert mass.sum() == pytest.approx(1, abs=0.01)
    # The median of a skewed feature shows that the flow is at work.
    drawn = own[0].sample(4000, [0.4], seed=0).x1
    cumulative = mass.groupby(points.x1).sum().pipe(lambda m: m.cumsum() - m / 2)
    assert np.interp(drawn.median(), axis, cumulative) == pytest.approx(0.5, abs=0.04)


def test_it_is_saved_and_loaded(own, simulate, tmp_path):
    (model, networks), table = own, simulate(4, seed=1)
    model.save(tmp_path)
    loaded = pfm.PanelFlow.load(tmp_path, **networks)
    assert loaded.log_likelihood(table).equals(model.log_likelihood(table))
    assert loaded.sample(3, [0.5], seed=0).equals(model.sample(3, [0.5], seed=0))
    with pytest.raises(pfm.InputError, match=r"its own \w+, .*Gated, and loading imports nothing"):
        pfm.PanelFlow.load(tmp_path)
    for other in (nn.Linear, partial(Gated, gain=2.0)):
        with pytest.raises(
            pfm.InputError, match="is not the field that this model was fitted with"
        ):
            pfm.PanelFlow.load(tmp_path, **networks | {"field": other})


def test_the_seed_decides_it_and_the_global_state_is_left_alone(simulate):
    table, state = simulate(10), torch.get_rng_state()
    first, again, other = (
        pfm.PanelFlow("paper", seed, field=Gated, **BRIEF).fit(table, **COLUMNS).log_density(table)
        for seed in (0, 0, 1)
    )
    assert first.equals(again)
    assert not np.allclose(first, other)
    assert torch.equal(state, torch.get_rng_state())


def test_lightning_validates_it_and_opens_its_checkpoint(simulate, tmp_path):
    data = pfm.PanelDataModule(simulate(10), preset="paper", **COLUMNS)
    trainer = lightning.Trainer(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(pfm.FlowMatchingModule("paper", field=Gated, **BRIEF), data)
    expected = float(trainer.callback_metrics["val/log_likelihood"])
    trainer.save_checkpoint(path := tmp_path / "flow.ckpt")
    loaded = pfm.FlowMatchingModule.load_from_checkpoint(path, field=Gated)
    assert trainer.validate(loaded, data)[0]["val/log_likelihood"] == pytest.approx(expected)
    with pytest.raises(pfm.InputError, match="loading imports nothing"):
        pfm.FlowMatchingModule.load_from_checkpoint(path)


def test_a_config_names_it_by_class_path(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "mine", sys.modules[__name__])
    monkeypatch.setattr("pfm_lightning.runs.runner._write_report", lambda *_: None)
    config = {"field": {"class_path": "mine.Gated", "init_args": {"gain": 0.5}}} | BRIEF
    config |= {"preset": "paper", "data.simulate.subjects": 10, "trainer.logger": False}
    (tmp_path / "own.yaml").write_text(yaml.safe_dump(config))
    assert main(["fit", "--config", "own.yaml", "--out", "run"]) == 0
    assert yaml.safe_load((tmp_path / "run/config.yaml").read_text())["field"]["init_args"]
    sample = ["sample", "run", "--subjects", "2", "--times", "0.5", "--out", "drawn.csv"]
    assert main(sample) == 2
    assert "--field" in capsys.readouterr().err
    assert main([*sample, "--field", "mine.Gated"]) == 0
    expected = pfm.PanelFlow.load("run", field=partial(Gated, gain=0.5)).sample(2, [0.5], seed=0)
    assert np.allclose(pd.read_csv("drawn.csv"), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field": nn.Linear(4, 2)}, "give the class"),
        ({"field": "no_such.Module"}, "Cannot import"),
        ({"field": lambda inputs: None}, "cannot call"),
        ({"field": lambda inputs, outputs: None}, "no torch module"),
        ({"field": lambda inputs, outputs: nn.Linear(inputs, 7)}, r"must map shape"),
        ({"kernel_network": Gated}, "Only the moment loss"),
        ({"feild": Gated}, "Did you mean 'field'"),
    ],
)
def test_mistakes_are_named(simulate, options, message):
    with pytest.raises(pfm.InputError, match=message):
        pfm.PanelFlow(**options).fit(simulate(10), **COLUMNS)
