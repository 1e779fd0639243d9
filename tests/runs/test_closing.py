import re
import shlex

import pandas as pd
import pytest

from pfm_lightning.cli.main import main
from tests.inference.trials import WEEKS, trial


@pytest.mark.slow
def test_a_trials_fit_suggests_its_contrast_at_the_planned_visits(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pfm_lightning.runs.runner._write_report", lambda *_: None)
    table = trial(lambda t, z: z + 3 * t.arm, 60)
    table.assign(arm=table.arm.map({0: "control", 1: "new drug"})).to_csv("t.csv", index=False)
    roles = "--data.subject id --data.time week --data.features [y] --data.covariates [age,arm]"
    assert main(f"fit --data.path t.csv {roles} --flow.max_steps 0 --out run".split()) == 0
    (hint,) = re.findall(r"^  pfm (contrast .*)", "\n".join(capsys.readouterr()), re.MULTILINE)
    assert main([*shlex.split(hint), "--out", "contrast.csv"]) == 0
    found = pd.read_csv("contrast.csv")
    assert found.week.tolist() == WEEKS
    assert found.estimate.to_numpy() == pytest.approx(3, abs=0.8)
