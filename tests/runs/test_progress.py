import sys
from subprocess import run as command
from types import SimpleNamespace

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from pfm_lightning.config.settings import resolve
from pfm_lightning.runs import run


def test_checkpoints_are_spaced_in_time_but_a_stop_always_saves(monkeypatch, tmp_path):
    clock = SimpleNamespace(now=100)
    monkeypatch.setattr(run, "time", SimpleNamespace(monotonic=lambda: clock.now))
    one = run.Run(resolve("default", 0, {}), SimpleNamespace(path=tmp_path, checkpoints=dict), 0)
    saves = []
    for clock.now in range(101, 108):
        one.save_or_stop(lambda: saves.append(clock.now))
    one.termination.requested = True
    with pytest.raises(SystemExit, match="143"):
        one.save_or_stop(lambda: saves.append(clock.now))
    assert saves == [103, 106, 107]


@pytest.mark.slow
def test_a_fit_without_a_network_shows_and_logs_its_progress_and_imports_no_lightning(tmp_path):
    code = """
import sys
from pfm_lightning.cli.main import main
assert main(["fit", "--data.simulate", "{subjects: 60, features: 1}", "--out", "run"]) == 0
assert "lightning" not in sys.modules
"""
    done = command([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "Stage 1, Gaussian process" in done.stderr, done.stderr
    curves = EventAccumulator(str(tmp_path / "run/tensorboard")).Reload()
    losses = [point.value for point in curves.Scalars("train/gaussian_loss")]
    assert losses[-1] < losses[0] and curves.Scalars("val/gaussian_log_likelihood")
    assert curves.Scalars("final/log_likelihood") and curves.Images("figures/fans")
