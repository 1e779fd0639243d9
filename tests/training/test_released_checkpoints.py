"""Lightning checkpoints that earlier releases wrote. Never write them again."""

import json
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pytest
import torch

import pfm_lightning as pfm

pytestmark = pytest.mark.slow

FOLDER = Path(__file__).parent / "checkpoints"
TABLE = Path(__file__).parents[1] / "model/formats/3-paper/visits.csv"
SCORES = json.loads((FOLDER / "scores.json").read_text())
KINDS = {
    "flow": pfm.FlowMatchingModule,
    "kernel": pfm.KernelFittingModule,
    "forecast": pfm.ForecastModule,
}
QUIET = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}


def data(preset):
    return pfm.PanelDataModule(TABLE, preset=preset, subject="id", time="date", features=["level"])


@pytest.mark.parametrize("name", SCORES)
def test_a_checkpoint_scores_as_it_did(name):
    _, preset, stage = name.split("-")
    module = KINDS[stage].load_from_checkpoint(FOLDER / f"{name}.pt", weights_only=True)
    (found,) = lightning.Trainer(**QUIET).validate(module, data(preset), verbose=False)
    assert found["val/log_likelihood"] == pytest.approx(SCORES[name], rel=1e-6)


def test_a_flow_of_forecasts_gives_the_bands_that_it_gave(tmp_path):
    pfm.ForecastModule.load_from_checkpoint(FOLDER / "3-forecast-forecast.pt").save(tmp_path)
    table, expected = pd.read_csv(TABLE), json.loads((FOLDER / "3-forecast-bands.json").read_text())
    found = pfm.PanelFlow.load(tmp_path).bands(table[table.id < 3], ["2020-09-01"], seed=0)
    assert np.allclose(found[["lower", "upper"]], expected)


@pytest.mark.parametrize("version", "123")
def test_training_goes_on_from_its_weights(version):
    path = FOLDER / f"{version}-paper-flow.pt"
    options = {"max_steps": 25, "width": 4, "patience": 0, "learning_rate": 1e-9}
    flow = pfm.FlowMatchingModule("paper", flow=options, kernel={"width": 4})
    trainer = lightning.Trainer(**QUIET)
    trainer.fit(flow, data("paper"), ckpt_path=path)
    stored = torch.load(path, weights_only=True)["state_dict"]["network.weights.0"]
    assert trainer.global_step == 5 and torch.allclose(flow.stage.network.weights[0], stored)
